"""Turning an array to the directions that its own file states."""

import xarray as xr

from lodlearn.io.contents import ANY_SPACE, axis_names, metadata, places_along
from lodlearn.mesh.domain import AXIS_NAMES


def in_role_order(array: xr.DataArray) -> xr.DataArray:
    """Where the file tells x, y and z apart, they come last and in this order, and the frames just before them."""
    roles = metadata(array).roles
    if not any(role in AXIS_NAMES for role in roles.values()):
        return array
    order = {role: number for number, role in enumerate(("time", "phase_offset", *AXIS_NAMES), 1)}
    return array.transpose(*sorted(axis_names(array), key=lambda axis: order.get(roles.get(axis, ""), 0)))


def falls(array: xr.DataArray, axis: str) -> bool:
    places = places_along(array, axis)
    return places is not None and len(places) > 1 and bool(places[0] > places[-1])


def rising(array: xr.DataArray) -> xr.DataArray:
    """The array with increasing coordinates along all axes that may run through the sample."""
    roles = metadata(array).roles
    spatial = [axis for axis in axis_names(array) if roles.get(axis, ANY_SPACE) in (ANY_SPACE, *AXIS_NAMES)]
    return array.isel({axis: slice(None, None, -1) for axis in spatial if falls(array, axis)})
