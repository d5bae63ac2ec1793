"""What a fit takes over from the earlier model that it starts from."""

import math
import warnings
from dataclasses import replace
from itertools import cycle, islice

import numpy as np
import torch
from torch import Tensor

from lodlearn.data.measurements import Measurements, measurements_on
from lodlearn.data.placement import on_grid
from lodlearn.errors import InputError
from lodlearn.mesh.edges import ROUNDING
from lodlearn.mesh.space import Space
from lodlearn.model.boundary import with_parts, without_robin
from lodlearn.model.dynamics import Dynamics
from lodlearn.model.simulator import Simulator
from lodlearn.nn.random_field import Covariance
from lodlearn.nn.terms import Equation
from lodlearn.training.recipe import AUTO, Recipe

# The correlation length of a change in cells, and the share of its deviation that each edge has on its own. The errors
# vary by about a tenth for lengths from 1.5 to 4 and shares up to a quarter, so only the deviation is searched.
_CHANGE_LENGTH, _OWN_SHARE = 2.0, 0.1


def inherited(data: Measurements, recipe: Recipe, start: Simulator) -> tuple[Measurements, Recipe]:
    """The data on the grid of `start`, and the recipe with its pattern and its equation."""
    try:
        data = on_grid(data, start.grid)
    except InputError as error:
        raise InputError(f"The start does not suit these data. {error}") from error
    if recipe.ell != AUTO and int(recipe.ell) < start.ell:
        raise InputError(
            f"The start has ℓ = {start.ell}, and ell={recipe.ell} would cut it. Leave ell out, or raise it."
        )
    recipe, dynamics = replace(recipe, ell=start.ell if recipe.ell == AUTO else recipe.ell), start.dynamics
    if start.robin:
        recipe = replace(recipe, robin=True, ambient=recipe.ambient or start.offset)
    if _has_reaction(start, recipe):
        recipe = replace(recipe, reaction=True, ambient=recipe.ambient or start.offset)
    elif recipe.reaction and (recipe.log_stage or recipe.edge_form):
        raise InputError(
            "The start has no reaction term, and fine-tuning only scales what it has. Leave reaction out, and add the "
            "loss as a term of your own; or fit without a start."
        )
    if dynamics is None:
        return data, recipe
    if dynamics.terms:
        raise InputError(
            "The start has a term of your own that depends on the frequency, and its checkpoint cannot give that "
            "term back. Start from a model without such a term."
        )
    if data.is_steady:
        warnings.warn(
            "These data are steady, so the new model has no capacity or mass, although its start had one.", stacklevel=2
        )
    elif dynamics.is_wave:
        recipe = replace(recipe, equation="wave")
        if data.density is None:
            data = measurements_on(data.grid, data.survey, data.arrays() | {"density": dynamics.density})
    elif recipe.equation == "wave":
        raise InputError("The start is a model of diffusion, but model.equation is wave. Start from a model of waves.")
    return data, recipe


def _has_reaction(start: Simulator, recipe: Recipe) -> bool:
    if start.grid.floating:
        return False
    free = start.grid.free.ravel()
    shares = without_robin(start).sum(axis=1)[free] / np.abs(start.matrix.diagonal()[free])
    if shares.min() < -ROUNDING and (recipe.log_stage or recipe.edge_form):
        warnings.warn(
            "Some rows of the start have a negative sum, as after recipe=paper. The fit takes over its off-diagonal "
            "entries only. To keep the rest, set log_stage=false and edge_form=false.",
            stacklevel=2,
        )
    return bool(shares.max() > ROUNDING and shares.min() >= -ROUNDING)


def rescaled(start: Simulator, factor: float) -> Simulator:
    """For a model whose data did not fix its scale, and which is therefore of diffusion or steady."""
    dynamics = start.dynamics and replace(start.dynamics, capacity=factor * start.dynamics.capacity)
    posterior = start.posterior and start.posterior.following(factor, 1)
    parts = {"matrix": factor * start.matrix, "robin": factor * start.robin}
    return with_parts(start, dynamics=dynamics, posterior=posterior, **parts)


def inherited_dynamics(earlier: Dynamics, uniform: Dynamics) -> Dynamics:
    """The earlier material, with what the `uniform` fit has found out about the new data."""
    bands = [uniform.band, *[earlier.band] * math.isfinite(earlier.band[1])]
    band, frequency = (min(bands)[0], max(own[1] for own in bands)), earlier.reference_frequency
    frequency = frequency or uniform.reference_frequency
    return replace(earlier, sign=uniform.sign, band=band, density=uniform.density, reference_frequency=frequency)


def change_covariance(start: Simulator, space: Space, deviation: float, of_capacity: float | None) -> Covariance:
    """A change of the medium scales all edges near it alike, so nearly all of it is a smooth field on the nodes."""
    cell, own = float(np.median(space.volumes[space.free])) ** (1 / space.dim), _OWN_SHARE * deviation
    covariance = Covariance(_CHANGE_LENGTH * cell, deviation, own, own, capacity=of_capacity, reaction=deviation)
    # A few experiments would put a free level further off than the start has it.
    return replace(covariance, level=max(deviation, of_capacity or 0)) if start.scale == "data" else covariance


def inherited_errors(start: Simulator, equation: Equation, count: int) -> Tensor | None:
    """The relative errors of S in `count` samples of the start's posterior, as changes of the parameters."""
    if start.posterior is None:
        return None
    stiffness, form, pattern = equation.stiffness, equation.stiffness.parametrization, equation.stiffness.pattern
    # From the start's units and conductances to the present ones, by the free ends of each entry.
    ratios = stiffness()[pattern.num_edges :].cpu().numpy() / start.matrix.diagonal()[pattern.free_nodes]
    ratios = np.append(ratios, ratios[pattern.stand_ins[0]])
    other_ends = np.where(pattern.columns < pattern.num_free, pattern.columns, pattern.rows)
    factors, slopes = np.sqrt(np.abs(ratios[pattern.rows] * ratios[other_ends])), form.slopes(stiffness.weights)
    errors = slopes.new_zeros(count, sum(map(len, equation.parameters())))
    changes = replace(start.posterior, robin=None).changes(start.grid, start.dynamics, count)
    for row, change in zip(errors, islice(cycle(changes), count), strict=True):
        own = pattern.entries_of(change.stiffness)
        if form.num_edges is not None:
            own = np.concatenate([-own[: form.num_edges], change.stiffness.sum(axis=1)[pattern.free_nodes]])
        values = (torch.from_numpy(factors * own)[: len(slopes)].to(slopes) / slopes)[form.varied()]
        row[: len(stiffness.weights)] = values if form.field is None else form.field.independent_weights(values)
    return errors
