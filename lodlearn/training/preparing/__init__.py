"""All that happens before the first step. `setup.py` puts it together."""
