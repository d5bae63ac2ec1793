# @package _global_
# Shear waves in 10 cm of tissue with 1 to 4 kPa. With the density in g/cm³, kPa are the unit of S.
medium:
  kind: lognormal
  contrast: 4
coarse_cells: [24, 24]
extent: [0.1, 0.1]
density: 1.0
loss: 0.2
frequency: [25, 35, 45]
experiments: 3
f: 0.0
noise_kind: additive
