"""A Gaussian random field of log conductances, as a linear map of standard normal weights."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from lodlearn.linalg.sparse import ConstantMatrix
from lodlearn.mesh.pattern import Pattern

# The data alone fix the overall level. A reaction coefficient is independent from node to node.
_LEVEL_WIDTH, _REACTION_WIDTH = 3.0, 1.0


@dataclass(frozen=True)
class Covariance:
    """The standard deviations of the parts of a log conductance.

    Attributes:
        length, smooth: of a field on the nodes with the covariance Π exp(−|Δx_k| / length).
        anisotropy: of one constant per axis.
        edge, sensor: of an independent value on every edge, and a further one on the edges at a sensor.
    """

    length: float
    smooth: float = 1.0
    anisotropy: float = 0.2
    edge: float = 0.1
    sensor: float = 0.15

    def widths(self) -> tuple[float, ...]:
        """In the order of the parts of `CorrelatedField`."""
        return self.smooth, self.anisotropy, self.edge, self.sensor, _LEVEL_WIDTH, _REACTION_WIDTH


class CorrelatedField(nn.Module):
    """Maps weights θ to the logarithms of the coefficients `support`: the edges along the axes, and any reaction.

    Args:
        at_sensors: mask of the m nodes that a sensor touches.
    """

    support: Tensor

    def __init__(self, pattern: Pattern, covariance: Covariance, at_sensors: np.ndarray, reaction: bool) -> None:
        super().__init__()
        grid, self.covariance = pattern.grid, covariance
        ends = pattern.nodes[np.stack([pattern.rows, pattern.columns])[:, : pattern.num_edges]]
        steps = np.abs(np.diff(grid.positions(ends), axis=0)[0])
        edges = np.flatnonzero(steps.sum(axis=1) == 1)
        support = np.concatenate([edges, pattern.num_edges + np.arange(pattern.num_free * reaction)])
        self.register_buffer("support", torch.tensor(support), persistent=False)

        def part(rows: np.ndarray, columns: np.ndarray, size: int, value: float = 1.0) -> sparse.csr_array:
            return sparse.csr_array((np.full(len(rows), value), (rows, columns)), shape=(len(support), size))

        def independent(rows: np.ndarray) -> sparse.csr_array:
            return part(rows, np.arange(len(rows)), len(rows))

        numbers, reactions = np.arange(len(edges)), np.arange(len(edges), len(support))
        is_reaction = (np.arange(len(support)) >= len(edges)).astype(int)
        parts = [
            part(np.tile(numbers, 2), ends[:, edges].ravel(), grid.num_nodes, 0.5),
            part(numbers, steps[edges].argmax(axis=1), grid.dim),
            independent(numbers),
            independent(numbers[at_sensors[ends[:, edges]].any(axis=0)]),
            part(np.arange(len(support)), is_reaction, 1 + reaction),
            independent(reactions),
        ]
        self.sizes = [matrix.shape[1] for matrix in parts]
        scaled = sparse.hstack([width * matrix for width, matrix in zip(covariance.widths(), parts, strict=True)])
        self.matrix, self.transposed_matrix = ConstantMatrix(scaled), ConstantMatrix(scaled.T)
        self._axes = grid.axes
        self._roots = [_exponential_root(axis / covariance.length) for axis in grid.axes]

    def forward(self, weights: Tensor) -> Tensor:
        nodal, rest = weights[: self.sizes[0], None], weights[self.sizes[0] :, None]
        return self.matrix(torch.cat([self._along_axes(self._roots, nodal), rest]))[:, 0]

    def transposed(self, columns: Tensor) -> Tensor:
        """From (support, n) to (weights, n)."""
        result, count = self.transposed_matrix(columns), self.sizes[0]
        result[:count] = self._along_axes([root.T for root in self._roots], result[:count])
        return result

    def unit_parts(self, columns: Tensor) -> list[Tensor]:
        """`transposed` by part and for widths of 1. The first is still on the nodes; see `smoothed`."""
        parts = self.transposed_matrix(columns).split(self.sizes)
        return [part.div_(width) for part, width in zip(parts, self.covariance.widths(), strict=True)]

    def smoothed(self, nodal: Tensor, length: float) -> Tensor:
        """The first of the `unit_parts` as it would be for this length."""
        return self._along_axes([_exponential_root(axis / length).T for axis in self._axes], nodal)

    def carried_over(self, weights: Tensor, covariance: Covariance) -> Tensor:
        """From the weights of a field with another covariance to those that give the same values here."""
        if covariance == self.covariance:
            return weights.clone()
        ratios = [old / new for old, new in zip(covariance.widths(), self.covariance.widths(), strict=True)]
        nodal, *rest = weights.split(self.sizes)
        changes = [
            torch.linalg.solve_triangular(root, _exponential_root(axis / covariance.length), upper=False)
            for root, axis in zip(self._roots, self._axes, strict=True)
        ]
        rest = [part * ratio for part, ratio in zip(rest, ratios[1:], strict=True)]
        return torch.cat([ratios[0] * self._along_axes(changes, nodal), *rest])

    def _along_axes(self, factors: list[Tensor], columns: Tensor) -> Tensor:
        result, leading = columns, 1
        for factor in factors:
            result = factor.to(columns) @ result.reshape(leading, len(factor), -1)
            leading *= len(factor)
        return result.reshape(columns.shape)


def _exponential_root(points: np.ndarray) -> Tensor:
    """The Cholesky factor of exp(−|x_i − x_j|), which is that of a Markov chain."""
    innovations = np.sqrt(-np.expm1(-2 * np.diff(points, prepend=-np.inf)))
    decay = np.exp(-np.abs(points[:, None] - points))
    # Denormal numbers would slow the products down.
    return torch.from_numpy(np.tril(np.where(decay > 1e-30, decay, 0)) * innovations)
