"""Linear finite elements on the triangles or tetrahedra of a `Mesh`."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from lodlearn.mesh.domain import swept_values, value_points
from lodlearn.mesh.elements import Elements
from lodlearn.mesh.simplices import numbered_rows, pieces_of
from lodlearn.mesh.unstructured import Mesh

# Straight cells cut off a curved rim, so a sensor may lie outside by this share of a cell's height.
_BEYOND_RIM = 0.2


class P1(Elements):
    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._simplices = mesh, mesh.simplices

    def volumes(self) -> np.ndarray:
        return self._simplices.volumes

    def widths(self) -> np.ndarray:
        return np.hstack([1 / np.linalg.norm(self._simplices.gradients, axis=1), self._simplices.edge_lengths])

    def stiffness(self, coefficient: np.ndarray) -> np.ndarray:
        if coefficient.ndim == 3:
            return self.stiffness_of(coefficient, np.arange(len(self.volumes())))
        return (coefficient * self.volumes())[:, None, None] * (self.slopes().mT @ self.slopes())

    def stiffness_of(self, tensors: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self.volumes()[cells, None, None] * ((slopes := self.slopes()[cells]).mT @ tensors @ slopes)

    def mass(self) -> np.ndarray:
        return self.volumes()[:, None, None] * _unit_mass(self._mesh.dim + 1)

    def slopes(self) -> np.ndarray:
        return self._simplices.gradients

    def slopes_at_points(self) -> np.ndarray:
        return self.slopes()[self._mesh.active, None].mT

    def bending_shapes(self) -> np.ndarray:
        return np.zeros((0, self._mesh.dim + 1))

    def outer_sides(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        outer = self._simplices.outer_sides(self._mesh.active)
        areas = np.linalg.norm(self._simplices.normals(*outer), axis=1)
        yield self._simplices.nodes_of_sides(*outer), areas[:, None, None] * _unit_mass(self._mesh.dim)

    def filled(self) -> tuple[np.ndarray, float]:
        mesh, outer = self._mesh, self._simplices.outer_sides(self._mesh.active)
        nodes = self._simplices.nodes_of_sides(*outer)
        # By the divergence theorem each closed part of the rim encloses a volume, which is negative for a hole.
        places, parts = mesh.points[nodes[:, 0]] - mesh.points[nodes[0, 0]], pieces_of(nodes)
        enclosed = np.bincount(parts, (places * self._simplices.normals(*outer)).sum(axis=1)) / mesh.dim
        return np.isin(np.arange(mesh.num_nodes), nodes[enclosed[parts] > 0]), float(enclosed[enclosed > 0].sum())

    def locate(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._simplices.locate(places, self._mesh.active, _BEYOND_RIM)

    def random_places(self, count: int, random: np.random.Generator) -> np.ndarray:
        corners = self._mesh.points[random.choice(self._mesh.elements[self._mesh.active], count)]
        return np.einsum("kj,kja->ka", random.dirichlet(np.ones(corners.shape[1]), count), corners)

    def nearest_free(self) -> np.ndarray:
        mesh, numbers = self._mesh, np.arange(self._mesh.size)
        free, others = swept_values(mesh, mesh.free), np.flatnonzero(~mesh.free)
        if len(free):
            places = np.column_stack([mesh.positions(numbers), numbers % mesh.per_node])
            numbers[others] = free[cKDTree(places[free]).query(places[others])[1]]
        return numbers

    def in_widths(self, width: float) -> np.ndarray:
        mesh = self._mesh
        places = mesh.positions(np.arange(mesh.num_nodes) * mesh.per_node)
        return places * mesh.usual_cell / max(width, mesh.smallest_cell)

    def lattice(self) -> list[np.ndarray]:
        mesh = self._mesh
        points = mesh.points[mesh.at_nodes(mesh.in_sample)]
        counts = mesh.extent * (len(points) / mesh.extent.prod()) ** (1 / mesh.dim)
        # Quantiles crowd the lines where the nodes are crowded.
        shares = [np.linspace(0, 1, max(2, math.ceil(count))) for count in counts]
        places = [np.quantile(along, own) for along, own in zip(points.T, shares, strict=True)]
        return [own[0] + np.ptp(own) * np.unique(((own - own[0]) / np.ptp(own)).round(4)) for own in places]

    def nodes_within(self, reach: int) -> float:
        power = self._mesh.dim + 1
        return min((reach + 1) ** power - reach**power, self._mesh.num_nodes)

    def cells_within(self, reach: int) -> float:
        return math.factorial(self._mesh.dim) * self.nodes_within(reach) if reach else 1

    def fewest_steps(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        points = value_points(self._mesh)
        lengths = np.linalg.norm(points[first] - points[second], axis=1)
        return np.ceil(lengths / self._simplices.edge_lengths.max() - 1e-9).astype(int)

    def pooled(self, cells: np.ndarray, values: np.ndarray, reach: int) -> np.ndarray:
        centres = self.in_widths(2 * reach * self._mesh.usual_cell)[self._mesh.elements[cells]].mean(axis=1)
        boxes = sparse.eye_array(len(cells), format="csr")[numbered_rows(np.floor(centres))]
        return (boxes @ (boxes.T @ values.reshape(len(cells), -1))).reshape(values.shape)


def _unit_mass(corners: int) -> np.ndarray:
    """That of a simplex of the size 1."""
    return (1 + np.eye(corners)) / (corners * (corners + 1))
