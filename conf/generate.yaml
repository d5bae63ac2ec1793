defaults:
  - schema/generate
  - parts/common
  - parts/synthetic
  - _self_
  - experiment: null
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

output: ???
survey:  # for an output that ends in .dat, .data, .ohm or .shm
  layout: line
  sensors: 24
  readings: null  # null: six per sensor
  spacing: 1.0
