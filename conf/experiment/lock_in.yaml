# @package _global_
# Lock-in thermography: a plate with conducting channels and a heavy spot, heated at three frequencies.
medium:
  contrast: 20
  cells: [64, 64]
capacity: 1 + 3 * (hypot(x - 0.3, y - 0.6) < 0.2)
frequency: [2, 8, 30]
f: 30.0
noise_kind: additive
