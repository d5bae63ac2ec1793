"""Loads at the ports that do not add up. In a steady sample without a loss, all that flows in has to flow out."""

import numpy as np

from lodlearn.data.measurements import Measurements
from lodlearn.data.rates import without_oscillation
from lodlearn.diagnosis.drives import Premises
from lodlearn.diagnosis.finding import Finding, Flaw, named_experiments

# The share of all that flows in and out which noise may leave over, and the same in stated deviations.
_FAR, _CLEAR = 0.15, 4.0
_OF_SOLIDS = (
    "Each load is the force of a grip on the sample, so those of a tension test point away from each other. Check the "
    "signs and the units, and give NaN for a force that was not measured."
)


def unbalanced_loads(data: Measurements, premises: Premises) -> Flaw | None:
    if data.port_loads is None or data.ports is None or data.time is not None or premises.ambient is not None:
        return None
    is_steady = without_oscillation(data)
    rows = np.flatnonzero(is_steady[:, None] & ~np.isnan(data.port_loads).any(axis=1).reshape(len(data), -1))
    if not len(rows) or not data.ports[data.grid.at_nodes(data.grid.prescribed)].all():
        return None
    count, sources = data.grid.per_node, np.broadcast_to(data.loads(), (len(data), data.grid.size))

    def by_component(values: np.ndarray) -> np.ndarray:
        """A row for each component of each steady experiment, if all its loads were measured."""
        return values.reshape(len(data), -1, count).swapaxes(1, 2).reshape(len(data) * count, -1)[rows]

    loads, given = by_component(data.port_loads).real, by_component(sources).real
    fed, numbers = given.sum(axis=1), rows // count
    gross = (np.nansum(np.abs(data.port_loads).reshape(len(data), -1), axis=1) + np.abs(sources).sum(axis=1))[numbers]
    # A weak experiment may have the noise of the others.
    limits = _FAR * np.maximum(gross, np.median(gross))
    if data.port_loads_std is not None:
        limits = np.maximum(limits, _CLEAR * np.linalg.norm(by_component(data.port_loads_std), axis=1))
    net = loads.sum(axis=1) + fed
    if not (is_off := np.abs(net) > limits).any():
        return None
    worst = np.argmax(np.abs(net) - limits)
    experiments = named_experiments(data, np.unique(numbers[is_off]).tolist())
    evidence = (
        f"in {experiments}, the loads at the ports and the sources do not sum to zero: up to {net[worst]:.4g} is left "
        f"over, of {gross[worst]:.4g} that flow in and out."
    )
    remedy = _OF_SOLIDS if data.grid.is_solid else _remedy(loads, fed, limits)
    return Flaw(Finding("unbalanced loads", evidence, remedy, "data.port_loads"))


def _remedy(loads: np.ndarray, fed: np.ndarray, limits: np.ndarray) -> str:
    net, convention = loads.sum(axis=1) + fed, "A load counts as positive where it flows into the sample."
    if (np.abs(fed - loads.sum(axis=1)) <= limits).all():
        return f"They would with the other sign on all loads. {convention}"
    if (loads >= 0).all() and (fed >= 0).all():
        return f"No load is negative, so these may be magnitudes. {convention}"
    if len(turned := np.flatnonzero((np.abs(net[:, None] - 2 * loads) <= limits[:, None]).all(axis=0))):
        return f"They would with the other sign at port {' or '.join(map(str, turned + 1))}. {convention}"
    return (
        "Check that loads and sources have the same units, and in 2D that the loads are per thickness. Otherwise a "
        "contact or a source is missing, or a loss, which model.robin or model.reaction learns."
    )
