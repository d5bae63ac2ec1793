"""What is wrong with the data, by its real cause. `examination.py` says which check runs when."""
