"""From `Measurements` to the tensors of a fit, as fields or as listed readings. `preparation.py` leads through."""
