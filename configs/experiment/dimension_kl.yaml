# @package _global_
# Evaluations for an exact KL of 0.005 against d. Run with: ddiff plan experiment=dimension_kl
defaults:
  - override /rate: hypercube

oracle: data
data: {tokens: 2}
tolerance: 0.005
measure: kl
plot: {y: [steps, uniformization_nfe]}
hydra:
  sweeper:
    params:
      data.length: 2,3,5,8
