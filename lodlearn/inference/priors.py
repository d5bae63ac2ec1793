"""Each stage's parametrisation, scaled so that its prior is standard normal, and the penalties on it."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lodlearn.errors import InputError
from lodlearn.linalg.sparse import ConstantMatrix
from lodlearn.mesh.pattern import Pattern
from lodlearn.nn.correlated import CorrelatedField, Covariance
from lodlearn.nn.dynamics import CAPACITY_WIDTH
from lodlearn.nn.parametrization import Parametrization
from lodlearn.nn.stiffness import SparseStiffness
from lodlearn.optim.problem import LeastSquares, NormalEquations, Penalty

# Standard deviations of a log conductance and of a log reaction coefficient.
LOG_WIDTH, REACTION_WIDTH = 3.0, 1.0
# Stretched cells have negative Q1 conductances; the log stage lifts them to this share of the mean.
_LOG_FLOOR = 0.3
# The signed prior narrows by this factor with every further cell that an edge spans, by dimension.
# In 3D the far edges outnumber the near ones so much that they would soak up the noise.
_DECAY = {1: 0.35, 2: 0.35, 3: 0.1}


def coefficients_of(stiffness: SparseStiffness, matrix: sparse.sparray, edge_form: bool, reaction: bool) -> Tensor:
    """The coefficients that give `matrix`, as far as the form can represent it."""
    pattern = stiffness.pattern
    entries = torch.from_numpy(pattern.entries_of(matrix)).to(stiffness.weights)
    if not edge_form:
        return entries
    edges = -entries[: pattern.num_edges]
    if not reaction:
        return edges
    row_sums = torch.from_numpy(matrix.sum(axis=1)[pattern.free_nodes]).to(entries)
    # The reaction is learned in logarithms, so it cannot start from zero.
    return torch.cat([edges, row_sums.clamp(min=1e-9 * entries[pattern.num_edges :].abs())])


def log_form(stiffness: SparseStiffness, centre_matrix: sparse.sparray, reaction: bool) -> Parametrization:
    """c = c₀ exp(3 θ) on every edge."""
    count, centre = stiffness.pattern.num_edges, coefficients_of(stiffness, centre_matrix, True, reaction)
    edges, scale = centre[:count], torch.full_like(centre, REACTION_WIDTH)
    lifted = edges.clamp(min=_LOG_FLOOR * typical_conductance(stiffness, edges)[:count])
    centre[:count], scale[:count] = lifted * (edges.sum().abs() / lifted.sum()), LOG_WIDTH
    return Parametrization(centre, scale, torch.ones_like(centre, dtype=torch.bool), count)


def correlated_form(
    stiffness: SparseStiffness,
    centre_matrix: sparse.sparray,
    covariance: Covariance,
    at_sensors: np.ndarray,
    reaction: bool,
) -> Parametrization:
    """c = c₀ exp(a random field) on the edges along the axes, and 0 on the others."""
    field = CorrelatedField(stiffness.pattern, covariance, at_sensors, reaction).to(stiffness.weights.device)
    given = coefficients_of(stiffness, centre_matrix, True, reaction)[field.support]
    if not (given > 0).all():
        raise InputError(
            "For readings at sensors, the initial matrix needs a positive conductance on every edge along an axis. "
            "Use start=constant, or a matrix exported from such a fit."
        )
    size = stiffness.pattern.num_edges + reaction * stiffness.pattern.num_free
    centre = given.new_zeros(size).index_copy(0, field.support, given)
    return Parametrization(centre, torch.ones_like(centre), centre > 0, stiffness.pattern.num_edges, field)


def signed_form(
    stiffness: SparseStiffness, centre_matrix: sparse.sparray, width: float | None, edge_form: bool, reaction: bool
) -> Parametrization:
    """Additive corrections, in units of `width` times the local conductance; without a width, unscaled."""
    count, centre = stiffness.pattern.num_edges, coefficients_of(stiffness, centre_matrix, edge_form, reaction)
    scale, logarithmic = torch.ones_like(centre), torch.zeros_like(centre, dtype=torch.bool)
    if width is not None:
        distance = torch.from_numpy(stiffness.pattern.distance).to(centre)
        decay = _DECAY[stiffness.grid.dim] ** (distance - 1).clamp(min=0)
        typical = typical_conductance(stiffness, centre[:count]) * decay
        scale = width * torch.hypot(typical[: len(centre)], centre)
    if edge_form:
        logarithmic[count:], scale[count:] = True, REACTION_WIDTH
    return Parametrization(centre, scale, logarithmic, count if edge_form else None)


def standard_prior(weights: Tensor) -> Penalty:
    """θ ~ N(0, 1)."""
    zero = torch.zeros_like(weights.detach())
    return Penalty.weighted(zero, zero + 1)


def smoothness_prior(stiffness: SparseStiffness, roughness: float) -> Penalty:
    """For `log_form`: θ ~ N(0, 1), and an edge stays within `roughness` of the mean of those that share its nodes."""
    zero = torch.zeros_like(stiffness.weights.detach())
    count, strength = stiffness.pattern.num_edges, (LOG_WIDTH / roughness) ** 2
    first, second = stiffness.structure.rows[:count], stiffness.structure.columns[:count]
    degree = node_sums(stiffness, zero[:count] + 1).clamp(min=1)

    def product(weights: Tensor) -> Tensor:
        means, result = node_sums(stiffness, weights[:count]) / degree, weights.clone()
        at_ends = means.index_select(0, first).add_(means.index_select(0, second))
        result[:count].add_(weights[:count], alpha=strength).sub_(at_ends, alpha=strength / 2)
        # The overall scale is the data's alone: thousands of edges would otherwise all vote for the start.
        result[:count] -= (1 - 1 / count) * weights[:count].mean()
        return result

    diagonal = zero + 1
    diagonal[:count] += strength * (1 - (1 / degree[first] + 1 / degree[second]) / 2)
    return Penalty(zero, product, diagonal)


def capacity_prior(pattern: Pattern, weights: Tensor, roughness: float) -> Penalty:
    """Like `smoothness_prior`: a node's log capacity stays within `roughness` of the mean of its neighbours."""
    count, (first, second, strength) = len(weights), capacity_links(pattern, roughness)
    links = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(count, count))
    links = (links + links.T) * strength
    diagonal = 1 + links.sum(axis=1)
    matrix = ConstantMatrix(sparse.diags_array(diagonal) - links).to(weights.device)

    def product(values: Tensor) -> Tensor:
        return matrix(values[:, None])[:, 0] - (1 - 1 / count) * values.mean()

    return Penalty(torch.zeros_like(weights), product, torch.from_numpy(diagonal).to(weights))


def capacity_links(pattern: Pattern, roughness: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The pairs of neighbours that `capacity_prior` ties together, and the precision of their difference."""
    near = (pattern.distance == 1) & (pattern.columns < len(pattern.solved_nodes))
    return pattern.rows[near], pattern.columns[near], (CAPACITY_WIDTH / roughness) ** 2 / (3**pattern.grid.dim - 1)


class ReferencePull:
    """A problem plus the paper's ½ γ ‖S_reg − S‖², in the Frobenius norm, under any parametrisation."""

    def __init__(self, problem: LeastSquares, stiffness: SparseStiffness, reference: sparse.sparray, gamma: float):
        self._problem, self._stiffness = problem, stiffness
        self._reference = torch.from_numpy(stiffness.pattern.entries_of(reference)).to(stiffness.weights)
        # An off-diagonal entry occurs twice in the matrix.
        self._weights = gamma * (1 + (stiffness.structure.rows != stiffness.structure.columns).to(self._reference))

    def loss(self) -> float:
        return self._problem.loss() + 0.5 * float(self._weights @ self._difference().square())

    def gradient(self) -> Tensor:
        return _leading_sum(self._problem.gradient(), self._pull_back(self._difference()))

    def normal_equations(self) -> NormalEquations:
        inner, stiffness = self._problem.normal_equations(), self._stiffness
        form, slopes = stiffness.parametrization, self._slopes()
        diagonal = self._weights[: len(slopes)] * slopes**2 if form.field is None else slopes[:0]

        def product(direction: Tensor) -> Tensor:
            change = form.to_entries(stiffness.structure, slopes * form.spread(direction[: len(stiffness.weights)]))
            return _leading_sum(inner.product(direction), self._pull_back(change))

        return NormalEquations(
            _leading_sum(inner.gradient, self._pull_back(self._difference())),
            product,
            lambda shift: inner.preconditioner(_leading_sum(shift, diagonal)),
            inner.defect,
        )

    def _difference(self) -> Tensor:
        return self._stiffness().detach() - self._reference

    def _slopes(self) -> Tensor:
        return self._stiffness.parametrization.slopes(self._stiffness.weights.detach())

    def _pull_back(self, entries: Tensor) -> Tensor:
        form, structure = self._stiffness.parametrization, self._stiffness.structure
        return form.gather(self._slopes() * form.from_entries_gradient(structure, self._weights * entries))


def _leading_sum(vector: Tensor, of_stiffness: Tensor) -> Tensor:
    """The parameters of S come first."""
    return vector + torch.nn.functional.pad(of_stiffness, (0, len(vector) - len(of_stiffness)))


def typical_conductance(stiffness: SparseStiffness, edges: Tensor) -> Tensor:
    """For every entry, the harmonic mean over its two nodes of their mean local conductance.

    The weaker node sets the scale, so a step along a strong neighbour cannot make its row indefinite. On a graded
    grid the mean is that of c · length², as a long edge stands for the same conductivity with far less.
    """
    pattern, lengths = stiffness.pattern, torch.ones(len(stiffness.pattern)).to(edges)
    if not stiffness.grid.is_uniform:
        points = stiffness.grid.coordinates().reshape(stiffness.grid.dim, -1).T[pattern.nodes]
        spans = np.linalg.norm(points[pattern.rows] - points[pattern.columns], axis=1) / np.maximum(pattern.distance, 1)
        # A diagonal entry goes with the shortest edge at its node.
        spans[pattern.num_edges :] = np.inf
        np.minimum.at(spans[pattern.num_edges :], pattern.rows[: pattern.num_edges], spans[: pattern.num_edges])
        lengths = torch.from_numpy(spans).to(edges)
    local = torch.from_numpy(stiffness.pattern.distance[: len(edges)] == 1).to(edges)
    means = node_sums(stiffness, edges.abs() * lengths[: len(edges)] ** 2 * local) / node_sums(stiffness, local).clamp(
        min=1
    )
    means = torch.where(means > 0, means, means.mean())
    return 2 / (1 / means[stiffness.structure.rows] + 1 / means[stiffness.structure.columns]) / lengths**2


def node_sums(stiffness: SparseStiffness, edges: Tensor) -> Tensor:
    structure = stiffness.structure
    sums = edges.new_zeros(structure.size).scatter_add_(0, structure.rows[: len(edges)], edges)
    return sums.scatter_add_(0, structure.columns[: len(edges)], edges)
