import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lodlearn.linalg.cg import conjugate_gradients
from lodlearn.linalg.dense import FactorizationError, definite_inverse
from lodlearn.linalg.dissection import Dissection
from lodlearn.linalg.factorization import PivotedFactor, factorize
from lodlearn.linalg.sparse import SymmetricStructure


def factor_of(matrix, definite=False):
    rows, columns = np.nonzero(np.triu(matrix) + np.eye(len(matrix)) * 1e9)
    structure = SymmetricStructure(rows, columns, len(matrix), len(matrix))
    plan = Dissection(rows, columns, np.arange(len(matrix))[:, None])
    return factorize(structure, plan, torch.tensor(matrix[rows, columns]), definite)


@given(st.integers(1, 400), st.integers(0, 70), st.sampled_from([0.0, 40.0]))
def test_solve_on_a_line_matches_dense_for_definite_and_indefinite_matrices(size, band, shift):
    random = np.random.default_rng(size)
    upper = np.triu(np.tril(random.normal(size=(size, size)), band))
    matrix, right_sides = upper + upper.T + shift * np.eye(size), random.normal(size=(size, 3))
    solution = factor_of(matrix).solve(torch.tensor(right_sides)).numpy()
    np.testing.assert_allclose(matrix @ solution, right_sides, atol=1e-6)


@pytest.mark.parametrize("diagonal", [0.0, 1e-13])
def test_singular_diagonal_block_falls_back_to_full_pivoting(diagonal):
    matrix = diagonal * np.eye(102) + np.eye(102, k=1) + np.eye(102, k=-1)
    right_sides = np.random.default_rng(0).normal(size=(102, 2))
    assert isinstance(factor_of(matrix), PivotedFactor)
    solution = factor_of(matrix).solve(torch.tensor(right_sides))
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, right_sides), atol=1e-9)


def test_indefinite_and_singular_matrices_are_reported():
    with pytest.raises(FactorizationError, match="not positive definite"):
        factor_of(np.diag([1.0, -1.0]), definite=True)
    with pytest.raises(FactorizationError, match="singular"):
        factor_of(np.ones((2, 2)))


@pytest.mark.parametrize("shape", [(3, 171, 171), (301, 301)])
def test_inverse_by_halving_matches_dense(shape):
    root = torch.tensor(np.random.default_rng(0).normal(size=shape))
    matrices = root @ root.mT + torch.eye(shape[-1])
    torch.testing.assert_close(definite_inverse(matrices), torch.linalg.inv(matrices))


def test_conjugate_gradients_converge_and_report_truncation():
    diagonal, ones = torch.arange(1.0, 21, dtype=torch.float64), torch.ones(20, dtype=torch.float64)
    torch.testing.assert_close(conjugate_gradients(diagonal.mul, ones, torch.clone, 50, 1e-12)[0], 1 / diagonal)
    _, steps, residual = conjugate_gradients(diagonal.mul, ones, torch.clone, 2, 1e-12)
    assert steps == 2 and residual > 0.1
    assert conjugate_gradients(diagonal.mul, ones, lambda r: r / diagonal, 50, 1e-12)[1] == 1


def test_a_guess_takes_its_direction_out_of_the_search():
    diagonal, ones = torch.tensor([1e-3, 1, 2, 3], dtype=torch.float64), torch.ones(4, dtype=torch.float64)
    for guess, products in ((torch.eye(4)[0], 4), (5 / diagonal, 1), (torch.zeros(4), 5)):
        found = conjugate_gradients(diagonal.mul, ones, torch.clone, products, 1e-12, guess.double())[0]
        torch.testing.assert_close(found, 1 / diagonal)
