"""Splitting other cells into triangles or tetrahedra. Their corners are in the order of VTK, Gmsh and Abaqus."""

import numpy as np

from lodlearn.errors import InputError
from lodlearn.mesh.simplices import diagonal_ranks, subdivision

# By the dimension and the number of nodes of a cell: its name, and how many of those are corners.
_KINDS = {
    2: {3: ("triangles", 3), 6: ("triangles", 3), **dict.fromkeys((4, 8, 9), ("quadrilaterals", 4))},
    3: {
        **dict.fromkeys((4, 10), ("tetrahedra", 4)),
        **dict.fromkeys((5, 13, 14), ("pyramids", 5)),
        **dict.fromkeys((6, 15, 18), ("wedges", 6)),
        **dict.fromkeys((8, 20, 27), ("hexahedra", 8)),
    },
}
SIMPLEX_NAMES = {2: "triangles", 3: "tetrahedra"}
NO_SURFACES = (
    "The cells form a curved or tilted surface in 3D. Give a flat sample in two coordinates along its plane, or a "
    "body as tetrahedra."
)
# The corners round each side of a cell.
_SIDES: dict[str, list[tuple[int, ...]]] = {
    "quadrilaterals": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "pyramids": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedges": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedra": [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}


def split_cells(points: np.ndarray, cells: np.ndarray, is_mixed: bool) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The corners of the simplices, the number of the cell that each comes from, and notes.

    Where the mesh `is_mixed` of several kinds, all of them have to do without their middle nodes.
    """
    dim, count = points.shape[1], cells.shape[1]
    if count == dim + 1:
        return cells, np.arange(len(cells)), []
    if count not in _KINDS[dim]:
        raise InputError(
            NO_SURFACES
            if count == dim == 3
            else f"elements has {count} nodes per cell, which is no known cell in {dim}D. Give the {dim + 1} corners "
            f"of {SIMPLEX_NAMES[dim]} in each row, without a column of cell numbers."
        )
    name, corners = _KINDS[dim][count]
    if corners == dim + 1 and is_mixed:
        return cells[:, :corners], np.arange(len(cells)), [f"Of the {name}, only the corners are used."]
    if corners == dim + 1:
        parts = _at_middle_nodes(points, cells)
        note = f"The {name} are of second order, so each is split into {2**dim} at its middle nodes."
        return parts, np.repeat(np.arange(len(cells)), 2**dim), [note]
    notes = [f"The {name}, {len(cells)} in all, are split into {SIMPLEX_NAMES[dim]}."]
    notes += ["They are of second order, and only their corners are used."] * (count > corners)
    return *_from_one_corner(points, cells[:, :corners], _SIDES[name]), notes


def _at_middle_nodes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Programs differ in the order of these nodes, so each is found by its place."""
    dim, places = points.shape[1], points[cells]
    weights, corners = subdivision(dim, 2)
    wanted = weights / 2 @ places[:, : dim + 1]
    nearest = np.stack(
        [np.square(places - own[:, None]).sum(axis=2).argmin(axis=1) for own in wanted.swapaxes(0, 1)], 1
    )
    return np.take_along_axis(cells, nearest, axis=1)[:, corners].reshape(-1, dim + 1)


def _from_one_corner(
    points: np.ndarray, cells: np.ndarray, sides: list[tuple[int, ...]]
) -> tuple[np.ndarray, np.ndarray]:
    """Joins the first corner of each cell to the sides that lack it.

    First goes by `diagonal_ranks`. A side with four corners is cut from its own first one, so the cells on both
    sides of it agree.
    """
    ranks, pieces = diagonal_ranks(points)[cells], []
    if points.shape[1] == 2:
        (ax, ay), (bx, by) = ((points[np.roll(cells, shift, axis=1)] - points[cells]).T for shift in (-1, 1))
        turns = (ax * by - ay * bx).T
        turns = turns * np.sign(turns.sum(axis=1, keepdims=True))
        # Only the cut from a straight or re-entrant corner stays inside the cell.
        ranks = np.where(turns <= 1e-9 * turns.max(axis=1, keepdims=True), -1, ranks)
    apexes = np.take_along_axis(cells, ranks.argmin(axis=1, keepdims=True), axis=1)
    for side in sides:
        rolled = (ranks[:, side].argmin(axis=1, keepdims=True) + np.arange(len(side))) % len(side)
        nodes = np.take_along_axis(cells[:, side], rolled, axis=1)
        for part in [nodes[:, :3], nodes[:, [0, 2, 3]]] if len(side) == 4 else [nodes]:
            # Programs write a triangle or a wedge as a larger cell with some corners repeated.
            is_kept = (nodes != apexes).all(axis=1) & np.diff(np.sort(part, axis=1)).all(axis=1)
            pieces.append(np.column_stack([np.arange(len(cells)), apexes, part])[is_kept])
    table = np.vstack(pieces)
    table = table[np.argsort(table[:, 0], kind="stable")]
    return table[:, 1:], table[:, 0]
