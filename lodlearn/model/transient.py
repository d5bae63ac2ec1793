"""Films of a model: time stepping from the first frame."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from lodlearn.data.frames import boundary_films, completed_frame
from lodlearn.data.measurements import Measurements
from lodlearn.errors import InputError
from lodlearn.limits import require_array_size
from lodlearn.linalg.dense import FactorizationError
from lodlearn.linalg.evolution import TOLERANCE, Evolution
from lodlearn.mesh.domain import Domain
from lodlearn.model.dynamics import Dynamics
from lodlearn.model.posterior import Change
from lodlearn.model.prediction import Response, filled

# In periods of the highest trained frequency.
_SHORTEST_FILM = 0.05
# A change of the model acts through the film itself, which has to be known this often: in all, and per such period.
_FEWEST_INTERVALS, _INTERVALS_PER_PERIOD, _MOST_INTERVALS = 24, 10, 2000
_ROUGH_TOLERANCE = 1e-2


class Transient:
    """C u′ + S u = b, or for waves ρM u″ + τ S u′ + S u = b with the τ that gives the loss at one frequency."""

    def __init__(self, grid: Domain, stiffness: sparse.csr_array, dynamics: Dynamics) -> None:
        free, self._fixed = np.flatnonzero(grid.free), np.flatnonzero(grid.prescribed)
        if dynamics.terms:
            raise InputError(
                "This model has a term of its user's own that it knows only frequency by frequency, so it cannot "
                "simulate a film. Simulate frequencies instead."
            )
        if dynamics.loss and dynamics.reference_frequency is None:
            raise InputError("In time, a loss holds at one frequency only. Give it as reference_frequency.")
        self._stiffness, self._dynamics = stiffness, dynamics
        self._rate = 2 * math.pi * (dynamics.reference_frequency or 1.0)
        viscosity = dynamics.loss / self._rate if dynamics.is_wave else None
        self._evolution = Evolution(
            stiffness, dynamics.matrix(grid), free, self._fixed, grid.positions(free), viscosity
        )

    def films(self, data: Measurements, offset: float, load_factor: float, tolerance: float = TOLERANCE) -> np.ndarray:
        """Fields shaped like `data.u`."""
        assert data.time is not None
        require_array_size("The predicted film", (2, *data.u.shape))
        initial = np.stack([completed_frame(data, film, 0) for film in range(len(data))])
        boundary = boundary_films(data, self._fixed)
        films = self._run(initial - offset, boundary - offset, load_factor * data.loads(), data.time, tolerance)
        films += offset
        films[..., self._fixed], films[:, 0, data.grid.free.ravel()] = boundary, initial[:, data.grid.free.ravel()]
        return films.reshape(data.u.shape)

    def parts(self, time: np.ndarray) -> int:
        """Into how many `sensitivity` divides each interval."""
        wanted = _INTERVALS_PER_PERIOD * np.ptp(time) * self._dynamics.band[1] if self._dynamics.is_wave else 0
        return math.ceil(np.clip(wanted, _FEWEST_INTERVALS, _MOST_INTERVALS) / max(len(time) - 1, 1))

    def sensitivity(
        self, data: Measurements, films: np.ndarray, load_factor: float
    ) -> Callable[[Sequence[Change]], np.ndarray]:
        """From changes of the model to the (changes, q, T, m) first-order changes of these `films`, less the offset."""
        assert data.time is not None
        time, parts, size = data.time, self.parts(data.time), films.shape[-1]
        if parts > 1:
            require_array_size("The film between its frames", (4 * parts, *films.shape))
            boundary, loads = _subdivided(films[..., self._fixed], parts), _subdivided(data.loads(), parts)
            time = _subdivided(time[None, :, None], parts).ravel()
            films = np.nan_to_num(self._run(films[:, 0], boundary, load_factor * loads, time, _ROUGH_TOLERANCE / 10))
        columns, rates = (values.reshape(-1, size).T for values in (films, np.gradient(films, time, axis=1)))
        columns = columns + self._dynamics.loss / self._rate * rates

        def load(change: Change) -> np.ndarray:
            on_rates = change.loss / self._rate * self._stiffness if change.capacity is None else change.capacity
            return -(change.stiffness @ columns + on_rates @ rates).T

        def changed(changes: Sequence[Change]) -> np.ndarray:
            loads = np.stack([load(change) for change in changes]).reshape(-1, len(time), size)
            result = self._run(0 * loads[:, 0], 0 * loads[..., self._fixed], loads, time, _ROUGH_TOLERANCE)
            return result[:, ::parts].reshape(len(changes), len(films), -1, size)

        return changed

    def _run(self, *arguments: Any) -> np.ndarray:
        try:
            return self._evolution.films(*arguments)
        except (FactorizationError, FloatingPointError) as error:
            raise InputError(
                f"This model cannot simulate a film. {error} Train it with recipe.definite=true."
            ) from error


def _subdivided(values: np.ndarray, parts: int) -> np.ndarray:
    """(q, T, n) values with straight lines between the frames."""
    between = values[:, :-1, None] + np.diff(values, axis=1)[:, :, None] * (np.arange(parts) / parts)[:, None]
    flat = between.reshape(len(values), (values.shape[1] - 1) * parts, values.shape[2])
    return np.concatenate([flat, values[:, -1:]], axis=1)


def sketched_films(data: Measurements, stiffness: sparse.csr_array, dynamics: Dynamics, offset: float) -> Measurements:
    """A prediction that is quick, and accurate enough for a picture."""
    return filled(data, Response(Transient(data.grid, stiffness, dynamics).films(data, offset, 1.0, 2e-3)), True)


def time_courses(measured: Measurements, predicted: Measurements, count: int) -> list[np.ndarray]:
    """The (q, T, count) measured and predicted values at some of the places that change more than most."""
    operator, values = measured.observations()
    changes = np.nan_to_num(np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1))
    ranks = (np.linspace(1, 0.4, count) * (changes.shape[1] - 1)).astype(int)
    fields = Response(predicted.u)(operator).reshape(values.shape)
    return [np.take_along_axis(each, np.argsort(changes)[:, None, ranks], axis=2) for each in (values, fields)]


def warn_of_assumptions(data: Measurements, dynamics: Dynamics) -> None:
    grid, doubts = data.grid, []
    if data.has_u and (missing := np.isnan(data.u[:, 0, grid.free])).any():
        doubts.append(f"The first frame is the initial state, and lacks {missing.sum()} values. They are interpolated.")
    if (gaps := np.isnan(data.u[..., grid.prescribed])).any():
        doubts.append(
            f"The boundary data lack {gaps.sum()} values. They are interpolated in time, and held at the ends."
        )
    if data.time is not None and np.ptp(data.time) * dynamics.band[1] < _SHORTEST_FILM:
        doubts.append(
            f"The film lasts {np.ptp(data.time):.3g} s, far shorter than the shortest trained period, "
            f"{1 / dynamics.band[1]:.3g} s. Such fast changes are an extrapolation."
        )
    if dynamics.loss or dynamics.power:
        doubts.append(
            f"In time, the waves start from rest, and have the modulus and the loss of "
            f"{dynamics.reference_frequency:.3g} Hz with a viscous damping. Far from that frequency, simulate "
            "frequencies instead."
        )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=4)
