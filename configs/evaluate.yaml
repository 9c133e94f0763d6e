defaults:
  - evaluate_schema
  - common
  - data: auto  # the model's own
  - rate: null  # the checkpoint's; for an oracle, absorbing
  - sampler: tau_leaping
  - experiment: null
  - _self_
