"""From the points and cells that a user gives to simplices that fit together. All nodes keep their numbers."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from lodlearn.digest import digest
from lodlearn.errors import InputError, real_array
from lodlearn.limits import MAX_NODES
from lodlearn.mesh.simplices import Simplices, numbered_rows
from lodlearn.mesh.splitting import split_cells

# Places that differ by less than this share of the mesh's size are the same.
SAME_PLACE = 1e-10
# Every set of measurements makes its mesh anew from the arrays of one that has been checked.
_CHECKED: WeakValueDictionary[str, Simplices] = WeakValueDictionary()


@dataclass(frozen=True)
class Mended:
    """The result.

    Attributes:
        origins: for each simplex, the number of its cell among the `given_cells`.
        merged: for each node, the one that the cells use in its place.
    """

    simplices: Simplices
    origins: np.ndarray
    given_cells: int
    merged: np.ndarray
    notes: tuple[str, ...] = ()


def known_to_fit(points: np.ndarray, corners: np.ndarray) -> Simplices:
    """`mended` leaves the arrays of the result as they are, for as long as that is in use."""
    simplices = Simplices(np.ascontiguousarray(points, float), np.ascontiguousarray(corners, np.int32))
    return _CHECKED.setdefault(digest(simplices.points, simplices.corners), simplices)


def mended(given_points: ArrayLike, elements: Any) -> Mended:
    """`elements` is one table of cells, or a list of tables."""
    points = real_array("points", given_points)
    if isinstance(elements, np.ndarray) and (known := _CHECKED.get(digest(points, elements))) is not None:
        return Mended(known, np.arange(len(elements)), len(elements), np.arange(len(points)))
    notes: list[str] = []
    points, blocks = _as_tables(points, elements, notes)
    blocks = _counted_from_zero(blocks, len(points), notes)
    used = np.unique(np.concatenate([block.ravel() for block in blocks]))
    points = _in_own_dimension(points, used, notes)
    merged = _merged_nodes(points, used, notes)
    starts, tables = np.cumsum([0, *map(len, blocks)]), []
    for block, start in zip(blocks, starts, strict=False):
        corners, origins, remarks = split_cells(points, merged[block], len({own.shape[1] for own in blocks}) > 1)
        tables.append(np.column_stack([start + origins, corners]))
        notes += remarks
    table = _without_idle_cells(points, np.vstack(tables), notes)
    _require_fit(Simplices(points, table[:, 1:]), table[:, 0])
    return Mended(known_to_fit(points.copy(), table[:, 1:]), table[:, 0], int(starts[-1]), merged, tuple(notes))


def _as_tables(points: np.ndarray, elements: Any, notes: list[str]) -> tuple[np.ndarray, list[np.ndarray]]:
    is_list = isinstance(elements, list | tuple) and all(getattr(own, "ndim", 0) == 2 for own in elements)
    blocks = [real_array("elements", own) for own in (elements if is_list else [elements])]
    if points.ndim == 2 and len(points) <= 3 < points.shape[1]:
        points, blocks = points.T, [block.T for block in blocks]
        notes.append("points has a column for each node, so it and elements are transposed.")
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not 3 <= len(points) <= MAX_NODES:
        raise InputError(
            f"points has shape {points.shape}, but must be (nodes, 2) or (nodes, 3), with 3 to {MAX_NODES:,} nodes. "
            "For a line, use a grid with the coordinates x."
        )
    if not (is_placed := (np.abs(points) < 1e100).all(axis=1)).all():
        node = is_placed.argmin()
        raise InputError(f"Node {node} has the coordinates {points[node].tolist()}. Give each node a finite place.")
    if not blocks or any(block.ndim != 2 or not block.size for block in blocks):
        shapes = " and ".join(str(block.shape) for block in blocks) or "(0,)"
        raise InputError(f"elements has shape {shapes}, but must have a row with the node numbers of each cell.")
    return points, blocks


def _counted_from_zero(blocks: list[np.ndarray], count: int, notes: list[str]) -> list[np.ndarray]:
    first = int(min(block.min() for block in blocks) >= 1 and max(block.max() for block in blocks) == count)
    notes += ["The node numbers in elements count from 1, and are lowered by 1."] * first
    start = 0
    for block in blocks:
        if (is_bad := ~((block >= first) & (block < count + first) & (block == block.round()))).any():
            raise InputError(
                f"Cell {start + is_bad.any(axis=1).argmax()} names the node {block[is_bad][0]:g}. Give whole numbers "
                f"from 0 to {count - 1}, which are the rows of points."
            )
        start += len(block)
    return [block.astype(np.int64) - first for block in blocks]


def _in_own_dimension(points: np.ndarray, used: np.ndarray, notes: list[str]) -> np.ndarray:
    """Most formats give a flat mesh three coordinates."""
    sides = np.ptp(points[used], axis=0)
    if len(sides) == 2 or sides.min() > SAME_PLACE * sides.max():
        return points
    if (normal := 2 - int(sides[::-1].argmin())) != 2:
        notes.append(f"The mesh lies in a plane, whose {('y and z', 'x and z')[normal]} are taken as x and y.")
    return np.delete(points, normal, axis=1)


def _merged_nodes(points: np.ndarray, used: np.ndarray, notes: list[str]) -> np.ndarray:
    radius, merged = SAME_PLACE * np.ptp(points[used], axis=0).max(), np.arange(len(points))
    # All pairs would be too many where a node is repeated very often.
    _, firsts, numbers = np.unique(numbered_rows(points[used]), return_index=True, return_inverse=True)
    pairs = cKDTree(points[used[firsts]]).query_pairs(radius, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (len(firsts),) * 2)
    _, firsts, numbers = np.unique(connected_components(graph, False)[1][numbers], True, True)
    merged[used] = used[firsts[numbers]]
    if len(repeats := np.flatnonzero(merged != np.arange(len(points)))):
        notes.append(
            f"Nodes that repeat the place of another are merged into it: {len(repeats)}, first node {repeats[0]} "
            f"into node {merged[repeats[0]]}. If they are the two sides of a crack, move them apart."
        )
    return merged


def without_flat_rim(simplices: Simplices, kept: np.ndarray) -> np.ndarray:
    """The mask without the flat cells that can be peeled off. Taking out any others would leave a slit."""
    kept = kept.copy()
    while len(cells := (outer := simplices.outer_sides(kept)[0])[simplices.is_flat[outer]]):
        kept[cells] = False
    return kept


def _without_idle_cells(points: np.ndarray, table: np.ndarray, notes: list[str]) -> np.ndarray:
    """Each row of the table is a cell's origin, followed by its corners."""
    corners, is_first = np.sort(table[:, 1:], axis=1), np.zeros(len(table), bool)
    is_first[np.unique(numbered_rows(corners), return_index=True)[1]] = True
    simplices = Simplices(points, corners)
    kept = without_flat_rim(simplices, is_first & np.diff(corners, axis=1).all(axis=1))
    if not kept.any() or (kept & simplices.is_flat).any():
        cell = table[(kept & simplices.is_flat).argmax(), 0] if kept.any() else 0
        raise InputError(f"Cell {cell} has no volume, and the mesh would be open without it. Mesh that place again.")
    for reason, dropped in (("repeat another", ~is_first), ("have no volume", is_first & ~kept)):
        if dropped.any():
            notes.append(f"Cells that {reason} are left out: {dropped.sum()}, first cell {table[dropped.argmax(), 0]}.")
    return table[kept]


def _require_fit(simplices: Simplices, origins: np.ndarray) -> None:
    """Cells that share a side lie on either side of it, and beyond any other side there is no cell."""
    numbers, width = simplices.side_numbers.ravel(), simplices.dim + 1
    order = np.argsort(numbers, kind="stable")
    for gap in (1, 2):
        is_shared = numbers[order[gap:]] == numbers[order[:-gap]]
        (cells, sides), others = np.divmod(order[:-gap][is_shared], width), order[gap:][is_shared]
        weights = simplices.barycentric(cells, simplices.points[simplices.corners.ravel()[others]])
        if (overlaps := weights[np.arange(len(cells)), sides] > 0).any():
            first = np.flatnonzero(overlaps)[cells[overlaps].argmin()]
            one, other = origins[[cells[first], others[first] // width]]
            fault = f"Cell {one} is folded" if one == other else f"The cells {one} and {other} overlap"
            raise InputError(
                f"{fault}. Check that the node numbers in elements count from 0, and that the corners of a "
                "quadrilateral or a hexahedron are listed going round it. Otherwise, that place is too "
                "distorted: mesh it again."
            )
    cells, sides = simplices.outer_sides(np.ones(len(origins), bool))
    middles = simplices.points[simplices.nodes_of_sides(cells, sides)].mean(axis=1)
    beyond = middles + 1e-5 * (middles - simplices.points[simplices.corners[cells, sides]])
    touched = simplices.locate(beyond, np.isin(np.arange(len(origins)), cells), 1e-9)[0]
    if (touches := touched >= 0).any():
        raise InputError(
            f"The cells {origins[cells[touches][0]]} and {origins[touched[touches][0]]} touch without sharing their "
            "corners, so nothing would pass between them. Mesh the parts together, without hanging nodes."
        )
