"""How trainable weights θ become the entries of a matrix."""

import math

import torch
from torch import Tensor, nn

from lodlearn.linalg.sparse import SymmetricStructure
from lodlearn.nn.mode_basis import ModeBasis
from lodlearn.nn.random_field import RandomField


class Parametrization(nn.Module):
    """Coefficients c, and the entries they stand for.

    A coefficient is centre + scale · θ, or centre · exp(scale · θ) where `logarithmic` is true. With a `field`,
    its values stand in for θ, and the coefficients outside its support stay at their centre.

    In edge form S = Σ c_e (e_i − e_j)(e_i − e_j)ᵀ over the pattern's `num_edges` pairs, so rows sum to zero.
    Any further coefficients are a reaction term on the diagonal. Otherwise the coefficients are the entries.

    With a `basis`, the entries of D in S = BᵀDB take the place of the edges. By default all coefficients are such.
    """

    centre: Tensor
    scale: Tensor
    logarithmic: Tensor

    def __init__(
        self,
        centre: Tensor,
        scale: Tensor,
        logarithmic: Tensor,
        num_edges: int | None = None,
        field: RandomField | None = None,
        basis: ModeBasis | None = None,
    ) -> None:
        super().__init__()
        self.num_edges = len(centre) if basis is not None and num_edges is None else num_edges
        self.field, self.basis = field, basis
        self.register_buffer("centre", centre)
        self.register_buffer("scale", scale)
        self.register_buffer("logarithmic", logarithmic)

    @classmethod
    def plain(cls, like: Tensor, num_edges: int | None) -> "Parametrization":
        """The weights are the entries; in edge form, the off-diagonal ones."""
        scale = torch.full_like(like, 1 if num_edges is None else -1)
        return cls(torch.zeros_like(like), scale, torch.zeros_like(like, dtype=torch.bool), num_edges)

    def stretched(self, factor: float) -> "Parametrization":
        """The parametrisation whose coefficients are `factor` times as large for the same weights."""
        scale = torch.where(self.logarithmic, self.scale, factor * self.scale)
        return Parametrization(factor * self.centre, scale, self.logarithmic, self.num_edges, self.field, self.basis)

    def coefficients(self, weights: Tensor) -> Tensor:
        scaled = self.scale * self.spread(weights)
        return torch.where(self.logarithmic, self.centre * (scaled * self.logarithmic).exp(), self.centre + scaled)

    def weights_for(self, coefficients: Tensor) -> Tensor:
        """The inverse of `coefficients`, where there is no field."""
        logarithms = (coefficients / self.centre).clamp(min=1e-30).log()
        return torch.where(self.logarithmic, logarithms, coefficients - self.centre) / self.scale

    def zero_weights(self) -> Tensor:
        return self.centre.new_zeros(len(self.centre) if self.field is None else sum(self.field.sizes))

    def spread(self, weights: Tensor) -> Tensor:
        """One value per coefficient: the weights themselves, or their field."""
        if self.field is None:
            return weights
        return torch.zeros_like(self.centre).index_copy(0, self.field.support, self.field(weights))

    def gather(self, gradient: Tensor) -> Tensor:
        """The transpose of `spread`."""
        return gradient if self.field is None else self.field.transposed(gradient[self.field.support, None])[:, 0]

    def varied(self) -> Tensor:
        """The numbers of the coefficients that the weights act on."""
        return torch.arange(len(self.centre), device=self.centre.device) if self.field is None else self.field.support

    def slopes(self, weights: Tensor) -> Tensor:
        """The derivative of each coefficient in its value of `spread`."""
        return self.scale * torch.where(self.logarithmic, self.coefficients(weights), 1)

    @property
    def num_reactions(self) -> int:
        """How many coefficients follow those of the edges or the basis."""
        return 0 if self.num_edges is None else len(self.centre) - self.num_edges

    def to_entries(self, structure: SymmetricStructure, coefficients: Tensor) -> Tensor:
        """The linear map from coefficients to the pattern's entries."""
        if self.basis is not None:
            entries, reaction = self.basis.entries(coefficients[: self.num_edges]), coefficients[self.num_edges :]
            return (
                entries + nn.functional.pad(reaction, (len(entries) - len(reaction), 0)) if len(reaction) else entries
            )
        return coefficients if self.num_edges is None else entries_in_edge_form(structure, self.num_edges, coefficients)

    def from_entries_gradient(self, structure: SymmetricStructure, gradient: Tensor) -> Tensor:
        """The transpose of `to_entries`."""
        if self.num_edges is None:
            return gradient
        if self.basis is not None:
            of_modes = self.basis.transposed(gradient, self.num_edges)
            return torch.cat([of_modes, gradient[-self.num_reactions :]]) if self.num_reactions else of_modes
        edges, diagonal = gradient[: self.num_edges], gradient[self.num_edges :]
        padded = torch.cat([diagonal, diagonal.new_zeros(structure.size - len(diagonal))])
        at_ends = sum(padded.index_select(0, ends[: self.num_edges]) for ends in (structure.rows, structure.columns))
        return torch.cat([at_ends - edges, diagonal[: self.num_reactions]])

    def modes_of(self, fields: Tensor) -> Tensor:
        """With a basis: B times (nodes, b) fields, followed by their values where there is a reaction."""
        assert self.basis is not None
        return torch.cat([self.basis.of_fields(fields), fields[: self.num_reactions]])


def entries_in_edge_form(structure: SymmetricStructure, num_edges: int, coefficients: Tensor) -> Tensor:
    """From conductances and any reaction, one after the other along the last axis."""
    edges, reaction = coefficients[..., :num_edges], coefficients[..., num_edges:]
    diagonal = nn.functional.pad(reaction, (0, structure.size - reaction.shape[-1]))
    for ends in (structure.rows, structure.columns):
        diagonal = diagonal.scatter_add(-1, ends[:num_edges].expand_as(edges), edges)
    return torch.cat([-edges, diagonal[..., : len(structure.rows) - num_edges]], dim=-1)


class UniformParametrization(Parametrization):
    """A constant medium: one weight scales all coefficients. A second scales any reaction, or a bulk modulus."""

    def __init__(
        self, centre: Tensor, num_edges: int | None = None, width: float = 1.0, basis: ModeBasis | None = None
    ) -> None:
        logarithmic, numbers = (
            torch.ones_like(centre, dtype=torch.bool),
            torch.arange(len(centre), device=centre.device),
        )
        super().__init__(centre, torch.full_like(centre, width), logarithmic, None if basis else num_edges, basis=basis)
        is_second = numbers >= (num_edges or len(centre)) if basis is None else (numbers + 1) % basis.per_cell == 0
        self._parts = is_second.long()

    def zero_weights(self) -> Tensor:
        return self.centre.new_zeros(int(self._parts[-1]) + 1)

    def spread(self, weights: Tensor) -> Tensor:
        return weights[self._parts]

    def gather(self, gradient: Tensor) -> Tensor:
        return self.zero_weights().index_add_(0, self._parts, gradient)


class Learned(nn.Module):
    """Trainable `weights`, with the `parametrization` that turns them into coefficients.

    Attributes:
        has_units: whether the coefficients have the units of S, and so grow with it when the whole model is scaled.
        longest_step: the change of a weight beyond which a Gauss–Newton step grows only logarithmically.
    """

    has_units, longest_step = True, math.inf

    def __init__(self, parametrization: Parametrization, weights: Tensor) -> None:
        super().__init__()
        self.reparametrize(parametrization, weights)

    def coefficients(self) -> Tensor:
        return self.parametrization.coefficients(self.weights)

    def reparametrize(self, parametrization: Parametrization, weights: Tensor) -> None:
        self.parametrization, self.weights = parametrization, nn.Parameter(weights)
