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
  ports: null
  port_loads: null
  port_loads_std: null
  floating: null
  components: null
  thickness: null
  points: null
  elements: null
  frequency: null
  density: null
  time: null
  imaginary: null
  phase: null
  experiment: null
  x: null
  "y": null
  z: null
axes: null  # a name for each axis of the values, in the file's order, such as [x,y,time]
select:  # one index of an axis, or start:stop
  x: null
  "y": null
  z: null
  experiment: null
  time: null
  component: null
  frequency: null
experiment_axis: null
mesh: null  # a mesh file, or `points` to join a table's own points
values: nodal
bin: 1
extent: null
length_unit: null  # such as m; converts the lengths that the file gives a unit
f: null
flux: null
boundary: null
dirichlet: null
active: null
floating: true  # false if a sample without Dirichlet nodes loses to its surroundings
components: null  # 2 or 3 for the displacements of a solid
thickness: null  # of a solid in 2D; null: 1
ports: null  # a formula or file for each, or a file of labels
port_loads: null  # a list or a file, with a row per experiment
u_std: null
frequency: null  # in Hz: a number, a list or a file
density: null
imaginary: null  # a file with the other part of complex values
phase: null
phase_unit: null  # radians, degrees, or the value that stands for pi
phase_offsets: null  # the number of frames that divide one period
wrapped: false  # the values are a scanner's wrapped phases
time: null  # of the frames: a list, a file, start:step:end, their interval, or `file`
time_axis: null
surface: null  # of a survey: the z of a flat ground, or `sensors`
decimal: null
header: null
encoding: null
