"""What no training data show, as further changes in the samples of a posterior.

One such thing is the edges between Dirichlet nodes, which are a guess. The other is a boundary where nodes that were
held are now free, or the other way round: a held boundary is straight between its nodes, and a free one is not, which
makes the cells there stiffer or softer. Both are the more wrong, the more the sample varies within a cell.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from lodlearn.mesh.grid import Grid, nearest_free
from lodlearn.mesh.q1 import stiffness_matrix
from lodlearn.model.posterior import Posterior

# The doubt that is left in a smooth sample, whose fit still bends the edges at the boundary.
_LEAST_DOUBT = 0.2


def with_guessed_entries(posterior: Posterior, grid: Grid, matrix: sparse.csr_array) -> Posterior:
    """With the entries between Dirichlet nodes. They change along with the nearest free node, and on their own."""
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
    # Of all directions, only that along the boundary is a guess.
    own = _random_shares(_relative_variance(grid, matrix) / grid.dim, held, ends, len(posterior), 0)
    return posterior.plus(ends, conductances * (shares.mean(axis=1) + own))


def with_changed_roles(posterior: Posterior, grid: Grid, matrix: sparse.csr_array, changed: np.ndarray) -> Posterior:
    """`changed` masks the nodes of this grid that are held instead of free from now on, or the other way round."""
    if not changed.any():
        return posterior
    ends, conductances = _edges_at(matrix, changed.ravel())
    shares = _random_shares(_relative_variance(grid, matrix), changed.ravel(), ends, len(posterior), 1)
    return posterior.plus(ends, conductances * shares)


def _edges_at(matrix: sparse.csr_array, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (2, n) ends and the conductances of the edges at the nodes of this mask."""
    edges = sparse.triu(matrix, 1, format="coo")
    chosen = (nodes[edges.row] | nodes[edges.col]) & (edges.data != 0)
    return np.stack([edges.row[chosen], edges.col[chosen]]), -edges.data[chosen]


def _random_shares(doubt: float, nodes: np.ndarray, ends: np.ndarray, count: int, seed: int) -> np.ndarray:
    """(count, n) relative changes of edges, each the mean of those of its two `ends`. Only the `nodes` change.

    One part is common to all of them, and does not average out along the boundary.
    """
    random, (used, places) = np.random.default_rng(seed), np.unique(ends, return_inverse=True)
    common = random.permutation((-1.0) ** np.arange(count))[:, None]
    shares = np.hypot(doubt, _LEAST_DOUBT) * nodes[used] * (common + random.normal(size=(count, len(used))))
    return shares[:, places.reshape(ends.shape)].mean(axis=1)


def _relative_variance(grid: Grid, matrix: sparse.csr_array) -> float:
    """To second order, a straight field stores more energy than a relaxed one by the medium's relative variance.

    That of the medium is unknown, so the variance from one free node to the next stands in for it.
    """
    unit, free = stiffness_matrix(grid), grid.free.ravel()
    levels, edges = matrix.diagonal() / np.where(free, unit.diagonal(), 1), sparse.triu(unit, 1, format="coo")
    first, second = (levels[ends[free[edges.row] & free[edges.col]]] for ends in (edges.row, edges.col))
    return float(np.sum((first - second) ** 2) / (np.sum(first * second) or 1.0))
