defaults:
  - schema/simulate
  - parts/common
  - parts/data
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

checkpoint: ???
output: ???
input: null
boundary: null
source: null
flux: null
reference_conductivity: null
