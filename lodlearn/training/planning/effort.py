"""Every choice between time and accuracy. It is made once, and stored with the run."""

from dataclasses import dataclass

from lodlearn.data.measurements import Measurements
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.pattern import entries_in_reach, num_weights, product_size
from lodlearn.training.planning.memory import affordable_ell, listed_rows, real_columns
from lodlearn.training.recipe import AUTO, Recipe

# Held-out scores that differ by less than this share are no evidence for either model.
CHANCE = 2e-3
# The `product_size`, mostly entries of S times fields, from which `auto` is quick. A thorough fit of this size
# takes about ten seconds.
_QUICK_FROM = 1e6
# The most entries that a quick fit searches. Steps with more take about a minute each.
_QUICK_ENTRIES = 1.5e6


@dataclass(frozen=True, kw_only=True)
class Effort:
    """What a fit spends.

    Attributes:
        name: "quick" or "thorough".
        max_ell: the largest ℓ that the search may try.
        slack: the factor on `Recipe.tolerance` in the stopping rule.
        least_gain: the share by which a trial with more freedom has to lower the held-out score. It goes on from its
            rival, so it also gains what that has left undone.
        abandons_trials: end a trial as soon as it is unlikely to win, and not only once it gets worse.
        searches_capacity: try other roughnesses of a capacity than the usual one.
        fine_scan: look for the wavelength of a uniform medium in small steps.
        samples, sample_steps: the posterior's usual number of samples, and the most products for each.
        single_precision: factorise in float32 and refine the solves. That pays in 3D and for complex matrices.
    """

    name: str
    max_ell: int
    slack: float = 5.0
    least_gain: float = CHANCE
    abandons_trials: bool = False
    searches_capacity: bool = True
    fine_scan: bool = True
    samples: int = 24
    sample_steps: int = 40
    single_precision: bool = False

    @property
    def is_quick(self) -> bool:
        return self.name == "quick"


def effort_for(data: Measurements, recipe: Recipe, listed: bool, processes: int) -> Effort:
    """Refuses a fit that does not fit into memory."""
    grid, max_ell = data.grid, affordable_ell(data, recipe, listed, processes)
    ell = min(1, max_ell) if recipe.ell == AUTO else int(recipe.ell)
    # The rows of a Jacobian are formed once in a step, and fields once in each of its products.
    fields = listed_rows(data) / recipe.cg_steps if listed else real_columns(data)
    # Only Gauss–Newton with a prior gains so steadily that it can tell early what is left.
    is_large = recipe.method == "gauss_newton" and recipe.prior and product_size(grid, ell, fields) > _QUICK_FROM
    if recipe.effort == "thorough" or (recipe.effort == AUTO and not is_large):
        return Effort(name="thorough", max_ell=max_ell)
    while recipe.ell == AUTO and max_ell and _size_of_step(grid, max_ell) > _QUICK_ENTRIES:
        max_ell -= 1
    # The samples of a volume converge slowest. Fewer only scatter more, whereas unfinished ones are too small.
    samples, sample_steps = (12, 8) if listed else (8, 24) if grid.dim == 3 else (12, 16)
    return Effort(
        name="quick",
        max_ell=max_ell,
        slack=60.0,
        least_gain=3 * CHANCE,
        abandons_trials=True,
        searches_capacity=False,
        fine_scan=False,
        samples=samples,
        sample_steps=sample_steps,
        single_precision=grid.dim == 3 or not data.is_steady,
    )


def sample_count(recipe: Recipe, effort: Effort) -> int:
    return effort.samples if recipe.posterior_samples == AUTO else int(recipe.posterior_samples)


def _size_of_step(grid: Domain, ell: int) -> float:
    return max(num_weights(grid, ell), entries_in_reach(grid, ell))
