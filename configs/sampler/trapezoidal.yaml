defaults:
  - /sampling@_here_
  - _self_

_target_: ddiff.sampling.Trapezoidal
theta: 0.5
