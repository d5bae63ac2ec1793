defaults:
  - parts/common
  - parts/synthetic
  - _self_
  - experiment: null
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

output: ???
