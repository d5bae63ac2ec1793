defaults:
  - schema/inspect
  - parts/common
  - parts/data
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

input: ???
output: null  # null: NAME-inspect.png in the current folder
