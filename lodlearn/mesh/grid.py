"""A Cartesian grid with its Dirichlet nodes and active cells.

Array axis k is coordinate x_k, and nodes and cells are numbered in C order.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from lodlearn.errors import InputError, real_array, require_increasing, require_integer
from lodlearn.limits import MAX_NODES
from lodlearn.mesh.domain import AXIS_NAMES, Domain
from lodlearn.mesh.picture import Picture


class Grid(Domain):
    """A box in 1, 2 or 3 dimensions: [0, extent] in equal cells, or with the node coordinates x, y and z.

    Args:
        cells: number of cells along each axis; not needed with x.
        extent: side lengths; ones by default.
        dirichlet: (N₁, …, N_d) mask of the nodes where u is prescribed; the outer boundary by default.
            The rest of the boundary is no-flux. Without any Dirichlet node the sample is usually `floating`.
        active: (N₁−1, …, N_d−1) mask of the cells that belong to the sample; all by default.
        x, y, z: increasing node coordinates with any spacing, in place of `extent`.
        ports: (N₁, …, N_d) labels 1, 2, … on the Dirichlet nodes of each contact or face, and 0 elsewhere; or one
            mask per port. The total load at a port can be measured and predicted.
        floating: false for a sample without Dirichlet nodes that loses to its surroundings, by a Robin coefficient or
            a reaction. Its loads then need not balance.
        components: d, for a solid, whose field is a displacement with a last axis of that length. `dirichlet` may have
            that axis too, for rollers. The rest of the boundary is free of traction.
        thickness, plane_strain: of a solid in 2D, which is in plane stress by default.

    Attributes:
        field_shape, size: the shape of one field and of the masks of nodes, and the number of values in it.
        floating: whether the sample has neither a Dirichlet node nor such a loss.
        ports: those labels, or None.
        axes: the node coordinates along each axis.
        spacing: the mean width of a cell along each axis.
        site: where the grid of a survey lies in the ground; otherwise None.
        scan: where the nodes lie in the scanner, if the grid comes from a NIfTI file; otherwise None.

    >>> Grid((4, 2), extent=(2.0, 1.0)).shape
    (5, 3)
    >>> Grid(x=[0, 1, 3], y=[-1, 0]).extent.tolist()
    [3.0, 1.0]
    """

    kind = "grid"

    def __init__(
        self,
        cells: Sequence[int] | None = None,
        extent: ArrayLike | None = None,
        dirichlet: ArrayLike | None = None,
        active: ArrayLike | None = None,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        ports: ArrayLike | None = None,
        floating: ArrayLike = True,
        components: ArrayLike | None = None,
        thickness: ArrayLike | None = None,
        plane_strain: ArrayLike = False,
    ) -> None:
        axes = _checked_axes(x, y, z)
        if cells is None and axes:
            cells = [len(axis) - 1 for axis in axes]
        if cells is None or np.ndim(cells) != 1 or not 1 <= len(cells) <= 3:
            raise InputError(f"A grid needs 1, 2 or 3 cell counts, such as [32, 32], but got {cells}.")
        self.cells = tuple(require_integer("The number of cells along an axis", count, 1) for count in cells)
        self.dim, self.has_axes = len(self.cells), bool(axes)
        self.shape = tuple(count + 1 for count in self.cells)
        self.num_nodes = math.prod(self.shape)
        if self.num_nodes > MAX_NODES:
            raise InputError(f"A grid of {self.cells} cells is past the limit of {MAX_NODES:,} nodes. Coarsen it.")
        if axes:
            _require_fitting_axes(axes, self.shape, extent)
            extent = [axis[-1] - axis[0] for axis in axes]
        self.extent = np.ones(self.dim) if extent is None else real_array("extent", extent).flatten()
        if self.extent.shape != (self.dim,) or not np.all(np.isfinite(self.extent) & (self.extent > 0)):
            raise InputError(
                f"extent must be {self.dim} positive side lengths for a grid of {self.shape} nodes, "
                f"but is {self.extent.tolist()}."
            )
        self.spacing = self.extent / self.cells
        self.axes = axes or [
            np.arange(count + 1) / count * side for count, side in zip(self.cells, self.extent, strict=True)
        ]
        self.is_uniform = all(np.ptp(np.diff(axis)) <= 1e-4 * np.diff(axis).mean() for axis in axes)
        steps = [float(np.median(np.diff(axis))) for axis in self.axes]
        self.usual_cell, self.widest_step = float(np.prod(steps)) ** (1 / self.dim), max(steps)
        self.smallest_cell = float(min(np.diff(axis).min() for axis in self.axes))
        self._set_up(dirichlet, active, ports, floating, components, thickness, plane_strain)

    def corner_slices(self) -> list[tuple[slice, ...]]:
        """For each of a cell's 2^d corners, the slice of a nodal array that holds this corner of every cell."""
        return corner_slices(self.dim)

    @cached_property
    def cell_nodes(self) -> np.ndarray:
        """(cells, 2^d) node numbers of every cell, active or not."""
        numbers = np.arange(self.num_nodes, dtype=np.int32).reshape(self.shape)
        return np.stack([numbers[corner].ravel() for corner in self.corner_slices()], axis=1)

    def coordinates(self) -> np.ndarray:
        """(d, N₁, …, N_d) positions of the nodes."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"))

    @property
    def sweep(self) -> np.ndarray:
        return np.arange(self.num_nodes)

    def at_corners(self, values: np.ndarray) -> list[np.ndarray]:
        return at_corners(values, self.dim)

    def nodes_of(self, cells: np.ndarray) -> np.ndarray:
        return nodes_of(cells)

    def rim(self) -> np.ndarray:
        return rim_of(self.active)

    def picture(self, normal: int = 2, at: float | None = None) -> Picture:
        if self.dim < 3:
            return Picture(self.axes, np.asarray)

        def of(values: np.ndarray) -> np.ndarray:
            count, lines = values.shape[normal], self.axes[normal]
            borders = lines[1:-1] if count < len(lines) else (lines[1:] + lines[:-1]) / 2
            return values.take(count // 2 if at is None else np.searchsorted(borders, at), normal)

        return Picture([axis for index, axis in enumerate(self.axes) if index != normal], of)

    def stretch(self) -> np.ndarray:
        """(cells, d) widths of the cells in units of `spacing`."""
        if not self.has_axes:
            return np.broadcast_to(1.0, (self.active.size, self.dim))
        widths = np.meshgrid(*map(np.diff, self.axes), indexing="ij")
        return np.stack(widths, axis=-1).reshape(-1, self.dim) / self.spacing

    def in_cells(self, points: np.ndarray) -> np.ndarray:
        """(k, d) points as fractional array indices, which go on beyond the grid."""
        return fractional_indices(self.axes, points) if self.has_axes else points / self.spacing

    def from_cells(self, indices: np.ndarray) -> np.ndarray:
        """The inverse of `in_cells`, inside the grid."""
        if not self.has_axes:
            return indices * self.spacing
        pairs = zip(self.axes, indices.T, strict=True)
        return np.stack([np.interp(index, np.arange(len(axis)), axis) for axis, index in pairs], axis=1)

    def positions(self, nodes: np.ndarray) -> np.ndarray:
        """(len(nodes), d) array indices of the nodes that hold the values of a flat field with these numbers."""
        return np.stack(np.unravel_index(nodes // self.per_node, self.shape), axis=-1)

    def in_words(self) -> str:
        return f"a {'graded ' * (not self.is_uniform)}{self.dim}D grid of {' × '.join(map(str, self.shape))} nodes"

    def geometry(self) -> dict[str, np.ndarray]:
        return named_axes(self.axes) if self.has_axes else {"extent": self.extent}

    def changed(self, **arguments: Any) -> "Grid":
        other = Grid(self.cells, **self.arguments() | arguments)
        other.site, other.scan = self.site, self.scan
        return other

    def _usual_dirichlet(self) -> np.ndarray:
        return outer_boundary(self.shape)

    def _regions(self, by_sides: bool) -> tuple[np.ndarray, int]:
        return ndimage.label(self.active, None if by_sides else np.ones((3,) * self.dim))

    def _other_geometry(self, other: "Grid") -> str | None:
        pairs = zip(other.axes, self.axes, strict=True)
        differs = any(np.abs(a - b).max() > 1e-2 * np.diff(b).min() + 1e-5 * np.ptp(b) for a, b in pairs)
        return "other node coordinates x, y, z than the model" if differs else None

    def __repr__(self) -> str:
        further = ", graded" * (not self.is_uniform) + f", components={self.components}" * self.is_solid
        return f"Grid(cells={self.cells}, extent={self.extent.tolist()}{further})"


def fractional_indices(axes: Sequence[np.ndarray], points: np.ndarray) -> np.ndarray:
    """`Grid.in_cells` for the nodes along these axes."""
    columns = []
    for axis, values in zip(axes, points.T, strict=True):
        cell = np.clip(np.searchsorted(axis, values) - 1, 0, len(axis) - 2)
        columns.append(cell + (values - axis[cell]) / np.diff(axis)[cell])
    return np.stack(columns, axis=1)


def at_corners(values: np.ndarray, dim: int) -> list[np.ndarray]:
    """`Grid.at_corners` for arrays that have no grid yet, along their last `dim` axes."""
    leading = (slice(None),) * (values.ndim - dim)
    return [values[leading + corner] for corner in corner_slices(dim)]


def rim_of(active: np.ndarray) -> np.ndarray:
    """The nodes on the boundary of the active cells."""
    around = at_corners(np.pad(active, 1), active.ndim)
    return np.any(around, axis=0) & ~np.all(around, axis=0)


def nodes_of(cells: np.ndarray) -> np.ndarray:
    """The mask of the nodes that are a corner of a marked cell."""
    nodes = np.zeros([count + 1 for count in cells.shape], bool)
    for corner in corner_slices(cells.ndim):
        nodes[corner] |= cells
    return nodes


def corner_slices(dim: int) -> list[tuple[slice, ...]]:
    """`Grid.corner_slices` for arrays that have no grid yet."""
    return list(itertools.product((slice(None, -1), slice(1, None)), repeat=dim))


def named_axes(axes: Iterable[np.ndarray]) -> dict[str, Any]:
    """Node coordinates under the names x, y and z."""
    return dict(zip(AXIS_NAMES, axes, strict=False))


def outer_boundary(shape: Sequence[int]) -> np.ndarray:
    mask = np.ones(shape, bool)
    mask[(slice(1, -1),) * len(shape)] = False
    return mask


def _checked_axes(*given: ArrayLike | None) -> list[np.ndarray]:
    axes: list[np.ndarray] = []
    for index, (name, values) in enumerate(zip(AXIS_NAMES, given, strict=True)):
        if values is None:
            continue
        if len(axes) < index:
            raise InputError(
                f"The coordinates {name} come without {AXIS_NAMES[len(axes)]}. The axes are x, y, z in turn."
            )
        axis = real_array(name, values).copy()
        if axis.ndim != 1 or len(axis) < 2:
            raise InputError(
                f"{name} has shape {axis.shape}, but must list the 2 or more node coordinates of one axis."
            )
        require_increasing(f"The coordinates {name}", name, axis, "Sort them, and the data along that axis with them.")
        axes.append(axis)
    return axes


def _require_fitting_axes(axes: list[np.ndarray], shape: tuple[int, ...], extent: ArrayLike | None) -> None:
    lengths = tuple(map(len, axes))
    if lengths != shape:
        raise InputError(
            f"{', '.join(AXIS_NAMES[: len(axes)])} give {lengths} nodes, but the data have {shape}. "
            "Give one coordinate per node along every axis."
        )
    if extent is not None:
        raise InputError("The coordinates x, y, z stand in place of extent. Give one or the other.")
