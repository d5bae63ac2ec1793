"""The examination of a fit's data before its first step."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from lodlearn.data.blocks import KINDS
from lodlearn.data.deformation import deformation
from lodlearn.data.measurements import Measurements, observed_places
from lodlearn.data.placement import with_surroundings
from lodlearn.diagnosis.drives import Premises
from lodlearn.diagnosis.examination import examine_data
from lodlearn.diagnosis.finding import Finding
from lodlearn.diagnosis.uniform import BesideUniform
from lodlearn.errors import InputError
from lodlearn.inference.experiments import Experiments
from lodlearn.inference.starts.uniform_start import UniformFit
from lodlearn.mesh.pattern import Pattern
from lodlearn.training.planning.plan import require_suitable_equation
from lodlearn.training.preparing.fine_tuning import inherited
from lodlearn.training.preparing.solids import for_displacements
from lodlearn.training.recipe import Recipe, earlier_model


def examined(
    data: Measurements, recipe: Recipe, culprits: Sequence[Finding]
) -> tuple[Measurements, Recipe, list[Finding]]:
    """The data that are fitted, the recipe with what it takes over from an earlier model, and the findings."""
    data, recipe = for_displacements(data, recipe)
    if (start := earlier_model(recipe)) is not None:
        data, recipe = inherited(data, recipe, start)
    data = with_surroundings(data) if recipe.has_loss else data
    require_suitable_equation(data, recipe)
    data, findings = examine_data(data, premises_of(recipe), recipe.robust, culprits)
    return deformation(data), recipe, findings


def premises_of(recipe: Recipe) -> Premises:
    ambient = recipe.ambient if recipe.has_ambient else None
    return Premises(ambient, recipe.equation != "wave" and not recipe.terms)


def culprits_among(findings: Sequence[Finding]) -> list[Finding]:
    """Those that the data alone do not show, so that a fit has to remember them."""
    return [finding for finding in findings if finding.culprit is not None]


@contextmanager
def blaming(findings: Sequence[Finding]) -> Iterator[None]:
    """A wrong level or a missing source can make the data look constant, or of the opposite sign."""
    try:
        yield
    except InputError as error:
        if causes := [str(finding) for finding in findings if finding.is_of_setup]:
            raise InputError(f"These data cannot be fitted. {' '.join(causes)}") from error
        raise


def beside_uniform(data: Measurements, pattern: Pattern, experiments: Experiments, fit: UniformFit) -> BesideUniform:
    """For steady experiments that are not yet dealt out."""
    measured, units = experiments.measured.numpy(), experiments.units
    if experiments.readings is None:
        places = observed_places(data, pattern.solved_nodes)
        levels = np.repeat([KINDS[key].has_level for key in places], list(map(len, places.values())))[:, None]
    else:
        levels = experiments.readings.levels
    currents = (
        np.zeros(len(data)) if data.injections is None else data.injections.reshape(len(data), -1).sum(axis=1).real
    )
    levels, currents = (
        np.broadcast_to(own, measured.shape)[measured] for own in (levels, currents[experiments.owners])
    )
    tensors, offsets = (experiments.values, fit.predictions, fit.load_response), units.offset * levels
    values, predicted, of_loads = (units.field * own.numpy()[measured] for own in tensors)
    return BesideUniform(values + offsets, predicted + offsets, of_loads, levels, currents)
