# @package _global_
# The experiments simulated on the medium.
defaults:
  - medium
  - _self_

experiments: null  # null: one per boundary hat
f: 1.0
noise: 0.05
noise_kind: multiplicative
observe: nodes
sensors: 200
reaction: 0.0
cache: ${oc.env:XDG_CACHE_HOME,'~/.cache'}/lodlearn
seed: 0
