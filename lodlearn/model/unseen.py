"""What no training data show, as further errors in a posterior.

The edges between Dirichlet nodes are a guess. A held boundary is straight between its nodes and a free one is not, so
the cells there become stiffer or softer when nodes change from one to the other. And a source lifts the field between
the nodes, which a fit mistakes for a smaller S. All are the more wrong, the more the sample varies within a cell.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from lodlearn.mesh.assembly import nearest_free, stiffness_matrix
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.elasticity import mean_moduli, mode_matrix, mode_moduli
from lodlearn.mesh.space import space_of
from lodlearn.mesh.variation import neighbour_means
from lodlearn.model.posterior import Posterior

# The doubt that is left in a smooth sample, whose fit still bends the edges at the boundary.
_LEAST_DOUBT = 0.2
# So many means over the neighbours reach about three cells.
_POOLING_ROUNDS = 12


def with_guessed_entries(posterior: Posterior, grid: Domain, matrix: sparse.csr_array) -> Posterior:
    """With the entries between Dirichlet nodes. They change along with the nearest free node, and on their own."""
    if grid.is_solid:
        # Its strain modes give those entries, so the samples have them already.
        return posterior
    held, nearest = grid.prescribed.ravel(), nearest_free(grid)
    if posterior.capacities is not None:
        posterior = replace(posterior, capacities=posterior.capacities[:, nearest])
    ends, conductances = _edges_at(matrix, held)
    is_guess = held[ends].all(axis=0) & (posterior.places_of(ends) < 0)
    if not is_guess.any():
        return posterior
    ends, conductances = ends[:, is_guess], conductances[is_guess]
    changes, stand_ins = posterior.of_conduction().changes(grid, None, len(posterior)), nearest[ends]
    shares = np.array([change.stiffness.diagonal()[stand_ins] for change in changes]) / matrix.diagonal()[stand_ins]
    variance, random = _relative_variance(grid, matrix), np.random.default_rng(0)
    # Of all directions, only that along the boundary is a guess.
    own = _doubt(variance / grid.dim) * _random_shares(held, ends, len(posterior), random)
    # A path or a gap that no free node shows may lie along any edge, however weak its guess is. So each also varies
    # as much as the sample does from node to node.
    hidden = _doubt(variance**0.5) * _usual_conductances(grid, matrix, ends, nearest) * random.normal(size=own.shape)
    return posterior.plus(ends, conductances * (shares.mean(axis=1) + own) + hidden)


def with_changed_roles(posterior: Posterior, grid: Domain, matrix: sparse.csr_array, changed: np.ndarray) -> Posterior:
    """`changed` masks the nodes of this grid that are held instead of free from now on, or the other way round."""
    if not changed.any():
        return posterior
    if grid.is_solid:
        return posterior.plus(*_changes_of_cells(grid, matrix, grid.at_nodes(changed).ravel(), len(posterior)))
    ends, conductances = _edges_at(matrix, changed.ravel())
    shares = _random_shares(changed.ravel(), ends, len(posterior), np.random.default_rng(1))
    return posterior.plus(ends, _doubt(_relative_variance(grid, matrix)) * conductances * shares)


def with_scale_from_sources(posterior: Posterior, grid: Domain, matrix: sparse.csr_array, direct: float) -> Posterior:
    """`direct` is the share of the evidence on the scale that is the response of each node to its own load."""
    return replace(posterior, scale_detail=direct * _doubt(_relative_variance(grid, matrix) / grid.dim))


def _doubt(variance: float) -> float:
    return math.hypot(variance, _LEAST_DOUBT)


def _edges_at(matrix: sparse.csr_array, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (2, n) ends and the conductances of the edges at the nodes of this mask."""
    edges = sparse.triu(matrix, 1, format="coo")
    chosen = (nodes[edges.row] | nodes[edges.col]) & (edges.data != 0)
    return np.stack([edges.row[chosen], edges.col[chosen]]), -edges.data[chosen]


def _random_shares(nodes: np.ndarray, ends: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """(count, n) relative changes of edges, each the mean of those of its two `ends`. Only the `nodes` change.

    One part is common to all of them, and does not average out along the boundary.
    """
    used, places = np.unique(ends, return_inverse=True)
    common = random.permutation((-1.0) ** np.arange(count))[:, None]
    shares = nodes[used] * (common + random.normal(size=(count, len(used))))
    return shares[:, places.reshape(ends.shape)].mean(axis=1)


def _changes_of_cells(
    grid: Domain, matrix: sparse.csr_array, nodes: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """`_random_shares` of a solid's whole cells at these nodes, as edges. Single edges would resist a rotation."""
    corners, moduli = grid.cell_nodes[grid.active.ravel()], mean_moduli(grid, matrix)
    cells, modes = np.flatnonzero(nodes[corners].any(axis=1)), mode_matrix(grid)
    per_cell, weights = modes.shape[0] // len(corners), mode_moduli(grid, *moduli)
    at_nodes = [
        own.reshape(-1, grid.dim).sum(axis=1)[corners[cells]] for own in (matrix.diagonal(), weights @ modes**2)
    ]
    rows = (cells[:, None] * per_cell + np.arange(per_cell)).ravel()
    shares = _random_shares(nodes, corners[cells].T, count, np.random.default_rng(1))
    shares *= _doubt(_relative_variance(grid, matrix)) * (at_nodes[0] / at_nodes[1]).min(axis=1)
    modes = modes[rows]
    ends = np.stack(sparse.triu(abs(modes).T @ abs(modes), 1).nonzero())
    changes = (modes.T @ (sparse.diags_array(weights[rows] * own.repeat(per_cell)) @ modes) for own in shares)
    return ends, -np.stack([sparse.csr_array(change)[tuple(ends)] for change in changes])


def _usual_conductances(grid: Domain, matrix: sparse.csr_array, ends: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Those of these edges in a uniform medium that is like the sample around them."""
    unit, means = stiffness_matrix(grid), neighbour_means(grid)
    levels = matrix.diagonal()[nearest] / unit.diagonal()[nearest]
    for _ in range(_POOLING_ROUNDS):
        levels = (means @ levels)[nearest]
    return -unit[tuple(ends)] * levels[ends].mean(axis=0)


def _relative_variance(grid: Domain, matrix: sparse.csr_array) -> float:
    """To second order, a straight field stores more energy than a relaxed one by the medium's relative variance.

    That of the medium is unknown, so the variance from one free node to the next stands in for it.
    """
    unit, free = space_of(grid).unit_like(matrix), grid.free.ravel()
    levels, edges = matrix.diagonal() / np.where(free, unit.diagonal(), 1), sparse.triu(unit, 1, format="coo")
    first, second = (levels[ends[free[edges.row] & free[edges.col]]] for ends in (edges.row, edges.col))
    return float(np.sum((first - second) ** 2) / (np.sum(first * second) or 1.0))
