# @package _global_
# Each sampler on each grid, which decides the defaults. Run with: ddiff evaluate experiment=grids
oracle: data
data: {length: 3}
sampler: {steps: 64}
eval: {draws: 0}
plot: {x: sampler.grid, y: [kl]}
hydra:
  sweeper:
    params:
      rate: absorbing,uniform
      sampler: tau_leaping,euler,analytic,trapezoidal
      sampler.grid: paper,geometric,loglinear,linear
