defaults:
  - schema/evaluate
  - parts/common
  - parts/data
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

checkpoint: ???
input: ???
output: null  # a JSON file for the errors
robin: null  # as for simulate
ambient: null
reference_conductivity: null
