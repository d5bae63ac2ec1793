"""The explicit Jacobian of listed readings, which costs no solve beyond one per sensor and rate."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lodlearn.inference.solution import Solution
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


def affordable(count: int, parameters: int, most: int = MOST_ROWS) -> np.ndarray:
    """The numbers of all `count` rows, or of a random part of them if their Jacobian would be too large."""
    limit = int(min(most, MAX_VALUES / parameters, (_MAX_PRODUCTS / parameters) ** 0.5))
    # One order for all steps, so that a resumed run chooses alike.
    return np.sort(np.random.default_rng(0).permutation(count)[: max(limit, 1)])


def transposed_jacobian(solution: Solution, rows: Rows, in_weights: bool) -> list[Tensor]:
    """For each learned part, the (·, n) derivatives of the rows, in float32.

    They are in the part's weights. For a random field they are in its values instead, unless `in_weights`.
    """
    results: list[Tensor] = []
    forms, start = [each.form for each in solution.operator.derivatives], 0
    for chunk in jacobian_chunks(solution, rows, [form.varied() for form in forms]):
        parts = [
            form.field.transposed(part) if in_weights and form.field is not None else part
            for form, part in zip(forms, chunk, strict=True)
        ]
        results = results or [part.new_empty(len(part), len(rows)) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[:, start : start + part.shape[1]] = part
        start += parts[0].shape[1]
    return results


def jacobian_chunks(solution: Solution, rows: Rows, chosen: list[Tensor]) -> Iterator[list[Tensor]]:
    """For a few rows at a time and each learned part, the derivatives in the `chosen` values of `spread`."""
    operator, step = solution.operator, max(16, _CHUNK_VALUES // len(solution.operator.parameters))
    groups, dtype = operator.factor.groups.cpu().numpy(), solution.fields.dtype
    # The fields of real shifts largely cancel in a frame, which single precision would not survive.
    if dtype.is_complex or len(operator.factor.factors) == 1:
        dtype = torch.complex64 if dtype.is_complex else torch.float32
    for start in range(0, len(rows), step):
        chunk = rows[start : start + step]
        sums = [own.new_zeros(len(own), len(chunk), dtype=dtype.to_real()) for own in chosen]
        for group in np.unique(groups[chunk.mixes.indices]).tolist():
            mixes = sparse.csr_array(chunk.mixes.multiply(groups == group))
            mixes.eliminate_zeros()
            present = np.flatnonzero(np.diff(mixes.indptr))
            adjoints = _combined(solution.response.sensor_fields[group], -chunk.sensors[present]).to(dtype)
            for total, derivative, operand, own in zip(
                sums, operator.derivatives, solution.operands, chosen, strict=True
            ):
                part = derivative.by_column(adjoints, _combined(operand, mixes[present]).to(dtype), own)
                if len(present) == len(chunk):
                    total.add_(part)
                else:
                    total.index_add_(1, torch.from_numpy(present).to(own), part)
        yield [
            total.mul_(derivative.slopes[own, None].to(total)).float()
            for total, derivative, own in zip(sums, operator.derivatives, chosen, strict=True)
        ]


def _combined(columns: Tensor, combinations: sparse.csr_array) -> Tensor:
    """columns · combinationsᵀ, without the columns that no combination uses."""
    used = np.unique(combinations.indices)
    factors = torch.from_numpy(combinations[:, used].toarray()).to(columns)
    return columns.index_select(-1, torch.from_numpy(used).to(columns.device)) @ factors.T
