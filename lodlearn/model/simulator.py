"""A trained model, ready for experiments that were never run."""

import warnings
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import sparse

from lodlearn.data.loads import checked_source, require_balance
from lodlearn.data.measurements import Measurements, measurements_on
from lodlearn.data.placement import on_grid
from lodlearn.data.timing import checked_timing, field_values
from lodlearn.errors import InputError, require_choice, require_number
from lodlearn.limits import require_array_size
from lodlearn.linalg.banded import FactorizationError
from lodlearn.mesh.conductivity import conductivity_tensors
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.pattern import require_ell
from lodlearn.model.checkpoint import StoredModel, decoding, read_checkpoint, write_checkpoint
from lodlearn.model.dynamics import Dynamics
from lodlearn.model.evaluation import errors_of, errors_of_amplitudes
from lodlearn.model.oscillation import amplitudes
from lodlearn.model.prediction import Response, filled, response_of
from lodlearn.model.scale import overall_conductivity
from lodlearn.model.transient import Transient, warn_of_assumptions
from lodlearn.nn.elimination import DirichletElimination
from lodlearn.nn.stiffness import SparseStiffness, checked_matrix


class Simulator:
    """Solves S (u − offset) = b on the free nodes for a load b such as M f, factorising S once.

    `fit` and `load` return one; any symmetric m × m `matrix`, such as an LOD matrix, makes one too.

    Attributes:
        scale: what fixes the size of S: "data", "weak" (data with a faint source), "reference" or "unknown".
        metrics: the contents of metrics.json, if the matrix was trained.
        dynamics: what frequencies and films need beside S; None for a model of steady data.
    """

    def __init__(
        self,
        grid: Grid,
        matrix: sparse.sparray,
        *,
        ell: int | None = None,
        offset: float = 0.0,
        scale: str = "data",
        metrics: dict[str, Any] | None = None,
        dynamics: Dynamics | None = None,
    ) -> None:
        require_choice("scale", scale, ("data", "weak", "reference", "unknown"))
        self.grid, self.matrix = grid, checked_matrix(grid, matrix)
        self._ell = None if ell is None else require_ell(ell)
        self.offset, self.scale, self.metrics = require_number("offset", offset), scale, metrics or {}
        self.dynamics = None if dynamics is None else dynamics.checked(grid)

    @cached_property
    def _layer(self) -> DirichletElimination:
        return DirichletElimination(SparseStiffness.from_scipy(self.grid, self.matrix, self._ell))

    @property
    def ell(self) -> int:
        return self._layer.stiffness.ell if self._ell is None else self._ell

    def simulate(
        self,
        u: ArrayLike,
        f: ArrayLike = 0.0,
        reference_conductivity: float | None = None,
        *,
        frequency: ArrayLike | None = None,
        time: ArrayLike | None = None,
    ) -> np.ndarray:
        """Fields shaped like `u`, with NaN outside the sample. One `u` at several frequencies gives one field each.

        Args:
            u: (q, N₁, …, N_d) or (N₁, …, N_d); only the values on the Dirichlet nodes are read.
            f: the source: a number, (N₁, …, N_d), or shaped like `u`.
            reference_conductivity: the sample's overall conductivity, for a model whose data did not fix it.
            frequency: in Hz, a number or one per experiment. `u` and `f` are then complex amplitudes.
            time: (T,) times of the frames of `u`, which is then (q, T, N₁, …) or (T, N₁, …). Its first frame is
                the initial state, and boundary data and sources are linear between the frames.
        """
        grid, (hertz, times) = self.grid, checked_timing(frequency, time)
        boundary, source = field_values("u", u, hertz), field_values("f", f, hertz)
        shape = grid.shape if times is None else (len(times), *grid.shape)
        if shape not in (boundary.shape, boundary.shape[1:]):
            raise InputError(
                f"u has shape {boundary.shape}, but the model was trained on a grid of {grid.shape} nodes. "
                f"Give (experiments, {', '.join(map(str, shape))})."
            )
        if hertz is None and times is None:
            source = checked_source(grid, source, (boundary.size // grid.num_nodes,))
            require_balance(grid, source, None, None)
            factor = self._load_factor(bool(source.any()), reference_conductivity)
            return self._fields(boundary, np.array(source * factor), None).reshape(boundary.shape)
        if boundary.shape == shape and hertz is not None and hertz.ndim:
            # One drive at several frequencies.
            boundary = np.broadcast_to(boundary, (len(hertz), *shape))
        arrays = {
            "u": np.where(grid.in_sample, boundary, np.nan).reshape(-1, *shape),
            "frequency": hertz,
            "time": times,
        }
        arrays["f"] = source[None] if times is not None and source.shape == boundary.shape == shape else source
        return self.predict(measurements_on(grid, None, arrays), reference_conductivity).u.reshape(boundary.shape)

    def predict(
        self, measurements: Measurements, reference_conductivity: float | None = None, *, fields: bool = True
    ) -> Measurements:
        """The same experiments with `u` and all readings filled in. Only their boundary data and loads are read.

        With ``fields=False`` the result has no `u`, unless the input has one. A large survey needs that.
        """
        if not isinstance(measurements, Measurements):
            raise InputError("predict needs Measurements(...) or read_measurements(path).")
        data = on_grid(measurements, self.grid)
        factor = self._load_factor(data.has_load(), reference_conductivity)
        observed = self._steady_response(data, factor) if data.is_steady else self._dynamic_response(data, factor)
        return filled(data, observed, fields)

    def evaluate(self, data: Measurements, reference_conductivity: float | None = None) -> dict[str, Any]:
        """Errors on further measurements: overall and per experiment, relative to the values minus `offset`.

        An experiment without measured values has the error None. With `pair_values`, "median" and "p90" are
        those of the readings' own relative errors. A model with bulk motion fits that load to each experiment,
        and adds "error_without_bulk_motion".
        """
        data, shakes = on_grid(data, self.grid), self.dynamics is not None and self.dynamics.bulk_motion
        predict = partial(self.predict, reference_conductivity=reference_conductivity, fields=not data.is_steady)
        if data.frequency is None or data.is_steady:
            return errors_of(predict(data), data, self.offset)
        return errors_of_amplitudes(predict, data, self.offset, self.simulate if shakes else None)

    def conductivity(self) -> np.ndarray:
        """(*cells, d, d) effective conductivity tensors, NaN in inactive cells."""
        return conductivity_tensors(self.grid, self.matrix)

    def save(self, path: str | Path) -> None:
        stored = StoredModel(self.grid, self.matrix, self.ell, self.offset, self.scale, self.metrics, self.dynamics)
        write_checkpoint(Path(path).expanduser(), stored.to_content())

    @cached_property
    def _overall_conductivity(self) -> float:
        return overall_conductivity(self._layer)

    def _solve(self, *arguments: Any, **options: Any) -> np.ndarray:
        try:
            with torch.no_grad():
                return self._layer(*arguments, **options).numpy()
        except FactorizationError as error:
            raise InputError(f"This model cannot simulate. {error} Train it again.") from error

    def _fields(self, boundary: np.ndarray, source: np.ndarray, flux: np.ndarray | None) -> np.ndarray:
        grid, shifted = self.grid, np.ascontiguousarray(boundary - self.offset)
        fields = np.add(self._solve(shifted, source, flux=flux), self.offset, order="C")
        fields[..., grid.dirichlet] = boundary[..., grid.dirichlet]
        fields[..., ~grid.in_sample] = np.nan
        return fields

    def _steady_response(self, data: Measurements, factor: float) -> Response:
        flux = None if data.flux is None else np.array(data.flux * factor)
        shared = self._fields(data.u if data.has_u else data.u[0], np.array(data.f * factor), flux)
        shared = shared.reshape(-1, self.grid.num_nodes)
        currents, units = self._unit_fields(data)
        if self.dynamics is not None and self.dynamics.power:
            self._warn_of_frequencies(np.zeros(1))
        return lambda matrix: (matrix @ shared.T).T + factor * currents @ (matrix @ units.T).T

    def _dynamic_response(self, data: Measurements, factor: float) -> Response:
        grid, dynamics = self.grid, self.dynamics
        if dynamics is None:
            raise InputError(
                f"This model saw only steady data, so it has no capacity or mass to simulate a "
                f"{'frequency' if data.time is None else 'film'} with. Train it on oscillating experiments or films."
            )
        if data.density is not None and not (
            dynamics.is_wave and np.allclose(data.density * grid.active, dynamics.density * grid.active, 1e-5, 0)
        ):
            raise InputError("The input has a density that the model was not trained with. Train again, or remove it.")
        if data.time is not None:
            warn_of_assumptions(data, dynamics)
            return response_of(self._transient.films(data, self.offset, factor))
        assert data.frequency is not None
        self._warn_of_frequencies(np.unique(data.frequency))
        return response_of(amplitudes(data, dynamics, self._solve, self.offset, factor))

    @cached_property
    def _transient(self) -> Transient:
        assert self.dynamics is not None
        return Transient(self.grid, self.matrix, self.dynamics)

    def _warn_of_frequencies(self, frequencies: np.ndarray) -> None:
        assert self.dynamics is not None
        for doubt in self.dynamics.doubts(self.grid, self.matrix, frequencies):
            warnings.warn(doubt, stacklevel=4)

    def _unit_fields(self, data: Measurements) -> tuple[np.ndarray, np.ndarray]:
        """The (q, j) currents at the j sensors that feed any, and the (j, m) fields of a unit current at each."""
        if data.injections is None or data.sensor_positions is None or not data.injections.any():
            return np.zeros((len(data), 0)), np.zeros((0, self.grid.num_nodes))
        used = data.injections.any(axis=0)
        require_array_size("The fields of the sensors", (4 * used.sum(), self.grid.num_nodes))
        fields = self._solve(injections=np.eye(used.sum()), sensor_positions=data.sensor_positions[used])
        return data.injections[:, used], fields.reshape(used.sum(), -1)

    def _load_factor(self, has_load: bool, reference: float | None) -> float:
        if reference is not None:
            require_number("reference_conductivity", reference, 0, strict=True)
            if self.scale != "data":
                return self._overall_conductivity / reference
            warnings.warn("The data fix this model's scale, so reference_conductivity is not used.", stacklevel=3)
        elif has_load and self.scale == "unknown":
            raise InputError(
                "This model cannot predict the response to a source. Its training data had f = 0 throughout, "
                "which fixes the matrix only up to a factor. Set reference_conductivity to the sample's overall "
                "conductivity, or train with an experiment that has a source."
            )
        elif has_load and self.scale == "weak":
            warnings.warn(
                "The training data fix the scale of the matrix only weakly, so the response to a source is uncertain. "
                "Set reference_conductivity if you know it.",
                stacklevel=3,
            )
        return 1.0

    def __repr__(self) -> str:
        return f"Simulator({self.grid}, ell={self.ell})"


def load(path: str | Path) -> Simulator:
    """The simulator in a checkpoint. Needs neither the configuration nor the training data."""
    content = read_checkpoint(Path(path).expanduser())
    with decoding(path):
        simulator = Simulator(**vars(StoredModel.from_content(content)))
    if simulator.metrics.get("status") == "unfinished":
        warnings.warn(f"{path} is from a run that has not finished. Continue it with resume=true.", stacklevel=2)
    return simulator
