"""The ports and their loads, as settings give them."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from lodlearn.errors import InputError, number_array
from lodlearn.io.assembly.settings import Field, field_on, is_formula, stored_field
from lodlearn.io.contents import TextOptions
from lodlearn.io.interpretation.arrangement import Arranged
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.ports import labels_of_masks, port_labels

Ports = Field | Sequence[str]
"""A formula or a file of a mask for each port, or one array or file of labels."""


def ports_on(grid: Domain, given: Ports, text: TextOptions | None = None, data: Arranged | None = None) -> np.ndarray:
    """The label of each node."""
    if not (isinstance(given, list | tuple) and any(isinstance(own, str | Path) for own in given)):
        return port_labels(field_on(grid, "ports", given, text, data=data), grid.shape)
    masks = [field_on(grid.parts[0], "dirichlet", own, text, data=data) for own in given]
    for number, mask in enumerate(masks, 1):
        if mask.shape != grid.shape or not np.isin(mask, (0, 1)).all():
            raise InputError(
                f"Port {number} is {given[number - 1]!r}, but must be true or false at each of the {grid.shape} nodes. "
                'Give a condition such as "x==0", or a file with such a mask.'
            )
    return labels_of_masks(masks)


def loads_of_component(given: Field, index: int, count: int, text: TextOptions) -> np.ndarray:
    """From forces with their `count` components last, or side by side in a row per experiment."""
    values = _given_loads(given, text)
    if not values.ndim or values.shape[-1] % count or (values.ndim > 2 and values.shape[-1] != count):
        raise InputError(
            f"port_loads has shape {values.shape}, but each force on this solid has {count} components. Give "
            "(experiments, ports, components), or a file with a row per experiment and the forces side by side."
        )
    return values[..., index] if values.ndim > 1 and values.shape[-1] == count else values[..., index::count]


def _given_loads(given: Field, text: TextOptions) -> np.ndarray:
    if is_formula(given):
        raise InputError(
            f"port_loads is {given!r}. Give a list with a row per experiment, such as [[2,-2]], or a file."
        )
    if isinstance(given, str | Path):
        return stored_field("port_loads", given, text).values
    # A configuration has no NaN, but null.
    return number_array("port_loads", _with_nan(given) if isinstance(given, list | tuple) else given)


def loads_from(given: Field, text: TextOptions, count: int, data: Arranged) -> np.ndarray:
    """One row per experiment or frame that is used, for `count` ports. `Measurements` refuses any other shape."""
    values = _given_loads(given, text)
    if values.ndim == 1:
        values = values.reshape((-1, 1) if count == 1 else (1, -1))
    if values.ndim == 3 and data.frames is not None:
        values = np.concatenate(values)
    if (layout := data.layout) is None:
        return values
    lengths = [layout.axes[name].length for name in layout.leading]
    if values.shape != (math.prod(lengths), count):
        return values
    rows = xr.Variable(layout.leading, np.arange(len(values)).reshape(lengths))
    return values[rows.isel(layout.chosen, missing_dims="ignore").values.ravel()]


def _with_nan(rows: Sequence) -> list:
    return [_with_nan(own) if isinstance(own, list | tuple) else np.nan if own is None else own for own in rows]
