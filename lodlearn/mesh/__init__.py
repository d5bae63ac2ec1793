"""Grids and meshes, their finite elements and the ℓ-pattern, written once for every dimension."""
