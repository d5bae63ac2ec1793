import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from lodlearn.multiscale.banded import BandedSolver


@given(st.integers(1, 200), st.integers(0, 70))
def test_batches_match_dense_solves(size, band):
    random = np.random.default_rng(size)
    upper = np.triu(np.tril(random.normal(size=(2, size, size)), band))
    matrices, sides = upper + upper.transpose(0, 2, 1) + 40 * np.eye(size), random.normal(size=(2, size, 3))
    rows, columns = np.nonzero(upper[0])
    found = BandedSolver(rows, columns, size).solve(torch.tensor(matrices[:, rows, columns]), torch.tensor(sides))
    np.testing.assert_allclose(found, np.linalg.solve(matrices, sides), atol=1e-10)
