# The paper as written: raw entries, its Frobenius functional, its initial matrices, 20 steps.
defaults:
  - default

start: ${oc.select:paper_start,unit}
rescale: false
edge_form: false
definite: false
log_stage: false
prior: false
weighted: false
robust: false
holdout: 0.0
damping: 1.0e-3
adaptive_damping: false
cg_steps: 300
cg_tolerance: 1.0e-3
max_steps: 20
tolerance: 0.0
