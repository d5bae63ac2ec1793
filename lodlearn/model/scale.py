"""The overall size of a matrix, for data that fix it only up to a factor."""

import torch

from lodlearn.nn.elimination import DirichletElimination
from lodlearn.nn.stiffness import SparseStiffness


@torch.no_grad()
def overall_conductivity(layer: DirichletElimination) -> float:
    """The constant coefficient whose response to a uniform source is closest to that of `layer`."""
    grid = layer.stiffness.grid
    # A floating sample does not respond to a uniform source, so it gets one that rises along x.
    source = torch.from_numpy(grid.coordinates()[0]) if grid.floating else 1.0
    unit, own = DirichletElimination(SparseStiffness(grid))(None, source), layer(None, source)
    return float((unit * unit).sum() / (unit * own).sum())
