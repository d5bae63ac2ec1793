"""How a fit takes up a matrix that is given as its start."""

import math
import warnings
from dataclasses import replace

import torch
from scipy import sparse

from lodlearn.inference.experiments import Experiments
from lodlearn.inference.forms import log_form
from lodlearn.inference.starts.uniform_start import first_weights, uniform_misfit
from lodlearn.linalg.dense import FactorizationError
from lodlearn.model.dynamics import Dynamics
from lodlearn.nn.stiffness import SparseStiffness
from lodlearn.training.recipe import AUTO, Recipe

# A matrix whose misfit grows by this factor in the form of the log stage would lose what it knows there.
_WORTH_KEEPING = 1.5


@torch.no_grad()
def for_given_matrix(
    recipe: Recipe,
    matrix: sparse.csr_array,
    local: SparseStiffness,
    experiments: Experiments,
    dynamics: Dynamics | None,
    max_ell: int,
) -> Recipe:
    """The log stage keeps only positive conductances between neighbours, and can move them far.

    That suits a rough guess. A matrix that needs its other entries to fit the data, as one from an earlier fit
    does, goes straight to the signed stage instead.
    """
    whole = SparseStiffness.from_scipy(local.grid, matrix)
    ell = min(whole.ell, max_ell) if recipe.ell == AUTO else int(recipe.ell)

    def misfit(stiffness: SparseStiffness, own: sparse.sparray) -> float:
        try:
            predictions = uniform_misfit(stiffness, experiments, own, recipe.reaction, dynamics).solution().predictions
        except FactorizationError:
            return math.inf
        return experiments.sum((predictions - experiments.values).square() * first_weights(experiments))

    if recipe.log_stage and recipe.signed_stage and ell >= whole.ell:
        form = log_form(local, matrix, recipe.reaction)
        local.reparametrize(form, form.zero_weights())
        if misfit(local, local.to_scipy()) > _WORTH_KEEPING * misfit(whole, matrix):
            return replace(recipe, log_stage=False, ell=ell)
    if (kept := 0 if recipe.log_stage else ell) < whole.ell:
        reason = "the log stage has no others" if ell >= whole.ell else f"the fit has ℓ = {ell} at most"
        warnings.warn(
            f"recipe.start has ℓ = {whole.ell}, and only its entries within ℓ = {kept} are used, as {reason}.",
            stacklevel=2,
        )
    return recipe
