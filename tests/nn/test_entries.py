"""A matrix that something else produces: its entries, and the layer's solves with them."""

import numpy as np
import pytest
import torch
from support import dense_solution, graded_axes, notched_grid

from lodlearn import DirichletElimination, GaussNewton, Grid, InputError, SparseStiffness
from lodlearn.mesh.assembly import stiffness_matrix

GRIDS = [
    Grid([6]),
    notched_grid(),
    Grid((3, 2, 3), (3, 2, 3)),
    Grid(**graded_axes((4, 3))),
    Grid((4, 3), dirichlet=np.zeros((5, 4))),
]


def drawn(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).uniform(0.5, 2, shape))


@pytest.mark.parametrize("grid", GRIDS, ids=str)
@pytest.mark.parametrize("ell", [0, 1])
def test_entries_of_cells_and_of_edges_are_those_of_the_assembled_matrices(grid, ell):
    stiffness, cells = SparseStiffness(grid, ell), drawn(2, *grid.cells)
    for coefficient, entries in zip(cells, stiffness.entries_of_cells(cells), strict=True):
        np.testing.assert_allclose(
            entries, stiffness.pattern.entries_of(stiffness_matrix(grid, coefficient)), atol=1e-13
        )
    conductances, dense = drawn(2, len(stiffness.edges)), np.zeros((grid.num_nodes,) * 2)
    for (first, second), conductance in zip(stiffness.edges.tolist(), conductances[1].tolist(), strict=True):
        dense[np.ix_([first, second], [first, second])] += conductance * np.array([[1, -1], [-1, 1]])
    np.testing.assert_allclose(stiffness.entries_of_edges(conductances)[1], stiffness.pattern.entries_of(dense))


@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_a_positive_matrix_starts_near_the_unit_medium_and_is_definite_for_any_weights(grid):
    stiffness, free, x = SparseStiffness(grid, 1, positive=True), grid.unknown.ravel(), grid.coordinates()[0].ravel()
    energies = [x @ own.to_scipy() @ x for own in (stiffness, stiffness.widen(2))]
    assert energies[1] == pytest.approx(energies[0], rel=0.01) and stiffness.widen(2).positive
    fields = [
        DirichletElimination(own)(None, grid.coordinates()[0]).detach() for own in (stiffness, SparseStiffness(grid))
    ]
    assert (fields[0] - fields[1]).norm() < (0.02 if grid.is_uniform else 0.5) * fields[1].norm()
    stiffness.weights.data = 3 * torch.tensor(np.random.default_rng(0).normal(size=len(stiffness.edges)))
    matrix = stiffness.to_scipy().toarray()
    assert np.linalg.eigvalsh(matrix[np.ix_(free, free)]).min() > 0
    np.testing.assert_allclose(-matrix[tuple(stiffness.edges.T)], stiffness.weights.detach().exp())


def test_each_matrix_of_a_batch_serves_its_own_experiments():
    grid = notched_grid()
    stiffness, cells, u = SparseStiffness(grid, 1), drawn(3, *grid.cells), drawn(3, 2, *grid.shape)
    layer, entries = DirichletElimination(stiffness), stiffness.entries_of_cells(cells)
    expected = [
        dense_solution(grid, stiffness_matrix(grid, a), own.numpy(), 2.0) for a, own in zip(cells, u, strict=True)
    ]
    np.testing.assert_allclose(layer(u, 2.0, entries=entries[:, None]), expected, atol=1e-12)
    np.testing.assert_allclose(layer(u.transpose(0, 1), 2.0, entries=entries).transpose(0, 1), expected, atol=1e-12)
    np.testing.assert_allclose(layer(u[1, 0], 2.0, entries=entries.float())[1], expected[1][0], atol=1e-5)
    both = layer(u, 2.0, entries=entries[:, None], frequency=[3.0, 0.0], capacity=1.0)
    np.testing.assert_allclose(both[:, 1], np.array(expected)[:, 1], atol=1e-12)
    torch.testing.assert_close(both[2, 0], layer(u[2, 0], 2.0, entries=entries[2], frequency=3.0, capacity=1.0))


@pytest.mark.parametrize("options", [{}, {"frequency": [1.0, 2.0], "capacity": 1.5}], ids=["steady", "harmonic"])
def test_derivatives_through_a_batch_of_matrices_match_finite_differences(options):
    grid = Grid((3, 2))
    stiffness, u = SparseStiffness(grid, 1), drawn(2, 2, *grid.shape)
    layer = DirichletElimination(stiffness)

    def fields(cells, conductances):
        entries = stiffness.entries_of_cells(cells) + stiffness.entries_of_edges(conductances)
        return layer(u, 1.0, entries=entries[:, None], **options)

    inputs = drawn(2, 3, 2).requires_grad_(), drawn(2, len(stiffness.edges)).requires_grad_()
    assert torch.autograd.gradcheck(fields, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(fields, inputs, fast_mode=True)


def test_wrong_shapes_are_named():
    stiffness = SparseStiffness(Grid((3, 2)))
    layer, entries = DirichletElimination(stiffness), stiffness().detach()
    for call, message in [
        (lambda: stiffness.entries_of_cells(torch.ones(2, 3)), r"must end in \(3, 2\)"),
        (lambda: stiffness.entries_of_edges(entries), r"must end in \(15,\)"),
        (lambda: layer(entries=entries[1:]), "the 17 entries"),
        (lambda: layer(torch.zeros(3, 4, 3), entries=entries.expand(2, -1)), "entries has shape"),
        (lambda: layer(entries=1j * entries), "need a frequency"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_the_squares_of_a_tuple_of_residuals_add_up():
    matrix, values = drawn(4, 3), drawn(4, seed=1) + 1j
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer = GaussNewton([x], damping=0.0, cg_tolerance=1e-12)
    loss = optimizer.step(lambda: (matrix @ x - values, 0.5 * x.view(3, 1), torch.ones(())))
    expected = torch.linalg.solve(matrix.T @ matrix + 0.25 * torch.eye(3), matrix.T @ values.real)
    torch.testing.assert_close(x.detach(), expected)
    assert 2 * loss == pytest.approx(float((matrix @ expected - values).norm() ** 2 + 0.25 * expected @ expected + 1))
    for wrong in (lambda: (x.detach(), x.detach()), lambda: (x, 1.0), lambda: (), lambda: None):
        with pytest.raises(InputError, match="tensor of residuals"):
            optimizer.step(wrong)
