# @package _global_
# The paper's Example 2. The paper names neither the medium nor the 40 boundary data.
medium:
  kind: channels
  cells: [128, 128]
coarse_cells: [32, 32]
refinement: 4
experiments: 40
method: half_batch
paper_start: random
