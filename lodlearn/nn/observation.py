"""Observations: from nodal fields to what an instrument reports."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from lodlearn.linalg.sparse import ConstantMatrix, csr_product, csr_tensor, row_products, side_by_side
from lodlearn.mesh.pattern import Pattern
from lodlearn.nn.operator import GroupedFactor


@dataclass(frozen=True)
class Response:
    """O K⁻¹, from (solved nodes, b) loads to what is observed of their fields, and its transpose; for several at once.

    Listed readings add the (solved nodes, k) fields K⁻¹Eᵀ of their sensors at each rate, which stand in for all
    further solves.
    """

    observe: Callable[[Sequence[Tensor]], Sequence[Tensor]]
    adjoint: Callable[[Sequence[Tensor]], Sequence[Tensor]]
    sensor_fields: tuple[Tensor, ...] = ()


class Observation(nn.Module):
    """A (k, m) matrix such as cell averages or differences, applied to (nodes, q) fields in solver order."""

    def __init__(self, pattern: Pattern, matrix: sparse.csr_array) -> None:
        super().__init__()
        ordered, self._num_solved = matrix[:, pattern.nodes], len(pattern.solved_nodes)
        identity = sparse.eye_array(self._num_solved, len(pattern.nodes), format="csr")
        # Values at the free nodes, the usual case, need no product at all.
        self.is_nodal = ordered.shape == identity.shape and (ordered != identity).nnz == 0
        free_part = ordered[:, : self._num_solved]
        self.whole, self.free_part, self.transposed = map(ConstantMatrix, (ordered, free_part, free_part.T))
        self.reach = ConstantMatrix(abs(free_part.T))

    def forward(self, fields: Tensor) -> Tensor:
        return fields[: self._num_solved] if self.is_nodal else self.whole(fields)

    def of_free(self, free_values: Tensor) -> Tensor:
        """The observations of fields that vanish on the Dirichlet nodes."""
        return free_values if self.is_nodal else self.free_part(free_values)

    def to_free(self, observations: Tensor) -> Tensor:
        """The transpose of `of_free`."""
        return observations if self.is_nodal else self.transposed(observations)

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

    def response(self, factor: GroupedFactor) -> Response:
        return Response(
            lambda loads: [self.of_free(fields) for fields in factor.solve_each(loads)],
            lambda values: factor.solve_each([self.to_free(own) for own in values]),
        )


class ComplexObservation(Observation):
    """The same for complex fields, as 2k real rows: the real parts, then the imaginary ones."""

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


class ListedObservation(nn.Module):
    """n real readings as a (1, n) tensor. Each combines the k sensors, in a field that combines the drive's columns.

    Args:
        sensors: the (k, m) matrix E of the values at the sensors.
        weights: the (n, k) combinations of the sensors.
        mixes: (fields, b) combinations of the drive's columns, which are sorted by their rate. If they are complex,
            the real part of the result is read.
        fields: (n,) the row of `mixes` that each reading is taken of.
    """

    def __init__(
        self,
        pattern: Pattern,
        sensors: sparse.csr_array,
        weights: sparse.csr_array,
        mixes: sparse.csr_array,
        fields: np.ndarray,
    ) -> None:
        super().__init__()
        self.weights, self.mixes, self.fields = weights, mixes, fields
        self._is_complex = np.iscomplexobj(mixes.data)
        self.at_sensors = (ComplexObservation if self._is_complex else Observation)(pattern, sensors)
        table = row_products(sparse.eye_array(mixes.shape[0], format="csr")[fields], weights)
        real_mixes = sparse.hstack([mixes.real, -mixes.imag]) if self._is_complex else mixes
        self.table, self.table_transposed = ConstantMatrix(table), ConstantMatrix(table.T)
        self.mix, self.mix_transposed = ConstantMatrix(real_mixes), ConstantMatrix(real_mixes.T)

    def forward(self, fields: Tensor) -> Tensor:
        return self._read(self._joined(self.at_sensors(fields)))

    def of_free(self, free_values: Tensor) -> Tensor:
        return self._read(self._joined(self.at_sensors.of_free(free_values)))

    def needed_columns(self, weights: Tensor) -> Tensor | slice:
        return slice(None)

    def response(self, factor: GroupedFactor) -> Response:
        count = self.weights.shape[1]
        loads = self.at_sensors.to_free(torch.eye(count * (1 + self._is_complex), count).to(self.table.values))
        return self.response_through(tuple(own.solve(loads) for own in factor.factors), factor.groups)

    def response_through(self, sensor_fields: tuple[Tensor, ...], groups: Tensor) -> Response:
        """In the precision of these `Response.sensor_fields`, for columns at the rates with the numbers `groups`."""
        count = self.weights.shape[1]
        sizes = torch.bincount(groups, minlength=len(sensor_fields)).tolist()

        def observe(loads: Tensor) -> Tensor:
            parts = zip(sensor_fields, loads.split(sizes, dim=1), strict=True)
            return self._read(torch.cat([own.T @ part for own, part in parts], dim=1))

        def adjoint(values: Tensor) -> Tensor:
            currents = self._joined(self.mix_transposed(self.table_transposed(values.T).view(-1, count))).conj()
            parts = [own @ part.T for own, part in zip(sensor_fields, currents.split(sizes), strict=True)]
            return torch.cat(parts, dim=1) if len(parts) > 1 else parts[0]

        return Response(lambda loads: [*map(observe, loads)], lambda values: [*map(adjoint, values)], sensor_fields)

    def _joined(self, parts: Tensor) -> Tensor:
        return torch.complex(*parts.chunk(2)) if self._is_complex else parts

    def _read(self, at_sensors: Tensor) -> Tensor:
        """From the (k, b) values of the drive's fields at the sensors."""
        columns = torch.cat([at_sensors.real.T, at_sensors.imag.T]) if self._is_complex else at_sensors.T
        return self.table(self.mix(columns).view(-1, 1)).T
