"""A Gaussian random field of log coefficients, as a linear map of standard normal weights."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from lodlearn.linalg.sparse import ConstantMatrix, SymmetricStructure
from lodlearn.mesh.pattern import Pattern
from lodlearn.nn.mode_basis import ModeBasis


@dataclass(frozen=True)
class Covariance:
    """The standard deviations of the parts of a log conductance, and of a log capacity.

    Attributes:
        length, smooth: of a field on the nodes with the covariance Π exp(−|Δx_k| / length).
        anisotropy: of one constant per axis.
        edge, sensor: of an independent value on every edge, and a further one on the edges at a sensor.
        capacity: of a second field like the smooth one, for the capacity; None without a capacity.
        reaction: of an independent value at every node, for a reaction coefficient.
        level: of one constant for all. The usual value leaves it to the data.
    """

    length: float
    smooth: float = 1.0
    anisotropy: float = 0.2
    edge: float = 0.1
    sensor: float = 0.15
    capacity: float | None = None
    reaction: float = 1.0
    level: float = 3.0


def conductance_field(
    pattern: Pattern,
    covariance: Covariance,
    at_sensors: np.ndarray,
    reaction: bool,
    edges: np.ndarray | None = None,
    basis: ModeBasis | None = None,
) -> "RandomField":
    """On these `edges`, by default those along the axes, and any reaction. `at_sensors` masks the sensors' nodes.

    The modes of a `basis` take the place of the edges.
    """
    space, (axes, from_lattice) = pattern.space, pattern.space.lattice
    if basis is None:
        count, ends = pattern.num_edges, pattern.ends(slice(pattern.num_edges))
        steps = np.abs(space.points_in_cells[ends[0]] - space.points_in_cells[ends[1]])
        edges = np.flatnonzero(steps.sum(axis=1) == 1) if edges is None else edges
        ends, directions = ends[:, edges], steps[edges].argmax(axis=1)
    else:
        count, ends, edges = basis.num_modes, basis.corners.cpu().numpy(), np.arange(basis.num_modes)
        directions = edges % basis.per_cell
    support = np.concatenate([edges, count + np.arange(pattern.num_free * reaction)])

    def part(rows: np.ndarray, columns: np.ndarray, size: int, value: float = 1.0) -> sparse.csr_array:
        return sparse.csr_array((np.full(len(rows), value), (rows, columns)), shape=(len(support), size))

    def independent(rows: np.ndarray) -> sparse.csr_array:
        return part(rows, np.arange(len(rows)), len(rows))

    numbers, is_reaction = np.arange(len(edges)), (np.arange(len(support)) >= len(edges)).astype(int)
    parts = {
        "smooth": part(np.tile(numbers, len(ends)), ends.ravel(), space.size, 1 / len(ends)) @ from_lattice,
        "anisotropy": part(numbers, directions, space.dim),
        "edge": independent(numbers),
        "sensor": independent(numbers[at_sensors[ends].any(axis=0)]),
        "level": part(np.arange(len(support)), is_reaction, 1 + reaction),
        "reaction": independent(np.flatnonzero(is_reaction)),
    }
    field = RandomField(axes, support, parts, covariance)
    if basis is None:
        used = np.isin(np.arange(len(pattern)), edges) | (pattern.distance == 0)
        field.structure = SymmetricStructure(pattern.rows, pattern.columns, len(pattern.nodes), pattern.num_free, used)
    return field


def capacity_field(pattern: Pattern, covariance: Covariance) -> "RandomField":
    """On the solved nodes."""
    nodes, (axes, from_lattice) = pattern.solved_nodes, pattern.space.lattice
    parts = {
        "capacity": from_lattice[nodes],
        "level": sparse.csr_array(np.ones((len(nodes), 1))),
    }
    return RandomField(axes, np.arange(len(nodes)), parts, covariance)


class RandomField(nn.Module):
    """Maps weights θ to the logarithms of the coefficients with the numbers `support`.

    Args:
        axes: the node coordinates of the space's `lattice`.
        parts: by the name of its width in `covariance`, the matrix from each part to the coefficients. The first
            part has one value per node of that, and these are correlated. All other values are independent.

    Attributes:
        structure: that of the changes which the field makes to a matrix, where it is sparser than the pattern.
    """

    support: Tensor

    def __init__(
        self, axes: list[np.ndarray], support: np.ndarray, parts: dict[str, sparse.csr_array], covariance: Covariance
    ) -> None:
        super().__init__()
        self.covariance, self.names, self.sizes = covariance, list(parts), [part.shape[1] for part in parts.values()]
        self.structure: SymmetricStructure | None = None
        self.register_buffer("support", torch.tensor(support), persistent=False)
        scaled = sparse.hstack([getattr(covariance, name) * matrix for name, matrix in parts.items()])
        self.matrix, self.transposed_matrix = ConstantMatrix(scaled), ConstantMatrix(scaled.T)
        self._axes, self._roots = axes, [_exponential_root(axis / covariance.length) for axis in axes]

    def forward(self, weights: Tensor) -> Tensor:
        nodal, rest = weights[: self.sizes[0], None], weights[self.sizes[0] :, None]
        return self.matrix(torch.cat([self._along_axes(self._roots, nodal), rest]))[:, 0]

    def transposed(self, columns: Tensor) -> Tensor:
        """From (support, n) to (weights, n)."""
        result, count = self.transposed_matrix(columns), self.sizes[0]
        result[:count] = self._along_axes([root.T for root in self._roots], result[:count])
        return result

    def unit_parts(self, columns: Tensor) -> dict[str, Tensor]:
        """`transposed` by part and for widths of 1. The first is not yet correlated; see `smoothed`."""
        parts = zip(self.names, self.transposed_matrix(columns).split(self.sizes), strict=True)
        return {name: part.div_(getattr(self.covariance, name)) for name, part in parts}

    def smoothed(self, nodal: Tensor, length: float) -> Tensor:
        """The first of the `unit_parts` as it would be for this length."""
        return self._along_axes([_exponential_root(axis / length).T for axis in self._axes], nodal)

    def independent_weights(self, values: Tensor) -> Tensor:
        """The weights of a conductance field that give these (support,) values through each coefficient's own part."""
        parts = {name: values.new_zeros(size) for name, size in zip(self.names, self.sizes, strict=True)}
        edges, reaction = values.split([len(parts["edge"]), len(parts["reaction"])])
        parts |= {"edge": edges / self.covariance.edge, "reaction": reaction / self.covariance.reaction}
        return torch.cat(list(parts.values()))

    def carried_over(self, weights: Tensor, covariance: Covariance) -> Tensor:
        """From the weights of a field with another covariance to those that give the same values here."""
        if covariance == self.covariance:
            return weights.clone()
        ratios = [getattr(covariance, name) / getattr(self.covariance, name) for name in self.names]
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
