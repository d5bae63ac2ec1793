"""Putting a survey, or any measurements, on a grid."""

from dataclasses import replace
from typing import Any

import numpy as np

from lodlearn.data.measurements import DEVIATION_KEYS, SOLID_KEYS, VALUE_KEYS, Measurements, measurements_on
from lodlearn.data.survey import Survey
from lodlearn.errors import InputError
from lodlearn.limits import require_array_size
from lodlearn.mesh.domain import Domain, with_loss, with_masks
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.halfspace import FAR_REACH


def survey_measurements(survey: Survey, grid: Domain) -> Measurements:
    """One experiment per current pair. Infinity is a last sensor, on the grid's far boundary."""
    layout, positions = survey.layout, _positions(survey, grid)
    count = len(layout.currents)
    require_array_size(
        "The table of current pairs by read pairs", (count, max(len(layout.sensor_pairs), len(positions)))
    )
    injections, values = np.zeros((count, len(positions))), np.full((count, len(layout.sensor_pairs)), np.nan)
    np.put_along_axis(injections, layout.currents, np.array([[1.0, -1.0]]), axis=1)
    values[layout.places] = survey.resistances[layout.kept]
    arrays = {"sensor_positions": positions, "injections": injections, "sensor_pairs": layout.sensor_pairs}
    return measurements_on(grid, survey, arrays | {"pair_values": values})


def survey_of(data: Measurements) -> Survey:
    """The rows of the survey that `data` come from, with the resistances and deviations that `data` hold."""
    if data.survey is None or data.pair_values is None:
        raise InputError("Only a survey can be written as a survey file. Give one as the input, or write .npz.")
    (resistances, errors), layout = np.full((2, len(data.survey.rows)), np.nan), data.survey.layout
    resistances[layout.kept] = data.pair_values[layout.places]
    if data.pair_values_std is None:
        return replace(data.survey, resistances=resistances, errors=None, voltages=None)
    with np.errstate(divide="ignore", invalid="ignore"):
        errors[layout.kept] = data.pair_values_std[layout.places] / np.abs(resistances[layout.kept])
    return replace(data.survey, resistances=resistances, errors=errors, voltages=None)


def on_grid(data: Measurements, grid: Domain) -> Measurements:
    """The same measurements for a model with this grid. A survey moves there; other data have to be there.

    Data with ports of their own keep them.
    """
    if data.grid is grid:
        return data
    if data.grid.is_solid and not (grid.is_solid or data.is_steady):
        data = components_apart(data)
    if data.survey is None or grid.site is None:
        grid.require_same("The data", data.grid)
        if data.ports is not None and (grid.ports is None or not np.array_equal(data.ports, grid.ports)):
            grid = with_masks(grid, grid.dirichlet, data.ports)
        return measurements_on(grid, data.survey, data.arrays())
    arrays = {key: array for key, array in data.arrays().items() if key != "u"}
    return measurements_on(grid, data.survey, arrays | {"sensor_positions": _positions(data.survey, grid)})


def components_apart(data: Measurements) -> Measurements:
    """Each component of a solid's experiments as an experiment on a scalar field. Those of one follow each other."""
    result = Measurements(**scalar_experiments(data.arrays() | {"u": data.u}))
    result.notes, result.scan, result.grid.scan = data.notes, data.scan, data.grid.scan
    return result


def scalar_experiments(given: dict[str, Any]) -> dict[str, Any]:
    """`components_apart` for the arguments of `Measurements`, which may have any number of components."""
    arrays, shape = {key: np.asarray(own) for key, own in given.items() if key not in SOLID_KEYS}, given["u"].shape
    held = arrays.get("dirichlet", np.zeros(()))
    if given.get("thickness", 1) != 1 or (held.shape == shape[1:] and (held != held[..., :1]).any()):
        raise InputError(
            "Scalar waves take each component as an experiment of its own, and know neither rollers nor a thickness. "
            "Leave those out, or leave out model.equation=wave to fit elastic waves."
        )
    arrays |= {"dirichlet": held[..., 0]} if held.shape == shape[1:] else {}
    for key in arrays.keys() & {*VALUE_KEYS, *DEVIATION_KEYS}:
        if arrays[key].ndim:
            like = shape if key in ("f", "flux") else arrays[key.removesuffix("_std")].shape
            arrays[key] = np.moveaxis(np.broadcast_to(arrays[key], like), -1, 1).reshape(-1, *like[1:-1])
    if np.size(arrays.get("frequency", 0)) > 1:
        arrays["frequency"] = np.repeat(arrays["frequency"], shape[-1])
    return arrays


def with_surroundings(data: Measurements) -> Measurements:
    """The same measurements of a sample that loses to its surroundings, and so does not float."""
    return on_grid(data, with_loss(data.grid, True))


def without_ports(data: Measurements) -> Measurements:
    if data.ports is None:
        return data
    arrays = {key: array for key, array in data.arrays().items() if not key.startswith("port")}
    return measurements_on(with_masks(data.grid, data.grid.dirichlet, None), data.survey, arrays)


def _positions(survey: Survey, grid: Domain) -> np.ndarray:
    site, layout = grid.site, survey.layout
    if site is None or not isinstance(grid, Grid):
        raise InputError(
            "This model was not trained on a survey file, so it cannot place one. Give its layout as .npz."
        )
    places, mirrored = site.to_grid(survey.sensors), site.mirrored_axes
    lowest, highest = (np.array([axis[end] for axis in grid.axes]) for end in (0, -1))
    is_remote = (np.abs(survey.sensors[:, None] - site.remote).max(axis=2) < site.spacing).any(axis=1)
    # A grid that was made without remote sensors ends near the array. Later ones lie on its faces, and so at infinity.
    reach = FAR_REACH * (np.linalg.norm(np.ptp(site.sensors, axis=0)) + site.spacing)
    is_beyond = (np.abs(places) > np.maximum(-lowest, highest)).any(axis=1) & (places[:, 2] <= 0.25 * site.spacing)
    is_remote |= is_beyond & (np.linalg.norm(places, axis=1) < reach)
    # The array cannot tell a remote sensor from its mirror image, nor one beyond the grid from infinity.
    folded = np.clip(np.where(np.isin(range(3), mirrored), np.abs(places), places) * [1, 1, 0], lowest, highest)
    highest[mirrored] = 0
    clipped = np.where(is_remote[:, None], folded, np.clip(places, lowest, highest))
    slack = max(0.25 * site.spacing, 1.01 * np.abs(site.to_grid(site.sensors)[:, mirrored]).max(initial=0))
    used = np.isin(np.arange(len(places)), [*layout.currents.ravel(), *layout.sensor_pairs.ravel()]) & ~is_remote
    outside = used & (np.abs(places - clipped).max(axis=1) > slack)
    if outside.any():
        region = ("the ground", "the vertical plane", "the vertical line")[site.mirrors]
        raise InputError(
            f"Sensor {outside.argmax() + 1} at {survey.sensors[outside.argmax()].tolist()} lies outside the grid, "
            f"which covers {region} of the training sensors and ends at the surface. "
            "Use the coordinates of the training file, or train with this sensor."
        )
    has_infinity = len(places) in layout.currents or len(places) in layout.sensor_pairs
    return np.vstack([clipped, lowest]) if has_infinity else clipped
