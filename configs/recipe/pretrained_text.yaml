# @package _global_
defaults:
  - override /data: text

train: {steps: 2500, batch_size: 16}
eval: {every: 500}
