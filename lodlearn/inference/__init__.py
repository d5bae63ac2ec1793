"""Misfit, noise, priors and the held-out split, in plain torch."""
