defaults:
  - schema/export
  - parts/common
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

checkpoint: ???
output: ???
what: null  # matrix, map or conductivity; null: the matrix, or the conductivity for .vtk and .nii
resolution: null  # of the map, as a length; null: two cells
