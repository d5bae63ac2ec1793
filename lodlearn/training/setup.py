"""What stays the same throughout a fit."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial

import numpy as np
import torch
from scipy import sparse

from lodlearn.data.measurements import Measurements
from lodlearn.errors import InputError
from lodlearn.inference.constant import ConstantFit, fit_constant, unit_matrix
from lodlearn.inference.dynamic_constant import with_sign
from lodlearn.inference.dynamic_preparation import prepare_dynamic_experiments
from lodlearn.inference.experiments import Experiments
from lodlearn.inference.field_weighting import FieldWeighting, WaveWeighting
from lodlearn.inference.preparation import prepare_experiments
from lodlearn.inference.reading_weighting import ReadingWeighting
from lodlearn.inference.share import Share
from lodlearn.inference.weighting import Weighting, WeightOptions
from lodlearn.mesh.grid import Grid
from lodlearn.model.dynamics import Dynamics
from lodlearn.nn.stiffness import SparseStiffness, checked_matrix
from lodlearn.optim.preconditioner import Tiles
from lodlearn.training.budget import affordable_ell
from lodlearn.training.dynamic_setup import first_terms, fit_dynamic_constant, require_suitable_equation
from lodlearn.training.recipe import Recipe
from lodlearn.training.schedule import Terms, restrained


@dataclass
class Patterns:
    """One module per ℓ, and its tiles, which take too long to build for every stage."""

    grid: Grid
    device: torch.device
    modules: dict[int, SparseStiffness]
    _tiles: dict[tuple[int, int, bool], Tiles] = field(default_factory=dict)

    def stiffness(self, ell: int) -> SparseStiffness:
        if ell not in self.modules:
            self.modules[ell] = SparseStiffness(self.grid, ell).to(self.device)
        return self.modules[ell]

    def tiles(self, ell: int, count: int, only_near: bool) -> Tiles:
        if (key := (ell, count, only_near)) not in self._tiles:
            self._tiles[key] = Tiles.of_entries(self.stiffness(ell).pattern, count, self.device, only_near)
        return self._tiles[key]

    @cached_property
    def node_tiles(self) -> Tiles:
        return Tiles.of_nodes(self.stiffness(0).pattern, self.device)


@dataclass(frozen=True)
class Setup:
    """The data and what follows from them alone. `initial` is the first matrix, in the user's units.

    Fields that change in time also have the `dynamics` that go with it, and the `terms` of the first stage.
    """

    data: Measurements
    recipe: Recipe
    max_ell: int
    experiments: Experiments
    weighting: Weighting
    constant: ConstantFit
    initial: sparse.csr_array
    patterns: Patterns
    dynamics: Dynamics | None = None
    terms: Terms | None = None


def set_up(data: Measurements, recipe: Recipe, share: Share = Share(), device: torch.device | str = "cpu") -> Setup:
    """Refuses data and settings that cannot be fitted. It talks to no other process."""
    require_suitable_equation(data, recipe)
    max_ell, device = affordable_ell(data, recipe, share.count), torch.device(device)
    if data.grid.floating:
        if recipe.reaction:
            raise InputError(
                "A floating sample keeps all that is fed in, so it has no reaction term. Mark Dirichlet nodes."
            )
        # The rows of its matrix have to sum to zero.
        recipe = replace(recipe, edge_form=True)
    local, ambient = SparseStiffness(data.grid, 0), recipe.ambient if recipe.reaction else None
    is_wave = recipe.equation == "wave"
    prepare = (
        prepare_experiments
        if data.is_steady
        else partial(prepare_dynamic_experiments, is_wave=is_wave, robust=recipe.robust)
    )
    experiments = prepare(
        data, local.pattern, holdout=recipe.holdout, seed=recipe.seed, rescale=recipe.rescale, ambient=ambient
    )
    if recipe.prior and not experiments.shows_nodes and experiments.readings is None:
        recipe = restrained(recipe)
    terms = None if data.is_steady else first_terms(data, recipe, experiments)
    if terms is None:
        constant = fit_constant(local, experiments, recipe.reaction)
    else:
        constant = fit_dynamic_constant(data, recipe, local, experiments, terms)
    initial, dynamics = _initial_matrix(data.grid, recipe, experiments, constant), constant.dynamics
    if dynamics is not None and not is_wave:
        # Whatever the first matrix, it starts with the best constant's diffusivity.
        sizes = [np.abs(matrix.diagonal())[data.grid.free.ravel()].mean() for matrix in (initial, constant.matrix)]
        dynamics = replace(dynamics, capacity=dynamics.capacity * sizes[0] / sizes[1])
        experiments = with_sign(experiments, dynamics.sign)
    if recipe.rescale:
        experiments = experiments.with_stiffness_unit(float(np.abs(initial.diagonal())[data.grid.free.ravel()].mean()))
    experiments = experiments.dealt(share, device)
    own = (values[:, experiments.share.columns].to(device) for values in (constant.predictions, constant.load_response))
    constant = replace(constant, predictions=next(own), load_response=next(own))
    options = WeightOptions(**{option.name: getattr(recipe, option.name) for option in fields(WeightOptions)})
    patterns = Patterns(data.grid, device, {0: local.to(device)})
    weighting = WaveWeighting if is_wave else FieldWeighting if experiments.readings is None else ReadingWeighting
    return Setup(
        data,
        recipe,
        max_ell,
        experiments,
        weighting(experiments, options),
        constant,
        initial,
        patterns,
        dynamics,
        terms,
    )


def _initial_matrix(grid: Grid, recipe: Recipe, experiments: Experiments, constant: ConstantFit) -> sparse.csr_array:
    if not isinstance(recipe.start, str):
        return checked_matrix(grid, recipe.start)
    if recipe.start == "random":
        return unit_matrix(grid, experiments, np.random.default_rng(recipe.seed).uniform(0.1, 10, grid.cells))
    return constant.matrix if recipe.start == "constant" else unit_matrix(grid, experiments)
