"""Observations: from nodal fields to what an instrument reports."""

from dataclasses import dataclass

import torch
from scipy import sparse
from torch import Tensor, nn

from lodlearn.linalg.cg import LinearMap
from lodlearn.linalg.factorization import Factor
from lodlearn.linalg.sparse import ConstantMatrix, csr_product, csr_tensor, row_products, side_by_side
from lodlearn.mesh.pattern import Pattern
from lodlearn.mesh.q1 import mean_weights


@dataclass(frozen=True)
class Response:
    """O K⁻¹, from (free nodes, b) loads to what is observed of their fields, and its transpose."""

    observe: LinearMap
    adjoint: LinearMap


class Observation(nn.Module):
    """A (k, m) matrix such as cell averages or differences, applied to (nodes, q) fields in solver order.

    The field of a floating sample is observed less its mean, if a node is `held` for the solves.
    """

    levels: Tensor | None
    mean: Tensor | None

    def __init__(self, pattern: Pattern, matrix: sparse.csr_array, held: bool = True) -> None:
        super().__init__()
        ordered, self._num_free = matrix[:, pattern.nodes], pattern.num_free if held else len(pattern.solved_nodes)
        is_centred = held and pattern.grid.floating
        identity = sparse.eye_array(self._num_free, len(pattern.nodes), format="csr")
        # Values at the free nodes, the usual case, need no product at all.
        self.is_nodal = ordered.shape == identity.shape and (ordered != identity).nnz == 0 and not is_centred
        free_part = ordered[:, : self._num_free]
        self.whole, self.free_part, self.transposed = map(ConstantMatrix, (ordered, free_part, free_part.T))
        self.reach = ConstantMatrix(abs(free_part.T))
        levels = mean = None
        if is_centred:
            levels, mean = torch.tensor(matrix.sum(axis=1)), torch.tensor(mean_weights(pattern.grid)[pattern.nodes])
        self.register_buffer("levels", levels, persistent=False)
        self.register_buffer("mean", mean, persistent=False)

    def forward(self, fields: Tensor) -> Tensor:
        return fields[: self._num_free] if self.is_nodal else self._centred(self.whole(fields), fields)

    def of_free(self, free_values: Tensor) -> Tensor:
        """The observations of fields that vanish on the Dirichlet nodes."""
        return free_values if self.is_nodal else self._centred(self.free_part(free_values), free_values)

    def to_free(self, observations: Tensor) -> Tensor:
        """The transpose of `of_free`."""
        loads = observations if self.is_nodal else self.transposed(observations)
        if self.levels is None or self.mean is None:
            return loads
        return loads - self.mean[: len(loads), None].to(loads) * (self.levels.to(loads) @ observations)

    def of_variances(self, nodal: Tensor) -> Tensor:
        """The variances of the observations, for errors at the nodes that neither average out nor cancel."""
        whole = self.whole
        return csr_product(csr_tensor(whole.row_starts, whole.columns, whole.values.abs(), whole.shape), nodal)

    def near_nodes(self, weights: Tensor) -> Tensor:
        """For each free node, the sum of the weights of the observations that read it."""
        return weights if self.is_nodal else self.reach(weights)

    def needed_columns(self, weights: Tensor) -> Tensor | slice:
        """The columns of the fields and of the values that matter under these weights."""
        return weights.any(dim=0)

    def response(self, factor: Factor) -> Response:
        return Response(
            lambda loads: self.of_free(factor.solve(loads)), lambda values: factor.solve(self.to_free(values))
        )

    def _centred(self, observations: Tensor, fields: Tensor) -> Tensor:
        if self.levels is None or self.mean is None:
            return observations
        return observations - self.levels[:, None].to(fields) * (self.mean[: len(fields)].to(fields) @ fields)


class ComplexObservation(Observation):
    """The same for complex fields, as 2k real rows: the real parts, then the imaginary ones."""

    def __init__(self, pattern: Pattern, matrix: sparse.csr_array) -> None:
        super().__init__(pattern, matrix, held=False)

    def forward(self, fields: Tensor) -> Tensor:
        return _stacked(super().forward(side_by_side(fields)))

    def of_free(self, free_values: Tensor) -> Tensor:
        return _stacked(super().of_free(side_by_side(free_values)))

    def to_free(self, observations: Tensor) -> Tensor:
        real, imaginary = observations.chunk(2)
        return torch.complex(super().to_free(real), -super().to_free(imaginary))

    def of_variances(self, nodal: Tensor) -> Tensor:
        return super().of_variances(nodal / 2).repeat(2, 1)

    def near_nodes(self, weights: Tensor) -> Tensor:
        real, imaginary = weights.chunk(2)
        return super().near_nodes(real + imaginary)


def _stacked(parts: Tensor) -> Tensor:
    return torch.cat([parts[:, ::2], parts[:, 1::2]])


@dataclass(frozen=True)
class ListedResponse(Response):
    """With the (free nodes, k) fields K⁻¹Eᵀ of the sensors, which stand in for all further solves."""

    sensor_fields: Tensor


class ListedObservation(nn.Module):
    """n readings as a (1, n) tensor. Each combines the k sensors, in a field that combines the b columns of the drive.

    Args:
        sensors: the (k, m) matrix E of the values at the sensors.
        weights, mixes: the (n, k) and (n, b) combinations.
    """

    def __init__(
        self, pattern: Pattern, sensors: sparse.csr_array, weights: sparse.csr_array, mixes: sparse.csr_array
    ) -> None:
        super().__init__()
        self.weights, self.mixes, self.at_sensors = weights, mixes, Observation(pattern, sensors)
        table = row_products(weights, mixes)
        self.table, self.transposed = ConstantMatrix(table), ConstantMatrix(table.T)

    def forward(self, fields: Tensor) -> Tensor:
        return self._listed(self.at_sensors(fields))

    def of_free(self, free_values: Tensor) -> Tensor:
        return self._listed(self.at_sensors.of_free(free_values))

    def needed_columns(self, weights: Tensor) -> Tensor | slice:
        return slice(None)

    def response(self, factor: Factor) -> ListedResponse:
        count = self.weights.shape[1]
        green = factor.solve(self.at_sensors.to_free(torch.eye(count).to(self.table.values)))
        return ListedResponse(
            lambda loads: self._listed(green.T @ loads),
            lambda values: green @ self.transposed(values.T).view(count, -1),
            green,
        )

    def _listed(self, at_sensors: Tensor) -> Tensor:
        return self.table(at_sensors.reshape(-1, 1)).T
