"""Loads at the ports that do not add up. In a steady sample without a loss, all that flows in has to flow out."""

import numpy as np

from lodlearn.data.measurements import Measurements
from lodlearn.diagnosis.drives import Premises
from lodlearn.diagnosis.finding import Finding, Flaw, named_experiments

# The share of all that flows in and out which noise may leave over, and the same in stated deviations.
_FAR, _CLEAR = 0.15, 4.0


def unbalanced_loads(data: Measurements, premises: Premises) -> Flaw | None:
    if data.port_loads is None or data.ports is None or data.time is not None or premises.ambient is not None:
        return None
    is_steady = np.ones(len(data), bool) if data.frequency is None else data.frequency == 0
    numbers = np.flatnonzero(is_steady & ~np.isnan(data.port_loads).any(axis=1))
    if not len(numbers) or not data.ports[data.grid.prescribed].all():
        return None
    loads, given = data.port_loads[numbers].real, np.broadcast_to(data.loads(), (len(data), data.grid.num_nodes))
    fed, gross = given[numbers].real.sum(axis=1), np.abs(loads).sum(axis=1) + np.abs(given[numbers]).sum(axis=1)
    # A weak experiment may have the noise of the others.
    limits = _FAR * np.maximum(gross, np.median(gross))
    if data.port_loads_std is not None:
        limits = np.maximum(limits, _CLEAR * np.linalg.norm(data.port_loads_std[numbers], axis=1))
    net = loads.sum(axis=1) + fed
    if not (is_off := np.abs(net) > limits).any():
        return None
    worst = np.argmax(np.abs(net) - limits)
    evidence = (
        f"in {named_experiments(data, numbers[is_off].tolist())}, the loads at the ports and the sources do not sum to "
        f"zero: up to {net[worst]:.4g} is left over, of {gross[worst]:.4g} that flow in and out."
    )
    return Flaw(Finding("unbalanced loads", evidence, _remedy(loads, fed, limits), "data.port_loads"))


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
