"""For every setting of a recipe, what a fit needs in order to act on it."""

from collections.abc import Callable, Collection
from dataclasses import fields

from lodlearn.settings import warn_of_no_effect
from lodlearn.training.preparing.setup import Setup
from lodlearn.training.recipe import AUTO, Recipe, config_key

Need = tuple[Callable[[Setup], object], str]
"""Whether a fit has it, and the end of the sentence "… has no effect" for one that has not."""


def _has_signed_stage(setup: Setup) -> bool:
    return setup.plan.signed_width is not None


def _draws_at_random(setup: Setup) -> bool:
    recipe = setup.recipe
    has_samples = recipe.prior and recipe.posterior_samples != 0
    is_random = recipe.method == "half_batch" or (isinstance(recipe.start, str) and recipe.start == "random")
    return bool(recipe.holdout or has_samples or is_random)


_PRIOR: Need = (lambda setup: setup.recipe.prior, "with recipe.prior=false")
_SIGNED: Need = (_has_signed_stage, "without a signed stage, which readings at sensors get only with model.ell")
_WAVES: Need = (lambda setup: setup.recipe.equation == "wave", "without model.equation=wave")
_GAUSS_NEWTON: Need = (lambda setup: setup.recipe.method in ("gauss_newton", "half_batch"), "with this method")

# A setting without an entry is an error, so a new one cannot be forgotten.
NEEDS: dict[str, tuple[Need, ...]] = {
    **dict.fromkeys(("ell", "reaction", "equation", "terms", "method", "effort", "start", "rescale", "definite"), ()),
    "robin": (),
    "plane": ((lambda setup: setup.data.grid.components == 2, "except on a solid in 2D"),),
    **dict.fromkeys(("log_stage", "signed_stage", "prior", "gamma", "penalty", "weighted", "robust"), ()),
    **dict.fromkeys(("noise_relative", "noise_absolute", "max_steps", "tolerance"), ()),
    # Only the finished fit shows whether the data fix the scale, and `run` warns then.
    "reference_conductivity": (),
    "ambient": ((lambda setup: setup.recipe.has_ambient, "without model.reaction, model.robin or model.terms"),),
    **dict.fromkeys(("dispersion", "bulk_motion"), (_WAVES,)),
    "seed": ((_draws_at_random, "on this fit, in which nothing is drawn at random"),),
    "edge_form": (
        _SIGNED,
        (lambda setup: not setup.data.grid.floating, "in a floating sample, whose rows sum to 0"),
        (lambda setup: not setup.data.grid.is_solid, "on a solid, whose rigid motions must carry no force"),
    ),
    "roughness": (_PRIOR, (lambda setup: setup.recipe.log_stage, "without a log stage")),
    "width": (_PRIOR, _SIGNED),
    "reference": ((lambda setup: setup.recipe.gamma, "with recipe.gamma=0"),),
    "holdout": ((lambda setup: setup.plan.has_holdout or not setup.recipe.holdout, "on too few data to spare any"),),
    "max_ell": (
        (lambda setup: setup.recipe.ell == AUTO and setup.experiments.readings is None, "where ℓ is not searched"),
        _SIGNED,
    ),
    **dict.fromkeys(("damping", "adaptive_damping", "cg_steps", "cg_tolerance"), (_GAUSS_NEWTON,)),
    "learning_rate": ((lambda setup: setup.recipe.method == "adam", "without method=adam"),),
    "posterior_samples": ((lambda setup: setup.recipe.prior or not setup.recipe.posterior_samples, _PRIOR[1]),),
}


def warn_of_idle_settings(given: Recipe, setup: Setup, also_used: Collection[str] = ()) -> None:
    """Of those in which the `given` recipe departs from the named one that it is closest to."""
    for name in min((_departures(given, Recipe.named(named)) for named in ("default", "paper")), key=len):
        if name not in also_used and (reasons := [reason for is_met, reason in NEEDS[name] if not is_met(setup)]):
            warn_of_no_effect([config_key(name)], reasons[0])


def _departures(recipe: Recipe, named: Recipe) -> list[str]:
    pairs = ((field.name, getattr(recipe, field.name), getattr(named, field.name)) for field in fields(Recipe))
    # A matrix has no single truth value.
    return [name for name, own, usual in pairs if not isinstance(own, type(usual)) or own != usual]
