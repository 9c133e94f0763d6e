# @package _global_
# KL against the error of an oracle that a temperature has spoiled. Run with: ddiff evaluate experiment=score_error
defaults:
  - override /sampler: uniformization

oracle: data
data: {length: 3}
eval: {draws: 0}
plot: {x: approximation, y: [kl]}
hydra:
  sweeper:
    params:
      rate: uniform,absorbing
      sampler.temperature: 1.02,1.05,1.1,1.3,2
