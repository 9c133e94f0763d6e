defaults:
  - train_schema
  - common
  - data: auto  # the built-in known target, or with checkpoint= that model's data
  - rate: null  # absorbing, or with checkpoint= that model's
  - model: tiny
  - sampler: tau_leaping
  - logger: jsonl
  - recipe: null
  - _self_
