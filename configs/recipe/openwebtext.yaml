# @package _global_
# SEDD's size and batch on OpenWebText. Not yet run at scale: the optimizer settings are untuned here.
defaults:
  - override /data: openwebtext
  - override /model: small

train: {steps: 400000, batch_size: 512, accumulate: 4, checkpoint_every: 5000, log_every: 100, compile: true}
optim: {name: adamw, lr: 3.0e-4, beta2: 0.999, weight_decay: 0.0, warmup: 2500, decay: 0.1}
model: {dropout: 0.1}
eval: {every: 10000}
