# @package _global_
# Evaluations for a discretization cost of 0.5 against d. Run with: ddiff plan experiment=dimension_bound
defaults:
  - override /rate: hypercube

oracle: data
data: {tokens: 2}
tolerance: 0.5
eval: {method: monte_carlo, effort: 0.1}
plot: {y: [steps, uniformization_nfe]}
hydra:
  sweeper:
    params:
      data.length: 8,16,32,64
