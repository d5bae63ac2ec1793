"""How much each measured value counts: its noise, and whether it is an outlier."""
