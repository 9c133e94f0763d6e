defaults:
  - import_schema
  - common
  - _self_
