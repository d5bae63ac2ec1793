"""The recipe, its schedule of stages, and the Lightning parts that run it."""
