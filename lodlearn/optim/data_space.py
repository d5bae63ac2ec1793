"""The normal equations solved in data space, for fewer residuals than parameters.

By the Woodbury identity (JᵀJ + I)⁻¹ = I − Jᵀ(J Jᵀ + I)⁻¹J, so the only dense matrix has one row per residual.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from lodlearn.linalg.dense import add_symmetric_product

# Parameters whose squared derivatives, relative to their shift, sum to this much per residual are not worth their
# place in the Gram matrix: they cost a product or two instead.
_NEGLIGIBLE = 0.005
# Single precision serves for parameters whose squares sum to no more than this, as its rounding stays below the shift.
_SINGLE_PRECISION_SUM = 3e6
# The norm of the rounding in a Gram matrix of single precision, relative to its diagonal.
_ROUNDING = 1e-5


class DataSpaceInverse:
    """(JᵀJ + diag(shift))⁻¹ for the rows of J that were added so far, in the precision of `shift`.

    Conjugate gradients make up for the rows and the parameters that are left out.

    Args:
        sizes: for each parameter, about the sum of its squared derivatives over all `count` residuals.
    """

    def __init__(self, shift: Tensor, sizes: Tensor, count: int) -> None:
        # Below this, rounding in the Gram matrix would outweigh the shift.
        self.shift = shift.clamp(min=1e-13 * float(sizes.sum()) or 1.0)
        _, light, heavy = by_weight(sizes / self.shift, _NEGLIGIBLE * count, _SINGLE_PRECISION_SUM)
        self._parts = [_Part(own, self.shift, dtype) for own, dtype in ((light, torch.float32), (heavy, shift.dtype))]
        self._factor = shift.new_zeros(0, 0)

    def __len__(self) -> int:
        return len(self._factor)

    @property
    def width(self) -> int:
        """The number of parameters that count."""
        return sum(len(part.parameters) for part in self._parts)

    def add(self, chunks: Iterable[Tensor]) -> None:
        """More rows of J, a few at a time as the columns of (parameters, ·) tensors."""
        by_chunk = [[part.rows_of(chunk) for part in self._parts] for chunk in chunks]
        grams = [part.add(torch.cat(rows)) for part, rows in zip(self._parts, zip(*by_chunk, strict=True), strict=True)]
        known, (across, own) = len(self), (grams[0].to(self.shift) + grams[1]).tensor_split([len(self)], dim=1)
        own.diagonal().add_(1)
        across = torch.linalg.solve_triangular(self._factor.T, across, upper=True, left=False)
        self._factor = torch.nn.functional.pad(self._factor, (0, len(own), 0, len(own)))
        self._factor[known:, :known] = across
        self._factor[known:, known:] = torch.linalg.cholesky(own - across @ across.T)

    def __call__(self, vectors: Tensor) -> Tensor:
        """For one vector or for rows of them."""
        result = vectors.view(-1, len(self.shift)) / self.shift
        if len(self):
            residuals = sum(part.product(result) for part in self._parts)
            half = torch.linalg.solve_triangular(self._factor.T, residuals, upper=True, left=False)
            solved = torch.linalg.solve_triangular(self._factor, half, upper=False, left=False)
            for part in self._parts:
                result.index_add_(1, part.parameters, part.transposed_product(solved), alpha=-1)
        return result.view_as(vectors)


class _Part:
    """Some columns of J, each over the root of its shift, in blocks of rows."""

    def __init__(self, parameters: Tensor, shift: Tensor, dtype: torch.dtype) -> None:
        self.parameters, self._roots, self._dtype = parameters, shift[parameters].sqrt(), dtype
        self._blocks: list[Tensor] = []

    def rows_of(self, columns: Tensor) -> Tensor:
        return columns.index_select(0, self.parameters).to(self._dtype).div_(self._roots[:, None].to(self._dtype)).T

    def add(self, rows: Tensor) -> Tensor:
        """Returns the products of these rows with all rows."""
        gram = torch.cat([*(rows @ block.T for block in self._blocks), _gram(rows.T)], dim=1)
        self._blocks.append(rows)
        return gram

    def product(self, vectors: Tensor) -> Tensor:
        """J times each row."""
        scaled = (vectors.index_select(1, self.parameters) * self._roots).to(self._dtype)
        return torch.cat([scaled @ block.T for block in self._blocks], dim=1).to(vectors)

    def transposed_product(self, residuals: Tensor) -> Tensor:
        """Jᵀ times each row, over the shift."""
        parts = residuals.to(self._dtype).split([len(block) for block in self._blocks], dim=1)
        return sum(own @ block for own, block in zip(parts, self._blocks, strict=True)) / self._roots


def by_weight(sizes: Tensor, *sums: float) -> list[Tensor]:
    """The numbers of the smallest sizes that add up to the first sum, those from there up to the next, and so on."""
    ordered, order = sizes.sort()
    ends = torch.searchsorted(ordered.cumsum(0), sizes.new_tensor(sums).cummax(0).values, right=True)
    return [own.sort().values for own in order.tensor_split(ends.tolist())]


def gram_matrix(columns: Tensor, tolerance: float) -> Tensor:
    """columnsᵀ · columns in double precision, but for errors of up to `tolerance`. It stays semidefinite."""
    sizes = torch.linalg.vector_norm(columns, dim=1).double().square()
    _, light, heavy = by_weight(sizes, tolerance * columns.shape[1], tolerance * columns.shape[1] / _ROUNDING)
    gram = _gram(columns.index_select(0, light).float()).double()
    gram.diagonal().mul_(1 + _ROUNDING)
    return gram.add_(_gram(columns.index_select(0, heavy).double()))


def _gram(columns: Tensor) -> Tensor:
    return add_symmetric_product(columns.new_zeros(1, *[columns.shape[1]] * 2), columns[None], columns[None])[0]
