"""How a model stands to data that it was not trained on: their level, and the places of their sensors."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from lodlearn.data.measurements import Measurements
from lodlearn.diagnosis.drives import Premises
from lodlearn.diagnosis.finding import Finding
from lodlearn.diagnosis.later_use import level_of, moved_sensors
from lodlearn.errors import InputError
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.edges import has_row_sums
from lodlearn.model.posterior import Posterior

if TYPE_CHECKING:
    from lodlearn.model.simulator import Simulator


def premises_of_model(model: "Simulator") -> Premises:
    has_loss, dynamics = has_row_sums(model.matrix, model.grid.free.ravel()), model.dynamics
    has_terms = bool(model.metrics.get("terms") or (dynamics and dynamics.terms))
    return Premises(model.offset if has_loss else None, not (has_terms or (dynamics and dynamics.is_wave)))


def require_flows(model: "Simulator", reference_conductivity: float | None) -> None:
    if model.scale == "unknown" and reference_conductivity is None:
        raise InputError(
            "This model cannot predict the loads at ports. Its training data had neither a source nor such loads, "
            "which fixes the matrix only up to a factor. Set reference_conductivity to the sample's overall "
            "conductivity, or leave out the ports."
        )
    if model.metrics.get("positive_definite") is False:
        raise InputError(
            "This model cannot predict the loads at ports. Its matrix is not positive definite, so it says nothing of "
            "the cells at the boundary. Train it with recipe.definite=true, or leave out the ports."
        )


def level_for(model: "Simulator", data: Measurements, slack: float = 0.0) -> float:
    """What the values count from. Without a loss, a model follows its boundary data to any level."""
    level = level_of(data, model.offset, slack)
    return level if level == model.offset or premises_of_model(model).ambient is None else model.offset


def posterior_at(model: "Simulator", level: float) -> Posterior | None:
    """With the point at which relative noise vanishes moved along to this level."""
    if model.posterior is None:
        return None
    absolute, relative, zero = model.posterior.noise
    return replace(model.posterior, noise=(absolute, relative, zero + (level - model.offset)))


def trained_sensors(model: "Simulator") -> list[list[float]]:
    """In the coordinates of the grid. Only a fit of listed readings adapts to their places, and keeps them."""
    return (model.metrics.get("readings") or {}).get("sensors", [])


def remark_on_error(model: "Simulator", later: list[Finding]) -> str:
    """What a stated error leaves out: the faults that undermine the training, and these of the input."""
    causes = [own["cause"] for own in model.metrics.get("findings", ()) if own["undermines"]]
    parts = [f"the {cause} in the training data" for cause in dict.fromkeys(causes)]
    parts += ["sensors that are not at their trained places"] * bool(later)
    return f" The true error can be far larger, because of {' and '.join(parts)}." * bool(parts)


def findings_on_sensors(model: "Simulator", data: Measurements) -> list[Finding]:
    finding, site = None, model.grid.site
    if data.sensor_positions is not None and (trained := trained_sensors(model)):
        finding = moved_sensors(data, data.sensor_positions, np.array(trained))
    elif data.survey is not None and site is not None:
        # Earlier checkpoints have only the sensors that their grid was made for.
        finding = moved_sensors(data, data.survey.sensors, np.vstack([site.sensors, site.remote]))
    return [] if finding is None else [finding]


def require_scalar(grid: Domain) -> None:
    if grid.is_solid:
        raise InputError(
            "A solid has no conductivity. Its shear modulus is in property_map, or `export what=map`, and its "
            "stiffness as a whole in effective_tensor."
        )
