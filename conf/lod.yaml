defaults:
  - schema/lod
  - parts/common
  - parts/medium
  - _self_
  - experiment: null
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

ell: 2
variant: galerkin
output: ???
