import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lodlearn import Grid, InputError
from lodlearn.io.assembly.formula import evaluate_formula

COORDINATES = x, y = Grid((4, 3)).coordinates()


@pytest.mark.parametrize(
    ("formula", "expected"),
    {
        "10*(x>=0.5)": 10 * (x >= 0.5),
        "-x^2 + sin(pi*y)": np.sin(np.pi * y) - x**2,
        "(x>0) - (0 < y < 0.5 and not x > 0.6)": 1.0 * (x > 0) - ((y > 0) & (y < 0.5) & (x <= 0.6)),
        "min(x, 1-x)": np.minimum(x, 1 - x),
        "x==0 | x==1": (x == 0) | (x == 1),
        "10*(x>0.5 & y>0.5)": 10 * ((x > 0.5) & (y > 0.5)),
        "x<0.1 || x>0.6 && y>0.5": (x < 0.1) | ((x > 0.6) & (y > 0.5)),
        "3*~(x>0.3 | y>0.5)": 3 * ~((x > 0.3) | (y > 0.5)),
        "where(x ≥ 0.5 & y ~= 1, π, 1/x)": np.where((x >= 0.5) & (y != 1), np.pi, 1 / np.where(x, x, np.nan)),
    }.items(),
)
def test_formulas_match_numpy(formula, expected):
    np.testing.assert_allclose(np.nan_to_num(evaluate_formula(formula, COORDINATES), posinf=0), np.nan_to_num(expected))


@given(st.integers(2, 60), st.integers(1, 40), st.integers(-3, 1), st.sampled_from([float, np.float32]), st.data())
def test_comparisons_hold_at_the_node_that_is_meant(cells, step, exponent, precision, data):
    node, index = data.draw(st.integers(0, cells)), np.arange(cells + 1)
    coordinates = Grid([cells], [precision(f"{cells * step}e{exponent}")]).coordinates()
    at, width = f"{node * step}e{exponent}", f"{step}e{exponent}"
    for formula, expected in {
        f"x == {at}": index == node,
        f"x >= {at}": index >= node,
        f"x - {at} > 0": index > node,
        f"x*x <= {at}^2": index <= node,
        f"floor(x / {width})": index,
        f"x % (2 * {width}) == 0": index % 2 == 0,
        f"sign(x - {at})": np.sign(index - node),
    }.items():
        np.testing.assert_array_equal(evaluate_formula(formula, coordinates), expected, formula)


@pytest.mark.parametrize("formula", ["x > 1 - 1e-9", "abs(x - 1) < 1e-12", "x > 0.9999999", "1 - x < 10^-8"])
def test_a_users_own_tolerance_still_works(formula):
    np.testing.assert_array_equal(evaluate_formula(formula, COORDINATES), x == 1)


def test_map_coordinates_do_not_blur_neighbouring_nodes():
    coordinates = Grid(x=5.7e6 + 0.1 * np.arange(5)).coordinates()
    assert evaluate_formula("x == 5700000.3", coordinates).tolist() == [0, 0, 0, 1, 0]


@pytest.mark.parametrize(
    "formula", ["__import__('os')", "x.real", "x[0]", "(lambda: 1)()", "'a'", "z", "sin(x, x)", "1 +", "~x > 0", "x\0"]
)
def test_formulas_outside_the_whitelist_are_refused(formula):
    with pytest.raises(InputError, match="Use numbers"):
        evaluate_formula(formula, COORDINATES)


@pytest.mark.parametrize("formula", ["x == 0 | 1", "10*(x>0.5) & (y>0.5)"])
def test_a_number_in_place_of_a_condition_is_refused(formula):
    with pytest.raises(InputError, match="stands for a condition"):
        evaluate_formula(formula, COORDINATES)
