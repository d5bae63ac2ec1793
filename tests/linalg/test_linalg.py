import copy
import weakref

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lodlearn.linalg.cg import conjugate_gradients
from lodlearn.linalg.dense import FactorizationError, add_symmetric_product, definite_inverse, general_inverse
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
    lossy = root + root.mT + 0.01j * matrices
    torch.testing.assert_close(general_inverse(lossy), torch.linalg.inv(lossy))


@pytest.mark.parametrize("size", [0, 5, 401, 600])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_symmetric_product_matches_the_whole_one(size, dtype):
    left, middle, total = (torch.randn(2, *shape, dtype=dtype) for shape in ((7, size), (7, 7), (size, size)))
    right, total = (middle + middle.mT) @ left, total + total.mT
    torch.testing.assert_close(add_symmetric_product(total.clone(), left, right), total + left.mT @ right)


@pytest.mark.parametrize("width", [0, 1, 7, 8, 13, 300])
@pytest.mark.parametrize("loss", [0, 1j])
def test_any_number_of_columns_is_solved_for(width, loss):
    matrix = (3 + loss) * np.eye(200) - np.eye(200, k=1) - np.eye(200, k=-1)
    right_sides = (1 + loss) * np.random.default_rng(0).normal(size=(200, width))
    np.testing.assert_allclose(matrix @ factor_of(matrix).solve(torch.tensor(right_sides)).numpy(), right_sides)


def test_a_factor_is_shared_only_for_the_same_matrix_and_only_while_it_is_in_use():
    plan, entries = Dissection(np.arange(3), np.arange(3), np.arange(3)[:, None]), torch.tensor([1.0, -2.0, 4.0])
    factor = plan.factorize(entries)
    assert plan.factorize(entries.clone()) is factor and plan.factorize(entries.double()) is not factor
    with pytest.raises(FactorizationError):
        plan.factorize(entries, definite=True)
    assert plan.factorize(entries.mul_(2)).solve(torch.ones(3, 1))[:, 0].tolist() == [0.5, -0.25, 0.125]
    assert copy.deepcopy(factor).solve(torch.ones(3, 1))[:, 0].tolist() == [1, -0.5, 0.25]
    reference = weakref.ref(factor)
    del factor
    assert reference() is None


@pytest.mark.parametrize("width", [3, 11])
def test_entries_that_are_not_used_count_as_zero(width):
    random, (rows, columns) = np.random.default_rng(0), np.triu_indices(6)
    used, entries = random.uniform(size=21) < 0.5, torch.tensor(random.normal(size=21), requires_grad=True)
    structure, (left, right) = (
        SymmetricStructure(rows, columns, 6, 4, used),
        torch.tensor(random.normal(size=(2, 6, width))),
    )
    upper = (
        torch.zeros(6, 6).double().index_put((torch.tensor(rows), torch.tensor(columns)), entries * torch.tensor(used))
    )
    expected = (upper + upper.triu(1).T)[:4] @ right
    torch.testing.assert_close(structure.product(entries.detach(), right, 4), expected)
    torch.testing.assert_close(structure.sample(left[:4], right), torch.autograd.grad(expected, entries, left[:4])[0])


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


@pytest.mark.parametrize(("power", "goes_on"), [(-2.0, True), (1.0, False)])
def test_a_search_takes_extra_steps_only_while_it_keeps_its_pace(power, goes_on):
    # The gain that each eigenvector holds goes with this power of its eigenvalue, and the large ones come first.
    values = torch.linspace(0.05, 400, 4000).double()
    side = (values * values**power).sqrt()
    plain, longer = (conjugate_gradients(values.mul, side, torch.clone, 12, 0, None, extra) for extra in (0, 200))
    assert plain[1] == 12 and (30 < longer[1] < 212 if goes_on else longer[1] == 12)
    assert longer[0] @ side > 0.8 * (side / values) @ side
