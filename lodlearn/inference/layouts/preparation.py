"""From `Measurements` to `Experiments`."""

import numpy as np
import torch
from torch import Tensor

from lodlearn.data.frames import completed_frame
from lodlearn.data.measurements import Measurements
from lodlearn.data.spikes import without_spikes
from lodlearn.errors import InputError
from lodlearn.inference.experiments import Experiments, Units
from lodlearn.inference.layouts.columns import boundary_data, column_layout
from lodlearn.inference.layouts.layout import Layout
from lodlearn.inference.layouts.listing import listed_layout
from lodlearn.mesh.pattern import Pattern
from lodlearn.nn.drive import Drive

# The median would be one of the bad values if half of them are marked as such.
_PRECISE_SHARE = 0.1


def prepare_experiments(
    data: Measurements,
    pattern: Pattern,
    *,
    listed: bool,
    holdout: float = 0.0,
    seed: int = 0,
    rescale: bool = True,
    ambient: float | None = None,
    is_wave: bool = False,
    robust: bool = False,
) -> Experiments:
    """The arguments without a description are the recipe's.

    Args:
        listed: lay the data out as a list of readings, and not as fields.
        ambient: the value that a reaction term pulls towards, or None without such a term.
    """
    if data.is_steady and not (data.grid.dirichlet.any() or data.has_load()):
        raise InputError(
            "The sample has no Dirichlet node and no load, so nothing drives its field. "
            "Mark nodes in `dirichlet`, or give injections, a flux or a source."
        )
    # The transform of a film would spread a spike over all its columns, whereas a listed one stays a single outlier.
    data, spikes = without_spikes(data) if robust and data.time is not None and not listed else (data, 0)
    # Only a matrix whose rows sum to zero is blind to an offset; otherwise it is part of the model.
    offset = ambient if ambient is not None else usual_offset(data, pattern) if rescale else 0.0
    if listed:
        layout = listed_layout(data, pattern, offset, holdout, seed)
    else:
        layout = column_layout(data, pattern, offset, holdout, seed, is_wave)
    squared_norm = _checked_steady_norm(data, pattern, layout, offset) if data.is_steady else _checked_norm(layout)
    size = np.quantile(layout.moduli, 0.75) or layout.moduli.max() or np.abs(layout.boundary).max(initial=0)
    return _experiments(layout, Units(offset, float(size) if rescale else 1.0), len(data), squared_norm, spikes)


def _experiments(layout: Layout, units: Units, count: int, squared_norm: float, spikes: int) -> Experiments:
    def scaled(array: np.ndarray) -> Tensor:
        return _to_tensor(array / units.field)

    measured, parts = np.isfinite(layout.values), layout.split
    values = np.where(measured, layout.values / units.field, 0.0)
    variances, typical = _in_units_of_field(layout.variances, measured, units)
    rates, groups = map(_to_tensor, np.unique(layout.rates, return_inverse=True))
    boundary, loads = (scaled(each).to(rates.dtype) for each in (layout.boundary, layout.loads))
    of_values = np.abs(layout.rates) if layout.readings is None else layout.readings.rates
    return Experiments(
        drive=Drive(boundary, loads, rates, groups, None if layout.states is None else scaled(layout.states)),
        observation=layout.observation,
        values=_to_tensor(values),
        measured=_to_tensor(measured),
        owners=_to_tensor(layout.owners),
        fitted=_to_tensor(parts.fitted),
        held_out=_to_tensor(parts.held_out),
        scored=_to_tensor(parts.scored),
        probe_places=parts.probe,
        probe_values=values[parts.probe],
        count=count,
        num_held_out=len(np.unique(layout.owners[parts.held_out])),
        scored_count=int(parts.scored.sum()),
        extrapolates=bool((measured & ~parts.scored & parts.held_out).any()),
        shows_nodes=layout.shows_nodes,
        positions=layout.positions,
        squared_norm=squared_norm,
        magnitude=float(np.abs(values).mean()),
        units=units,
        readings=layout.readings,
        ports=layout.ports and layout.ports.in_units(units.field, 1.0),
        variances=None if variances is None else _to_tensor(variances),
        typical_variance=typical,
        film_sizes=None if layout.film_sizes is None else scaled(layout.film_sizes),
        spikes=spikes,
        fitted_rates=tuple(np.unique(of_values[parts.fitted.any(axis=0) & (of_values != 0)])),
    )


def usual_offset(data: Measurements, pattern: Pattern) -> float:
    """The level of the steady boundary data, or of the first frames. Amplitudes and displacements have none."""
    grid = data.grid
    if grid.is_solid:
        return 0.0
    if data.time is None:
        steady = boundary_data(data, pattern).real
        steady = steady if data.frequency is None or len(steady) < len(data) else steady[data.frequency == 0]
        return float(np.median(steady)) if steady.size else 0.0
    is_held = grid.dirichlet.any()
    first = data.u[:, 0, grid.prescribed if is_held else grid.in_sample]
    if np.isnan(first).all():
        first = completed_frame(data, 0, 0)[pattern.boundary_nodes if is_held else pattern.nodes]
    return float(np.nanmedian(first))


def _checked_steady_norm(data: Measurements, pattern: Pattern, layout: Layout, offset: float) -> float:
    """‖data‖² as the paper has it, with the boundary data and the offset."""
    values, boundary = layout.values + offset * layout.levels, boundary_data(data, pattern)
    measured = np.isfinite(values)
    level = boundary.flat[0] if boundary.size else offset
    if np.ptp(np.concatenate([(values + (1 - layout.levels) * level)[measured], boundary.ravel()])) == 0:
        raise InputError(
            f"All values are {values[measured][0]:g}, which says nothing about the sample. "
            "Measure with boundary data that vary, or with a source."
        )
    return float(np.sum(values[measured] ** 2) + np.sum(boundary**2))


def _checked_norm(layout: Layout) -> float:
    """‖data‖² of fields that change in time, less their level."""
    if not layout.moduli.any() or not (layout.boundary.any() or layout.loads.any() or np.any(layout.states)):
        raise InputError(
            "The field or all that drives it is constant, which says nothing about the sample. "
            "Measure with boundary data that vary, or with a source."
        )
    return float(np.nansum(layout.values**2) + np.sum(np.abs(layout.boundary) ** 2))


def _in_units_of_field(
    variances: np.ndarray | None, measured: np.ndarray, units: Units
) -> tuple[np.ndarray | None, float]:
    """The stated variances, and that of a precise value."""
    if variances is None:
        return None, 1.0
    positive = variances[measured & (variances > 0)] / units.field**2
    if not len(positive):
        raise InputError("All standard deviations are 0. Leave them out if the values are exact.")
    typical = float(np.quantile(positive, _PRECISE_SHARE))
    return np.where(measured, variances / units.field**2, typical), typical


def _to_tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(array, order="C"))
