"""From a state to a model with its error bars, metrics and verdict. `outcome.py` puts them together."""
