defaults:
  - analyze_schema
  - common
  - data: auto  # none
  - rate: uniform
  - _self_
