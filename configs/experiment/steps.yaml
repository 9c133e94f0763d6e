# @package _global_
# KL and bound against the step count. Run with: ddiff evaluate experiment=steps
defaults:
  - override /rate: uniform

oracle: data
data: {length: 3}
time: {T: 10}
sampler: {grid: paper}
eval: {draws: 0}
plot: {y: [kl, bound, theory.discretization]}
hydra:
  sweeper:
    params:
      sampler: tau_leaping,euler,analytic,trapezoidal
      sampler.steps: 32,64,128,256,512
