"""What a recipe means for these data: the effort, the stages, and the order in which they are tried."""
