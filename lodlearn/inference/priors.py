"""The priors on the weights of S and of a capacity."""

from functools import reduce

import torch
from torch import Tensor

from lodlearn.inference.forms import LOG_WIDTH, REACTION_WIDTH, typical_conductance
from lodlearn.mesh.pattern import Pattern
from lodlearn.nn.stiffness import SparseStiffness
from lodlearn.optim.prior import Normal, Prior

# A conductance that the log stage has all but cut is no more certain for that.
_LEAST_SHARE = 0.3
# The deviations of the logarithms of modes. Wider within a cell, they would mimic the signed stage. Wider between
# the cells of a solid, those that no experiment strains would turn soft to fit the noise.
_WITHIN_CELL, _BETWEEN_CELLS = 0.3, 0.5


def smoothness_prior(stiffness: SparseStiffness, roughness: float) -> Prior:
    """For `log_form`: θ ~ N(0, 1), and an edge stays within `roughness` of the mean of those that share its nodes."""
    weights, count = stiffness.weights, stiffness.parametrization.num_edges
    ones = torch.ones_like(weights.detach()[:count])
    rough = _beside_node_scalings(stiffness, ones).scaled(LOG_WIDTH / roughness)
    basis, between = stiffness.parametrization.basis, _BETWEEN_CELLS if stiffness.grid.is_solid else LOG_WIDTH
    own = Prior.standard(ones) if basis is None else _of_cells(ones, basis.per_cell, between)
    return Prior.joined(own.free_along(ones).tightened_by(rough), Prior.standard(weights[count:]))


def _of_cells(ones: Tensor, modes: int, between: float) -> Prior:
    """For the weights of so many modes in each cell: their mean has the deviation `between`, and the rest another.

    What all cells share of that rest, such as the anisotropy of the material, is standard normal and counts only once.
    """
    of_mean, of_rest = LOG_WIDTH / between / modes**0.5, LOG_WIDTH / _WITHIN_CELL

    def root(vector: Tensor) -> Tensor:
        cells = vector.reshape(-1, modes)
        means = cells.mean(dim=1, keepdim=True)
        shared = (cells - means).mean(dim=0)
        return (of_mean * means + of_rest * (cells - means - shared) + shared / len(cells) ** 0.5).flatten()

    diagonal = ones * (of_rest**2 + (of_mean**2 - of_rest**2) / modes)
    return Prior(0 * ones, diagonal, lambda vector: root(root(vector)), lambda normal: root(normal(len(ones))))


def combined_prior(stiffness: SparseStiffness, local: Tensor, roughness: float, corrections: Tensor | float) -> Prior:
    """The doubt of the log stage and of the signed stage together, about the weights of S in edge form as they are.

    The signed stage's own prior is centred on the log stage as if that were exact, which error bars must not assume.

    Args:
        local, roughness: the coefficients of the log stage, and the width of its prior.
        corrections: the deviations of the signed stage's prior.
    """
    count, coefficients = stiffness.parametrization.num_edges or 0, stiffness.coefficients().detach()
    if (basis := stiffness.parametrization.basis) is None:
        is_near = torch.from_numpy(stiffness.pattern.distance[:count] == 1).to(local)
        floor = _LEAST_SHARE * typical_conductance(stiffness, local[:count])[:count] * is_near
    else:
        is_near, floor = (torch.arange(count) < basis.num_modes).to(local), torch.zeros_like(local[:count])
    deviations = (roughness * torch.hypot(local[:count], floor)).square_().add_(corrections**2).sqrt_()
    levels = Prior.independent(0 * is_near, is_near * (roughness / LOG_WIDTH) ** 2)
    edges = _beside_node_scalings(stiffness, coefficients[:count] / deviations).tightened_by(levels)
    slopes = stiffness.parametrization.slopes(stiffness.weights.detach())
    slopes = slopes / torch.cat([deviations, REACTION_WIDTH * coefficients[count:]])
    return Prior.joined(edges, Prior.standard(slopes[count:])).scaled(slopes)


def _beside_node_scalings(stiffness: SparseStiffness, edges: Tensor) -> Prior:
    """Standard normal changes of the edges, except that scaling all `edges` at a node by one factor costs little.

    Each node has an equal share of each of its edges, and counts only what such a factor leaves of their changes. The
    modes of a basis are edges that end at all corners of their cell, and their couplings end nowhere.
    """
    structure, basis = stiffness.structure, stiffness.parametrization.basis
    ends = [structure.rows[: len(edges)], structure.columns[: len(edges)]] if basis is None else list(basis.corners)
    edges, couplings = edges[: len(ends[0])], edges[len(ends[0]) :]

    def at_nodes(at_ends: list[Tensor]) -> Tensor:
        sums = edges.new_zeros(stiffness.grid.num_nodes)
        for nodes, values in zip(ends, at_ends, strict=True):
            sums.scatter_add_(0, nodes, values)
        return sums

    inverse_norms = 1 / at_nodes([edges.square()] * len(ends)).clamp(min=1e-30)

    def scaling(sums: Tensor) -> Tensor:
        shares = sums * inverse_norms
        return reduce(Tensor.add_, (shares.index_select(0, nodes) for nodes in ends)).mul_(edges)

    def root_product(normal: Normal) -> Tensor:
        draws = [normal(len(edges)) for _ in ends]
        return (sum(draws) - scaling(at_nodes([edges * own for own in draws]))) / len(ends) ** 0.5

    own = Prior(
        torch.zeros_like(edges),
        (1 - edges * scaling(torch.ones_like(inverse_norms)) / len(ends)).clamp_(min=0),
        lambda vector: vector.sub(scaling(at_nodes([edges * vector] * len(ends))), alpha=1 / len(ends)),
        root_product,
    )
    return Prior.joined(own, Prior.standard(couplings))


def nodal_prior(pattern: Pattern, like: Tensor, roughness: float) -> Prior:
    """Like `smoothness_prior` for one weight per solved node, which stays close to the mean of its neighbours."""
    near, ones = (pattern.distance == 1) & (pattern.columns < len(like)), torch.ones_like(like.detach())
    first, second = (torch.tensor(ends[near], device=like.device).long() for ends in (pattern.rows, pattern.columns))

    def at_ends(on_links: Tensor, sign: float = -1) -> Tensor:
        return torch.zeros_like(ones).index_add_(0, first, on_links).index_add_(0, second, on_links, alpha=sign)

    differences = Prior(
        0 * ones,
        at_ends(ones.new_ones(len(first)), 1),
        lambda vector: at_ends(vector.index_select(0, first).sub_(vector.index_select(0, second))),
        lambda normal: at_ends(normal(len(first))),
    )
    neighbours = pattern.space.neighbours
    return (
        Prior.standard(ones).free_along(ones).tightened_by(differences.scaled(LOG_WIDTH / roughness / neighbours**0.5))
    )
