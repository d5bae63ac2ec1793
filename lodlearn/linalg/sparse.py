"""Products with sparse matrices whose structure is fixed and whose values change."""

import warnings

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lodlearn.linalg.constants import WithConstants

# Torch multiplies shorter rows without vector instructions, which takes up to ten times as long.
_SHORTEST_ROW = 8


def csr_tensor(row_starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(row_starts, columns, values, shape, check_invariants=False)


def csr_product(matrix: Tensor, dense: Tensor) -> Tensor:
    # With `out`, torch skips the zero-filled copy that it makes for `matrix @ dense`.
    out = dense.new_empty(matrix.shape[0], dense.shape[1])
    return torch.addmm(out, matrix, dense.contiguous(), beta=0, out=out) if out.numel() else out


def side_by_side(values: Tensor) -> Tensor:
    """Complex (n, b) values as real (n, 2b) ones, which a real matrix multiplies faster. Real ones stay as they are."""
    return torch.view_as_real(values.contiguous()).flatten(1) if values.is_complex() else values


def rejoined(parts: Tensor, like: Tensor) -> Tensor:
    """The inverse of `side_by_side`, for values that are real or complex as `like` is."""
    return torch.view_as_complex(parts.unflatten(1, (like.shape[1], 2))) if like.is_complex() else parts


def row_products(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """The matrix whose row i is the Kronecker product of row i of `left` and row i of `right`."""
    entries = left.tocoo()
    copies = right[entries.row].tocoo()
    places = entries.row[copies.row], entries.col[copies.row].astype(np.int64) * right.shape[1] + copies.col
    shape = left.shape[0], left.shape[1] * right.shape[1]
    return sparse.csr_array((entries.data[copies.row] * copies.data, places), shape=shape)


def numbered_entries(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    """The symmetric matrix that holds k + 1 where entry k stands. Entries beyond `size` are left out."""
    used = np.flatnonzero(columns < size)
    upper = sparse.csr_array((used + 1, (rows[used], columns[used])), shape=(size, size))
    return sparse.csr_array(upper + sparse.triu(upper, 1).T).sorted_indices()


class ConstantMatrix(WithConstants):
    """A SciPy matrix as a differentiable linear map of (columns, q) tensors."""

    row_starts: Tensor
    columns: Tensor
    values: Tensor

    def __init__(self, matrix: sparse.sparray) -> None:
        super().__init__()
        matrix = sparse.csr_array(matrix).sorted_indices()
        self.shape = matrix.shape
        self.register_constant("row_starts", torch.tensor(matrix.indptr, dtype=torch.int32))
        self.register_constant("columns", torch.tensor(matrix.indices, dtype=torch.int32))
        self.register_constant("values", torch.tensor(matrix.data, dtype=torch.float64))

    def forward(self, dense: Tensor) -> Tensor:
        matrix = csr_tensor(self.row_starts, self.columns, self.values.to(dense.dtype), self.shape)
        return matrix @ dense if dense.requires_grad else csr_product(matrix, dense)


class SymmetricStructure(WithConstants):
    """A symmetric matrix of the given size, parametrised by its entries at (rows ≤ columns).

    The first `leading` rows and columns are the block that is solved for. Entries outside the mask `used` count as 0.
    """

    rows: Tensor
    columns: Tensor
    csr_row_starts: Tensor
    csr_columns: Tensor
    csr_entries: Tensor
    corner_row_starts: Tensor
    corner_columns: Tensor
    corner_entries: Tensor

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, size: int, leading: int, used: np.ndarray | None = None
    ) -> None:
        super().__init__()
        self.size = size
        numbered = numbered_entries(rows, columns if used is None else np.where(used, columns, size), size)
        self._row_starts, corner = numbered.indptr, numbered[:leading, leading:]
        for name, indices, dtype in (
            ("rows", rows, torch.int64),
            ("columns", columns, torch.int64),
            ("csr_row_starts", numbered.indptr, torch.int32),
            ("csr_columns", numbered.indices, torch.int32),
            ("csr_entries", numbered.data - 1, torch.int64),
            ("corner_row_starts", corner.indptr, torch.int32),
            ("corner_columns", corner.indices, torch.int32),
            ("corner_entries", corner.data - 1, torch.int64),
        ):
            self.register_constant(name, torch.tensor(indices, dtype=dtype))

    def product(self, entries: Tensor, dense: Tensor, num_rows: int | None = None) -> Tensor:
        """The first `num_rows` rows of S(entries) · dense, for a (size, q) tensor."""
        num_rows = self.size if num_rows is None else num_rows
        values = entries.index_select(0, self.csr_entries[: self._row_starts[num_rows]])
        return csr_product(self._leading_rows(values, num_rows), dense)

    def corner_product(self, entries: Tensor, trailing: Tensor) -> Tensor:
        """The leading rows of S(entries) times a tensor of which only the `trailing` rows are not zero."""
        values, shape = entries.index_select(0, self.corner_entries), (self.size - len(trailing), len(trailing))
        return csr_product(csr_tensor(self.corner_row_starts, self.corner_columns, values, shape), trailing)

    def sample(self, left: Tensor, right: Tensor) -> Tensor:
        """The gradient of ⟨left, S(entries) · right⟩ in the entries; `left` may lack trailing rows."""
        count = self._row_starts[len(left)]
        sampled = self._leading_rows(left.new_zeros(count), len(left))
        if 0 < (width := left.shape[1]) < _SHORTEST_ROW:
            left, right = (torch.nn.functional.pad(own, (0, _SHORTEST_ROW - width)) for own in (left, right))
        if left.numel():
            sampled = torch.sparse.sampled_addmm(sampled, left.contiguous(), right.contiguous().T, beta=0)
        return left.new_zeros(len(self.rows)).scatter_add_(0, self.csr_entries[:count], sampled.values())

    def _leading_rows(self, values: Tensor, num_rows: int) -> Tensor:
        row_starts, columns = self.csr_row_starts[: num_rows + 1], self.csr_columns[: len(values)]
        return csr_tensor(row_starts, columns, values, (num_rows, self.size))
