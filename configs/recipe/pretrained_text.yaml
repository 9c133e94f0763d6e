# @package _global_
defaults:
  - override /data: text

model: {convolution: 5}
train: {steps: 10000, batch_size: 16, schedule: cosine}
eval: {every: 1000}
