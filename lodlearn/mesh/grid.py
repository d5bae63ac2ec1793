"""A Cartesian grid with its Dirichlet nodes and active cells.

Array axis k is coordinate x_k, and nodes and cells are numbered in C order.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, sparse

from lodlearn.errors import InputError, real_array, require_increasing, require_integer
from lodlearn.limits import MAX_NODES
from lodlearn.mesh.bodies import checked_solid, require_one_body
from lodlearn.mesh.ports import checked_ports
from lodlearn.mesh.scan import Scan
from lodlearn.mesh.site import Site

AXIS_NAMES = ("x", "y", "z")


class Grid:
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

    site: Site | None = None
    scan: Scan | None = None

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
        self.active = np.ones(self.cells, bool) if active is None else _mask("active", active, self.cells)
        self.plane_strain = _flag("plane_strain", plane_strain)
        self.components, self.thickness = checked_solid(self.dim, components, thickness, self.plane_strain)
        self._hold(outer_boundary(self.shape) if dirichlet is None else dirichlet)
        self.floating = _flag("floating", floating) and not (self.dirichlet.any() or self.is_solid)
        self.ports = (
            None if ports is None else checked_ports(ports, self.at_nodes(self.dirichlet), nodes_of(self.active))
        )
        self._require_anchored_regions()

    def _hold(self, dirichlet: ArrayLike) -> None:
        self.is_solid, self.per_node = self.components is not None, self.components or 1
        self.value_shape = (self.per_node,) * self.is_solid
        self.field_shape, self.size = (*self.shape, *self.value_shape), self.num_nodes * self.per_node
        self.dirichlet, self.in_sample = dirichlet_mask(self, dirichlet), self.per_component(nodes_of(self.active))
        self.free = self.in_sample & ~self.dirichlet
        self.prescribed = self.in_sample & self.dirichlet

    def per_component(self, values: np.ndarray) -> np.ndarray:
        """For a solid, the same values for each component along a new last axis."""
        return np.repeat(values[..., None], self.per_node, axis=-1) if self.is_solid else values

    def at_nodes(self, mask: np.ndarray) -> np.ndarray:
        """The nodes at which a mask of the `field_shape` marks any component."""
        return np.asarray(mask.any(axis=-1)) if self.is_solid else mask

    @cached_property
    def parts(self) -> list["Grid"]:
        """The grid of each component of a solid as a scalar field; otherwise this grid alone."""
        parts = [copy(self) for _ in range(self.components or 0)]
        for component, part in enumerate(parts):
            vars(part).pop("unknown", None)
            part.components, part.thickness, part.plane_strain, part.ports = None, 1.0, False, None
            Grid._hold(part, self.dirichlet[..., component])
        return parts or [self]

    @cached_property
    def unknown(self) -> np.ndarray:
        """The nodes that are solved for: the free ones, less a central one that holds a floating sample."""
        mask = self.free.copy()
        if self.floating:
            nodes = np.argwhere(mask)
            mask[tuple(nodes[np.abs(nodes - nodes.mean(axis=0)).sum(axis=1).argmin()])] = False
        return mask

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

    def map_coordinates(self) -> np.ndarray:
        """Like `coordinates`, but for a survey in the coordinates of its file."""
        nodes = self.coordinates()
        return nodes if self.site is None else self.site.to_map(nodes.reshape(3, -1).T).T.reshape(nodes.shape)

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

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that describe this grid to `Measurements` and to a data file."""
        box = named_axes(self.axes) if self.has_axes else {"extent": self.extent}
        ports = {} if self.ports is None else {"ports": self.ports}
        further = {} if self.floating or self.dirichlet.any() or self.is_solid else {"floating": np.array(False)}
        further |= {"components": np.array(self.components)} if self.is_solid else {}
        further |= {"thickness": np.array(self.thickness)} if self.thickness != 1 else {}
        further |= {"plane_strain": np.array(True)} if self.plane_strain else {}
        nodal = self.at_nodes(self.dirichlet)
        held = nodal if np.array_equal(self.per_component(nodal), self.dirichlet) else self.dirichlet
        return box | {"dirichlet": held, "active": self.active} | ports | further

    def require_same(self, name: str, other: "Grid") -> None:
        """Refuse `other`, which the message calls `name`, unless it is the grid of this model. Ports may differ."""
        if other.is_solid != self.is_solid:
            kinds = ["one value per node", "displacements"]
            difference = f"{kinds[other.is_solid]}, the model {kinds[self.is_solid]} (see `components`)"
        elif other.shape != self.shape:
            difference = f"{other.shape} nodes, the model {self.shape}"
        elif other.thickness != 1 and not math.isclose(other.thickness, self.thickness, rel_tol=1e-5):
            difference = f"the thickness {other.thickness:g}, the model {self.thickness:g}"
        elif not np.allclose(other.extent, self.extent, rtol=1e-5, atol=0):
            difference = f"extent {other.extent.tolist()}, the model {self.extent.tolist()}"
        elif any(
            np.abs(a - b).max() > 1e-2 * np.diff(b).min() + 1e-5 * np.ptp(b)
            for a, b in zip(other.axes, self.axes, strict=True)
        ):
            difference = "other node coordinates x, y, z than the model"
        elif not np.array_equal(other.active, self.active):
            difference = "other active cells than the model"
        elif not np.array_equal(other.prescribed, self.prescribed):
            raise InputError(
                f"{name} has other Dirichlet nodes than the model. To predict for these, give them to `simulate` or "
                "`evaluate` as data.dirichlet, or to Simulator.with_boundary."
            )
        else:
            return
        raise InputError(f"{name} has {difference}. A model only serves the grid it was trained on.")

    def _require_anchored_regions(self) -> None:
        if not self.active.any():
            raise InputError("No cell is active. Mark the cells of the sample as true in `active`.")
        if self.is_solid:
            require_one_body(self.active, self.dirichlet)
            return
        regions, count = ndimage.label(self.active, np.ones((3,) * self.dim))
        anchored = np.zeros(count + 1, bool)
        for corner in self.corner_slices():
            anchored[regions[self.dirichlet[corner]]] = True
        if not anchored[1:].all() and (self.dirichlet.any() or count > 1):
            cell = np.argwhere(self.active & ~anchored[regions])[0]
            raise InputError(
                f"The region around cell {tuple(cell.tolist())} has no Dirichlet node, so its field is not "
                "determined. Mark a node there in `dirichlet`, or remove the region from `active`."
            )

    def __repr__(self) -> str:
        further = ", graded" * (not self.is_uniform) + f", components={self.components}" * self.is_solid
        return f"Grid(cells={self.cells}, extent={self.extent.tolist()}{further})"


def with_masks(grid: Grid, dirichlet: ArrayLike, ports: ArrayLike | None) -> Grid:
    """The same sample with these Dirichlet nodes and ports."""
    return _changed(grid, dirichlet=dirichlet, ports=ports)


def with_loss(grid: Grid, has_loss: bool) -> Grid:
    """The same sample, with or without a loss to its surroundings. That only matters if it has no Dirichlet node."""
    stays = grid.dirichlet.any() or grid.is_solid or grid.floating != has_loss
    return grid if stays else _changed(grid, floating=not has_loss)


def in_plane_strain(grid: Grid, plane_strain: bool) -> Grid:
    return _changed(grid, plane_strain=plane_strain)


def _changed(grid: Grid, **arguments: Any) -> Grid:
    other = Grid(grid.cells, **grid.arguments() | arguments)
    other.site, other.scan = grid.site, grid.scan
    return other


def num_ports(grid: Grid) -> int:
    return 0 if grid.ports is None else int(grid.ports.max())


def port_numbers(grid: Grid) -> np.ndarray:
    """For each value of a flat field, the number from 1 of the load that it counts towards, or 0.

    A port of a solid has one load per component, which is 0 for a component that it leaves free.
    """
    labels = np.zeros(grid.num_nodes, int) if grid.ports is None else grid.ports.ravel()
    numbers = ((labels[:, None] - 1) * grid.per_node + np.arange(1, grid.per_node + 1)).ravel()
    return np.where(grid.dirichlet.ravel(), np.maximum(numbers, 0), 0)


def port_sums(grid: Grid) -> sparse.csr_array:
    """The matrix that sums a flat field for each of those loads."""
    numbers = port_numbers(grid)
    held, shape = np.flatnonzero(numbers), (num_ports(grid) * grid.per_node, grid.size)
    return sparse.csr_array((np.ones(len(held)), (numbers[held] - 1, held)), shape)


def fractional_indices(axes: Sequence[np.ndarray], points: np.ndarray) -> np.ndarray:
    """`Grid.in_cells` for the nodes along these axes."""
    columns = []
    for axis, values in zip(axes, points.T, strict=True):
        cell = np.clip(np.searchsorted(axis, values) - 1, 0, len(axis) - 2)
        columns.append(cell + (values - axis[cell]) / np.diff(axis)[cell])
    return np.stack(columns, axis=1)


def value_points(grid: Grid) -> np.ndarray:
    """(size, d) coordinates of the values of a flat field."""
    return np.repeat(grid.coordinates().reshape(grid.dim, -1).T, grid.per_node, axis=0)


def dirichlet_mask(grid: Grid, given: ArrayLike) -> np.ndarray:
    """In the `field_shape`. For a solid, a mask of the nodes holds all their components."""
    values = real_array("dirichlet", given)
    if grid.is_solid and values.shape not in (grid.shape, grid.field_shape):
        raise InputError(
            f"dirichlet has shape {values.shape}, but this grid needs {grid.shape}, or {grid.field_shape} to hold "
            "single components."
        )
    return _mask("dirichlet", grid.per_component(values) if values.shape == grid.shape else values, grid.field_shape)


def with_ports_held(grid: Grid, dirichlet: np.ndarray, ports: np.ndarray) -> np.ndarray:
    """The mask with the nodes of the ports. Those that are on rollers stay on them."""
    return np.asarray(dirichlet | grid.per_component((ports > 0) & ~grid.at_nodes(dirichlet)))


def nearest_free(grid: Grid) -> np.ndarray:
    """(m,) number of the free node that is closest to each node, which stands in for it where nothing is learned."""
    indices = ndimage.distance_transform_edt(~grid.free, return_distances=False, return_indices=True)
    return np.ravel_multi_index(tuple(indices), grid.field_shape).ravel()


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


def _flag(name: str, given: ArrayLike) -> bool:
    """A file holds it as an array of one number."""
    if (values := real_array(name, given)).size != 1 or values.item() not in (0, 1):
        raise InputError(f"{name} must be true or false, but is {given!r}.")
    return bool(values.item())


def _mask(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    array = real_array(name, values)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}, but this grid needs {shape}.")
    if not np.isin(array, (0, 1)).all():
        raise InputError(f"{name} must hold only true and false, or 1 and 0.")
    return array.astype(bool)
