# @package _global_
defaults:
  - override /data: known
  - override /rate: uniform
  - override /model: micro

train: {steps: 1500, batch_size: 256}
