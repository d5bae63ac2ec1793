import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lodlearn import Grid, InputError
from lodlearn.mesh.pattern import Pattern


@given(st.lists(st.integers(2, 5), min_size=1, max_size=3), st.integers(0, 3))
def test_pattern_couples_nodes_up_to_ell_plus_one_cells_apart(cells, ell):
    grid = Grid(cells)
    pattern, places, free = Pattern(grid, ell), grid.positions(np.arange(grid.num_nodes)), grid.free.ravel()
    distance = np.abs(places[:, None] - places).max(axis=2)
    expected = (distance <= ell + 1) & (free[:, None] | free)
    np.testing.assert_array_equal(pattern.matrix_of(pattern.distance + 1.0).toarray(), expected * (distance + 1))


def test_pattern_does_not_reach_across_a_gap():
    pattern = Pattern(Grid([5], active=[1, 1, 0, 1, 1]), 3)
    assert not pattern.matrix_of(np.ones(len(pattern))).toarray()[:3, 3:].any()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Grid([5], dirichlet=[1, 0, 0, 0, 0, 0], active=[1, 1, 0, 1, 1]), r"cell 3 has no Dirichlet"),
        (lambda: Grid([3], dirichlet=[0, 0, 0, 0], active=[1, 0, 1]), "has no Dirichlet"),
        (lambda: Grid(x=[0, 1, 1, 2]), r"x must increase, but x\[1\] = 1"),
        (lambda: Grid(x=[0, 1], y=[0, np.nan]), "y must increase"),
        (lambda: Grid(x=[0, 1], z=[0, 1]), "without y"),
        (lambda: Grid((2, 2), x=[0, 1, 2]), r"\(3,\) nodes, but the data have \(3, 3\)"),
        (lambda: Grid(x=[0, 1], extent=[1]), "in place of extent"),
        (lambda: Grid((2, 2), extent=[1, -1]), "positive side lengths"),
        (lambda: Grid((2, 2), dirichlet=np.ones((2, 2))), r"\(2, 2\).*\(3, 3\)"),
        (lambda: Grid((2, 2), active=np.full((2, 2), 0.5)), "true and false"),
        (lambda: Grid((10**5, 10**5)), "past the limit"),
        (lambda: Pattern(Grid((4, 4)), -1), "at least 0"),
        (lambda: Pattern(Grid((4, 4)), 1000), "past the limit"),
        (lambda: Pattern(Grid((200, 200, 200)), 16), "GB of memory"),
    ],
)
def test_bad_grids_and_patterns_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
