defaults:
  - prepare_schema
  - common
  - data: text
  - _self_
