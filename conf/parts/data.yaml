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
  experiment: null
  x: null
  "y": null
  z: null
experiment_axis: null
values: nodal
extent: null
f: null
boundary: null
dirichlet: null
active: null
decimal: null
header: null
encoding: null
