"""A symmetric matrix as edges that conduct, and row sums that stand for a loss."""

import numpy as np
from scipy import sparse

# Row sums below this share of the diagonal are rounding.
ROUNDING = 1e-10


def edge_matrix(first: np.ndarray, second: np.ndarray, conductances: np.ndarray, size: int) -> sparse.csr_array:
    """That of these edges, whose rows sum to zero."""
    half = sparse.csr_array((-conductances, (first, second)), shape=(size, size))
    return without_row_sums(half + half.T)


def without_row_sums(matrix: sparse.sparray) -> sparse.csr_array:
    """The part that only conducts, without any loss."""
    return sparse.csr_array(matrix - sparse.diags_array(matrix.sum(axis=1)))


def has_row_sums(matrix: sparse.csr_array, nodes: np.ndarray) -> bool:
    return bool((np.abs(matrix.sum(axis=1)) > ROUNDING * np.abs(matrix.diagonal()))[nodes].any())


def has_gains(matrix: sparse.csr_array) -> bool:
    """Whether a row has a negative sum, which no loss gives it."""
    return bool((matrix.sum(axis=1) < -ROUNDING * np.abs(matrix.diagonal())).any())
