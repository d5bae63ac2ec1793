"""A finer grid or mesh inside the cells of a coarse one, on which a known medium is resolved."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from lodlearn.errors import InputError, index_in_words, require_integer
from lodlearn.limits import require_memory
from lodlearn.mesh.assembly import kron, prolongation_matrix
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.grid import Grid, named_axes
from lodlearn.mesh.mending import known_to_fit
from lodlearn.mesh.simplices import diagonal_ranks, numbered_rows, subdivision
from lodlearn.mesh.unstructured import Mesh


@dataclass(frozen=True)
class Refinement:
    """The `fine` one inherits the active cells, and is Dirichlet wherever all surrounding coarse nodes are.

    Attributes:
        medium_cells: the shape of an array with one value for each cell of the medium.
        sources, owners: for each fine cell, the number of its cell of the medium, and of its coarse cell.
        coarse_nodes: the number of the fine node at each coarse one.
    """

    fine: Domain
    medium_cells: tuple[int, ...]
    sources: np.ndarray
    owners: np.ndarray
    coarse_nodes: np.ndarray
    _prolongation: Callable[[], sparse.csr_array]

    @cached_property
    def prolongation(self) -> sparse.csr_array:
        """The matrix whose columns are the coarse hat functions at the fine nodes."""
        return self._prolongation()

    @cached_property
    def sums(self) -> sparse.csr_array:
        """The (coarse cells, fine cells) matrix that sums over each coarse one. Its parts are equally large."""
        return sparse.eye_array(self.owners.max() + 1, format="csr")[:, self.owners.ravel()]

    @property
    def used(self) -> np.ndarray:
        """The mask of the medium's cells that the sample takes any value from."""
        counts = np.bincount(self.sources[self.fine.active], minlength=math.prod(self.medium_cells))
        return counts.reshape(self.medium_cells) > 0

    def on_fine_cells(self, values: np.ndarray) -> np.ndarray:
        """From one value or tensor per cell of the medium. A single number stays as it is."""
        return values.reshape(-1, *values.shape[len(self.medium_cells) :])[self.sources] if values.ndim else values


def refined(coarse: Domain, shape: tuple[int, ...], refinement: int) -> Refinement:
    """For a medium of this shape, which may end in the (d, d) of a tensor."""
    dim, refinement = coarse.dim, require_integer("refinement", refinement, 1)
    cells = shape[:-2] if len(shape) > 2 and shape[-2:] == (dim, dim) and len(shape) != dim else shape
    if len(cells) != dim and cells != coarse.cells:
        raise InputError(
            f"The medium has shape {shape}. It needs {dim} axes that cover the sample's box, or one value for each of "
            f"the {index_in_words(coarse.cells)} coarse cells; followed by ({dim}, {dim}) if it is a tensor."
        )
    if isinstance(coarse, Grid):
        return _of_grid(coarse, cells, refinement)
    assert isinstance(coarse, Mesh)
    return _of_mesh(coarse, cells, refinement)


def _of_grid(coarse: Grid, medium_cells: tuple[int, ...], refinement: int) -> Refinement:
    """Splits each cell of the medium `refinement` times per axis."""
    cells = tuple(count * refinement for count in medium_cells)
    if any(fine == 0 or fine % count for fine, count in zip(cells, coarse.cells, strict=True)):
        raise InputError(
            f"The fine mesh of {cells} cells does not refine the coarse one of {coarse.cells}. "
            "Choose coarse cell counts that divide the fine ones, or set a refinement."
        )
    _require_memory(coarse, cells)
    dirichlet, ratios = coarse.dirichlet, [fine // count for fine, count in zip(cells, coarse.cells, strict=True)]
    for axis, (fine, ratio) in enumerate(zip(cells, ratios, strict=True)):
        nodes = np.arange(fine + 1)
        dirichlet = dirichlet.take(nodes // ratio, axis) & dirichlet.take(-(-nodes // ratio), axis)

    def numbers(shape: tuple[int, ...]) -> np.ndarray:
        indices = (np.arange(fine) // (fine // count) for fine, count in zip(cells, shape, strict=True))
        return np.ravel_multi_index(np.ix_(*indices), shape)

    owners, pairs = numbers(coarse.cells), zip(coarse.axes, cells, strict=True)
    axes = (np.interp(np.linspace(0, len(axis) - 1, fine + 1), np.arange(len(axis)), axis) for axis, fine in pairs)
    box = named_axes(axes) if coarse.has_axes else {"extent": coarse.extent}
    grid = Grid(cells, dirichlet=dirichlet, active=coarse.active.ravel()[owners], **box | _material_of(coarse))
    kept = np.arange(grid.num_nodes).reshape(grid.shape)[tuple(slice(None, None, ratio) for ratio in ratios)]
    prolongation = partial(prolongation_matrix, coarse, grid)
    return Refinement(grid, medium_cells, numbers(medium_cells), owners, kept.ravel(), prolongation)


def _of_mesh(coarse: Mesh, medium_cells: tuple[int, ...], refinement: int) -> Refinement:
    """Splits each edge until a usual cell is as fine as the medium, and `refinement` times more."""
    dim, is_picture = coarse.dim, len(medium_cells) > 1
    pixels = coarse.usual_cell * (medium_cells / coarse.extent).max() if is_picture else 1
    ratio = refinement * max(1, round(pixels))
    _require_memory(coarse, (len(coarse.elements) * ratio**dim,))
    weights, parts = subdivision(dim, ratio)
    order = np.argsort(diagonal_ranks(coarse.points)[coarse.elements], axis=1)
    corners = np.take_along_axis(coarse.elements, order, axis=1).astype(np.int64)
    # A fine node is known by the coarse ones that it lies between and their weights. The coarse nodes come first.
    keys = np.sort(np.where(weights > 0, corners[:, None] * (ratio + 1) + weights, 0), axis=2).reshape(-1, dim + 1)
    own = np.zeros((coarse.num_nodes, dim + 1), np.int64)
    own[:, -1] = np.arange(coarse.num_nodes) * (ratio + 1) + ratio
    numbers = numbered_rows(keys := np.vstack([own, keys]))
    nodes, shares = np.divmod(keys[np.unique(numbers, return_index=True)[1]], ratio + 1)
    hats = sparse.csr_array((shares.ravel() / ratio, (np.arange(nodes.size) // (dim + 1), nodes.ravel())))
    cells = numbers[len(own) :].reshape(len(corners), -1)[:, parts].reshape(-1, dim + 1)
    simplices, owners = known_to_fit(hats @ coarse.points, cells), np.repeat(np.arange(len(corners)), len(parts))
    held = hats @ (1.0 * ~coarse.dirichlet) == 0
    fine = Mesh(simplices.points, simplices.corners, held, coarse.active[owners], **_material_of(coarse))
    sources = owners
    if is_picture:
        centres = fine.in_box(fine.points[cells].mean(axis=1)) * medium_cells
        sources = np.ravel_multi_index(tuple(centres.astype(int).T), medium_cells, mode="clip")
    prolongation = partial(kron, [hats, sparse.eye_array(coarse.per_node, format="csr")])
    return Refinement(fine, medium_cells, sources, owners, np.arange(coarse.num_nodes), prolongation)


def _material_of(coarse: Domain) -> dict[str, Any]:
    solid = {"components": coarse.components, "thickness": coarse.thickness, "plane_strain": coarse.plane_strain}
    return solid | {"floating": False}


def _require_memory(coarse: Domain, cells: tuple[int, ...]) -> None:
    needed = 40.0 * (coarse.cell_nodes.shape[1] * coarse.per_node) ** 2 * math.prod(cells)
    require_memory(needed, f"A fine mesh of {index_in_words(cells)} cells", "Lower the refinement.")
