"""From oscillating `Measurements` and films to `Experiments`."""

import numpy as np
from torch import Tensor

from lodlearn.data.measurements import Measurements
from lodlearn.errors import InputError
from lodlearn.inference.experiments import Experiments, Units
from lodlearn.inference.harmonics import columns_of, usual_offset
from lodlearn.inference.holdout import split_columns
from lodlearn.inference.preparation import experiments_from, places_of, to_tensor
from lodlearn.inference.spikes import without_spikes
from lodlearn.mesh.pattern import Pattern
from lodlearn.nn.drive import DynamicDrive
from lodlearn.nn.observation import ComplexObservation


def prepare_dynamic_experiments(
    data: Measurements,
    pattern: Pattern,
    *,
    holdout: float,
    seed: int,
    rescale: bool,
    ambient: float | None,
    is_wave: bool,
    robust: bool,
) -> Experiments:
    """See `prepare_experiments`."""
    data, spikes = without_spikes(data) if robust and data.time is not None else (data, 0)
    offset = ambient if ambient is not None else usual_offset(data) if rescale else 0.0
    operator, columns = columns_of(data, pattern, offset)
    present = ~np.isnan(columns.values)
    sizes = np.abs(columns.values[present] if columns.sizes is None else columns.sizes[present])
    if not sizes.any() or not (columns.boundary.any() or columns.loads.any() or np.any(columns.states)):
        raise InputError(
            "The field or all that drives it is constant, which says nothing about the sample. "
            "Measure with boundary data that vary, or with a source."
        )
    units = Units(offset, float(np.quantile(sizes, 0.75) or sizes.max()) if rescale else 1.0)
    # A steady experiment, and a real s, have no imaginary part to measure.
    has_phase = (columns.rates.imag != 0) | np.nan_to_num(columns.values.imag * (data.time is None)).any(axis=0)
    measured = np.vstack([present, present & has_phase])
    values = np.where(measured, np.vstack([columns.values.real, columns.values.imag]) / units.field, 0.0)
    parts = split_columns(measured, columns.boundary, columns.owners, holdout, seed, columns.rates if is_wave else None)
    rates, groups = np.unique(columns.rates, return_inverse=True)
    shows_nodes, positions = places_of(operator, data.grid)

    def scaled(array: np.ndarray | None) -> Tensor | None:
        return None if array is None else to_tensor(array / units.field)

    boundary, loads = (to_tensor(array / units.field) for array in (columns.boundary, columns.loads))
    return experiments_from(
        values,
        measured,
        _for_both_parts(columns.variances),
        columns.owners,
        parts,
        units,
        drive=DynamicDrive(boundary, loads, to_tensor(rates), to_tensor(groups), scaled(columns.states)),
        observation=ComplexObservation(pattern, operator),
        count=len(data),
        shows_nodes=shows_nodes,
        # An imaginary part is no neighbour of a real one.
        positions=np.vstack([positions, positions + 2 * max(data.grid.shape)]),
        squared_norm=float(np.sum(np.abs(columns.values[present]) ** 2) + np.sum(np.abs(columns.boundary) ** 2)),
        fitted_rates=tuple(np.unique(np.abs(columns.rates[parts.fitted.any(axis=0) & (columns.rates != 0)]))),
        spikes=spikes,
        film_sizes=scaled(_for_both_parts(columns.sizes)),
    )


def _for_both_parts(array: np.ndarray | None) -> np.ndarray | None:
    return None if array is None else np.vstack([array, array])
