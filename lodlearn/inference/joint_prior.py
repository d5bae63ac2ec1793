"""One Gaussian prior for all stages of a fit, linearised about its result.

The signed stage's own prior is centred on the log stage, as if that were exact. Error bars need the doubt of both.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lodlearn.inference.priors import LOG_WIDTH, REACTION_WIDTH, capacity_links, node_sums, typical_conductance
from lodlearn.linalg.cg import LinearMap
from lodlearn.mesh.pattern import Pattern
from lodlearn.nn.stiffness import SparseStiffness

Normal = Callable[[int], Tensor]
"""So many independent standard normal values."""

# A conductance that the log stage has all but cut is no more certain for that.
_LEAST_SHARE = 0.3


@dataclass(frozen=True)
class Gaussian:
    """A precision P by its product and, roughly, its diagonal. `draw` gives a vector with the covariance P."""

    product: LinearMap
    draw: Callable[[Normal], Tensor]
    diagonal: Tensor

    @classmethod
    def standard(cls, like: Tensor) -> "Gaussian":
        return cls(torch.clone, lambda normal: normal(len(like)), torch.ones_like(like))

    def followed_by(self, other: "Gaussian") -> "Gaussian":
        count = len(self.diagonal)
        return Gaussian(
            lambda vector: torch.cat([self.product(vector[:count]), other.product(vector[count:])]),
            lambda normal: torch.cat([self.draw(normal), other.draw(normal)]),
            torch.cat([self.diagonal, other.diagonal]),
        )

    def free_along(self, direction: Tensor) -> "Gaussian":
        """With a multiple of `direction` that is standard normal, however many parameters it moves."""
        weighted = self.diagonal * direction
        dual = weighted / (weighted @ direction)

        def transposed(rest: Tensor, multiple: Tensor) -> Tensor:
            return rest + dual * (multiple - direction @ rest)

        return Gaussian(
            lambda vector: transposed(self.product(vector - direction * (dual @ vector)), dual @ vector),
            lambda normal: transposed(self.draw(normal), normal(1)),
            self.diagonal,
        )


def edge_prior(stiffness: SparseStiffness, local: Tensor, roughness: float, corrections: Tensor | float) -> Gaussian:
    """For the weights of a matrix in edge form.

    Each coefficient has the deviations of both stages. As in the log stage, scaling all edges at a node costs little.

    Args:
        local, roughness: the coefficients of the log stage, and the width of its prior.
        corrections: the deviations of the signed stage's prior.
    """
    form, weights, count = stiffness.parametrization, stiffness.weights.detach(), stiffness.pattern.num_edges
    is_near = torch.from_numpy(stiffness.pattern.distance[:count] == 1).to(local)
    floor = _LEAST_SHARE * typical_conductance(stiffness, local[:count])[:count] * is_near
    deviations = (roughness * torch.hypot(local[:count], floor)).square_().add_(corrections**2).sqrt_()
    coefficients, structure = form.coefficients(weights), stiffness.structure
    deviations = torch.cat([deviations, REACTION_WIDTH * coefficients[count:]])
    slopes, first, second = form.slopes(weights) / deviations, structure.rows[:count], structure.columns[:count]
    edges, level = (coefficients / deviations)[:count], is_near * roughness / LOG_WIDTH
    norms = node_sums(stiffness, edges.square()).clamp(min=1e-30)

    def scaling(at_nodes: Tensor) -> Tensor:
        shares = at_nodes / norms
        return edges * (shares.index_select(0, first) + shares.index_select(0, second))

    def product(vector: Tensor) -> Tensor:
        result = slopes * vector
        own = result[:count]
        result[:count] += level.square() * own - scaling(node_sums(stiffness, edges * own)) / 2
        return result.mul_(slopes)

    def draw(normal: Normal) -> Tensor:
        at_first, at_second = normal(count), normal(count)
        sums = torch.zeros_like(norms).index_add_(0, first, edges * at_first).index_add_(0, second, edges * at_second)
        on_edges = (at_first + at_second - scaling(sums)) / 2**0.5 + level * normal(count)
        return slopes * torch.cat([on_edges, normal(len(slopes) - count)])

    return Gaussian(product, draw, slopes.square())


def capacity_gaussian(pattern: Pattern, like: Tensor, roughness: float) -> Gaussian:
    """`capacity_prior` in this form."""
    *ends, strength = capacity_links(pattern, roughness)
    first, second = (torch.tensor(nodes, dtype=torch.int64, device=like.device) for nodes in ends)

    def with_links(own: Tensor, on_links: Tensor, sign: float = -1) -> Tensor:
        return own.index_add(0, first, on_links).index_add_(0, second, on_links, alpha=sign)

    return Gaussian(
        lambda vector: with_links(vector, strength * (vector[first] - vector[second])),
        lambda normal: with_links(normal(len(like)), strength**0.5 * normal(len(first))),
        with_links(torch.ones_like(like), like.new_full(first.shape, strength), 1),
    ).free_along(torch.ones_like(like))
