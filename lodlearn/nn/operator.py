"""The operator K(θ) that turns a drive into fields, with its derivatives in the parameters."""

from copy import copy

import torch
from torch import Tensor

from lodlearn.nn.derivatives import eliminate
from lodlearn.nn.drive import Drive
from lodlearn.nn.stiffness import SparseStiffness


class SteadyOperator:
    """K = S on the free nodes, factorised at the weights that `stiffness` has now. Fields are (nodes, b).

    See `factorize` for `definite` and `quick`.
    """

    @torch.no_grad()
    def __init__(self, stiffness: SparseStiffness, definite: bool = False, quick: bool = False) -> None:
        self._structure, self._form = stiffness.structure, stiffness.parametrization
        self._num_free = stiffness.pattern.num_free
        self.parameters, self.entries = stiffness.weights.clone(), stiffness()
        self.factor = stiffness.factorize(self.entries, definite, quick)
        self.slopes = self._form.slopes(self.parameters)

    def to(self, dtype: torch.dtype, columns: Tensor | slice) -> "SteadyOperator":
        """The operator of some columns, which is that of all, with solves in another precision."""
        other = copy(self)
        other.factor = self.factor.to(dtype)
        return other

    def fields(self, drive: Drive) -> Tensor:
        return eliminate(self.entries, drive.load, drive.boundary, self._structure, self.factor)

    def derivative(self, direction: Tensor, fields: Tensor) -> Tensor:
        """(∂K/∂θ · direction) fields, on the free nodes."""
        change = self._form.to_entries(self._structure, (self.slopes * self._form.spread(direction)).to(fields.dtype))
        return self._structure.product(change, fields, self._num_free)

    def gradient(self, adjoints: Tensor, fields: Tensor) -> Tensor:
        """The gradient of ⟨adjoints, K fields⟩ in the coefficients, for (free nodes, b) adjoints."""
        return self._form.from_entries_gradient(self._structure, self._structure.sample(adjoints, fields))

    def to_parameters(self, gradient: Tensor) -> Tensor:
        """From a gradient in the coefficients to that in θ."""
        return self._form.gather(self.slopes * gradient)

    def separate_gradients(self, adjoints: Tensor, fields: Tensor) -> Tensor:
        """Column j is the gradient of ⟨adjoints_j, K fields_j⟩, for (nodes, n) tensors.

        It is in θ, or for a parametrisation with a field in that field's values.
        """
        form = self._form
        varied = slice(len(form.centre)) if form.field is None else form.field.support
        first, second = self._structure.rows[varied], self._structure.columns[varied]
        is_edge = (first != second)[:, None].to(fields)
        if form.num_edges is None:
            result = (adjoints[first] * fields[second]).addcmul_(adjoints[second] * is_edge, fields[first])
        else:
            result, right = (
                nodal.index_select(0, first).addcmul_(nodal.index_select(0, second), is_edge, value=-1)
                for nodal in (adjoints, fields)
            )
            result.mul_(right)
        return result.mul_(self.slopes[varied, None].to(result))
