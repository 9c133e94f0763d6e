defaults:
  - /sampling@_here_
  - _self_

_target_: ddiff.sampling.Uniformization
