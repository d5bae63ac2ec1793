"""A mesh of triangles or tetrahedra with its Dirichlet nodes."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from lodlearn.errors import InputError, real_array
from lodlearn.mesh.domain import Domain, checked_mask
from lodlearn.mesh.mending import mended
from lodlearn.mesh.picture import Picture
from lodlearn.mesh.simplices import numbered_rows, pieces_of
from lodlearn.mesh.splitting import SIMPLEX_NAMES

_PIXELS = 200


class Mesh(Domain):
    """Triangles in 2D or tetrahedra in 3D. It stands wherever a `Grid` does, except in `LOD`.

    Nodal arrays have the shape (n,), and the nodes keep their numbers. Arrays of cells have the shape (m,) of the
    attribute `elements`. What can be mended is mended and listed in `notes`, and other faults are refused.

    Args:
        points: (n, d) coordinates of the nodes. A coordinate that is the same for all is left out.
        elements: (m, d + 1) node numbers of each cell, from 0. Quadrilaterals, hexahedra, wedges, pyramids and cells
            of second order are split, and may come as a list with one array for each kind.
        dirichlet: (n,) mask of the nodes where u is prescribed. By default the whole boundary, with that of any holes.
        active, ports, floating, components, thickness, plane_strain: as for `Grid`.
        groups: (n,) masks by name, which settings such as data.ports can refer to. A checkpoint keeps them.

    Attributes:
        points, elements: as they are used. A node that belongs to no cell lies outside the sample.
        notes: what was mended, in sentences.

    >>> mesh = Mesh([[0, 0], [2, 0], [2, 1], [0, 1]], [[0, 1, 2, 3]])
    >>> mesh.shape, mesh.cells, mesh.notes
    ((4,), (2,), ('The quadrilaterals, 1 in all, are split into triangles.',))
    """

    kind, is_uniform = "mesh", False

    def __init__(
        self,
        points: ArrayLike,
        elements: ArrayLike,
        dirichlet: ArrayLike | None = None,
        active: ArrayLike | None = None,
        *,
        ports: ArrayLike | None = None,
        floating: ArrayLike = True,
        components: ArrayLike | None = None,
        thickness: ArrayLike | None = None,
        plane_strain: ArrayLike = False,
        groups: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self._mended = mended(points, elements)
        self.simplices = simplices = self._mended.simplices
        self.points, self.elements, self.dim = simplices.points, simplices.corners, simplices.dim
        self.num_nodes, self.shape, self.cells = len(self.points), (len(self.points),), (len(self.elements),)
        used = self.nodes_of(np.ones(self.cells, bool))
        self._lowest, self.extent = self.points[used].min(axis=0), np.ptp(self.points[used], axis=0)
        # A square or a cube of this width would be split into such cells.
        self.usual_cell = float(math.factorial(self.dim) * np.median(simplices.volumes)) ** (1 / self.dim)
        steps = simplices.edge_lengths.mean(axis=1)
        self.smallest_cell, self.widest_step = float(steps.min()), float(np.median(steps))
        self.groups = {str(name): self._group(name, mask) for name, mask in (groups or {}).items()}
        self._pictures: dict[tuple[int, float | None], Picture] = {}
        active = None if active is None else self.per_cell(real_array("active", active))
        self._set_up(dirichlet, active, ports, floating, components, thickness, plane_strain)
        self.notes = (*self._mended.notes, *self._remarks(used))

    @property
    def cell_nodes(self) -> np.ndarray:
        return self.elements

    @cached_property
    def sweep(self) -> np.ndarray:
        by_coordinates = np.argsort(numbered_rows(self.points), kind="stable")
        return by_coordinates[cKDTree(self.points[by_coordinates], leafsize=1).indices]

    def coordinates(self) -> np.ndarray:
        """(d, n) positions of the nodes."""
        return self.points.T.copy()

    def positions(self, nodes: np.ndarray) -> np.ndarray:
        # Rounding keeps ties the same in any unit of length.
        return ((self.points[nodes // self.per_node] - self._lowest) / self.usual_cell).round(6)

    def in_box(self, places: np.ndarray) -> np.ndarray:
        """(k, d) places in coordinates that run from 0 to 1 over the box around the cells."""
        return (places - self._lowest) / self.extent

    def at_corners(self, values: np.ndarray) -> list[np.ndarray]:
        return [values[..., nodes] for nodes in self.elements.T]

    def nodes_of(self, cells: np.ndarray) -> np.ndarray:
        return np.bincount(self.elements[cells].ravel(), minlength=self.num_nodes) > 0

    def rim(self) -> np.ndarray:
        nodes = self.simplices.nodes_of_sides(*self.simplices.outer_sides(self.active))
        return np.bincount(nodes.ravel(), minlength=self.num_nodes) > 0

    def per_cell(self, values: np.ndarray) -> np.ndarray:
        return values[self._mended.origins] if values.shape[:1] == (self._mended.given_cells,) else values

    def picture(self, normal: int = 2, at: float | None = None) -> Picture:
        if (normal, at) not in self._pictures:
            self._pictures[normal, at] = self._sampled(normal, at)
        return self._pictures[normal, at]

    def in_words(self) -> str:
        return f"a mesh of {self.num_nodes} nodes and {len(self.elements)} {SIMPLEX_NAMES[self.dim]}"

    def geometry(self) -> dict[str, np.ndarray]:
        return {"points": self.points, "elements": self.elements}

    def changed(self, **arguments: Any) -> "Mesh":
        other = Mesh(**self.arguments() | {"groups": self.groups} | arguments)
        other._mended, other.notes = self._mended, self.notes
        return other

    def _usual_dirichlet(self) -> np.ndarray:
        return self.rim()

    def _regions(self, by_sides: bool) -> tuple[np.ndarray, int]:
        labels = np.zeros(self.cells, int)
        labels[self.active] = 1 + pieces_of((self.simplices.side_numbers if by_sides else self.elements)[self.active])
        return labels, int(labels.max())

    def _other_geometry(self, other: "Mesh") -> str | None:
        slack = 1e-2 * self.smallest_cell + 1e-5 * self.extent.max()
        if other.dim != self.dim or np.abs(other.points - self.points).max() > slack:
            return "other points than the model, or these in another order"
        is_same = np.array_equal(np.sort(other.elements, axis=1), np.sort(self.elements, axis=1))
        return None if is_same else "other elements than the model, or these in another order"

    def _group(self, name: str, given: ArrayLike) -> np.ndarray:
        mask = checked_mask(self, f"The group {name}", given, self.shape)
        mask[self._mended.merged[mask]] = True
        return mask

    def _remarks(self, used: np.ndarray) -> list[str]:
        remarks, (regions, count) = [], self._regions(by_sides=False)
        if not used.all():
            remarks.append(
                f"Nodes that belong to no cell: {(~used).sum()}, first node {used.argmin()}. Their values are not "
                "used, and predictions are NaN there."
            )
        if count > 1:
            remarks.append(f"The mesh has {count} separate pieces; the second begins at cell {(regions > 1).argmax()}.")
        return remarks

    def _sampled(self, normal: int, at: float | None) -> Picture:
        spanned = [axis for axis in range(3) if axis != normal]
        axes = [self._lowest[axis] + np.linspace(0, self.extent[axis], _PIXELS + 1) for axis in spanned]

        def located(lines: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            places = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 2)
            if self.dim == 3:
                level = self._lowest[normal] + self.extent[normal] / 2 if at is None else at
                places = np.insert(places, normal, level, axis=1)
            return self.simplices.locate(places, self.active, 1e-6)

        (of_nodes, weights), (of_cells, _) = located(axes), located([(own[1:] + own[:-1]) / 2 for own in axes])
        corners = self.elements[of_nodes]
        nearest = np.take_along_axis(corners, weights.argmax(axis=1, keepdims=True), axis=1)[:, 0]

        def of(values: np.ndarray) -> np.ndarray:
            if len(values) == self.num_nodes:
                result, cells = np.einsum("kj,kj...->k...", weights, values[corners]), of_nodes
                # A gap should not hide the values around it.
                result = np.where(np.isnan(result), values[nearest], result)
            else:
                result, cells = 1.0 * values[of_cells], of_cells
            result[cells < 0] = np.nan
            return result.reshape(math.isqrt(len(cells)), -1, *values.shape[1:])

        return Picture(axes, of)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pictures": {}}

    def __repr__(self) -> str:
        further = f", components={self.components}" * self.is_solid
        return f"Mesh({self.num_nodes} nodes, {len(self.elements)} {SIMPLEX_NAMES[self.dim]}{further})"


def mesh_from(arguments: dict[str, Any]) -> Mesh:
    """From those of `Measurements`, with None for what is not given."""
    given = {key: own for key, own in arguments.items() if own is not None}
    if len(given.keys() & {"points", "elements"}) == 1:
        raise InputError("points and elements belong together; give both. For a table's points, set data.mesh=points.")
    if of_grid := [key for key in ("extent", "x", "y", "z") if key in given]:
        raise InputError(f"points and elements stand in place of a grid. Leave out {', '.join(of_grid)}.")
    return Mesh(**given)
