# @package _global_
# What a smaller delta costs. Run with: ddiff evaluate experiment=delta
defaults:
  - override /rate: uniform

oracle: data
data: {length: 3}
sampler: {steps: 64}
eval: {draws: 2000}
plot: {y: [discretization, nfe, bits_per_token]}
hydra:
  sweeper:
    params:
      sampler: tau_leaping,uniformization
      time.delta: 0.3,0.1,0.01,0.001,0.0001,0.00001
