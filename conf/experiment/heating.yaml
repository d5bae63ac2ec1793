# @package _global_
# Thermal films: the plate of lock_in, heated from rest.
medium:
  contrast: 20
  cells: [64, 64]
capacity: 1 + 3 * (hypot(x - 0.3, y - 0.6) < 0.2)
time: "0:0.005:0.2"
f: 30.0
noise_kind: additive
