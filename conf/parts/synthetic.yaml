# @package _global_
# The experiments simulated on the medium.
defaults:
  - medium
  - _self_

mesh: null  # a mesh file, in place of coarse_cells and extent
experiments: null  # null: one per boundary hat, or 6 per frequency, or 6 films
f: 1.0
noise: 0.05
noise_kind: multiplicative
observe: nodes
sensors: 200
reaction: 0.0
dirichlet: null  # a formula or file; null: the ports, or without any the whole boundary
ports: null  # contacts, each with one value and a measured load
load_noise: 0.01
components: null  # 2 or 3 make a solid, whose medium is Young's modulus
poisson: null  # null: 0.3
thickness: null  # null: 1
plane: stress
robin: 0.0
ambient: 0.0
frequency: null  # a list, in Hz
time: null  # a list, or start:step:end
capacity: null  # null: 1
density: null  # makes waves
loss: null  # null: 0.1
cache: ${oc.env:XDG_CACHE_HOME,'~/.cache'}/lodlearn
seed: 0
