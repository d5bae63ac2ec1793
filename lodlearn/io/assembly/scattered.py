"""A grid, boundary data and a source for sensors that come without any."""

import warnings

import numpy as np
from scipy.spatial import cKDTree

from lodlearn.errors import InputError, real_array
from lodlearn.io.assembly.settings import Setting, is_formula, stored_field
from lodlearn.io.interpretation.arrangement import Arrays
from lodlearn.io.tables.gridding import SOURCE_AT_SENSORS, completed_source
from lodlearn.mesh.assembly import interpolation_matrix
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.grid import Grid, named_axes

# Fewer cells could not follow the medium, and more would have no sensor in them.
_SENSORS_PER_CELL, _FEWEST_CELLS, _MOST_CELLS = 2, 4, 4096
_NEIGHBOURS_PER_AXIS = 6


def with_box_for_sensors(arrays: Arrays, setting: Setting) -> tuple[Arrays, str]:
    if setting.bin > 1 or setting.kind != "nodes":
        raise InputError(
            f"The points of {setting.path} lie on no grid, so they are no image. Leave out bin and values."
        )
    positions, model = arrays["sensor_positions"], setting.model
    if model is not None:
        assert isinstance(model, Grid)
        return arrays | named_axes(model.axes), "from the model"
    dim, origin = (
        positions.shape[1],
        "for the given extent" if setting.extent is not None else "for the box around the sensors",
    )
    for key in ("dirichlet", "boundary", "f"):
        given = setting.fields.get(key, 0.0)
        shape = () if is_formula(given) else stored_field(key, given, setting.text).squeeze().shape
        if len(shape) >= dim:
            return arrays | _box_around(positions, setting.extent, shape[-dim:]), f"{origin}, with the nodes of {key}"
    return arrays | _box_around(positions, setting.extent, None), f"chosen {origin}"


def with_fields_for_sensors(arrays: Arrays, box: Grid) -> Arrays:
    arrays, positions = dict(arrays), arrays["sensor_positions"]
    source = arrays.pop(SOURCE_AT_SENSORS, None)
    if source is not None and "f" not in arrays:
        arrays["f"] = completed_source(source)
        if arrays["f"].ndim:
            nodal = interpolated(positions, source, box.coordinates().reshape(box.dim, -1).T)
            arrays["f"] = nodal.reshape(-1, *box.shape)
    if "u_std" in arrays:
        arrays["sensor_values_std"] = arrays.pop("u_std")
    if "boundary" not in arrays:
        grid = Grid(
            None,
            dirichlet=arrays.get("dirichlet"),
            active=arrays.get("active"),
            **named_axes(box.axes),
        )
        arrays["u"] = _boundary_from_sensors(grid, positions, arrays["sensor_values"])
    return arrays


def with_gaps_on_mesh_closed(arrays: Arrays, mesh: Domain) -> tuple[Arrays, list[str]]:
    """Boundary data that no point gives are interpolated from the others, and sensors get the deviations of `u`."""
    arrays, sensors = dict(arrays), arrays.get("sensor_positions", np.zeros((0, mesh.dim)))
    if len(sensors) and "u_std" in arrays and "sensor_values_std" not in arrays:
        nodal = np.broadcast_to(arrays["u_std"], arrays["u"].shape)
        arrays["sensor_values_std"] = nodal @ interpolation_matrix(mesh, sensors).T
    held = mesh.changed(dirichlet=arrays.get("dirichlet"), active=arrays.get("active")).prescribed
    u, points = arrays["u"].copy(), mesh.coordinates().T
    if "boundary" in arrays or not (gaps := held & np.isnan(u).any(axis=0)).any():
        return arrays, []
    places, values = np.vstack([points, sensors]), np.hstack([u, arrays.get("sensor_values", u[:, :0])])
    u[:, gaps] = np.where(np.isnan(u[:, gaps]), interpolated(places, values, points[gaps]), u[:, gaps])
    _warn_if_far(places[~np.isnan(values).all(axis=0)] / mesh.usual_cell, points[held] / mesh.usual_cell)
    return arrays | {"u": u}, [f"The boundary data at {gaps.sum()} nodes are interpolated from the points around them."]


def _box_around(positions: np.ndarray, extent: object, shape: tuple[int, ...] | None) -> dict[str, np.ndarray]:
    """The node coordinates of the smallest box with all sensors, or of one with this extent and shape.

    A box with a given extent begins at 0 if the sensors are then inside it.
    """
    lowest, sides, dim = positions.min(axis=0), np.ptp(positions, axis=0), positions.shape[1]
    if extent is not None:
        sides = Grid([1] * dim, real_array("extent", extent)).extent
        lowest = np.where((lowest >= 0) & (positions.max(axis=0) <= sides * (1 + 1e-6)), 0, lowest)
    if shape is None:
        count = np.clip(len(positions) / _SENSORS_PER_CELL, (2 * _FEWEST_CELLS) ** dim, _MOST_CELLS)
        cells = sides * np.exp((np.log(count) - np.log(sides).sum()) / dim)
        shape = tuple(np.clip(cells.round(), _FEWEST_CELLS, 4 * count ** (1 / dim)).astype(int) + 1)
    return named_axes(np.linspace(a, a + side, n) for a, side, n in zip(lowest, sides, shape, strict=True))


def _boundary_from_sensors(grid: Grid, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fields with the values that the sensors suggest on the Dirichlet nodes, and NaN elsewhere."""
    nodes, fields = grid.coordinates()[:, grid.prescribed].T, np.full((len(values), *grid.shape), np.nan)
    fields[:, grid.prescribed] = interpolated(positions, values, nodes)
    _warn_if_far(positions / grid.spacing, nodes / grid.spacing)
    return fields


def _warn_if_far(positions: np.ndarray, nodes: np.ndarray) -> None:
    """Both are in cells. Between two sensors on the boundary, the distance is up to half their spacing."""
    is_far = cKDTree(positions).query(nodes)[0] > 0.5
    if is_far.sum() > 0.1 * len(nodes):
        warnings.warn(
            f"The boundary data at {is_far.sum()} of {len(nodes)} nodes are extrapolated from the sensors, and their "
            "errors become the model's. Give them as data.boundary if you know them, on a grid with data.extent.",
            stacklevel=2,
        )


def interpolated(positions: np.ndarray, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """(q, targets) values of planes through the nearest of the (q, k) values, weighted by closeness."""
    result, pattern = (
        np.empty((len(values), len(targets)), np.result_type(values, float)),
        np.zeros(values.shape[1], bool),
    )
    for index, row in enumerate(values):
        present = np.isfinite(row)
        if not present.any():
            raise InputError(f"Experiment {index} has no value at any point. Remove it.")
        if not np.array_equal(present, pattern):
            (neighbours, weights), pattern = _plane_weights(positions[present], targets), present
        result[index] = (weights * row[present][neighbours]).sum(axis=1)
    return result


def _plane_weights(positions: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = min(_NEIGHBOURS_PER_AXIS * positions.shape[1], len(positions))
    distances, neighbours = cKDTree(positions).query(targets, list(range(1, count + 1)))
    reach = np.maximum(distances[:, -1:], 1e-150)
    design = np.concatenate(
        [np.ones((*neighbours.shape, 1)), (positions[neighbours] - targets[:, None]) / reach[..., None]], axis=2
    )
    roots = 1 / ((distances / reach) ** 2 + 1e-4)
    return neighbours, np.linalg.pinv(design * roots[..., None], rcond=1e-9)[:, 0] * roots
