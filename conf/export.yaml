defaults:
  - schema/export
  - parts/common
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

checkpoint: ???
output: ???
