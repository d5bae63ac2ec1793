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
frequency: null  # in Hz: a number or a list
time: null  # of the frames: a list, a file, or start:step:end
initial: null  # null: at rest under the first boundary data
robin: null  # the coefficient of a loss through the boundary that is not Dirichlet; null: the model's
ambient: null  # the level that it pulls towards
reference_conductivity: null
uncertainty: false  # true: write the standard deviations too
