"""Averaging large images down, in blocks of `size` values along each axis."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

from lodlearn.data.deviations import checked_deviations
from lodlearn.errors import InputError
from lodlearn.mesh.grid import Grid, named_axes, outer_boundary, rim_of


def binned(arrays: dict[str, Any], box: Grid, size: int) -> dict[str, Any]:
    """The arrays of `Measurements` on `box`, on the grid of the blocks.

    The centres of the blocks of `u` become the nodes, and what is left over at the far sides is cropped.
    With cell averages the box stays, and every `size`-th node with it.
    """
    has_cells = "cell_averages" in arrays
    if min(box.shape) < 3 * size - has_cells * (size - 1):
        raise InputError(f"bin={size} needs images with at least {3 * size} values along each axis. Lower it.")
    if has_cells and any(count % size for count in box.cells):
        raise InputError(f"bin={size} does not divide the {box.cells} voxels. Choose a divisor, or leave out boundary.")
    result = {key: array for key, array in arrays.items() if key != "extent"}
    fields = {key: array for key, array in arrays.items() if np.shape(array)[-box.dim :] == box.shape}
    result |= (_on_cells if has_cells else _on_nodes)(arrays, fields, box, size)
    axes = [axis[::size] if has_cells else _blocks(axis, 1, size, np.mean) for axis in box.axes]
    return result | named_axes(axes)


def _on_nodes(arrays: dict[str, Any], fields: dict[str, np.ndarray], box: Grid, size: int) -> dict[str, Any]:
    result, u = _averaged(arrays, "u", box.dim, size), arrays["u"]
    if "f" in fields:
        result["f"] = _mean(fields["f"], np.isfinite(fields["f"]), box.dim, size)
    if "flux" in fields:
        # The blocks at the far sides take over the faces that are cropped.
        faces = outer_boundary(box.shape) if "active" not in arrays else rim_of(np.asarray(arrays["active"], bool))
        sums = [_reaching(part, box.dim, size, np.add) for part in (np.where(faces, fields["flux"], 0), 1.0 * faces)]
        result["flux"] = sums[0] / np.maximum(sums[1], 1)
    if "dirichlet" in fields:
        result["dirichlet"] = _reaching(fields["dirichlet"], box.dim, size, np.maximum)
    if "ports" in fields:
        result["ports"] = _reaching(fields["ports"], box.dim, size, np.maximum)
    # A new cell runs from the centre of one block to that of the next.
    start, counts = (size - 1) // 2, [count // size - 1 for count in u.shape[1:]]
    return result | _of_cells(arrays, box, size, tuple(slice(start, start + size * count) for count in counts))


def _of_cells(arrays: dict[str, Any], box: Grid, size: int, kept: tuple[slice, ...] = ()) -> dict[str, Any]:
    rules: dict[str, Callable[..., np.ndarray]] = {"active": np.min, "density": np.mean}
    given = [key for key in rules if np.shape(arrays.get(key, 0)) == box.cells]
    return {key: _blocks(arrays[key][kept], box.dim, size, rules[key]) for key in given}


def _on_cells(arrays: dict[str, Any], fields: dict[str, np.ndarray], box: Grid, size: int) -> dict[str, Any]:
    every: Any = (..., *[slice(None, None, size)] * box.dim)
    result: dict[str, Any] = {
        key: fields[key][every] for key in ("u", "u_std", "flux", "dirichlet", "ports") if key in fields
    }
    if "f" in fields:
        source, hat = np.nan_to_num(fields["f"]), (size - np.abs(np.arange(1 - size, size))) / size**2
        for axis in range(-box.dim, 0):
            source = ndimage.convolve1d(source, hat, axis, mode="mirror")
        result["f"] = source[every]
    return result | _of_cells(arrays, box, size) | _averaged(arrays, "cell_averages", box.dim, size)


def _averaged(arrays: dict[str, Any], key: str, dim: int, size: int) -> dict[str, np.ndarray]:
    """The mean of the values that are there; with their deviations, the weighted mean and its deviation."""
    values, name = arrays[key], f"{key}_std"
    weights = ~np.isnan(values)
    if name not in arrays:
        return {key: _mean(values, weights, dim, size)}
    deviations = checked_deviations(name, arrays[name], values, weights)
    smallest = 1e-6 * np.max(deviations, where=weights, initial=0) or 1.0
    weights = np.where(weights, np.maximum(deviations, smallest) ** -2.0, 0)
    totals = _blocks(weights, dim, size, np.sum)
    return {key: _mean(values, weights, dim, size), name: np.where(totals > 0, totals, np.nan) ** -0.5}


def _mean(values: np.ndarray, weights: np.ndarray, dim: int, size: int) -> np.ndarray:
    sums, totals = (_blocks(part, dim, size, np.sum) for part in (np.where(weights > 0, values, 0) * weights, weights))
    return np.where(totals > 0, sums / np.where(totals > 0, totals, 1), np.nan)


def _blocks(values: np.ndarray, dim: int, size: int, reduce: Callable[..., np.ndarray]) -> np.ndarray:
    counts = [length // size for length in values.shape[-dim:]]
    kept: Any = (..., *(slice(count * size) for count in counts))
    split = values[kept].reshape(*values.shape[:-dim], *(length for count in counts for length in (count, size)))
    return reduce(split, axis=tuple(range(-1, -2 * dim, -2)))


def _reaching(values: np.ndarray, dim: int, size: int, combine: np.ufunc) -> np.ndarray:
    """Like `_blocks`, but the last block along each axis reaches to its end."""
    for axis in range(-dim, 0):
        values = combine.reduceat(values, size * np.arange(values.shape[axis] // size), axis)
    return values
