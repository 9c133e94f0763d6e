# @package _global_
# Truncation against T. Run with: ddiff evaluate experiment=truncation
oracle: data
data: {tokens: 2, length: 6}
sampler: {steps: 1}
eval: {draws: 0}
plot: {x: time.T, y: [truncation, theory.truncation], log_x: false}
hydra:
  sweeper:
    params:
      rate: hypercube,uniform,absorbing
      time.T: 1,2,3,4,5
