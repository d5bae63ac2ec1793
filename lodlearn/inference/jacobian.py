"""The explicit Jacobian of listed readings, which costs no solve beyond one per sensor and rate."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lodlearn.inference.solution import Solution
from lodlearn.linalg.dense import single_precision_of
from lodlearn.linalg.sparse import csr_product, csr_tensor
from lodlearn.nn.observation import ListedObservation

# Limits on the values of a Jacobian (0.7 GB) and on the products in its Gram matrix.
MAX_VALUES, _MAX_PRODUCTS = 180_000_000, 2e11
MOST_ROWS = 4000
# Values per temporary array; larger ones fall out of the cache.
_CHUNK_VALUES = 2**21


@dataclass(frozen=True)
class Rows:
    """n linear functions of the drive's fields: (n, k) combinations of the sensors, and (n, b) of the columns."""

    sensors: sparse.csr_array
    mixes: sparse.csr_array

    @classmethod
    def of(cls, solution: Solution, readings: np.ndarray, factors: Tensor) -> "Rows":
        """These readings, each times its factor."""
        observation = solution.observation
        assert isinstance(observation, ListedObservation)
        mixes = sparse.diags_array(factors.cpu().numpy()) @ observation.mixes[observation.fields[readings]]
        return cls(observation.weights[readings], sparse.csr_array(mixes))

    def __len__(self) -> int:
        return self.sensors.shape[0]

    def __getitem__(self, chosen: np.ndarray | slice) -> "Rows":
        return Rows(self.sensors[chosen], self.mixes[chosen])

    def compressed(self, series: np.ndarray) -> "Rows":
        """Fewer rows with the same JᵀJ. The frames of a series span no more than the columns that they combine."""
        starts = np.flatnonzero(np.diff(series, prepend=-1))
        if len(starts) == len(self) or np.iscomplexobj(self.mixes.data):
            return self
        blocks = []
        for start, end in zip(starts, [*starts[1:], len(self)], strict=True):
            used = np.unique((own := self.mixes[start:end]).indices)
            triangle = sparse.coo_array(np.linalg.qr(own[:, used].toarray(), mode="r"))
            places, shape = (triangle.row, used[triangle.col]), (triangle.shape[0], own.shape[1])
            blocks.append(sparse.csr_array((triangle.data, places), shape=shape))
        sensors = self.sensors[np.repeat(starts, [block.shape[0] for block in blocks])]
        return Rows(sensors, sparse.csr_array(sparse.vstack(blocks, format="csr")))


def affordable_rows(parameters: int) -> int:
    """The most rows that a Jacobian in so many parameters may have."""
    return max(1, int(min(MOST_ROWS, MAX_VALUES / (parameters or 1), (_MAX_PRODUCTS / (parameters or 1)) ** 0.5)))


def transposed_jacobian(solution: Solution, rows: Rows) -> list[Tensor]:
    """For each learned part, the (·, n) derivatives of the rows in its weights, or in its random field's values."""
    return [torch.cat(own, dim=1) for own in zip(*jacobian_chunks(solution, rows), strict=True)]


def chunks_in_weights(solution: Solution, rows: Rows) -> Iterator[Tensor]:
    """For a few rows at a time, their (parameters, ·) derivatives."""
    fields = [each.form.field for each in solution.operator.derivatives]
    for chunk in jacobian_chunks(solution, rows):
        parts = [part if field is None else field.transposed(part) for field, part in zip(fields, chunk, strict=True)]
        yield torch.cat(parts) if len(parts) > 1 else parts[0]


def jacobian_chunks(solution: Solution, rows: Rows, chosen: list[Tensor] | None = None) -> Iterator[list[Tensor]]:
    """For a few rows at a time and each learned part, the derivatives in the `chosen` values of `spread`.

    They are in float32. By default the values are all that the weights act on.
    """
    chosen = chosen or [each.form.varied() for each in solution.operator.derivatives]
    operator, step = solution.operator, 32 * max(1, _CHUNK_VALUES // 32 // len(solution.operator.parameters))
    groups, dtype = operator.factor.groups.cpu().numpy(), solution.fields.dtype
    # The fields of real shifts largely cancel in a frame, which single precision would not survive.
    if dtype.is_complex or len(operator.factor.factors) == 1:
        dtype = single_precision_of(dtype)
    of_sensors, of_drives = (
        [_Columns(own) for own in each] for each in (solution.response.sensor_fields, solution.operands)
    )
    slopes = [
        derivative.slopes[own, None].to(dtype.to_real())
        for derivative, own in zip(operator.derivatives, chosen, strict=True)
    ]
    for start in range(0, len(rows), step):
        chunk, sums = rows[start : start + step], None
        for group in np.unique(groups[chunk.mixes.indices]).tolist() or [0]:
            adjoints = of_sensors[group].combined(-chunk.sensors, dtype)
            mixes = sparse.csr_array(chunk.mixes.multiply(groups == group))
            parts = [
                derivative.by_column(adjoints, operand.combined(mixes, dtype), own)
                for derivative, operand, own in zip(operator.derivatives, of_drives, chosen, strict=True)
            ]
            sums = parts if sums is None else [*map(Tensor.add_, sums, parts)]
        assert sums is not None
        yield [total.mul_(own).float() for total, own in zip(sums, slopes, strict=True)]


class _Columns:
    """A (…, b) tensor, stored so that a combination of a few of its columns reads only these."""

    def __init__(self, columns: Tensor) -> None:
        self._shape, self._rows = columns.shape[:-1], columns.flatten(0, -2).T.contiguous()

    def combined(self, combinations: sparse.csr_array, dtype: torch.dtype) -> Tensor:
        """columns · combinationsᵀ, rounded to `dtype` only afterwards."""
        combinations.eliminate_zeros()
        parts = combinations.indptr, combinations.indices, combinations.data
        starts, columns, values = (torch.tensor(own, device=self._rows.device) for own in parts)
        rows = csr_product(csr_tensor(starts, columns, values.to(self._rows), combinations.shape), self._rows)
        return rows.to(dtype).T.contiguous().view(*self._shape, -1)
