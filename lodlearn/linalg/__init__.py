"""Sparse products, factorisations and conjugate gradients. Knows nothing of PDEs."""
