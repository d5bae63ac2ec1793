"""Observations: from nodal fields to what an instrument reports."""

from dataclasses import dataclass

from scipy import sparse
from torch import Tensor, nn

from lodlearn.linalg.cg import LinearMap
from lodlearn.linalg.factorization import Factor
from lodlearn.linalg.sparse import ConstantMatrix
from lodlearn.mesh.pattern import Pattern


@dataclass(frozen=True)
class Response:
    """O K⁻¹, from (free nodes, b) loads to what is observed of their fields, and its transpose."""

    observe: LinearMap
    adjoint: LinearMap


class Observation(nn.Module):
    """A (k, m) matrix such as cell averages or point values, applied to (nodes, q) fields in solver order."""

    def __init__(self, pattern: Pattern, matrix: sparse.csr_array) -> None:
        super().__init__()
        ordered, self._num_free = matrix[:, pattern.nodes], pattern.num_free
        identity = sparse.eye_array(self._num_free, len(pattern.nodes), format="csr")
        # Values at the free nodes, the usual case, need no product at all.
        self.is_nodal = ordered.shape == identity.shape and (ordered != identity).nnz == 0
        free_part = ordered[:, : self._num_free]
        self.whole, self.free_part, self.transposed = map(ConstantMatrix, (ordered, free_part, free_part.T))

    def forward(self, fields: Tensor) -> Tensor:
        return fields[: self._num_free] if self.is_nodal else self.whole(fields)

    def of_free(self, free_values: Tensor) -> Tensor:
        """The observations of fields that vanish on the Dirichlet nodes."""
        return free_values if self.is_nodal else self.free_part(free_values)

    def to_free(self, observations: Tensor) -> Tensor:
        """The transpose of `of_free`."""
        return observations if self.is_nodal else self.transposed(observations)

    def response(self, factor: Factor) -> Response:
        return Response(
            lambda loads: self.of_free(factor.solve(loads)), lambda values: factor.solve(self.to_free(values))
        )
