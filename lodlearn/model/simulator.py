"""A trained model, ready for experiments that were never run."""

import warnings
from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import sparse

from lodlearn.data.deformation import deformation, motion_of_boundary, moved
from lodlearn.data.loads import require_balance
from lodlearn.data.measurements import Measurements, has_port_loads
from lodlearn.data.placement import on_grid, without_ports
from lodlearn.data.timing import checked_timing
from lodlearn.diagnosis.examination import examine_evaluation
from lodlearn.errors import InputError, real_array, require_choice, require_flag, require_number
from lodlearn.io.paths import user_path
from lodlearn.limits import require_array_size
from lodlearn.linalg.dense import FactorizationError
from lodlearn.mesh.completion import completed, is_complete
from lodlearn.mesh.conductivity import conductivity_tensors, mean_over_directions, unsettled_tensors
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.pattern import require_ell
from lodlearn.model.boundary import parts_of, warn_of_other_mask, with_boundary, without_robin
from lodlearn.model.change import change_between
from lodlearn.model.checkpoint import StoredModel, decoding, read_checkpoint, write_checkpoint
from lodlearn.model.drives import drive_arrays, drive_measurements
from lodlearn.model.dynamics import Dynamics
from lodlearn.model.evaluation import evaluation
from lodlearn.model.expected_error import NO_POSTERIOR, UNPROBED, deviations, expected_error_note, judged_key
from lodlearn.model.layer import NO_DYNAMICS, SimulatorLayer
from lodlearn.model.material import Conduction
from lodlearn.model.oscillation import amplitudes
from lodlearn.model.posterior import Change, Posterior
from lodlearn.model.prediction import Response, keys_of, reader, with_values
from lodlearn.model.propagation import Propagation
from lodlearn.model.scale import overall_conductivity, overall_conductivity_of, without_overall_changes
from lodlearn.model.stresses import strains_of, stresses_of
from lodlearn.model.suitability import (
    findings_on_sensors,
    level_for,
    posterior_at,
    premises_of_model,
    remark_on_error,
    require_flows,
    require_scalar,
)
from lodlearn.model.transient import Transient, warn_of_assumptions
from lodlearn.model.unseen import with_guessed_entries
from lodlearn.nn.stiffness import SparseStiffness, checked_matrix
from lodlearn.settings import warn_of_no_effect

# A summary takes as many samples as solve for this many values, but no fewer than these.
_SUMMARY_VALUES, _SUMMARY_SAMPLES = 500_000, 4
# Values this many times their range away from the offset are on another level, and take the noise law along.
_OTHER_LEVEL = 1.0


class Simulator:
    """Solves S (u − offset) = b on the free nodes for a load b such as M f, factorising S once.

    `fit` and `load` return one; any symmetric m × m `matrix`, such as an LOD matrix, makes one too. If it has
    no entries between Dirichlet nodes, it gets them from the cells there. On a `Mesh`, its n nodes take the place of
    N₁, …, N_d in all shapes.

    For a solid, all fields and loads have a last axis of components, as in `Measurements`. A `reference_conductivity`
    is then its overall Young's modulus, and all errors are relative to the deformation, without any rigid motion.

    Attributes:
        scale: what fixes the size of S: "data", "weak" (data with a faint source), "reference" or "unknown".
        metrics: the contents of metrics.json, if the matrix was trained.
        dynamics: what frequencies and films need beside S; None for a model of steady data.
        posterior: what error bars need, as training left it; None for a model without them.
        robin: the coefficient h of a loss h (u − offset) through the boundary that is not Dirichlet. `matrix` includes
            that loss, so change it through `with_boundary`.
    """

    def __init__(
        self,
        grid: Domain,
        matrix: sparse.sparray,
        *,
        ell: int | None = None,
        offset: float = 0.0,
        scale: str = "data",
        metrics: dict[str, Any] | None = None,
        dynamics: Dynamics | None = None,
        posterior: Posterior | None = None,
        robin: float = 0.0,
    ) -> None:
        require_choice("scale", scale, ("data", "weak", "reference", "unknown"))
        self.grid, self.matrix = grid, checked_matrix(grid, matrix)
        self._ell = None if ell is None else require_ell(ell)
        self.offset, self.scale, self.metrics = require_number("offset", offset), scale, metrics or {}
        self.dynamics = None if dynamics is None else dynamics.checked(grid)
        self.posterior = None if posterior is None else posterior.checked(grid, self.dynamics)
        self.robin = require_number("robin", robin, 0)
        warn_of_other_mask(grid, self.matrix)
        if not is_complete(grid, self.matrix):
            self.matrix = completed(grid, self.matrix)
            self.posterior = self.posterior and with_guessed_entries(self.posterior, grid, self.matrix)

    @cached_property
    def _layer(self) -> SimulatorLayer:
        return SimulatorLayer(SparseStiffness.from_scipy(self.grid, self.matrix, self._ell), self.offset, self.dynamics)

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
        hertz, times = checked_timing(frequency, time)
        boundary, source = drive_arrays(self.grid, u, f, hertz, times)
        if hertz is None and times is None:
            require_balance(self.grid, source, None, None)
            factor = self._load_factor(bool(source.any()), reference_conductivity)
            return self._fields(boundary, np.array(source * factor), None).reshape(boundary.shape)
        data = drive_measurements(self.grid, boundary, source, hertz, times)
        return self.predict(data, reference_conductivity).u.reshape(boundary.shape)

    def uncertainty(
        self,
        u: ArrayLike,
        f: ArrayLike = 0.0,
        reference_conductivity: float | None = None,
        *,
        frequency: ArrayLike | None = None,
        time: ArrayLike | None = None,
    ) -> np.ndarray:
        """The standard deviation of the true field about `simulate` of the same arguments.

        For amplitudes it is the root of the mean squared modulus. Warns of input that the training never probed.
        """
        hertz, times = checked_timing(frequency, time)
        boundary, source = drive_arrays(self.grid, u, f, hertz, times)
        data = drive_measurements(self.grid, boundary, source, hertz, times)
        return np.array(self.predict(data, reference_conductivity, uncertainty=True).u_std).reshape(boundary.shape)

    def predict(
        self,
        measurements: Measurements,
        reference_conductivity: float | None = None,
        *,
        fields: bool = True,
        uncertainty: bool | Literal["summary"] = False,
    ) -> Measurements:
        """The same experiments with `u` and all readings filled in. Only their boundary data and loads are read.

        If they have ports, or else the model has, `port_loads` is filled in too.

        Args:
            fields: if false, the result has no `u`, unless the input has one. A large survey needs that.
            uncertainty: add the deviations `u_std` and `port_loads_std` of the true values and those of new readings,
                put a sentence on the expected error into `notes`, and warn of unprobed input. "summary" is quicker,
                and adds no arrays.
        """
        if not isinstance(measurements, Measurements):
            raise InputError("predict needs Measurements(...) or read_measurements(path).")
        is_summary = isinstance(uncertainty, str) and uncertainty == "summary"
        has_bars = not is_summary and require_flag("uncertainty", uncertainty)
        if has_bars and self.posterior is None:
            raise InputError(NO_POSTERIOR)
        data = on_grid(measurements, self.grid)
        # A rigid motion is predicted exactly, and must not count towards the noise or the size of the field.
        motion = motion_of_boundary(data) if self.grid.is_solid else None
        data = data if motion is None else moved(data, -motion)
        if data.ports is not None:
            require_flows(self, reference_conductivity)
        needs_scale, keys = data.has_load() or data.ports is not None, keys_of(data, fields)
        factor = self._load_factor(needs_scale, reference_conductivity)
        response = self._steady_response(data, factor) if data.is_steady else self._dynamic_response(data, factor)
        values, notes = reader(data, keys)(response), [NO_POSTERIOR] * is_summary
        transient = None if data.time is None else self._transient
        own = Propagation(
            data, response, factor, self.matrix, self.offset, self.dynamics, self._solve, transient, self.robin
        )
        values |= {} if data.ports is None else {"port_loads": own.port_loads()}
        for finding in (of_sensors := findings_on_sensors(self, data)):
            warnings.warn(str(finding), stacklevel=2)
        if self.posterior is not None and keys and (has_bars or is_summary):
            has_reference = self.scale == "reference" or (reference_conductivity is not None and self.scale != "data")
            count = max(_SUMMARY_SAMPLES, _SUMMARY_VALUES // own.size) if is_summary else len(self.posterior)
            changes = self._changes(count, has_reference)
            variances = own.variances(self.posterior, changes, judged_key(keys) if is_summary else keys)
            remark = " The reference conductivity counts as exact." * (has_reference and needs_scale)
            remark += remark_on_error(self, of_sensors)
            level = level_for(self, with_values(data, values), _OTHER_LEVEL)
            posterior = posterior_at(self, level) or self.posterior
            notes = [expected_error_note(posterior, data, values, variances, level) + remark]
            values |= deviations(posterior, data, values, variances) if has_bars else {}
        result = with_values(data, values)
        result.notes = tuple(notes)
        return result if motion is None else moved(result, motion)

    def evaluate(self, data: Measurements, reference_conductivity: float | None = None) -> dict[str, Any]:
        """Errors on further measurements: overall and per experiment, relative to the values minus `offset`.

        Data that lie apart from `offset` count from their median boundary value instead, unless the model has a loss.
        "findings" lists what is wrong with the data, or has changed since training; each is also a warning.
        An experiment without measured values has the error None. With `pair_values`, "median" and "p90" are
        those of the readings' own relative errors. A model with bulk motion fits that load to each experiment,
        and adds "error_without_bulk_motion". One with error bars adds their "coverage", the share of the values
        inside their 90 % intervals, and the "expected_error". Both include the noise. Measured loads at ports have
        their own "port_load_error" and "port_load_coverage".
        """
        data, shakes = on_grid(data, self.grid), self.dynamics is not None and self.dynamics.bulk_motion
        # The model may be unable to predict loads, which only matters if there are any to compare.
        data = data if has_port_loads(data) or self.grid.ports is not None else without_ports(data)
        options: dict[str, Any] = {"fields": not data.is_steady, "uncertainty": self.posterior is not None}
        predict = partial(self.predict, reference_conductivity=reference_conductivity, **options)
        with warnings.catch_warnings():
            # Here the error is measured.
            warnings.filterwarnings("ignore", f"{UNPROBED}|Moved sensors")
            level, posterior = level_for(self, data), posterior_at(self, level_for(self, data, _OTHER_LEVEL))
            scores, errors = evaluation(predict, deformation(data), level, posterior, self.simulate if shakes else None)
        usual = self.metrics.get("held_out_value_error") or self.metrics.get("held_out_error") or 0.0
        findings = examine_evaluation(data, premises_of_model(self), errors, usual, findings_on_sensors(self, data))
        for finding in findings:
            warnings.warn(str(finding), stacklevel=2)
        return {"findings": [finding.to_plain() for finding in findings]} | scores

    def layer(self, reference_conductivity: float | None = None) -> torch.nn.Module:
        """A module that computes what `simulate` does, for steady and oscillating experiments, and is differentiable.

        It is called like `DirichletElimination`, with boundary data, loads and perhaps a `frequency`, and has its
        `read`. The offset, the capacity and the material of waves are the model's. Nodes outside the sample hold NaN.
        Its matrix is a frozen copy, `layer.stiffness`.
        """
        stiffness, reference = SparseStiffness.from_scipy(self.grid, self.matrix, self._ell), reference_conductivity
        is_doubtful = reference is None and self.scale in ("weak", "unknown")
        before_load = partial(self._load_factor, True, None) if is_doubtful else None
        return SimulatorLayer(stiffness, self.offset, self.dynamics, self._load_factor(False, reference), before_load)

    def change_from(self, earlier: "Simulator") -> tuple[np.ndarray, np.ndarray]:
        """Where the sample has changed since an `earlier` model of it, and the standard deviation of that.

        Both have the shape of the grid, with NaN where a node is not free. The change is the natural logarithm of the
        ratio of a node's total conductance, its diagonal entry of S, to the earlier one. Unless the data fix the
        scale of both models, it counts from its median. Without error bars, the deviations are NaN.
        """
        return change_between(earlier, self)

    def with_boundary(
        self,
        dirichlet: ArrayLike | None = None,
        ports: ArrayLike | None = None,
        robin: float | None = None,
        ambient: float | None = None,
    ) -> "Simulator":
        """The model of the same sample under other boundary conditions. What is not given stays as it is.

        Its error bars count what the training never saw. Its `metrics` remain those of the training.

        Args:
            dirichlet, ports: as for `Grid`. The nodes of the ports become Dirichlet nodes. The model's own ports stay
                only if all their nodes remain Dirichlet nodes.
            robin: the known coefficient h of a loss h (u − ambient) on all the rest of the boundary; 0 insulates it.
            ambient: the level that this loss, and any reaction term, pulls towards.
        """
        return with_boundary(self, dirichlet, ports, robin, ambient)

    def effective_tensor(self) -> tuple[np.ndarray, np.ndarray]:
        """The (d, d) tensor of the uniform medium that stores the sample's energy, and its standard deviations.

        That is the energy under linear boundary data on the sample's whole rim, without any loss. If the model's
        `scale` is unknown, so is that of the tensor. Without error bars, the deviations are NaN.

        A solid has its stiffness in Voigt's notation, for engineering strains in the order xx, yy, xy, or xx, yy, zz,
        yz, xz, xy. Its holes count as a part of it, and their rims stay free.
        """
        return Conduction.of(self).effective_tensor()

    def property_map(self, resolution: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The conductivity, or the shear modulus of a solid or of waves, around each cell, and its standard deviation.

        Both have one value per cell, and NaN outside the sample. The map is positive, and exact for a uniform medium.
        Without error bars, the deviations are NaN. A nearly singular mode of S, which spoils the map, is warned of.

        Args:
            resolution: the length that the map averages over; by default two cells.
        """
        conduction = Conduction.of(self)
        result = conduction.property_map(resolution)
        if (mode := conduction.soft_mode()) is not None:
            warnings.warn(str(mode), stacklevel=2)
        return result

    def strains_and_stresses(
        self, u: ArrayLike, reference_conductivity: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (…, *cells, d, d) tensors in the cells of a solid, for steady fields that it has simulated.

        Both are means over a cell, and NaN outside the sample. The stresses are in equilibrium with the loads and the
        forces at the ports. They are NaN throughout if nothing fixes the model's scale.
        """
        grid, fields = self.grid, real_array("u", u)
        if not grid.is_solid or fields.shape[-len(grid.field_shape) :] != grid.field_shape:
            raise InputError(
                f"Strains need the model of a solid, and fields that it simulated, but u has the shape {fields.shape}."
            )
        strains = strains_of(grid, fields)
        if self.scale == "unknown" and reference_conductivity is None:
            return strains, np.full_like(strains, np.nan)
        factor = self._load_factor(True, reference_conductivity)
        return strains, stresses_of(grid, self.matrix, self.ell, fields) / factor

    def conductivity(self) -> np.ndarray:
        """(*cells, d, d) sums of the conductances through each cell, as tensors; NaN in inactive cells.

        They show the directions in which S conducts, but are no material property. One stiff edge rules a cell, values
        can be negative, and their mean is above the sample's conductivity. See `property_map` and `effective_tensor`.
        """
        require_scalar(self.grid)
        return conductivity_tensors(self.grid, self.matrix)

    def conductivity_uncertainty(self) -> np.ndarray:
        """(*cells) standard deviations of the mean of those tensors' diagonals."""
        require_scalar(self.grid)
        if self.posterior is None:
            raise InputError(NO_POSTERIOR)
        changes = [change.stiffness for change in self._changes(len(self.posterior), self.scale == "reference")]
        return np.sqrt(np.mean(mean_over_directions(unsettled_tensors(self.grid, changes)) ** 2, axis=0))

    def save(self, path: str | Path) -> None:
        """Write a checkpoint that `load` opens."""
        write_checkpoint(user_path(path), StoredModel(**parts_of(self)).to_content())

    @cached_property
    def _overall_conductivity(self) -> float:
        if self.robin:
            return overall_conductivity_of(self.grid, without_robin(self))
        return overall_conductivity(self._layer.elimination)

    def _changes(self, count: int, has_reference: bool) -> Iterator[Change]:
        """Up to `count` samples. A reference, or a scale that nothing fixes, leaves the overall size as it is."""
        assert self.posterior is not None
        changes = self.posterior.changes(self.grid, self.dynamics, count)
        if not has_reference and self.scale != "unknown":
            return changes
        capacity = self.dynamics and self.dynamics.matrix(self.grid)
        return without_overall_changes(changes, self._layer.elimination, self.matrix, capacity)

    def _solve(self, *arguments: Any, **options: Any) -> np.ndarray:
        try:
            with torch.no_grad():
                return self._layer.about_level(*arguments, **options).numpy()
        except FactorizationError as error:
            raise InputError(f"This model cannot simulate. {error} Train it again.") from error

    def _fields(self, boundary: np.ndarray, source: np.ndarray, flux: np.ndarray | None) -> np.ndarray:
        grid, shifted = self.grid, np.ascontiguousarray(boundary - self.offset)
        fields = np.add(self._solve(shifted, source=source, flux=flux), self.offset, order="C")
        fields[..., grid.dirichlet] = boundary[..., grid.dirichlet]
        fields[..., ~grid.in_sample] = np.nan
        return fields

    def _steady_response(self, data: Measurements, factor: float) -> Response:
        if data.density is not None and not (self.dynamics and self.dynamics.is_wave):
            warn_of_no_effect(["The density"], "on steady fields")
        flux = None if data.flux is None else np.array(data.flux * factor)
        shared = self._fields(data.u if data.has_u else data.u[0], np.array(data.f * factor), flux)
        shared = shared.reshape(-1, self.grid.size)
        currents, units = self._unit_fields(data)
        if self.dynamics is not None and self.dynamics.power:
            self._warn_of_frequencies(np.zeros(1))
        return Response(shared, factor * currents, units)

    def _dynamic_response(self, data: Measurements, factor: float) -> Response:
        grid, dynamics = self.grid, self.dynamics
        if dynamics is None:
            raise InputError(NO_DYNAMICS.format("frequency" if data.time is None else "film"))
        if data.density is not None and not (
            dynamics.is_wave and np.allclose(data.density * grid.active, dynamics.density * grid.active, 1e-5, 0)
        ):
            raise InputError("The input has a density that the model was not trained with. Train again, or remove it.")
        if data.time is not None:
            warn_of_assumptions(data, dynamics)
            return Response(self._transient.films(data, self.offset, factor))
        assert data.frequency is not None
        self._warn_of_frequencies(np.unique(data.frequency))
        return Response(amplitudes(data, self._solve, self.offset, factor))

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
            return np.zeros((len(data), 0)), np.zeros((0, self.grid.size))
        used = self.grid.at_nodes(np.asarray(data.injections.any(axis=0)))
        count = int(used.sum()) * self.grid.per_node
        require_array_size("The fields of the sensors", (4 * count, self.grid.size))
        units = np.eye(count).reshape(count, -1, *self.grid.value_shape)
        fields = self._solve(injections=units, sensor_positions=data.sensor_positions[used])
        return data.injections[:, used].reshape(len(data), -1), fields.reshape(count, -1)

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
                "The training data fix the scale of the matrix only weakly, so flows and the response to a source "
                "are uncertain. Set reference_conductivity if you know it.",
                stacklevel=3,
            )
        return 1.0

    def __repr__(self) -> str:
        return f"Simulator({self.grid}, ell={self.ell})"


def load(path: str | Path) -> Simulator:
    """The simulator in a checkpoint. Needs neither the configuration nor the training data."""
    content = read_checkpoint(user_path(path))
    with decoding(path):
        simulator = Simulator(**vars(StoredModel.from_content(content)))
    if simulator.metrics.get("status") == "unfinished":
        warnings.warn(f"{path} is from a run that has not finished. Continue it with resume=true.", stacklevel=2)
    return simulator
