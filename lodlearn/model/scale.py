"""The overall size of a matrix, for data that fix it only up to a factor."""

from collections.abc import Callable, Iterator

import torch
from scipy import sparse
from torch import Tensor

from lodlearn.mesh.grid import Grid
from lodlearn.model.posterior import Change
from lodlearn.nn.elimination import DirichletElimination
from lodlearn.nn.stiffness import SparseStiffness


def overall_conductivity_of(grid: Grid, matrix: sparse.csr_array) -> float:
    return overall_conductivity(DirichletElimination(SparseStiffness.from_scipy(grid, matrix)))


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


def without_overall_changes(
    changes: Iterator[Change],
    layer: DirichletElimination,
    stiffness: sparse.csr_array,
    capacity: sparse.csr_array | None,
) -> Iterator[Change]:
    """Samples of a model with these matrices, each scaled so that `overall_conductivity` stays as it is."""
    share = overall_sensitivity(layer)
    return (change.less_scaling(share(change.stiffness), stiffness, capacity) for change in changes)


def _responses(layer: DirichletElimination) -> tuple[Tensor, Tensor]:
    grid = layer.stiffness.grid
    # A floating sample does not respond to a uniform source, so it gets one that rises along x.
    source = torch.from_numpy(grid.coordinates()[0]) if grid.floating else 1.0
    return DirichletElimination(SparseStiffness(grid))(None, source), layer(None, source)
