effort: auto  # quick or thorough
start: constant
rescale: true
edge_form: true
definite: true
log_stage: true
signed_stage: true
prior: true
roughness: auto
width: auto
gamma: 0.0
reference: null
penalty: null  # your own, with a _target_
weighted: true
noise_relative: null
noise_absolute: null
robust: true
holdout: 0.1
max_ell: 3
damping: 1.0
adaptive_damping: true
cg_steps: 16
cg_tolerance: 0.03
learning_rate: 0.02
max_steps: 80
tolerance: 5.0e-4
posterior_samples: auto  # 0: no error bars
