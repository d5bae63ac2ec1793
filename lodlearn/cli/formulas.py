"""The experiment that `simulate` runs from formulas, without a file of measurements."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from lodlearn.data.measurements import Measurements, measurements_on
from lodlearn.data.timing import checked_timing
from lodlearn.errors import InputError
from lodlearn.io.assembly.settings import field_on, is_formula, series_from
from lodlearn.limits import require_array_size
from lodlearn.mesh.domain import Domain
from lodlearn.settings import Settings

if TYPE_CHECKING:
    from lodlearn.model.simulator import Simulator

DRIVE_KEYS = {"boundary": "boundary", "f": "source", "flux": "flux"}
# A formula in t is sampled until straight lines between the samples miss it by this share of its range.
_TOLERANCE, _FIRST_SAMPLES, _MAX_HALVINGS, _MAX_SAMPLES = 5e-4, 64, 12, 20_000
# Irrational, so that no periodic formula looks straight.
_PROBE = 2**0.5 - 1


def drives_from(settings: Settings, grid: Domain) -> dict[str, Any]:
    """By their keys in a data file. Boundary data need a Dirichlet node."""
    names = {key: name for key, name in DRIVE_KEYS.items() if key != "boundary" or grid.dirichlet.any()}
    return {key: settings[name] for key, name in names.items() if settings[name] is not None}


def reference_for(settings: Settings, data: Measurements) -> float | None:
    """Only the response to a load, and the loads at ports, depend on the reference conductivity."""
    return settings["reference_conductivity"] if data.has_load() or data.ports is not None else None


def predict_formulas(model: "Simulator", settings: Settings, uncertainty: Any) -> Measurements:
    grid, given = model.grid, drives_from(settings, model.grid)
    series = (None if settings[key] is None else series_from(key, settings[key]) for key in ("frequency", "time"))
    frequency, frames = checked_timing(*series)
    if not given and settings["initial"] is None:
        formulas = 'boundary="x" source="10*(x>=0.5)"' if grid.dirichlet.any() else 'source="x-0.5", as no node is held'
        formulas = f'"boundary=[0.001*x{",0" * (grid.dim - 1)}]"' if grid.is_solid else formulas
        raise InputError(f"Say what to simulate: input=FILE, or formulas such as {formulas}.")
    if settings["initial"] is not None and frames is None:
        raise InputError("initial is the first frame of a film. Give the times of the frames, such as time=0:10:600.")
    if grid.is_solid and frames is not None:
        raise InputError("A solid has no films. Leave out time; for elastic waves, give a frequency.")
    time = None if frames is None else _resolving_times(grid, given, frames)
    arrays = {
        key: field_on(grid, key, value, time=time) for key, value in ({"boundary": 0.0, "f": 0.0} | given).items()
    }
    dim = len(grid.field_shape)
    counts = [array.shape[:1] for array in arrays.values() if array.ndim > dim]
    try:
        (count,) = np.broadcast_shapes((1,), () if frequency is None else frequency.shape, *counts)
        for key, array in arrays.items():
            arrays[key] = np.broadcast_to(array, (count, *array.shape[1:])) if array.ndim > dim else array
        boundary = arrays.pop("boundary")
        if time is not None and boundary.ndim == dim + 1:
            boundary = boundary[:, None]
        u = np.broadcast_to(boundary, (count, *(() if time is None else time.shape), *grid.field_shape))
    except ValueError:
        raise InputError(
            f"boundary, source and frequency do not fit each other and the {grid.kind} of {grid.shape}."
        ) from None
    if not np.isfinite(u[..., grid.prescribed]).all():
        raise InputError("The boundary data have NaN or infinity on a Dirichlet node. Give a value on each.")
    u = np.where(grid.dirichlet, u, np.nan)
    if time is not None:
        u[:, 0] = np.where(grid.dirichlet, u[:, 0], _initial_state(model, settings["initial"], u[:, 0]))
    data = measurements_on(grid, None, arrays | {"u": u, "frequency": frequency, "time": time})
    result = model.predict(data, reference_for(settings, data), uncertainty=uncertainty)
    if time is None or frames is None:
        return result
    kept = np.searchsorted(time, frames)
    arrays = {
        key: array[:, kept] if array.ndim == dim + 2 or key.startswith("port_loads") else array
        for key, array in result.arrays().items()
    }
    shown = measurements_on(grid, None, arrays | {"time": frames})
    shown.notes = result.notes
    return shown


def _initial_state(model: "Simulator", given: str | float | None, boundary: np.ndarray) -> np.ndarray:
    if given is not None:
        state = field_on(model.grid, "initial", given)
        if state.shape not in ((), model.grid.shape, boundary.shape):
            raise InputError(f"initial has shape {state.shape}, but must be a number or {model.grid.shape}.")
        return state
    if model.dynamics is not None and model.dynamics.is_wave:
        return np.zeros(())
    print("The film starts at rest, in the steady state of its first boundary data. initial=FORMULA sets another.")
    return model.simulate(boundary)


def _resolving_times(grid: Domain, given: dict[str, Any], frames: np.ndarray) -> np.ndarray:
    """The frames, and as many times between them as the formulas in t need."""
    changing = {
        key: value
        for key, value in given.items()
        if field_on(grid, key, value, time=frames).ndim == len(grid.shape) + 2
    }
    if not changing or not all(map(is_formula, changing.values())):
        return frames

    def values(time: np.ndarray) -> list[np.ndarray]:
        require_array_size("The formulas over time", (8, len(time), grid.num_nodes))
        fields = {key: field_on(grid, key, formula, time=time)[0] for key, formula in changing.items()}
        return [
            np.nan_to_num(field[:, grid.prescribed if key == "boundary" else grid.in_sample])
            for key, field in fields.items()
        ]

    time = frames
    while (wide := np.diff(time) > np.ptp(frames) / _FIRST_SAMPLES).any():
        time = np.union1d(time, (time[:-1] + time[1:])[wide] / 2)
    ranges = [np.ptp(np.abs(part - part[0]), axis=0).max(initial=0) for part in values(time)]
    starts, ends = time[:-1], time[1:]
    for _ in range(_MAX_HALVINGS):
        is_bent = np.zeros(len(starts), bool)
        samples = values(starts), values(ends), values(starts + _PROBE * (ends - starts))
        for index, (first, last, probe) in enumerate(zip(*samples, strict=True)):
            misses = np.abs(first + _PROBE * (last - first) - probe).max(axis=1, initial=0)
            ranges[index] = max(ranges[index], misses.max())
            is_bent |= misses > _TOLERANCE * ranges[index]
        if not is_bent.any():
            break
        if len(time) + is_bent.sum() > max(_MAX_SAMPLES, 2 * len(frames)):
            warnings.warn(
                "The formulas change too fast for so long a film to follow them closely. Shorten it.", stacklevel=2
            )
            break
        middles = (starts + ends)[is_bent] / 2
        time = np.union1d(time, middles)
        starts, ends = np.concatenate([starts[is_bent], middles]), np.concatenate([middles, ends[is_bent]])
    return time
