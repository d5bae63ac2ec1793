# @package data
# How to read a file of measurements, and what it lacks.
variables:
  u: null
  f: null
  extent: null
  dirichlet: null
  active: null
  boundary: null
  cell_averages: null
  sensor_positions: null
  sensor_values: null
  flux: null
  injections: null
  sensor_pairs: null
  pair_values: null
  u_std: null
  cell_averages_std: null
  sensor_values_std: null
  pair_values_std: null
  experiment: null
  x: null
  "y": null
  z: null
experiment_axis: null
values: nodal
bin: 1
extent: null
f: null
flux: null
boundary: null
dirichlet: null
active: null
u_std: null
surface: null  # of a survey: the z of a flat ground, or `sensors`
decimal: null
header: null
encoding: null
