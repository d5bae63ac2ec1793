defaults:
  - schema/train
  - parts/common
  - parts/data
  - parts/synthetic
  - recipe: default
  - _self_
  - experiment: null
  - override hydra/launcher: joblib
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

data:
  path: null  # null: the synthetic problem
model:
  ell: auto
  reaction: false
  ambient: 0.0
  reference_conductivity: null
  equation: diffusion
  dispersion: null  # of waves; null: if the data call for it
  bulk_motion: null
method: gauss_newton
output_dir: null  # null: a new folder in runs/
resume: false
overwrite: false
progress: true
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  strategy: auto
