# Every run of a sweep at once on this machine, each in its own process.
defaults:
  - submitit_local

timeout_min: 10080
