"""The overall size of a matrix, for data that fix it only up to a factor."""

from collections.abc import Callable

import torch
from scipy import sparse
from torch import Tensor

from lodlearn.nn.elimination import DirichletElimination
from lodlearn.nn.stiffness import SparseStiffness


@torch.no_grad()
def overall_conductivity(layer: DirichletElimination) -> float:
    """The constant coefficient whose response to a uniform source is closest to that of `layer`."""
    unit, own = _responses(layer)
    return float((unit * unit).sum() / (unit * own).sum())


@torch.no_grad()
def overall_sensitivity(layer: DirichletElimination) -> Callable[[sparse.csr_array], float]:
    """From a small change of S to the relative change of `overall_conductivity`."""
    unit, own = _responses(layer)
    adjoint = (layer(load=unit) / (unit * own).sum()).numpy().ravel()
    return lambda change: float(adjoint @ (change @ own.numpy().ravel()))


def _responses(layer: DirichletElimination) -> tuple[Tensor, Tensor]:
    grid = layer.stiffness.grid
    # A floating sample does not respond to a uniform source, so it gets one that rises along x.
    source = torch.from_numpy(grid.coordinates()[0]) if grid.floating else 1.0
    return DirichletElimination(SparseStiffness(grid))(None, source), layer(None, source)
