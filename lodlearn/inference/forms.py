"""The parametrisation of S in each kind of stage, scaled so that the weights are about standard normal."""

from typing import TypeAlias

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lodlearn.errors import InputError
from lodlearn.mesh.assembly import nearest_free
from lodlearn.mesh.edges import without_row_sums
from lodlearn.mesh.elasticity import mean_moduli, mode_moduli
from lodlearn.nn.mode_basis import ModeBasis
from lodlearn.nn.parametrization import Parametrization
from lodlearn.nn.random_field import Covariance, conductance_field
from lodlearn.nn.stiffness import SparseStiffness

# Standard deviations of a log conductance or capacity, and of a log reaction coefficient.
LOG_WIDTH, REACTION_WIDTH = 3.0, 1.0
# Stretched cells have negative Q1 conductances; the log stage lifts them to this share of the mean.
_LOG_FLOOR = 0.3
# The signed prior narrows by this factor with every further cell that an edge spans, by dimension.
# In 3D the far edges outnumber the near ones so much that they would soak up the noise.
_DECAY = {1: 0.35, 2: 0.35, 3: 0.1}


Centre: TypeAlias = sparse.sparray | Tensor
"""A matrix, or the coefficients of a basis, which do not follow from the matrix."""


def coefficients_of(stiffness: SparseStiffness, matrix: Centre, edge_form: bool, reaction: bool) -> Tensor:
    """The coefficients that give `matrix`, as far as the form can represent it. A solid's matrix counts as uniform."""
    pattern, grid = stiffness.pattern, stiffness.grid
    if isinstance(matrix, Tensor):
        return matrix.to(stiffness.weights)
    if grid.is_solid:
        return torch.from_numpy(mode_moduli(grid, *mean_moduli(grid, matrix))).to(stiffness.weights)
    entries = torch.from_numpy(pattern.entries_of(matrix)).to(stiffness.weights)
    if not edge_form:
        return entries
    edges = -entries[: pattern.num_edges]
    if not reaction:
        return edges
    row_sums = torch.from_numpy(matrix.sum(axis=1)[pattern.free_nodes]).to(entries)
    # The reaction is learned in logarithms, so it cannot start from zero.
    return torch.cat([edges, row_sums.clamp(min=1e-9 * entries[pattern.num_edges :].abs())])


def log_coefficients(stiffness: SparseStiffness, matrix: Centre, reaction: bool) -> Tensor:
    """Those of the log stage. The modes of a scalar field take the coefficient that the diagonal has around them."""
    pattern, basis = stiffness.pattern, stiffness.log_basis
    of_edges = coefficients_of(stiffness, matrix, True, reaction)
    if basis is stiffness.basis or isinstance(matrix, Tensor):
        return of_edges
    assert basis is not None
    nearest = nearest_free(pattern.grid)[basis.corners.cpu().numpy()]
    levels = np.abs(without_row_sums(matrix).diagonal()[nearest]) / pattern.space.stiffness().diagonal()[nearest]
    return torch.cat([torch.from_numpy(levels.mean(axis=0)).to(of_edges), of_edges[pattern.num_edges :]])


def log_form(stiffness: SparseStiffness, centre_matrix: Centre, reaction: bool) -> Parametrization:
    """c = c₀ exp(3 θ) on every edge, or on every mode of the cells."""
    count, centre = stiffness.pattern.num_edges, log_coefficients(stiffness, centre_matrix, reaction)
    if (basis := stiffness.log_basis) is not None:
        scale = torch.full_like(centre, REACTION_WIDTH)
        scale[: basis.num_modes] = LOG_WIDTH
        return Parametrization(centre, scale, centre > 0, basis.num_modes, basis=basis.to(centre.device))
    edges, scale = centre[:count], torch.full_like(centre, REACTION_WIDTH)
    lifted = edges.clamp(min=_LOG_FLOOR * typical_conductance(stiffness, edges)[:count])
    centre[:count], scale[:count] = lifted * (edges.sum().abs() / lifted.sum()), LOG_WIDTH
    return Parametrization(centre, scale, torch.ones_like(centre, dtype=torch.bool), count)


def correlated_form(
    stiffness: SparseStiffness,
    centre_matrix: Centre,
    covariance: Covariance,
    at_sensors: np.ndarray,
    reaction: bool,
    is_earlier_model: bool = False,
) -> Parametrization:
    """c = c₀ exp(a random field) on the modes, the edges along the axes, or all that an earlier model has; else 0."""
    count, basis, edges = stiffness.pattern.num_edges, None if is_earlier_model else stiffness.log_basis, None
    if is_earlier_model:
        centre = coefficients_of(stiffness, centre_matrix, True, reaction)
        edges = np.flatnonzero(centre[:count].cpu().numpy())
    else:
        centre, count = log_coefficients(stiffness, centre_matrix, reaction), basis.num_modes if basis else count
    field = conductance_field(stiffness.pattern, covariance, at_sensors, reaction, edges, basis).to(centre.device)
    given = centre[field.support]
    if not (is_earlier_model or (given > 0).all()):
        raise InputError(
            "For readings at sensors, the initial matrix needs a positive conductance on every edge along an axis. "
            "Use start=constant, or a matrix exported from such a fit."
        )
    centre = torch.zeros_like(centre).index_copy(0, field.support, given)
    return Parametrization(centre, torch.ones_like(centre), centre != 0, count, field, basis).to(centre.device)


def signed_form(
    stiffness: SparseStiffness, centre_matrix: Centre, width: float | None, edge_form: bool, reaction: bool
) -> Parametrization:
    """Additive corrections, in units of `width` times the local conductance; without a width, unscaled."""
    count, centre = stiffness.pattern.num_edges, coefficients_of(stiffness, centre_matrix, edge_form, reaction)
    if stiffness.basis is not None:
        return _coupled_modes(stiffness.basis, centre, width)
    scale, logarithmic = torch.ones_like(centre), torch.zeros_like(centre, dtype=torch.bool)
    if width is not None:
        distance = torch.from_numpy(stiffness.pattern.distance).to(centre)
        decay = _DECAY[stiffness.pattern.space.dim] ** (distance - 1).clamp(min=0)
        typical = typical_conductance(stiffness, centre[:count]) * decay
        scale = width * torch.hypot(typical[: len(centre)], centre)
    if edge_form:
        logarithmic[count:], scale[count:] = True, REACTION_WIDTH
    return Parametrization(centre, scale, logarithmic, count if edge_form else None)


def _coupled_modes(basis: ModeBasis, moduli: Tensor, width: float | None) -> Parametrization:
    """D about a diagonal. The coupling of two modes is measured by the geometric mean of their moduli."""
    first, second, distance = (torch.from_numpy(own).to(moduli.device) for own in basis.couplings(basis.count))
    centre = resized(moduli, basis.count)
    scale = torch.ones_like(centre)
    if width is not None:
        scale = width * (moduli[first] * moduli[second]).sqrt() / (1 + distance) ** 2
    return Parametrization(centre, scale, torch.zeros_like(centre, dtype=torch.bool), basis=basis)


def resized(coefficients: Tensor, count: int) -> Tensor:
    """Those of a solid for another ℓ. Of any other matrix, there are so many already."""
    return torch.nn.functional.pad(coefficients, (0, count - len(coefficients)))


def typical_conductance(stiffness: SparseStiffness, edges: Tensor) -> Tensor:
    """For every entry, the harmonic mean over its two nodes of their mean local conductance.

    The weaker node sets the scale, so a step along a strong neighbour cannot make its row indefinite. On a graded
    grid the mean is that of c · length², as a long edge stands for the same conductivity with far less.
    """
    pattern, lengths = stiffness.pattern, torch.ones(len(stiffness.pattern)).to(edges)
    if not pattern.space.has_equal_cells:
        points = pattern.space.points[pattern.nodes]
        spans = np.linalg.norm(points[pattern.rows] - points[pattern.columns], axis=1) / np.maximum(pattern.distance, 1)
        # A diagonal entry goes with the shortest edge at its node.
        spans[pattern.num_edges :] = np.inf
        at_free = np.flatnonzero(pattern.rows[: pattern.num_edges] < pattern.num_free)
        np.minimum.at(spans[pattern.num_edges :], pattern.rows[at_free], spans[at_free])
        lengths = torch.from_numpy(spans).to(edges)
    local = torch.from_numpy(stiffness.pattern.distance[: len(edges)] == 1).to(edges)
    means = node_sums(stiffness, edges.abs() * lengths[: len(edges)] ** 2 * local) / node_sums(stiffness, local).clamp(
        min=1
    )
    means = torch.where(means > 0, means, means.mean())
    return 2 / (1 / means[stiffness.structure.rows] + 1 / means[stiffness.structure.columns]) / lengths**2


def node_sums(stiffness: SparseStiffness, edges: Tensor) -> Tensor:
    structure = stiffness.structure
    sums = edges.new_zeros(structure.size).scatter_add_(0, structure.rows[: len(edges)], edges)
    return sums.scatter_add_(0, structure.columns[: len(edges)], edges)
