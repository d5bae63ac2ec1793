"""Gaussian priors on parameters, for a fit and for its posterior alike."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lodlearn.linalg.cg import LinearMap

Normal = Callable[[int], Tensor]
"""Gives so many independent standard normal values."""


@dataclass(frozen=True)
class Prior:
    """θ ~ N(mean, P⁻¹), which as a penalty is ½ (θ − mean)ᵀ P (θ − mean). The precision P may be singular.

    Attributes:
        diagonal: that of P, or roughly so. It only serves to precondition.
        product: P times a vector.
        root_product: a root of P times standard normal values, which gives a vector with the covariance P.
    """

    mean: Tensor
    diagonal: Tensor
    product: LinearMap
    root_product: Callable[[Normal], Tensor]

    @classmethod
    def independent(cls, mean: Tensor, precisions: Tensor) -> "Prior":
        return cls(mean, precisions, precisions.mul, lambda normal: precisions.sqrt() * normal(len(mean)))

    @classmethod
    def standard(cls, like: Tensor) -> "Prior":
        return cls.independent(torch.zeros_like(like.detach()), torch.ones_like(like.detach()))

    @classmethod
    def joined(cls, *priors: "Prior") -> "Prior":
        """On the parameters of the first, followed by those of the next, and so on."""
        priors = tuple(prior for prior in priors if len(prior.mean))
        if len(priors) == 1:
            return priors[0]
        sizes = [len(prior.mean) for prior in priors]
        return cls(
            torch.cat([prior.mean for prior in priors]),
            torch.cat([prior.diagonal for prior in priors]),
            lambda vector: torch.cat(
                [own.product(part) for own, part in zip(priors, vector.split(sizes), strict=True)]
            ),
            lambda normal: torch.cat([prior.root_product(normal) for prior in priors]),
        )

    def tightened_by(self, other: "Prior") -> "Prior":
        """With the same mean, and the sum of both precisions."""
        return Prior(
            self.mean,
            self.diagonal + other.diagonal,
            lambda vector: self.product(vector).add_(other.product(vector)),
            lambda normal: self.root_product(normal).add_(other.root_product(normal)),
        )

    def scaled(self, factors: Tensor | float) -> "Prior":
        """The prior under which `factors` times θ − mean has this precision."""
        return Prior(
            self.mean,
            self.diagonal * factors**2,
            lambda vector: self.product(factors * vector).mul_(factors),
            lambda normal: self.root_product(normal).mul_(factors),
        )

    def free_along(self, direction: Tensor) -> "Prior":
        """With a multiple of `direction` that is standard normal, however many parameters it moves.

        That leaves an overall scale to the data. Thousands of edges would otherwise all vote for the start.
        """
        weighted = self.diagonal * direction
        dual = weighted / (weighted @ direction)

        def transposed(rest: Tensor, multiple: Tensor) -> Tensor:
            return rest.addcmul_(dual, multiple - direction @ rest)

        def product(vector: Tensor) -> Tensor:
            multiple = dual @ vector
            return transposed(self.product(vector.addcmul(direction, multiple, value=-1)), multiple)

        return replace(
            self, product=product, root_product=lambda normal: transposed(self.root_product(normal), normal(1))
        )

    def value(self, parameters: Tensor) -> float:
        """This method and the next two make it a `Penalty`."""
        return 0.5 * float((parameters - self.mean) @ self.gradient(parameters))

    def gradient(self, parameters: Tensor) -> Tensor:
        return self.product(parameters - self.mean)

    def curvature(self, parameters: Tensor) -> "Prior":
        return self
