"""Films of fields as complex columns, each of which obeys one linear system.

The Laplace transform û = ∫ e^{−st} u dt of a film over [0, T] obeys (S + sC) û = b̂ + C (u(0) − e^{−sT} u(T)).
A few values of s thus stand for any number of frames.
"""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from lodlearn.data.frames import boundary_films, bridged, completed_frame, neighbouring_frames
from lodlearn.data.measurements import Measurements, has_port_loads
from lodlearn.errors import InputError
from lodlearn.inference.layouts.layout import Columns, PortColumns
from lodlearn.mesh.pattern import Pattern

# The lowest harmonics of a film are always used, and as many of the next ones that stand out.
_LOWEST, _SEARCHED, _MIN_FRAMES = 4, 256, 3
# The real part of sT. With 0, all frames count alike and the noise of the harmonics is independent. But a floating
# sample's equation says nothing of the mean at s = 0, and a last frame that hides the field has to fade away.
_FLOATING_DAMPING, _BLIND_DAMPING = 1.0, 5.0
_SAMPLED_PLACES = 200


def film_columns(
    data: Measurements,
    pattern: Pattern,
    operator: sparse.csr_array,
    values: np.ndarray,
    variances: np.ndarray | None,
    offset: float,
) -> Columns:
    """For the (q, T, k) `values`, less the offset, that the (k, m) `operator` observes."""
    assert data.time is not None
    grid, time, parts = data.grid, data.time - data.time[0], []
    loads = data.loads()[..., pattern.nodes]
    # Films may differ in length.
    counts = (~np.isnan(values)).sum(axis=2)
    ends = [int(np.flatnonzero(2 * row >= row[1:].max())[-1]) if row[1:].any() else 0 for row in counts]
    films = [film for film, end in enumerate(ends) if end >= _MIN_FRAMES - 1]
    if not films or len(films) < np.count_nonzero(ends):
        raise InputError(f"A film needs measured values in {_MIN_FRAMES} frames or more. Leave out the shorter ones.")
    is_blind = np.median([counts[film, ends[film]] for film in films]) < 0.4 * len(pattern.solved_nodes)
    damping = _BLIND_DAMPING if is_blind else _FLOATING_DAMPING * grid.floating
    exponents = _exponents([(time[: ends[film] + 1], values[film, : ends[film] + 1]) for film in films], damping)
    boundary = boundary_films(data, pattern.boundary_nodes) - offset

    for film in films:
        used = slice(ends[film] + 1)
        series, frames, rates = values[film, used].copy(), time[used], exponents / time[ends[film]]
        present, weights = ~np.isnan(series), transform_weights(frames, rates)
        gains = np.sqrt(np.where(rates.imag != 0, 2, 1)) / np.linalg.norm(weights, axis=0)
        weights *= gains
        first, last = (completed_frame(data, film, frame) - offset for frame in (0, ends[film]))
        series[[0, -1]] = np.where(present[[0, -1]], series[[0, -1]], [operator @ first, operator @ last])
        load = np.broadcast_to(loads, (len(data), *loads.shape[1:]))[film, used]
        own = None if variances is None else variances[film, used]
        harmonics, stated, sizes = _harmonics(series, own, present, frames, weights)
        parts.append(
            Columns(
                harmonics,
                _transformed(np.nan_to_num(boundary[film, used]) * (not grid.floating), weights),
                _transformed(load, weights if len(load) > 1 else weights.sum(axis=0, keepdims=True)),
                rates,
                np.full(len(rates), film),
                stated,
                gains * (first[:, None] - last[:, None] * np.exp(-exponents))[pattern.nodes],
                sizes,
                _at_ports(data, film, frames, weights),
            )
        )
    return _side_by_side(parts)


def _harmonics(
    series: np.ndarray, variances: np.ndarray | None, present: np.ndarray, time: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """The values, variances and sizes of `Columns`, for (T, places) series that were measured where `present`."""
    is_known, series = _has_short_gaps(present, time), bridged(series, time)
    shares = np.abs(weights) ** 2 / np.linalg.norm(weights, axis=0) ** 2
    if variances is not None:
        variances = bridged(variances, time).T @ shares / np.maximum(present.mean(axis=0), 1e-9)[:, None]
    values = np.where(is_known[:, None], _transformed(series, weights), np.nan)
    return values, variances, np.sqrt(np.square(series).T @ shares)


def _at_ports(data: Measurements, film: int, time: np.ndarray, weights: np.ndarray) -> PortColumns | None:
    if data.port_loads is None or not has_port_loads(data):
        return None
    series, stated = data.port_loads[film, : len(time)], data.port_loads_std
    present = ~np.isnan(series)
    variances = None if stated is None else np.where(present, stated[film, : len(time)] ** 2, np.nan)
    return PortColumns(*_harmonics(series, variances, present, time, weights))


def _side_by_side(parts: list[Any]) -> Any:
    """Records of the same kind, or arrays, joined along the axis of the columns."""
    if not isinstance(parts[0], Columns | PortColumns):
        return None if parts[0] is None else np.concatenate(parts, axis=-1)
    return replace(parts[0], **{name: _side_by_side([vars(own)[name] for own in parts]) for name in vars(parts[0])})


def transform_weights(time: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """(T, rates) weights of the frames in ∫ e^{−st} u dt, for u linear between them."""
    steps = np.diff(time)[:, None]
    z = steps * rates + 0j
    safe = np.where(np.abs(z) < 1e-3, 1, z)
    mean = np.where(np.abs(z) < 1e-3, 1 - z / 2 + z**2 / 6, -np.expm1(-safe) / safe)
    rising = np.where(np.abs(z) < 1e-3, 1 / 2 - z / 3 + z**2 / 8, (mean - np.exp(-safe)) / safe)
    starts = steps * np.exp(-time[:-1, None] * rates)
    return np.pad(starts * (mean - rising), ((0, 1), (0, 0))) + np.pad(starts * rising, ((1, 0), (0, 0)))


def _transformed(series: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return series.T @ weights.real + 1j * (series.T @ weights.imag)


def _exponents(films: list[tuple[np.ndarray, np.ndarray]], damping: float) -> np.ndarray:
    """The values of sT, for films of (T,) times and (T, observations) values."""
    harmonics = np.arange(max(2, min(_SEARCHED, min(len(time) for time, _ in films) // 3)))
    power, early = np.zeros(len(harmonics)), set()
    for time, values in films:
        series = values[:, ~np.isnan(values).all(axis=0)]
        series = bridged(series[:, :: -(-series.shape[1] // _SAMPLED_PLACES)], time)
        weights = transform_weights(time / time[-1], 2j * math.pi * harmonics)
        power += np.square(np.abs(_transformed(series, weights))).sum(axis=0)
        # A field that settles early in a long film shows its capacity at large real s.
        changes = np.linalg.norm(series - series[0], axis=1)
        for exponent in 16.0 * 4 ** np.arange(4):
            frame = np.searchsorted(time, time[-1] / exponent)
            early |= {exponent} if frame >= 4 and changes[frame] > 0.6 * changes.max() else set()
    lowest, others = harmonics[:_LOWEST], harmonics[_LOWEST:]
    # A periodic drive puts the signal at its own harmonic. Elsewhere the power falls, down to the noise.
    peaks = others[power[others] > 2 * power[lowest[1:]].min() + 4 * np.median(power[len(power) // 2 :])]
    chosen = np.concatenate([lowest, np.sort(peaks[np.argsort(-power[peaks])[:_LOWEST]])])
    return np.concatenate([damping + 2j * math.pi * chosen, sorted(early)])


def _has_short_gaps(present: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The places whose gaps can be bridged: none is longer than a quarter of the film, or than most places have."""
    if present.all() or not present[1:].any():
        return present[1]
    padded = present.copy()
    padded[[0, -1]] = True
    before, after = neighbouring_frames(padded)
    longest, is_measured = (time[after] - time[before]).max(axis=0), present[1:].any(axis=0)
    usual = np.median(longest[is_measured])
    if usual > max(time[-1] / 4, 1.5 * np.diff(time).max()):
        warnings.warn(
            "A film has a gap of over a quarter of its length, which a straight line bridges. Split it there.",
            stacklevel=2,
        )
    return is_measured & (longest <= max(time[-1] / 4, usual))
