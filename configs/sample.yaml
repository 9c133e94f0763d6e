defaults:
  - sample_schema
  - common
  - data: auto  # the model's own
  - rate: null  # the checkpoint's; for an oracle, absorbing
  - sampler: tau_leaping
  - _self_
