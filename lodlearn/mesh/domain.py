"""What a grid and a mesh have in common: nodes and cells, of which some are held or left out."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lodlearn.errors import InputError, index_in_words, real_array
from lodlearn.mesh.bodies import checked_solid
from lodlearn.mesh.picture import Picture
from lodlearn.mesh.ports import checked_ports
from lodlearn.mesh.scan import Scan
from lodlearn.mesh.site import Site

AXIS_NAMES = ("x", "y", "z")


class Domain(ABC):
    """A `Grid` or a `Mesh`. Flat arrays list its nodes and its cells in C order.

    Attributes:
        kind: "grid" or "mesh", for messages.
        dim, extent: the dimension of space, and the sides of the box around the nodes.
        shape, cells: those of an array with one value per node, and per cell.
        is_uniform: whether all cells are alike.
        usual_cell, smallest_cell: the width of a typical cell, and of the smallest.
        widest_step: the usual distance between neighbours along the axis where that is largest.
        notes, groups: what was mended, and masks of nodes by their names. A grid has neither.
    """

    kind: ClassVar[str]
    dim: int
    extent: np.ndarray
    shape: tuple[int, ...]
    cells: tuple[int, ...]
    num_nodes: int
    is_uniform: bool
    usual_cell: float
    smallest_cell: float
    widest_step: float
    site: Site | None = None
    scan: Scan | None = None
    notes: tuple[str, ...] = ()
    groups: Mapping[str, np.ndarray] = {}

    def _set_up(
        self,
        dirichlet: ArrayLike | None,
        active: ArrayLike | None,
        ports: ArrayLike | None,
        floating: ArrayLike,
        components: ArrayLike | None,
        thickness: ArrayLike | None,
        plane_strain: ArrayLike,
    ) -> None:
        """Once the geometry is known."""
        self.active = np.ones(self.cells, bool) if active is None else checked_mask(self, "active", active, self.cells)
        self.plane_strain = _flag("plane_strain", plane_strain)
        self.components, self.thickness = checked_solid(self.dim, components, thickness, self.plane_strain)
        self._hold(self._usual_dirichlet() if dirichlet is None else dirichlet)
        self.floating = _flag("floating", floating) and not (self.dirichlet.any() or self.is_solid)
        inside = self.at_nodes(self.in_sample)
        self.ports = None if ports is None else checked_ports(ports, self.at_nodes(self.dirichlet), inside)
        if not self.active.any():
            raise InputError("No cell is active. Mark the cells of the sample as true in `active`.")
        (self._require_one_body if self.is_solid else self._require_anchored_regions)()

    def _hold(self, dirichlet: ArrayLike) -> None:
        self.is_solid, self.per_node = self.components is not None, self.components or 1
        self.value_shape = (self.per_node,) * self.is_solid
        self.field_shape, self.size = (*self.shape, *self.value_shape), self.num_nodes * self.per_node
        self.dirichlet = dirichlet_mask(self, dirichlet)
        self.in_sample = self.per_component(self.nodes_of(self.active))
        self.free = self.in_sample & ~self.dirichlet
        self.prescribed = self.in_sample & self.dirichlet

    def per_component(self, values: np.ndarray) -> np.ndarray:
        """For a solid, the same values for each component along a new last axis."""
        return np.repeat(values[..., None], self.per_node, axis=-1) if self.is_solid else values

    def at_nodes(self, mask: np.ndarray) -> np.ndarray:
        """The nodes at which a mask of the `field_shape` marks any component."""
        return np.asarray(mask.any(axis=-1)) if self.is_solid else mask

    @cached_property
    def parts(self) -> list[Self]:
        """Each component of a solid as a scalar field; otherwise this alone."""
        parts = [copy(self) for _ in range(self.components or 0)]
        for component, part in enumerate(parts):
            vars(part).pop("unknown", None)
            part.components, part.thickness, part.plane_strain, part.ports = None, 1.0, False, None
            Domain._hold(part, self.dirichlet[..., component])
        return parts or [self]

    @cached_property
    def unknown(self) -> np.ndarray:
        """The nodes that are solved for: the free ones, less a central one that holds a floating sample."""
        mask = self.free.copy()
        if self.floating:
            mask.flat[central_value(self)] = False
        return mask

    def map_coordinates(self) -> np.ndarray:
        """Like `coordinates`, but for a survey in the coordinates of its file."""
        nodes = self.coordinates()
        return nodes if self.site is None else self.site.to_map(nodes.reshape(3, -1).T).T.reshape(nodes.shape)

    def corner_means(self, values: np.ndarray) -> np.ndarray:
        """The mean over the corners of each cell, for values whose last axes are those of the nodes."""
        return np.mean(self.at_corners(values), axis=0)

    def per_cell(self, values: np.ndarray) -> np.ndarray:
        """From an array with one value for each cell as it was given, if any were split, to one for the `cells`."""
        return values

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that describe this to `Measurements` and to a data file."""
        ports = {} if self.ports is None else {"ports": self.ports}
        further = {} if self.floating or self.dirichlet.any() or self.is_solid else {"floating": np.array(False)}
        further |= {"components": np.array(self.components)} if self.is_solid else {}
        further |= {"thickness": np.array(self.thickness)} if self.thickness != 1 else {}
        further |= {"plane_strain": np.array(True)} if self.plane_strain else {}
        nodal = self.at_nodes(self.dirichlet)
        held = nodal if np.array_equal(self.per_component(nodal), self.dirichlet) else self.dirichlet
        return self.geometry() | {"dirichlet": held, "active": self.active} | ports | further

    def require_same(self, name: str, other: "Domain") -> None:
        """Refuse `other`, which the message calls `name`, unless it is that of this model. Ports may differ."""
        difference: str | None
        if other.kind != self.kind:
            difference = f"a {other.kind}, the model a {self.kind}"
        elif other.is_solid != self.is_solid:
            kinds = ["one value per node", "displacements"]
            difference = f"{kinds[other.is_solid]}, the model {kinds[self.is_solid]} (see `components`)"
        elif other.shape != self.shape:
            difference = f"{index_in_words(other.shape)} nodes, the model {index_in_words(self.shape)}"
        elif other.thickness != 1 and not math.isclose(other.thickness, self.thickness, rel_tol=1e-5):
            difference = f"the thickness {other.thickness:g}, the model {self.thickness:g}"
        elif not np.allclose(other.extent, self.extent, rtol=1e-5, atol=0):
            difference = f"extent {other.extent.tolist()}, the model {self.extent.tolist()}"
        else:
            difference = self._other_geometry(other)
        if difference is None and not np.array_equal(other.active, self.active):
            difference = "other active cells than the model"
        if difference is not None:
            raise InputError(f"{name} has {difference}. A model only serves the {self.kind} it was trained on.")
        if not np.array_equal(other.prescribed, self.prescribed):
            raise InputError(
                f"{name} has other Dirichlet nodes than the model. To predict for these, give them to `simulate` or "
                "`evaluate` as data.dirichlet, or to Simulator.with_boundary."
            )

    def _require_anchored_regions(self) -> None:
        regions, count = self._regions(by_sides=False)
        anchored = np.zeros(count + 1, bool)
        for held in self.at_corners(self.dirichlet):
            anchored[regions[held]] = True
        if not anchored[1:].all() and (self.dirichlet.any() or count > 1):
            cell = np.argwhere(self.active & ~anchored[regions])[0]
            raise InputError(
                f"The region around cell {index_in_words(cell)} has no Dirichlet node, so its field is not "
                "determined. Mark a node there in `dirichlet`, or remove the region from `active`."
            )

    def _require_one_body(self) -> None:
        """Or several that are each clamped along a face. Cells that touch only at a corner or an edge form a hinge."""
        bodies, count = self._regions(by_sides=True)
        for body in range(1, count + 1) if count > 1 else ():
            held = self.coordinates()[:, self.nodes_of(bodies == body) & self.dirichlet.all(axis=-1)].T
            if not len(held) or np.linalg.matrix_rank(held - held[0]) < self.dim - 1:
                raise InputError(
                    f"The part around cell {index_in_words(np.argwhere(bodies == body)[0])} shares no whole side of a "
                    "cell with the rest of the solid and is not clamped, so it can move freely. Hold it in "
                    "`dirichlet`, or remove it from `active`."
                )

    @property
    @abstractmethod
    def cell_nodes(self) -> np.ndarray:
        """(cells, corners) node numbers of every cell, active or not."""

    @property
    @abstractmethod
    def sweep(self) -> np.ndarray:
        """The numbers of all nodes in an order in which most follow a neighbour, whatever their numbering."""

    @abstractmethod
    def coordinates(self) -> np.ndarray:
        """(d, *shape) positions of the nodes."""

    @abstractmethod
    def positions(self, nodes: np.ndarray) -> np.ndarray:
        """(len(nodes), d) places of the values of a flat field with these numbers, in cells from the lowest corner."""

    @abstractmethod
    def at_corners(self, values: np.ndarray) -> list[np.ndarray]:
        """For each corner of a cell, the (…, *cells) values there, from (…, *shape) ones."""

    @abstractmethod
    def nodes_of(self, cells: np.ndarray) -> np.ndarray:
        """The mask of the nodes that are a corner of a marked cell."""

    @abstractmethod
    def rim(self) -> np.ndarray:
        """The mask of the nodes on the boundary of the active cells, that of any holes included."""

    @abstractmethod
    def picture(self, normal: int = 2, at: float | None = None) -> Picture:
        """In 3D, of the plane in which the coordinate `normal` is `at`; by default the middle one."""

    @abstractmethod
    def in_words(self) -> str:
        """Such as "a 2D grid of 5 × 5 nodes"."""

    @abstractmethod
    def geometry(self) -> dict[str, np.ndarray]:
        """Those of the `arguments` that place the nodes."""

    @abstractmethod
    def changed(self, **arguments: Any) -> Self:
        """The same sample with these in place of its own `arguments`."""

    @abstractmethod
    def _usual_dirichlet(self) -> np.ndarray: ...

    @abstractmethod
    def _regions(self, by_sides: bool) -> tuple[np.ndarray, int]:
        """Labels from 1 of the active cells that hang together by corners, or by whole sides; and their number."""

    @abstractmethod
    def _other_geometry(self, other: Any) -> str | None:
        """How another of this kind and shape differs, in words."""


AnyDomain = TypeVar("AnyDomain", bound=Domain)


def with_masks(grid: AnyDomain, dirichlet: ArrayLike, ports: ArrayLike | None) -> AnyDomain:
    """The same sample with these Dirichlet nodes and ports."""
    return grid.changed(dirichlet=dirichlet, ports=ports)


def with_loss(grid: AnyDomain, has_loss: bool) -> AnyDomain:
    """The same sample, with or without a loss to its surroundings. That only matters if it has no Dirichlet node."""
    stays = grid.dirichlet.any() or grid.is_solid or grid.floating != has_loss
    return grid if stays else grid.changed(floating=not has_loss)


def num_ports(grid: Domain) -> int:
    return 0 if grid.ports is None else int(grid.ports.max())


def port_numbers(grid: Domain) -> np.ndarray:
    """For each value of a flat field, the number from 1 of the load that it counts towards, or 0.

    A port of a solid has one load per component, which is 0 for a component that it leaves free.
    """
    labels = np.zeros(grid.num_nodes, int) if grid.ports is None else grid.ports.ravel()
    numbers = ((labels[:, None] - 1) * grid.per_node + np.arange(1, grid.per_node + 1)).ravel()
    return np.where(grid.dirichlet.ravel(), np.maximum(numbers, 0), 0)


def port_sums(grid: Domain) -> sparse.csr_array:
    """The matrix that sums a flat field for each of those loads."""
    numbers = port_numbers(grid)
    held, shape = np.flatnonzero(numbers), (num_ports(grid) * grid.per_node, grid.size)
    return sparse.csr_array((np.ones(len(held)), (numbers[held] - 1, held)), shape)


def value_points(grid: Domain) -> np.ndarray:
    """(size, d) coordinates of the values of a flat field."""
    return np.repeat(grid.coordinates().reshape(grid.dim, -1).T, grid.per_node, axis=0)


def values_at(grid: Domain, nodes: np.ndarray) -> np.ndarray:
    """The numbers in a flat field of the values at these nodes, side by side along the last axis."""
    numbers = nodes[..., None] * grid.per_node + np.arange(grid.per_node, dtype=nodes.dtype)
    return numbers.reshape(*nodes.shape[:-1], -1)


def swept_values(grid: Domain, mask: np.ndarray) -> np.ndarray:
    """The numbers in a flat field of the values that a mask of the `field_shape` marks, in the order of the `sweep`."""
    swept = values_at(grid, grid.sweep)
    return swept[mask.ravel()[swept]]


def central_value(grid: Domain) -> int:
    """The number of a free value in the middle of the sample."""
    places = grid.positions(free := swept_values(grid, grid.free))
    return int(free[np.abs(places - places.mean(axis=0)).sum(axis=1).argmin()])


def node_in_words(grid: Domain, value: int) -> str:
    """The index of the node that holds the value of a flat field with this number."""
    return index_in_words(np.unravel_index(value // grid.per_node, grid.shape))


def dirichlet_mask(grid: Domain, given: ArrayLike) -> np.ndarray:
    """In the `field_shape`. For a solid, a mask of the nodes holds all their components."""
    values = real_array("dirichlet", given)
    if grid.is_solid and values.shape not in (grid.shape, grid.field_shape):
        raise InputError(
            f"dirichlet has shape {values.shape}, but this {grid.kind} needs {grid.shape}, or {grid.field_shape} to "
            "hold single components."
        )
    values = grid.per_component(values) if values.shape == grid.shape else values
    return checked_mask(grid, "dirichlet", values, grid.field_shape)


def with_ports_held(grid: Domain, dirichlet: np.ndarray, ports: np.ndarray) -> np.ndarray:
    """The mask with the nodes of the ports. Those that are on rollers stay on them."""
    return np.asarray(dirichlet | grid.per_component((ports > 0) & ~grid.at_nodes(dirichlet)))


def checked_mask(grid: Domain, name: str, values: ArrayLike, shape: Sequence[int]) -> np.ndarray:
    array = real_array(name, values)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}, but this {grid.kind} needs {shape}.")
    if not np.isin(array, (0, 1)).all():
        raise InputError(f"{name} must hold only true and false, or 1 and 0.")
    return array.astype(bool)


def _flag(name: str, given: ArrayLike) -> bool:
    """A file holds it as an array of one number."""
    if (values := real_array(name, given)).size != 1 or values.item() not in (0, 1):
        raise InputError(f"{name} must be true or false, but is {given!r}.")
    return bool(values.item())
