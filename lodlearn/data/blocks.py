"""The kinds of reading: for each, its key in the data, and the linear map that takes it from a nodal field.

Fitting, predicting and evaluating all go through the blocks of a set of measurements, whatever their kind.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from scipy import sparse

from lodlearn.data.sensors import difference_matrix
from lodlearn.mesh.assembly import cell_average_matrix

if TYPE_CHECKING:
    from lodlearn.data.measurements import Measurements


class Block(ABC):
    """The readings of one kind in a set of measurements, at r places in each experiment or frame.

    Attributes:
        key: their name in `Measurements` and in a data file.
        has_level: whether a reading moves with the level of the field, as a value does and a difference does not.
    """

    key: ClassVar[str]
    has_level: ClassVar[bool] = True

    def __init__(self, data: "Measurements") -> None:
        self.data = data

    @property
    @abstractmethod
    def counted(self) -> np.ndarray:
        """In the shape of one experiment's values, the places where a reading says something about the sample."""

    @property
    @abstractmethod
    def matrix(self) -> sparse.csr_array:
        """The (r, m) map from a nodal field to all places."""

    @cached_property
    def sweep(self) -> np.ndarray:
        """The order of the `counted` places in which most follow a neighbour, with one component after another."""
        counted, grid = np.flatnonzero(self.counted), self.data.grid
        ranks = self.matrix[counted] @ np.repeat(np.argsort(grid.sweep), grid.per_node)
        return np.lexsort([ranks, counted % grid.per_node])

    @property
    def values(self) -> np.ndarray | None:
        """Those that were measured, if any were given."""
        return getattr(self.data, self.key)

    @property
    def is_defined(self) -> bool:
        """Whether the places are known, so that a prediction can fill them in."""
        return self.values is not None

    @property
    def is_informative(self) -> bool:
        """Whether the block has values for a fit."""
        return self.values is not None


class NodalValues(Block):
    key = "u"

    @property
    def counted(self) -> np.ndarray:
        return self.data.grid.free

    @property
    def matrix(self) -> sparse.csr_array:
        return sparse.eye_array(self.data.grid.size, format="csr")

    @property
    def values(self) -> np.ndarray | None:
        return self.data.u if self.data.has_u else None

    @property
    def is_informative(self) -> bool:
        # The first frame of a film is its initial state, whatever is measured.
        data = self.data
        return data.has_u and not np.isnan((data.u if data.time is None else data.u[:, 1:])[..., self.counted]).all()


class CellAverages(Block):
    key = "cell_averages"

    @property
    def counted(self) -> np.ndarray:
        return self.data.grid.per_component(self.data.grid.active)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return cell_average_matrix(self.data.grid)


class SensorBlock(Block):
    """Readings that combine the values at the k sensors."""

    @property
    @abstractmethod
    def weights(self) -> sparse.csr_array:
        """The (r, k) combinations. In a solid, each component counts as a sensor."""

    @property
    def counted(self) -> np.ndarray:
        return np.ones(self.weights.shape[0], bool).reshape(-1, *self.data.grid.value_shape)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return self.weights @ self.data.sensor_matrix()

    @cached_property
    def sweep(self) -> np.ndarray:
        return np.argsort(np.flatnonzero(self.counted) % self.data.grid.per_node, kind="stable")

    @property
    def _num_sensors(self) -> int:
        return 0 if self.data.sensor_positions is None else len(self.data.sensor_positions)


class SensorValues(SensorBlock):
    key = "sensor_values"

    @cached_property
    def weights(self) -> sparse.csr_array:
        return sparse.eye_array(self._num_sensors * self.data.grid.per_node, format="csr")

    @property
    def is_defined(self) -> bool:
        return self.data.sensor_positions is not None


class PairValues(SensorBlock):
    key, has_level = "pair_values", False

    @cached_property
    def weights(self) -> sparse.csr_array:
        assert self.data.sensor_pairs is not None
        return difference_matrix(self.data.sensor_pairs, self._num_sensors, self.data.grid.per_node)

    @property
    def is_defined(self) -> bool:
        return self.data.sensor_pairs is not None


KINDS: dict[str, type[Block]] = {kind.key: kind for kind in (NodalValues, CellAverages, SensorValues, PairValues)}


def blocks_of(data: "Measurements") -> list[Block]:
    """One of each kind whose places the data define."""
    return [block for kind in KINDS.values() if (block := kind(data)).is_defined]


def measured_blocks(data: "Measurements") -> list[tuple[Block, np.ndarray]]:
    """Those that have values, with these."""
    return [(block, block.values) for block in blocks_of(data) if block.values is not None]
