"""The steps between measurements and `Experiments`, still in the user's units and as NumPy arrays."""

from dataclasses import dataclass

import numpy as np

from lodlearn.inference.experiments import Readings
from lodlearn.inference.layouts.holdout import Split
from lodlearn.inference.port_loads import PortLoads
from lodlearn.nn.observation import ListedObservation, Observation


@dataclass(frozen=True)
class PortColumns:
    """The (p, b) measured loads at the ports, with their `variances` and `sizes` as in `Columns`."""

    values: np.ndarray
    variances: np.ndarray | None = None
    sizes: np.ndarray | None = None


@dataclass(frozen=True)
class Columns:
    """b fields, each of which obeys one linear system. Both parts of a complex value have the noise of a measured one.

    Attributes:
        values, variances: (observations, b); NaN where nothing was measured, and None without stated deviations.
        boundary, loads, states: (·, b) in solver order, less the offset; see `Drive`. Loads and states cover all nodes.
        rates, owners: (b,) s and the experiment of each column.
        sizes: for films, the root mean square over time that relative noise refers to.
        ports: None unless loads were measured there.
    """

    values: np.ndarray
    boundary: np.ndarray
    loads: np.ndarray
    rates: np.ndarray
    owners: np.ndarray
    variances: np.ndarray | None = None
    states: np.ndarray | None = None
    sizes: np.ndarray | None = None
    ports: PortColumns | None = None


@dataclass(frozen=True, kw_only=True)
class Layout:
    """A drive, and real values that are observed of its fields, all less the offset.

    Attributes:
        boundary, loads, states, rates: as in `Drive`, but with a rate for each column.
        values, variances, film_sizes: (rows, columns) as the observation gives them; NaN where nothing was measured.
        owners: the experiment of each column of `values`.
        levels: what each value gains if the field rises by 1.
        moduli: the sizes of the measured values, from which their unit is taken.
        shows_nodes, positions, readings, ports: see `Experiments`.
    """

    boundary: np.ndarray
    loads: np.ndarray
    states: np.ndarray | None
    rates: np.ndarray
    observation: Observation | ListedObservation
    values: np.ndarray
    variances: np.ndarray | None
    owners: np.ndarray
    levels: np.ndarray
    moduli: np.ndarray
    split: Split
    positions: np.ndarray
    shows_nodes: bool = False
    film_sizes: np.ndarray | None = None
    readings: Readings | None = None
    ports: PortLoads | None = None
