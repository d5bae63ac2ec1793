"""From one state of a fit to the next. `fitting.py` takes a step."""
