"""When a fit gives up some accuracy for time. The last few percent would take half of the steps."""

from lodlearn.training.budget import has_costly_products, product_size
from lodlearn.training.schedule import Stage
from lodlearn.training.setup import Setup

# Entries times experiments from which a signed stage is rushed.
_RUSHED_PRODUCT = 1.6e7


def is_hurried(setup: Setup, stage: Stage) -> bool:
    recipe, is_field = setup.recipe, setup.experiments.readings is None
    is_usual = recipe.method == "gauss_newton" and recipe.prior and is_field
    return is_usual and has_costly_products(setup.data, stage.ell)


def is_rushed(setup: Setup, stage: Stage) -> bool:
    """Whether the stage corrects a log stage of steady fields, in steps that take several seconds each."""
    corrects = stage.centre is not None and stage.terms is None
    return corrects and is_hurried(setup, stage) and product_size(setup.data, stage.ell) > _RUSHED_PRODUCT
