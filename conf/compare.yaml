defaults:
  - schema/compare
  - parts/common
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

runs: ???  # the folder to search for runs
output: null  # a .csv file for the table
