import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigs import four_faces
from scipy import sparse
from support import graded_axes, notched_grid

from lodlearn import Grid, InputError, Simulator, SparseStiffness
from lodlearn.mesh.assembly import node_volumes, stiffness_matrix
from lodlearn.mesh.completion import completed, is_complete
from lodlearn.mesh.pattern import Pattern


def as_learned(grid, matrix):
    """Without any entry between two Dirichlet nodes."""
    held = sparse.diags_array(grid.prescribed.ravel().astype(float))
    return sparse.csr_array(matrix - held @ matrix @ held)


@given(st.integers(1, 3), st.integers(0, 1000))
def test_the_matrix_of_a_constant_tensor_is_completed_exactly(dim, seed):
    random = np.random.default_rng(seed)
    grid, root = Grid(random.integers(2, 5, dim), random.uniform(0.5, 2, dim)), random.normal(size=(dim, dim))
    matrix = stiffness_matrix(grid, (root @ root.T + 0.1 * np.eye(dim))[(None,) * dim])
    assert not is_complete(grid, as_learned(grid, matrix)) and is_complete(grid, matrix)
    np.testing.assert_allclose(completed(grid, as_learned(grid, matrix)).toarray(), matrix.toarray(), atol=1e-11)


def test_a_node_in_a_tiny_grain_does_not_cut_off_the_corner_behind_it():
    grid, node = Grid((6, 6)), 8
    whole = stiffness_matrix(grid)
    # What went through the node goes round it.
    bypassed = whole - (1 - 1e-3) * whole[:, [node]] @ whole[[node]] / whole[node, node]
    assert 0.2 < completed(grid, as_learned(grid, bypassed))[0, 1] / whole[0, 1] < 1


def thick_contact():
    dirichlet = np.zeros((7, 6), bool)
    dirichlet[2:5, 1:5] = dirichlet[-1] = True
    return Grid((6, 5), dirichlet=dirichlet)


@pytest.mark.parametrize("grid", [notched_grid(), Grid(**graded_axes((4, 5))), thick_contact()], ids=repr)
def test_so_is_a_uniform_medium_with_a_reaction_on_any_grid(grid):
    matrix = stiffness_matrix(grid, 3.0) + sparse.diags_array(7 * node_volumes(grid))
    np.testing.assert_allclose(completed(grid, as_learned(grid, matrix)).toarray(), matrix.toarray(), atol=1e-11)


def test_each_part_of_the_boundary_gets_the_conductivity_of_its_own_cells():
    grid = Grid((8, 4))
    matrix = stiffness_matrix(grid, np.repeat([1.0, 9.0], 4)[:, None])
    whole, numbers = completed(grid, as_learned(grid, matrix)), np.arange(grid.num_nodes).reshape(grid.shape)
    ends = numbers[[1, 6], 0], numbers[[2, 7], 0]
    np.testing.assert_allclose(whole[ends], matrix[ends])


@pytest.mark.parametrize("grid", [Grid((5, 4)), notched_grid(), four_faces()], ids=repr)
def test_a_given_matrix_survives_the_module_whole(grid):
    coefficient = np.random.default_rng(0).uniform(1, 50, grid.cells)
    matrix = stiffness_matrix(grid, coefficient) + sparse.diags_array(np.arange(grid.num_nodes) * node_volumes(grid))
    stiffness = SparseStiffness.from_scipy(grid, matrix)
    for own in (stiffness.to_scipy(), stiffness.widen(2).to_scipy(), Simulator(grid, matrix).matrix):
        np.testing.assert_allclose(own.toarray(), matrix.toarray(), atol=1e-11)


def test_the_entries_between_dirichlet_nodes_follow_the_weights():
    grid = Grid((5, 4))
    stiffness = SparseStiffness.from_scipy(grid, stiffness_matrix(grid))
    stiffness.weights.data *= 4
    np.testing.assert_allclose(stiffness.to_scipy().toarray(), stiffness_matrix(grid, 4.0).toarray(), atol=1e-12)


def test_only_edges_across_the_border_of_a_port_join_the_pattern():
    grid = four_faces()
    plain, ported = (
        {tuple(sorted(pair)) for pair in own.ends(slice(None)).T.tolist()}
        for own in (Pattern(Grid(grid.cells), 1), Pattern(grid, 1))
    )
    labels = grid.ports.ravel()
    # Each corner has an edge along the side, and one across its cell.
    assert plain < ported and len(ported - plain) == 8
    assert all(labels[first] != labels[second] for first, second in ported - plain)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda labels: [labels == 1, labels > 0], r"ports 1 and 2 overlap, first at node \(0, 0\)"),
        (lambda labels: [labels == 1, labels == 7], "Port 2 holds no node"),
        (lambda labels: np.where(labels == 2, 0, labels), "Port 2 holds no node"),
        (lambda labels: 0 * labels, "Port 1 holds no node"),
        (lambda labels: labels / 2, "whole numbers"),
        (lambda labels: -labels, "whole numbers"),
        (lambda labels: labels[1:], r"shape \(6, 6\)"),
        (lambda labels: np.maximum(labels, 1), "no Dirichlet node"),
    ],
)
def test_bad_ports_are_refused_with_the_cause(change, message):
    grid = four_faces()
    with pytest.raises(InputError, match=message):
        Grid(grid.cells, ports=change(grid.ports))
