"""A solid's file is read one component at a time, each like a scalar field, and the results are stacked."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from lodlearn.data.measurements import DEVIATION_KEYS, SOLID_KEYS, VALUE_KEYS
from lodlearn.data.placement import scalar_experiments
from lodlearn.errors import InputError, real_array
from lodlearn.io.assembly.ports import loads_of_component
from lodlearn.io.assembly.settings import VECTORS, Setting, component_of
from lodlearn.io.contents import Contents, axis_names, length_unit_of, metadata, places_along, with_metadata
from lodlearn.io.interpretation.arrangement import Arranged, Arrays
from lodlearn.io.units import METRES, length_factor
from lodlearn.mesh.domain import AXIS_NAMES

_WITH_COMPONENTS = (*VALUE_KEYS, *DEVIATION_KEYS, "boundary")
Read = tuple[Arranged, Arrays, str, list[str]]
"""The values as they were arranged, the arguments of `Measurements`, where the size of the cells is from, and notes."""


def solid_arguments(contents: Contents, given: Arrays, setting: Setting) -> Arrays:
    """The `SOLID_KEYS` from the settings, the file or the model; none for a scalar field."""
    of_model = {} if setting.model is None else setting.model.arguments()
    of_file = {key: contents[key].values for key in SOLID_KEYS if key in contents}
    arguments = {key: own for key, own in of_model.items() if key in SOLID_KEYS} | of_file | given
    if "components" not in arguments:
        if given:
            raise InputError("thickness belongs to a solid. Set data.components=2, or leave it out.")
        return {}
    if (count := real_array("components", arguments["components"]).ravel().tolist()) not in ([2], [3]):
        raise InputError(f"components is {count}, but a displacement has 2 components or 3. Correct it.")
    return arguments | {"components": int(count[0])}


def in_unit_of_lengths(contents: Contents, setting: Setting, length_unit: str | None) -> Contents:
    """Displacements follow lengths that a setting converts or replaces, if the file says how the two relate."""
    if "u" not in contents:
        return contents
    u = contents["u"]
    unit, axes = metadata(u).unit, [axis for axis in AXIS_NAMES if axis in u.dims and places_along(u, axis) is not None]
    stated = length_unit_of(u, axis_names(u))
    if not (unit and stated and (unit == stated or {unit.casefold(), stated.casefold()} <= METRES.keys())):
        return contents
    factor, unit = 1.0 if unit == stated else length_factor(unit, stated), stated
    if setting.extent is not None and len(sides := real_array("extent", setting.extent).ravel()) == len(axes):
        ratios = sides / [np.ptp(u[axis].values) for axis in axes]
        if not np.allclose(ratios, ratios[0], rtol=0.02):
            raise InputError(
                f"data.extent scales the axes by {ratios.round(6).tolist()}, but a displacement needs one factor. Give "
                "the distances between the outer points, or leave it out."
            )
        factor, unit = factor * ratios.mean(), ""
    elif length_unit is not None:
        factor, unit = factor * length_factor(stated, length_unit), length_unit
    return contents.with_arrays({"u": with_metadata(u.copy(data=factor * u.values), unit=unit)})


def read_by_component(
    read: Callable[[Contents, Setting, dict[str, Any]], Read],
    contents: Contents,
    setting: Setting,
    chosen: dict[str, Any],
    solid: Arrays,
    roles: Sequence[str],
) -> Read:
    """`read` takes a scalar field with the `chosen` indices of its axes, whose names are the `roles`."""
    count, is_named = solid["components"], "component" in roles
    if "component" in chosen:
        raise InputError(f"{setting.path} holds the displacements of a solid, which needs all components. Select none.")
    parts = [
        read(
            *_one_component(contents, setting, index, count, is_named),
            chosen | ({"component": index} if is_named else {}),
        )
        for index in range(count)
    ]
    data, _, origin, notes = parts[0]
    if is_named and data.layout is not None and data.layout.axes["component"].length != count:
        raise InputError(f"The axis component of {setting.path} has not the length {count}. Correct data.components.")
    arrays = _stacked([part[1] for part in parts]) | solid
    if (
        "frequency" in arrays
        and "u" in arrays
        and (setting.mesh.dim if setting.mesh else arrays["u"].ndim - 2) != count
    ):
        arrays = scalar_experiments(arrays)
        notes.append(f"{count} components are no solid on this grid, so each is an experiment of a scalar wave.")
    return data, arrays, origin, notes


def _one_component(
    contents: Contents, setting: Setting, index: int, count: int, is_named: bool
) -> tuple[Contents, Setting]:
    """`is_named` says that data.axes names the axis of the components, which is otherwise the last one."""
    variables = {key: own for key, own in contents.variables.items() if key not in SOLID_KEYS}
    keys = [key for key in _WITH_COMPONENTS if key in contents and not is_named and variables[key].size > 1]
    axes = count if setting.mesh is None else 1
    keys += ["dirichlet"] * ("dirichlet" in contents and len(variables["dirichlet"].long_shape) > axes)
    parts = {key: _part(key, contents[key], index, count) for key in keys}
    fields, model = dict(setting.fields), setting.model
    for key in fields.keys() & VECTORS:
        fields[key] = component_of(key, fields[key], index, count, axes, setting.text)
    if "port_loads" in fields:
        fields["port_loads"] = loads_of_component(fields["port_loads"], index, count, setting.text)
    if model is not None and model.is_solid:
        model, ports = copy(model.parts[min(index, model.dim - 1)]), model.ports
        model.ports = ports
    is_apart = "dirichlet" in parts or fields.get("dirichlet") is not setting.fields.get("dirichlet")
    is_apart |= model is not None and "dirichlet" not in fields
    own = replace(setting, fields=fields, model=model, may_roll=is_apart)
    return replace(contents, variables=variables).with_arrays(parts), own


def _part(key: str, array: xr.DataArray, index: int, count: int) -> xr.DataArray:
    roles = metadata(array).roles
    axis = next((name for name in axis_names(array) if roles.get(name) == "component"), axis_names(array)[-1])
    if array.sizes[axis] != count:
        raise InputError(
            f"{key} has shape {array.shape}, but a solid with {count} components needs a last axis of that length. "
            "Put the components last, or name their axis in data.axes, or correct `components`."
        )
    return array.isel({axis: index}, drop=True)


def _stacked(parts: list[Arrays]) -> Arrays:
    """From the arguments of `Measurements` for each component."""
    arrays = {key: own for key, own in parts[0].items() if key != "floating"}
    for key in arrays.keys() & {*_WITH_COMPONENTS, "dirichlet"}:
        values = np.stack(np.broadcast_arrays(*(np.asarray(part[key]) for part in parts)), axis=-1)
        is_one_number = values.size == len(parts) and (key in DEVIATION_KEYS or not values.any()) and not np.ptp(values)
        arrays[key] = values.flat[0] if is_one_number else values
    if "ports" in arrays and "dirichlet" in arrays and np.shape(arrays["ports"]) == arrays["dirichlet"].shape[:-1]:
        is_loose = (arrays["ports"] > 0) & ~arrays["dirichlet"].any(axis=-1)
        arrays["dirichlet"] = np.where(is_loose[..., None], 1, arrays["dirichlet"])
    return arrays
