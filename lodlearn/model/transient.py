"""Films of a model: time stepping from the first frame."""

import math
import warnings

import numpy as np
from scipy import sparse

from lodlearn.data.frames import boundary_films, completed_frame
from lodlearn.data.measurements import Measurements
from lodlearn.errors import InputError
from lodlearn.limits import require_array_size
from lodlearn.linalg.banded import FactorizationError
from lodlearn.linalg.evolution import TOLERANCE, Evolution
from lodlearn.mesh.grid import Grid
from lodlearn.model.dynamics import Dynamics
from lodlearn.model.prediction import filled, response_of

# In periods of the highest trained frequency.
_SHORTEST_FILM = 0.05


class Transient:
    """C u′ + S u = b, or for waves ρM u″ + τ S u′ + S u = b with the τ that gives the loss at one frequency."""

    def __init__(self, grid: Grid, stiffness: sparse.csr_array, dynamics: Dynamics) -> None:
        free, self._fixed, viscosity = np.flatnonzero(grid.free), np.flatnonzero(grid.prescribed), None
        if dynamics.is_wave:
            if dynamics.loss and dynamics.reference_frequency is None:
                raise InputError("In time, a loss holds at one frequency only. Give it as reference_frequency.")
            viscosity = dynamics.loss / (2 * math.pi * (dynamics.reference_frequency or 1.0))
        self._evolution = Evolution(
            stiffness, dynamics.matrix(grid), free, self._fixed, grid.positions(free), viscosity
        )

    def films(self, data: Measurements, offset: float, load_factor: float, tolerance: float = TOLERANCE) -> np.ndarray:
        """Fields shaped like `data.u`."""
        assert data.time is not None
        require_array_size("The predicted film", (2, *data.u.shape))
        initial = np.stack([completed_frame(data, film, 0) for film in range(len(data))])
        boundary = boundary_films(data, self._fixed)
        try:
            films = self._evolution.films(
                initial - offset, boundary - offset, load_factor * data.loads(), data.time, tolerance
            )
        except (FactorizationError, FloatingPointError) as error:
            raise InputError(
                f"This model cannot simulate a film. {error} Train it with recipe.definite=true."
            ) from error
        films += offset
        films[..., self._fixed], films[:, 0, data.grid.free.ravel()] = boundary, initial[:, data.grid.free.ravel()]
        return films.reshape(data.u.shape)


def sketched_films(data: Measurements, stiffness: sparse.csr_array, dynamics: Dynamics, offset: float) -> Measurements:
    """A prediction that is quick, and accurate enough for a picture."""
    return filled(data, response_of(Transient(data.grid, stiffness, dynamics).films(data, offset, 1.0, 2e-3)), True)


def time_courses(measured: Measurements, predicted: Measurements, count: int) -> list[np.ndarray]:
    """The (q, T, count) measured and predicted values at some of the places that change more than most."""
    operator, values = measured.observations()
    changes = np.nan_to_num(np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1))
    ranks = (np.linspace(1, 0.4, count) * (changes.shape[1] - 1)).astype(int)
    fields = response_of(predicted.u)(operator).reshape(values.shape)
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
