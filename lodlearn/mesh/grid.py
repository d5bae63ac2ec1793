"""A Cartesian grid with its Dirichlet nodes and active cells.

Array axis k is coordinate x_k, and nodes and cells are numbered in C order.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from lodlearn.errors import InputError, real_array, require_integer
from lodlearn.limits import MAX_NODES


class Grid:
    """The box [0, extent] divided into equal cells, in 1, 2 or 3 dimensions.

    Args:
        cells: number of cells along each axis.
        extent: side lengths; ones by default.
        dirichlet: (N₁, …, N_d) mask of the nodes where u is prescribed; the outer boundary by default.
            The rest of the boundary is no-flux.
        active: (N₁−1, …, N_d−1) mask of the cells that belong to the sample; all by default.

    >>> Grid((4, 2), extent=(2.0, 1.0)).shape
    (5, 3)
    """

    def __init__(
        self,
        cells: Sequence[int],
        extent: ArrayLike | None = None,
        dirichlet: ArrayLike | None = None,
        active: ArrayLike | None = None,
    ) -> None:
        if np.ndim(cells) != 1 or not 1 <= len(cells) <= 3:
            raise InputError(f"A grid needs 1, 2 or 3 cell counts, such as [32, 32], but got {cells}.")
        self.cells = tuple(require_integer("The number of cells along an axis", count, 1) for count in cells)
        self.dim = len(self.cells)
        self.shape = tuple(count + 1 for count in self.cells)
        self.num_nodes = math.prod(self.shape)
        if self.num_nodes > MAX_NODES:
            raise InputError(f"A grid of {self.cells} cells is past the limit of {MAX_NODES:,} nodes. Coarsen it.")
        self.extent = np.ones(self.dim) if extent is None else real_array("extent", extent).flatten()
        if self.extent.shape != (self.dim,) or not np.all(np.isfinite(self.extent) & (self.extent > 0)):
            raise InputError(
                f"extent must be {self.dim} positive side lengths for a grid of {self.shape} nodes, "
                f"but is {self.extent.tolist()}."
            )
        self.spacing = self.extent / self.cells
        self.dirichlet = outer_boundary(self.shape) if dirichlet is None else _mask("dirichlet", dirichlet, self.shape)
        self.active = np.ones(self.cells, bool) if active is None else _mask("active", active, self.cells)
        self.in_sample = np.zeros(self.shape, bool)
        for corner in self.corner_slices():
            self.in_sample[corner] |= self.active
        self.free = self.in_sample & ~self.dirichlet
        self.prescribed = self.in_sample & self.dirichlet
        self._require_anchored_regions()

    def corner_slices(self) -> list[tuple[slice, ...]]:
        """For each of a cell's 2^d corners, the slice of a nodal array that holds this corner of every cell."""
        return list(itertools.product((slice(None, -1), slice(1, None)), repeat=self.dim))

    @cached_property
    def cell_nodes(self) -> np.ndarray:
        """(cells, 2^d) node numbers of every cell, active or not."""
        numbers = np.arange(self.num_nodes, dtype=np.int32).reshape(self.shape)
        return np.stack([numbers[corner].ravel() for corner in self.corner_slices()], axis=1)

    def coordinates(self) -> np.ndarray:
        """(d, N₁, …, N_d) positions of the nodes."""
        axes = [np.arange(count + 1) / count * length for count, length in zip(self.cells, self.extent, strict=True)]
        return np.stack(np.meshgrid(*axes, indexing="ij"))

    def positions(self, nodes: np.ndarray) -> np.ndarray:
        """(len(nodes), d) array indices of the nodes with these numbers."""
        return np.stack(np.unravel_index(nodes, self.shape), axis=-1)

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that describe this grid to `Measurements` and to a data file."""
        return {"extent": self.extent, "dirichlet": self.dirichlet, "active": self.active}

    def require_same(self, name: str, other: "Grid") -> None:
        """Refuse `other`, which the message calls `name`, unless it is the grid of this model."""
        if other.shape != self.shape:
            difference = f"{other.shape} nodes, the model {self.shape}"
        elif not np.allclose(other.extent, self.extent, rtol=1e-5, atol=0):
            difference = f"extent {other.extent.tolist()}, the model {self.extent.tolist()}"
        elif not np.array_equal(other.active, self.active):
            difference = "other active cells than the model"
        elif not np.array_equal(other.prescribed, self.prescribed):
            difference = "other Dirichlet nodes than the model"
        else:
            return
        raise InputError(f"{name} has {difference}. A model only serves the grid it was trained on.")

    def _require_anchored_regions(self) -> None:
        if not self.active.any():
            raise InputError("No cell is active. Mark the cells of the sample as true in `active`.")
        regions, count = ndimage.label(self.active, np.ones((3,) * self.dim))
        anchored = np.zeros(count + 1, bool)
        for corner in self.corner_slices():
            anchored[regions[self.dirichlet[corner]]] = True
        if not anchored[1:].all():
            cell = np.argwhere(self.active & ~anchored[regions])[0]
            raise InputError(
                f"The region around cell {tuple(cell.tolist())} has no Dirichlet node, so its field is not "
                "determined. Mark a node there in `dirichlet`, or remove the region from `active`."
            )

    def __repr__(self) -> str:
        return f"Grid(cells={self.cells}, extent={self.extent.tolist()})"


def outer_boundary(shape: Sequence[int]) -> np.ndarray:
    mask = np.ones(shape, bool)
    mask[(slice(1, -1),) * len(shape)] = False
    return mask


def _mask(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    array = real_array(name, values)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}, but this grid needs {shape}.")
    if not np.isin(array, (0, 1)).all():
        raise InputError(f"{name} must hold only true and false, or 1 and 0.")
    return array.astype(bool)
