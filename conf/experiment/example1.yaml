# @package _global_
# The paper's Example 1: U(1, 50) on 128² cells, solved on 512², with all 128 boundary hats.
medium:
  kind: uniform
  cells: [128, 128]
coarse_cells: [32, 32]
refinement: 4
