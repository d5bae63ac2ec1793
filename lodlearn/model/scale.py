"""The overall size of a matrix, for data that fix it only up to a factor."""

from collections.abc import Callable, Iterator

import torch
from scipy import sparse
from torch import Tensor

from lodlearn.mesh.assembly import mean_weights
from lodlearn.mesh.domain import Domain, with_loss
from lodlearn.mesh.edges import has_row_sums
from lodlearn.mesh.elasticity import elastic_matrix, mean_moduli, strained_fields, voigt_strains, young_and_poisson
from lodlearn.model.posterior import Change
from lodlearn.nn.elimination import DirichletElimination
from lodlearn.nn.stiffness import SparseStiffness


def overall_conductivity_of(grid: Domain, matrix: sparse.csr_array) -> float:
    grid = with_loss(grid, has_row_sums(matrix, grid.free.ravel()))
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
    if grid.is_solid:
        return _responses_of_solid(layer)
    # Without Dirichlet nodes a uniform source says nothing of the conductivity, so it gets one that rises along x.
    along = grid.coordinates()[0]
    source = 1.0 if grid.dirichlet.any() else torch.from_numpy(along - along.ravel() @ mean_weights(grid))
    return DirichletElimination(SparseStiffness(with_loss(grid, False)))(None, source), layer(None, source)


def _responses_of_solid(layer: DirichletElimination) -> tuple[Tensor, Tensor]:
    """Beside the solid with Young's modulus 1 and its own Poisson's ratio."""
    grid, matrix = layer.stiffness.grid, layer.stiffness.to_scipy()
    shear, bulk = mean_moduli(grid, matrix)
    unit = elastic_matrix(grid, 1.0, bulk / shear) / young_and_poisson(grid, 1.0, bulk / shear)[0]
    # A stretch along x is a balanced load, whatever holds the solid.
    source = torch.from_numpy(strained_fields(grid, voigt_strains(grid.dim)[:1])[0])
    return DirichletElimination(SparseStiffness.from_scipy(grid, unit))(None, source), layer(None, source)
