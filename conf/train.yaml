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
  validation: null  # measurements that are only scored
model:
  ell: auto
  reaction: false
  robin: false
  plane: stress  # or strain, for a solid in 2D
  ambient: 0.0
  reference_conductivity: null
  equation: diffusion
  dispersion: null  # of waves; null: if the data call for it
  bulk_motion: null
  terms: null  # your own, each with a _target_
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
  logger: null  # null: TensorBoard. Or one or a list, each with a _target_
  callbacks: null
