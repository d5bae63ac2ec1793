"""Multilinear finite elements on the boxes of a `Grid`."""

import itertools
import math
from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy import ndimage

from lodlearn.mesh.elements import Elements
from lodlearn.mesh.grid import Grid, rim_of

_MASS = np.array([[2.0, 1.0], [1.0, 2.0]]) / 6
_STIFFNESS = np.array([[1.0, -1.0], [-1.0, 1.0]])
_SLOPE_TIMES_VALUE = np.array([[-1.0, -1.0], [1.0, 1.0]]) / 2


def element_gradients(spacing: np.ndarray, lumped: bool = False) -> np.ndarray:
    """(d, d, 2^d, 2^d) integrals of ∂_a φ_i ∂_b φ_j over one cell; if `lumped`, by the trapezoidal rule."""

    def factor(axis: int, a: int, b: int) -> np.ndarray:
        if axis == a == b:
            return _STIFFNESS / spacing[axis]
        if axis in (a, b):
            return _SLOPE_TIMES_VALUE if axis == a else _SLOPE_TIMES_VALUE.T
        return (np.eye(2) / 2 if lumped else _MASS) * spacing[axis]

    axes = range(len(spacing))
    return np.array([[reduce(np.kron, [factor(axis, a, b) for axis in axes]) for b in axes] for a in axes])


class Q1(Elements):
    """If `lumped`, the stiffness is integrated by the trapezoidal rule."""

    def __init__(self, grid: Grid, lumped: bool = False) -> None:
        self._grid, self._lumped = grid, lumped
        self._signs = np.array(list(itertools.product((-1, 1), repeat=grid.dim)))

    def volumes(self) -> np.ndarray:
        return self._grid.stretch().prod(axis=1) * self._grid.spacing.prod()

    def widths(self) -> np.ndarray:
        return self._grid.stretch() * self._grid.spacing

    def stiffness(self, coefficient: np.ndarray) -> np.ndarray:
        grid = self._grid
        if coefficient.ndim != grid.dim + 2:
            if not grid.has_axes:
                unit = np.trace(element_gradients(grid.spacing, self._lumped))
                return np.broadcast_to(coefficient, grid.cells).reshape(-1, 1, 1) * unit
            coefficient = coefficient[..., None, None] * np.eye(grid.dim)
        tensors = np.broadcast_to(coefficient, (*grid.cells, grid.dim, grid.dim)).reshape(-1, grid.dim, grid.dim)
        return self.stiffness_of(tensors, np.arange(len(tensors)))

    def stiffness_of(self, tensors: np.ndarray, cells: np.ndarray) -> np.ndarray:
        # A stretched cell is the mean cell with another tensor.
        stretch = self._grid.stretch()[cells]
        factors = stretch.prod(axis=1)[:, None, None] / (stretch[:, :, None] * stretch[:, None])
        return np.einsum("cab,abij->cij", tensors * factors, element_gradients(self._grid.spacing, self._lumped))

    def mass(self) -> np.ndarray:
        grid = self._grid
        element = reduce(np.kron, [_MASS * length for length in grid.spacing])[None]
        return grid.stretch().prod(axis=1)[:, None, None] * element if grid.has_axes else element

    def slopes(self) -> np.ndarray:
        return self._signs.T / 2 ** (self._grid.dim - 1) / self.widths()[:, :, None]

    def slopes_at_points(self) -> np.ndarray:
        grid, signs = self._grid, self._signs
        widths = self.widths()[grid.active.ravel()] if grid.has_axes else grid.spacing[None]
        factors = (1 + signs[:, None] * signs / 3**0.5) / 2
        return factors.prod(axis=2, keepdims=True) / factors * signs / widths[:, None, None]

    def bending_shapes(self) -> np.ndarray:
        dim = self._grid.dim
        subsets = [axes for count in range(2, dim + 1) for axes in itertools.combinations(range(dim), count)]
        return np.array([self._signs[:, axes].prod(axis=1) for axes in subsets]) / 2 ** (dim / 2)

    def outer_sides(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        grid = self._grid
        for axis, side in itertools.product(range(grid.dim), (-1, 1)):
            beyond = np.roll(np.pad(grid.active, 1), -side, axis)[(slice(1, -1),) * grid.dim]
            cells = np.flatnonzero(grid.active & ~beyond)
            unit: np.ndarray = np.ones((1, 1))
            for length in np.delete(grid.spacing, axis):
                unit = np.kron(unit, _MASS * length)
            areas = np.delete(grid.stretch()[cells], axis, axis=1).prod(axis=1)
            yield grid.cell_nodes[cells][:, self._signs[:, axis] == side], areas[:, None, None] * unit

    def filled(self) -> tuple[np.ndarray, float]:
        body = np.asarray(ndimage.binary_fill_holes(self._grid.active))
        return rim_of(body), float(self.volumes()[body.ravel()].sum())

    def locate(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        grid = self._grid
        scaled = np.nan_to_num(grid.in_cells(places), nan=-1.0, posinf=-1.0, neginf=-1.0)
        scaled = np.where(np.abs(scaled - scaled.round()) < 1e-6, scaled.round(), scaled)
        index = np.clip(np.floor(scaled), 0, np.array(grid.cells) - 1).astype(int)
        fraction = (scaled - index)[:, None]
        weights = np.where(self._signs > 0, fraction, 1 - fraction).prod(axis=2)
        cells = np.ravel_multi_index(tuple(index.T), grid.cells)
        outside = ((scaled < 0) | (scaled > grid.cells)).any(axis=1)
        outside |= ((weights != 0) & ~grid.at_nodes(grid.in_sample).ravel()[grid.cell_nodes[cells]]).any(axis=1)
        return np.where(outside, -1, cells), weights

    def random_places(self, count: int, random: np.random.Generator) -> np.ndarray:
        grid = self._grid
        return grid.from_cells(random.choice(np.argwhere(grid.active), count) + random.uniform(size=(count, grid.dim)))

    def nearest_free(self) -> np.ndarray:
        indices = ndimage.distance_transform_edt(~self._grid.free, return_distances=False, return_indices=True)
        return np.ravel_multi_index(tuple(indices), self._grid.field_shape).ravel()

    def in_widths(self, width: float) -> np.ndarray:
        axes = [np.append(0, np.minimum(np.diff(axis) / width, 1).cumsum()) for axis in self._grid.axes]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, self._grid.dim)

    def lattice(self) -> list[np.ndarray]:
        return self._grid.axes

    def nodes_within(self, reach: int) -> float:
        return math.prod(min(2 * reach + 1, count) for count in self._grid.shape)

    def cells_within(self, reach: int) -> float:
        return math.prod(min(2 * reach + 1, count) for count in self._grid.cells)

    def fewest_steps(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.abs(self._grid.positions(first) - self._grid.positions(second)).max(axis=1)

    def pooled(self, cells: np.ndarray, values: np.ndarray, reach: int) -> np.ndarray:
        grid = self._grid
        field, places = np.zeros((*grid.cells, grid.dim, grid.dim)), np.unravel_index(cells, grid.cells)
        field[places] = values
        return ndimage.gaussian_filter(field, (*[reach] * grid.dim, 0, 0))[places]
