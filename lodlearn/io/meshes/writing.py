"""Arrays on the nodes and cells of a mesh or a grid, as an unstructured file."""

from pathlib import Path

import numpy as np

from lodlearn.io.formats.vtk import Arrays, in_three_dimensions
from lodlearn.io.paths import ending
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.simplices import Simplices

# By the dimension and the number of corners: the name of a cell, and the order in which these formats list them.
_CELLS = {
    (1, 2): ("line", [0, 1]),
    (2, 3): ("triangle", [0, 1, 2]),
    (2, 4): ("quad", [0, 2, 3, 1]),
    (3, 4): ("tetra", [0, 1, 2, 3]),
    (3, 8): ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3]),
}


def write_unstructured(path: Path, grid: Domain, on_nodes: Arrays, on_cells: Arrays | None = None) -> None:
    """With the active cells. An array with one further axis holds vectors, and one with two holds tensors."""
    import meshio

    (name, order), active = _CELLS[grid.dim, grid.cell_nodes.shape[1]], grid.active.ravel()
    points, cells = grid.map_coordinates().reshape(grid.dim, -1).T, grid.cell_nodes[active][:, order]
    if len(order) == grid.dim + 1:
        # Viewers take the sign of a cell's volume from the order of its corners.
        is_inverted = np.linalg.det(Simplices(points, cells).spans()) < 0
        cells[is_inverted, :2] = cells[is_inverted, 1::-1]
    stored = meshio.Mesh(
        np.pad(points, ((0, 0), (0, 3 - grid.dim))),
        [(name, cells)],
        {key: _rows(grid, own) for key, own in on_nodes.items()},
        {key: [_rows(grid, own)[active]] for key, own in (on_cells or {}).items()},
    )
    if ending(path) == ".msh":
        # The later version keeps data only for the nodes of Gmsh's own geometry.
        stored.cell_data |= {f"gmsh:{key}": [np.ones(len(cells), int)] for key in ("physical", "geometrical")}
        meshio.gmsh.write(path, stored, "2.2")
    elif ending(path) == ".xdmf":
        # With the numbers in the same file, which can then be renamed.
        meshio.xdmf.write(path, stored, data_format="XML")
    else:
        (meshio.vtu if ending(path) == ".vtu" else meshio.vtk).write(path, stored)


def _rows(grid: Domain, values: np.ndarray) -> np.ndarray:
    """One for each place; of a scalar, just its values."""
    filled = in_three_dimensions(grid, values)
    return filled.reshape(-1, filled.shape[-1]) if filled.shape[-1] > 1 else filled.ravel()
