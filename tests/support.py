"""Small problems and independent references that several test files share."""

import numpy as np
from scipy import sparse

import lodlearn
from lodlearn.mesh.q1 import mass_matrix


def small_data(cells=(8, 6), experiments=16, kind="lognormal", contrast=30, **options):
    grid = lodlearn.Grid(cells, extent=[1.0, 0.8, 1.2][: len(cells)])
    medium = lodlearn.random_medium(kind, [(4 if len(cells) < 3 else 2) * count for count in cells], contrast, seed=1)
    return lodlearn.generate(grid, medium, experiments=experiments, **{"f": 20.0, "noise": 0.02} | options), medium


def unseen_error(model, medium, reaction=0.0):
    """The worse of the relative errors for a linear boundary condition and for a new source."""
    grid, x = model.grid, model.grid.coordinates()[0]
    u, f = np.stack([x, 0 * x]), np.stack([0 * x, 10 * (1 + np.sin(3 * x))])
    truth = lodlearn.FineSolver(grid, medium, reaction=reaction).simulate(u, f)[:, grid.free]
    return (np.linalg.norm(model.simulate(u, f)[:, grid.free] - truth, axis=1) / np.linalg.norm(truth, axis=1)).max()


def dense_solution(grid, matrix, u, f):
    """(q, *shape) fields from dense algebra; zero outside the sample."""
    matrix, free, fixed = sparse.csr_array(matrix).toarray(), grid.free.ravel(), grid.prescribed.ravel()
    fields = np.where(fixed, u.reshape(len(u), -1), 0.0)
    loads = np.broadcast_to(f, u.shape).reshape(len(u), -1) @ mass_matrix(grid).toarray() - fields @ matrix
    fields[:, free] = np.linalg.solve(matrix[np.ix_(free, free)], loads[:, free].T).T
    return fields.reshape(u.shape)


def notched_grid():
    """Inactive cells, two no-flux sides and a Dirichlet node inside."""
    active, dirichlet = np.ones((6, 5), bool), np.zeros((7, 6), bool)
    active[2:4, 3:], dirichlet[[0, -1]], dirichlet[3, 1] = False, True, True
    return lodlearn.Grid((6, 5), (1.5, 1.0), dirichlet, active)
