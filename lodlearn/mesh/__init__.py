"""Grids, the ℓ-pattern and Q1 assembly, written once for every dimension."""
