"""Measurements as the tensors that a fit works on: a drive, an observation and values, in neutral units."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lodlearn.inference.port_loads import PortLoads
from lodlearn.inference.share import Share
from lodlearn.nn.drive import Drive
from lodlearn.nn.observation import ListedObservation, Observation


@dataclass(frozen=True)
class Units:
    """u = offset + field · (training value), and S = stiffness · (training matrix)."""

    offset: float = 0.0
    field: float = 1.0
    stiffness: float = 1.0


@dataclass(frozen=True)
class Readings:
    """About n listed readings, in the order of `list_readings`.

    Attributes:
        levels: (n,) response to a constant field: 1 for a value, 0 for a difference or an oscillation.
        gains: (n,) factor on each reading: √2 on the parts of a complex value, so that each has the noise of the whole.
        series: (n,) see `ReadingList`.
        rates: (n,) size of the rate of each oscillating reading, and 0 for the others.
        excess_errors: (n,) by how much the stated relative error is above the typical one.
        at_sensors: mask of the m nodes that a sensor touches.
        span: the size of the array of sensors.
    """

    levels: np.ndarray
    gains: np.ndarray
    series: np.ndarray
    rates: np.ndarray
    excess_errors: np.ndarray
    at_sensors: np.ndarray
    span: float

    @property
    def mean_series_length(self) -> float:
        return len(self.series) / (int(self.series[-1]) + 1)

    @property
    def has_frames(self) -> bool:
        return not self.rates.any() and self.mean_series_length > 1

    def in_user_units(self, values: np.ndarray, units: Units, numbers: np.ndarray | slice = slice(None)) -> np.ndarray:
        """From the training values of the readings with these numbers."""
        return units.offset * self.levels[numbers] + units.field * values / self.gains[numbers]

    def series_squares(self, measured: Tensor, predicted: Tensor) -> Tensor:
        """The squared size of each reading's series, which a measurement or a prediction near 0 does not lower."""
        return self.series_means(torch.maximum(measured**2, predicted**2))

    def series_means(self, values: Tensor) -> Tensor:
        """For each of (1, n) values, the mean over its series."""
        series = torch.from_numpy(self.series).to(values.device)
        return (torch.bincount(series, values[0]) / torch.bincount(series))[None, series]


@dataclass(frozen=True, kw_only=True)
class Experiments:
    """All experiments, or after `dealt` this process's share of them.

    Attributes:
        values, measured: (observations, q) values, zero where the mask `measured` is false. Listed readings
            are a single row, and complex values have rows for the real and for the imaginary parts.
        variances: the stated variance of each value, or None; `typical_variance` is that of a precise one.
        film_sizes: see `sizes`.
        spikes: the number of values in films that were set aside beforehand.
        fitted_rates: the sizes of the rates above 0 that any process fits, in rising order.
        owners: the experiment of each column of `values`.
        readings: what else is known of listed readings; None for fields.
        ports: the loads that were measured at the ports, which are a block of their own beside `values`; or None.
        fitted, held_out, scored: see `Split`.
        scored_count: the number of `scored` values of all processes.
        probe_places, probe_values: the values of all processes that estimate the noise.
        extrapolates: whether held-out experiments drive boundary nodes that no fitted one does.
        shows_nodes: whether a good part of the observations are values at nodes.
        positions: (observations, d) place of each observation, in cells.
        squared_norm, magnitude: ‖data‖² in the user's units, and the mean size of `values`.
    """

    drive: Drive
    observation: Observation | ListedObservation
    values: Tensor
    measured: Tensor
    owners: Tensor
    fitted: Tensor
    held_out: Tensor
    scored: Tensor
    probe_places: tuple[np.ndarray, ...]
    probe_values: np.ndarray
    count: int
    num_held_out: int
    scored_count: int
    extrapolates: bool
    shows_nodes: bool
    positions: np.ndarray
    squared_norm: float
    magnitude: float
    units: Units
    readings: Readings | None = None
    ports: PortLoads | None = None
    variances: Tensor | None = None
    typical_variance: float = 1.0
    film_sizes: Tensor | None = None
    spikes: int = 0
    fitted_rates: tuple[float, ...] = ()
    share: Share = Share()

    @property
    def has_holdout(self) -> bool:
        return self.scored_count > 0

    def with_sign(self, sign: int) -> "Experiments":
        """For amplitudes of e^{−iωt} the rates are conjugated, so that the data stay as they are."""
        return self if sign > 0 else replace(self, drive=replace(self.drive, rates=self.drive.rates.conj_physical()))

    def with_stiffness_unit(self, unit: float) -> "Experiments":
        drive = replace(self.drive, load=self.drive.load / unit)
        units = replace(self.units, stiffness=self.units.stiffness * unit)
        return replace(self, drive=drive, units=units, ports=self.ports and self.ports.in_units(1.0, unit))

    def dealt(self, share: Share, device: torch.device) -> "Experiments":
        # The step in data space couples all listed readings, so every process keeps them all.
        share = share if self.readings is None else Share()
        names = (
            "values",
            "measured",
            "owners",
            "fitted",
            "held_out",
            "scored",
            *(name for name in ("variances", "film_sizes") if getattr(self, name) is not None),
        )
        own = {name: getattr(self, name)[..., share.columns].contiguous().to(device) for name in names}
        drive, observation = self.drive.part(share.columns, device), self.observation.to(device)
        ports = self.ports and self.ports.part(share.columns, device)
        return replace(self, drive=drive, observation=observation, ports=ports, share=share, **own)

    def sizes(self, values: Tensor) -> Tensor:
        """What relative noise refers to: the values, their moduli, or a film's root mean square over time."""
        if self.film_sizes is not None:
            return self.film_sizes
        if not self.drive.rates.is_complex():
            return values
        if self.readings is not None:
            return self.readings.series_means(values.square()).sqrt_()
        return (torch.hypot(*values.chunk(2)) / (1 + (self.rates() != 0)).sqrt()).repeat(2, 1)

    def rates(self) -> Tensor:
        """The size of the rate of each column of `values`."""
        if self.readings is not None:
            return torch.from_numpy(self.readings.rates).to(self.values)
        return self.drive.rates.abs()[self.drive.groups]

    def sum(self, values: Tensor) -> float:
        """The sum over the values of all processes."""
        return float(self.share.total(values.sum(dtype=torch.float64)))

    def probe(self, predictions: Tensor) -> np.ndarray:
        """The predictions of all processes at the places of `probe_values`."""
        rows, columns = self.probe_places
        mine = columns % self.share.count == self.share.index
        sample = predictions.new_zeros(len(rows))
        sample[mine] = predictions[rows[mine], columns[mine] // self.share.count]
        return self.share.total(sample).cpu().numpy()

    def functional(self, predictions: Tensor) -> float:
        """The paper's J_H = ½ ‖data − model‖² / ‖data‖² over all experiments, in the user's units."""
        misfit = self.sum((predictions - self.values).square_().mul_(self.measured))
        return 0.5 * self.units.field**2 * misfit / self.squared_norm

    def held_out_places(self) -> Tensor:
        """The held-out experiments or, where none could be spared, the held-out values."""
        return self.measured & self.held_out if self.num_held_out else self.scored

    def relative_error(self, squares: Tensor, weights: Tensor) -> float:
        """The root of the weighted sum of `squares`, relative to that of the squared values."""
        return (self.sum(squares * weights) / (self.sum(self.values.square() * weights) or 1.0)) ** 0.5
