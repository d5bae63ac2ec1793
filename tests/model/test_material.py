"""The effective tensor, the map and soft modes, for models whose matrix is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigs import Reference, between_faces
from scipy import sparse
from support import graded_axes, notched_grid

import lodlearn
from lodlearn import Grid, InputError, Simulator
from lodlearn.mesh.assembly import gradient_matrices, mass_matrix, stiffness_matrix
from lodlearn.mesh.edges import edge_matrix
from lodlearn.mesh.probing import Probes
from lodlearn.model.material import Conduction
from lodlearn.model.posterior import Posterior

GRIDS = [
    Grid([9]),
    Grid((40, 20), (1e-3, 1e-3)),
    notched_grid(),
    Grid(**graded_axes((6, 5))),
    Grid((5, 4), dirichlet=np.zeros((6, 5))),
    Grid((4, 3, 5)),
]


def with_one_change(grid, matrix, factors):
    """A model whose four samples are all this relative change of its edges, and the matrix of that change."""
    edges, factors = sparse.triu(matrix, 1, format="coo"), factors.astype(np.float16)
    posterior = Posterior(ends=np.stack(edges.coords), sizes=-edges.data, conductances=np.tile(factors, (4, 1)))
    return Simulator(grid, matrix, posterior=posterior), edge_matrix(
        *edges.coords, -edges.data * factors, grid.num_nodes
    )


@pytest.mark.parametrize("grid", GRIDS, ids=repr)
def test_a_uniform_medium_has_its_own_coefficient_whatever_it_loses(grid):
    reaction = sparse.diags_array(mass_matrix(grid).sum(axis=1) * 50 * (not grid.floating))
    model = Simulator(grid, stiffness_matrix(grid, 7.0) + reaction)
    (tensor, unknown), (values, deviations) = model.effective_tensor(), model.property_map()
    np.testing.assert_allclose(tensor, 7 * np.eye(grid.dim), atol=1e-9)
    np.testing.assert_allclose(values, np.where(grid.active, 7.0, np.nan), rtol=1e-8)
    assert np.isnan(unknown).all() and np.isnan(deviations).all()


def test_the_tensor_is_that_of_scikit_fem_under_any_mask():
    grid = between_faces()
    medium = np.random.default_rng(0).uniform(1, 30, grid.cells)
    tensor, _ = Simulator(grid, stiffness_matrix(grid, medium)).effective_tensor()
    np.testing.assert_allclose(tensor, Reference(medium, grid.extent).effective_tensor(), rtol=1e-9)


@pytest.mark.parametrize("cells", [(200,), (44, 40), (14, 12, 12)])
def test_probes_that_share_a_solve_give_nearly_what_each_gives_alone(cells):
    grid = Grid(cells, cells)
    model = Conduction(grid, stiffness_matrix(grid, lodlearn.random_medium("lognormal", cells, 100)), 0)
    uniform, probes, gradients = (
        Conduction(grid, stiffness_matrix(grid), 0),
        Probes(grid, 1.0 + (grid.dim > 1)),
        gradient_matrices(grid),
    )
    assert len(probes.groups) < len(probes.centres)
    shared = probes.compliances(gradients, uniform.solve) / probes.compliances(gradients, model.solve)
    probes.groups = list(np.arange(len(probes.centres))[:, None])
    alone = probes.compliances(gradients, uniform.solve) / probes.compliances(gradients, model.solve)
    assert np.median(np.abs(shared / alone - 1)) < 0.015 and np.abs(shared / alone - 1).max() < 0.1


@given(st.integers(0, 1000), st.sampled_from(["uniform", "lognormal", "channels", "inclusions"]))
def test_the_map_is_positive_at_any_contrast(seed, kind):
    grid = Grid((20, 18))
    model = Simulator(grid, stiffness_matrix(grid, lodlearn.random_medium(kind, grid.cells, 1e6, seed)))
    assert (model.property_map(0.06)[0] > 0).all()


def test_the_resolution_is_the_width_of_a_step():
    grid = Grid((64, 16), (4.0, 1.0))
    model = Simulator(grid, stiffness_matrix(grid, np.repeat([1.0, 5.0], 32)[:, None]))
    fine, coarse = (model.property_map(length)[0][:, 8] for length in (0.1, 0.3))
    np.testing.assert_allclose([fine[[8, -8]], coarse[[8, -8]]], [[1, 5]] * 2, rtol=0.03)
    widths = [((own > 1.2) & (own < 4.2)).sum() / 16 for own in (fine, coarse)]
    assert 0.1 < widths[0] < 0.3 < widths[1] < 0.9
    with pytest.warns(UserWarning, match="finer than a cell"):
        model.property_map(0.01)
    with pytest.raises(InputError, match="resolution must be a finite number above 0"):
        model.property_map(0)


def test_deviations_are_the_first_order_changes():
    grid, random = Grid((24, 20)), np.random.default_rng(0)
    matrix = stiffness_matrix(grid, lodlearn.random_medium("lognormal", grid.cells, 10))
    model, change = with_one_change(grid, matrix, 1 + random.normal(size=sparse.triu(matrix, 1).nnz))
    moved = Simulator(grid, matrix + 1e-6 * change)
    for name, tolerance in (("effective_tensor", 1e-3), ("property_map", 0.15)):
        (values, deviations), (others, _) = (getattr(own, name)() for own in (model, moved))
        # Four equal samples count as two.
        np.testing.assert_allclose(deviations, 2**0.5 * np.abs(others - values) / 1e-6, rtol=tolerance)


def test_a_nearly_singular_mode_is_reported_at_its_place():
    grid = Grid((12, 12))
    matrix, free = stiffness_matrix(grid), np.flatnonzero(grid.free)
    first, second = np.ravel_multi_index(([3, 3], [7, 9]), grid.shape)
    spring = edge_matrix(np.array([first]), np.array([second]), np.ones(1), grid.num_nodes)
    # A negative conductance of this size would make the matrix singular.
    limit = 1 / np.trace(np.linalg.solve(matrix[free][:, free].toarray(), spring[free][:, free].toarray()))
    assert Conduction(grid, matrix - 0.8 * limit * spring, 1).soft_mode() is None
    with pytest.warns(UserWarning, match=r"nearly singular: a mode around \(0.25, 0.(58|75).* only 0.5%"):
        Simulator(grid, matrix - 0.995 * limit * spring).property_map()
    with pytest.raises(InputError, match="not positive definite"):
        Simulator(grid, -matrix).property_map()


def test_stretched_cells_are_no_soft_mode():
    grid = Grid((10, 10), (30.0, 1.0), dirichlet=np.arange(11)[:, None] * np.ones(11) == 0)
    assert Conduction(grid, stiffness_matrix(grid), 0).soft_mode() is None
