"""What a recipe means for these data: which equation suits them, and where the schedule starts."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from lodlearn.data.measurements import Measurements, has_port_loads
from lodlearn.errors import InputError
from lodlearn.inference.equations import TermOptions
from lodlearn.inference.experiments import Experiments
from lodlearn.inference.weights.evidence import first_beliefs
from lodlearn.inference.weights.weighting import Weighting
from lodlearn.mesh.space import Space, space_of
from lodlearn.training.planning.schedule import WIDEST_ROUGHNESS
from lodlearn.training.planning.stages import Plan, Stage
from lodlearn.training.recipe import AUTO, Recipe, earlier_model

# A rough start would lead waves into a local minimum.
_WAVE_ROUGHNESS, _CAPACITY_ROUGHNESS = 0.3, 0.5
# The first deviation of the log change from an earlier model. From here the search reaches 0.017 and 1.35.
_CHANGE = 0.15
# The first width of a signed stage: for data that show the nodal values, and for others.
_WIDTH, _NARROW_WIDTH = 0.15, 0.02
# Bulk motion is only looked for if each experiment has this many values for each of its unknowns.
_VALUES_PER_LOAD = 20


def require_suitable_equation(data: Measurements, recipe: Recipe) -> None:
    if recipe.robin and not Space(data.grid).exposed_areas.any():
        raise InputError(
            "model.robin needs a boundary that loses to the surroundings, but every node there is a Dirichlet node. "
            "Mark only those that are held in data.dirichlet."
        )
    if not (data.grid.floating or data.grid.dirichlet.any() or recipe.has_loss or data.grid.is_solid):
        raise InputError(
            "The sample has no Dirichlet node and is not floating, so it has to lose what is fed in. Set "
            "model.robin=true for a loss through its boundary, or model.reaction=true for one all over it."
        )
    if recipe.equation == "wave":
        if data.time is not None:
            raise InputError(
                "Waves are learned from amplitudes, not from films. If the frames divide one period evenly, give "
                "data.frequency and data.phase_offsets in place of the times."
            )
        if data.is_steady:
            raise InputError(
                "model.equation=wave needs a frequency above 0. Give it as `frequency`, or data.frequency."
            )
        if recipe.dispersion and len(_frequencies(data)) < 2:
            raise InputError("model.dispersion needs two frequencies or more. Add one, or leave that key out.")
        if has_port_loads(data) and (data.density is None or recipe.bulk_motion):
            raise InputError(
                "The loads at the ports of waves need their density, and exclude model.bulk_motion, which is a load "
                "that nobody measured. Give data.density, and leave out model.bulk_motion."
            )
        if data.density is None and data.has_load():
            warnings.warn(
                "These waves have a load but no density, so it is taken to be 1. Any other density changes the "
                "response to a load, and the fit cannot learn it. Give it as data.density.",
                stacklevel=2,
            )
    elif data.density is not None:
        raise InputError(
            "The data have a density, but model.equation is diffusion. Are they waves? Then set model.equation=wave. "
            "For diffusion, whose capacity is learned, remove the density."
        )
    elif data.frequency is not None and not data.is_steady and not np.nan_to_num(data.observations()[1].imag).any():
        raise InputError(
            "The values have a frequency but no phase, and diffusion always lags. Give complex amplitudes; for "
            "separate parts, set data.imaginary or data.phase."
        )


def restrained(recipe: Recipe) -> Recipe:
    """The automatic choices for fields whose nodal values do not show, such as cell averages.

    A flexible model would distort those values to mimic detail inside the cells, and held-out data of
    the same kind would reward it. So there is no search, and the priors are narrow. Only the data can say how much
    a sample has changed since an earlier model, so that search stays.
    """
    choices: dict[str, Any] = {"ell": 0, "roughness": AUTO if earlier_model(recipe) else 0.2, "width": _NARROW_WIDTH}
    return replace(recipe, **{key: value for key, value in choices.items() if getattr(recipe, key) == AUTO})


def first_terms(data: Measurements, recipe: Recipe, experiments: Experiments, space: Space) -> TermOptions:
    """All the terms that the data might call for."""
    if recipe.equation != "wave":
        knows_capacity = (start := earlier_model(recipe)) is not None and start.dynamics is not None
        roughness = _CHANGE if knows_capacity else _CAPACITY_ROUGHNESS
        return TermOptions(None if data.is_steady or experiments.readings else roughness)
    counts = experiments.measured.sum(dim=0)
    can_shake = int(counts[counts > 0].min()) >= 2 * _VALUES_PER_LOAD * space.smooth_loads.shape[1]
    # A solid has compression waves of its own, and shakes as a whole through its boundary data.
    can_shake &= experiments.ports is None and not data.grid.is_solid
    can_tell = experiments.has_holdout and recipe.log_stage
    return TermOptions(
        dispersive=can_tell and len(_frequencies(data)) > 1 if recipe.dispersion is None else recipe.dispersion,
        bulk_motion=can_tell and can_shake if recipe.bulk_motion is None else recipe.bulk_motion,
    )


def plan_for(data: Measurements, recipe: Recipe, weighting: Weighting, terms: TermOptions) -> Plan:
    is_wave, experiments = recipe.equation == "wave", weighting.experiments
    roughness = None if recipe.roughness == AUTO else float(recipe.roughness)
    start = earlier_model(recipe)
    ell = 0 if start is None else start.ell
    if experiments.readings is None:
        usual = _CHANGE if start is not None else _WAVE_ROUGHNESS if is_wave else WIDEST_ROUGHNESS
        log = Stage(True, ell, roughness or usual, terms=terms)
        width, has_signed = _WIDTH, recipe.signed_stage
    else:
        beliefs = first_beliefs(weighting, roughness, has_capacity=not (data.is_steady or is_wave))
        log = Stage(True, ell, beliefs.covariance.edge, beliefs=beliefs, terms=terms)
        # Readings rarely hold more than the log stage can fit, so a signed stage runs only on request.
        is_asked_for = recipe.ell not in (AUTO, ell) or not recipe.log_stage
        width, has_signed = _NARROW_WIDTH, recipe.signed_stage and is_asked_for
    # Corrections of S can mimic what the other terms lack, at the trained rates only. An earlier model has its own.
    is_optional = not data.is_steady and recipe.ell == AUTO if start is None else recipe.ell == ell
    must_gain = is_optional and recipe.log_stage and recipe.width == AUTO
    width = width if recipe.width == AUTO else float(recipe.width)
    # Few new experiments leave few held-out values. To overrule an earlier model, a gain has to exceed their scatter.
    scatter = 0.0 if start is None else (2 / max(experiments.scored_count, 2)) ** 0.5
    # After a log stage on modes, the trials end before their overfit shows, and so favour a wide prior already.
    widens = space_of(data.grid).has_positive_edges
    return Plan(recipe, experiments.has_holdout, log, width if has_signed else None, must_gain, scatter, widens)


def _frequencies(data: Measurements) -> np.ndarray:
    assert data.frequency is not None
    return np.unique(data.frequency[data.frequency > 0])
