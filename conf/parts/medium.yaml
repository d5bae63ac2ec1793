# @package _global_
# A known medium, from a file or drawn at random, and the coarse grid on it.
medium:
  path: null
  variable: null
  phases: null
  cells: null
  decimal: null
  header: null
  encoding: null
  kind: channels
  contrast: 50
  seed: 0
coarse_cells: [16, 16]
extent: null
refinement: 1
