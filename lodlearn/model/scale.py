"""The overall size of a matrix, for data that fix it only up to a factor."""

import torch

from lodlearn.nn.elimination import DirichletElimination
from lodlearn.nn.stiffness import SparseStiffness


@torch.no_grad()
def overall_conductivity(layer: DirichletElimination) -> float:
    """The constant coefficient whose response to a uniform source is closest to that of `layer`."""
    grid = layer.stiffness.grid
    zero = torch.zeros(grid.shape, dtype=torch.float64)
    unit, own = DirichletElimination(SparseStiffness(grid))(zero, 1.0), layer(zero, 1.0)
    return float((unit * unit).sum() / (unit * own).sum())
