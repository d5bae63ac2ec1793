"""How trainable weights θ become the entries of a matrix."""

import torch
from torch import Tensor, nn

from lodlearn.linalg.sparse import SymmetricStructure


class Parametrization(nn.Module):
    """Coefficients c, and the entries they stand for.

    A coefficient is centre + scale · θ, or centre · exp(scale · θ) where `logarithmic` is true.

    In edge form S = Σ c_e (e_i − e_j)(e_i − e_j)ᵀ over the pattern's `num_edges` pairs, so rows sum to zero.
    Any further coefficients are a reaction term on the diagonal. Otherwise the coefficients are the entries.
    """

    centre: Tensor
    scale: Tensor
    logarithmic: Tensor

    def __init__(self, centre: Tensor, scale: Tensor, logarithmic: Tensor, num_edges: int | None = None) -> None:
        super().__init__()
        self.num_edges = num_edges
        self.register_buffer("centre", centre)
        self.register_buffer("scale", scale)
        self.register_buffer("logarithmic", logarithmic)

    @classmethod
    def identity(cls, like: Tensor) -> "Parametrization":
        return cls(torch.zeros_like(like), torch.ones_like(like), torch.zeros_like(like, dtype=torch.bool))

    def stretched(self, factor: float) -> "Parametrization":
        """The parametrisation whose coefficients are `factor` times as large for the same weights."""
        scale = torch.where(self.logarithmic, self.scale, factor * self.scale)
        return Parametrization(factor * self.centre, scale, self.logarithmic, self.num_edges)

    def coefficients(self, weights: Tensor) -> Tensor:
        scaled = self.scale * weights
        return torch.where(self.logarithmic, self.centre * (scaled * self.logarithmic).exp(), self.centre + scaled)

    def weights_for(self, coefficients: Tensor) -> Tensor:
        """The inverse of `coefficients`."""
        logarithms = (coefficients / self.centre).clamp(min=1e-30).log()
        return torch.where(self.logarithmic, logarithms, coefficients - self.centre) / self.scale

    def slopes(self, weights: Tensor) -> Tensor:
        """dc/dθ."""
        return self.scale * torch.where(self.logarithmic, self.coefficients(weights), 1)

    def to_entries(self, structure: SymmetricStructure, coefficients: Tensor) -> Tensor:
        """The linear map from coefficients to the pattern's entries."""
        if self.num_edges is None:
            return coefficients
        edges, reaction = coefficients[: self.num_edges], coefficients[self.num_edges :]
        diagonal = torch.cat([reaction, reaction.new_zeros(structure.size - len(reaction))])
        for ends in (structure.rows, structure.columns):
            diagonal = diagonal.index_add(0, ends[: self.num_edges], edges)
        return torch.cat([-edges, diagonal[: len(structure.rows) - self.num_edges]])

    def from_entries_gradient(self, structure: SymmetricStructure, gradient: Tensor) -> Tensor:
        """The transpose of `to_entries`."""
        if self.num_edges is None:
            return gradient
        edges, diagonal = gradient[: self.num_edges], gradient[self.num_edges :]
        padded = torch.cat([diagonal, diagonal.new_zeros(structure.size - len(diagonal))])
        at_ends = sum(padded.index_select(0, ends[: self.num_edges]) for ends in (structure.rows, structure.columns))
        return torch.cat([at_ends - edges, diagonal[: len(self.centre) - self.num_edges]])
