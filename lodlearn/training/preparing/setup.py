"""What stays the same throughout a fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial

import numpy as np
import torch
from scipy import sparse

from lodlearn.data.deformation import loadings_of
from lodlearn.data.measurements import Measurements
from lodlearn.data.readings import is_listed
from lodlearn.diagnosis.examination import MOST_SET_ASIDE, examine_uniform_fit
from lodlearn.diagnosis.finding import Finding
from lodlearn.inference.equations import TermOptions
from lodlearn.inference.experiments import Experiments
from lodlearn.inference.layouts.preparation import prepare_experiments
from lodlearn.inference.share import Share
from lodlearn.inference.starts.solid_start import fit_solid
from lodlearn.inference.starts.uniform_start import (
    UniformFit,
    fit_diffusion,
    fit_steady,
    scaled_to_port_loads,
    unit_losses,
    unit_matrix,
)
from lodlearn.inference.starts.wave_start import fit_waves
from lodlearn.inference.weights.field_weighting import FieldWeighting
from lodlearn.inference.weights.reading_weighting import ReadingWeighting
from lodlearn.inference.weights.weighting import Weighting, WeightOptions
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.edges import has_row_sums
from lodlearn.mesh.pattern import Pattern
from lodlearn.mesh.variation import neighbour_means
from lodlearn.model.boundary import without_robin
from lodlearn.model.dynamics import Dynamics
from lodlearn.model.simulator import Simulator
from lodlearn.nn.autograd_term import AutogradTerm
from lodlearn.nn.parametrization import Learned
from lodlearn.nn.stiffness import SparseStiffness, checked_matrix
from lodlearn.nn.terms import Capacity
from lodlearn.optim.tiles import Tiles
from lodlearn.training.planning.effort import Effort, effort_for
from lodlearn.training.planning.plan import first_terms, plan_for, restrained
from lodlearn.training.planning.stages import Plan
from lodlearn.training.preparing.data_findings import beside_uniform, blaming, culprits_among, examined, premises_of
from lodlearn.training.preparing.fine_tuning import inherited_dynamics, rescaled
from lodlearn.training.preparing.given_matrix import for_given_matrix
from lodlearn.training.preparing.own_code import fitted_terms, require_usable_penalty
from lodlearn.training.recipe import AUTO, Recipe, earlier_model


@dataclass
class Patterns:
    """One module per ℓ, and its tiles, which take too long to build for every stage."""

    grid: Domain
    device: torch.device
    modules: dict[int, SparseStiffness]
    _tiles: dict[tuple[int, int, bool], Tiles] = field(default_factory=dict)

    def stiffness(self, ell: int) -> SparseStiffness:
        if ell not in self.modules:
            self.modules[ell] = SparseStiffness(self.grid, ell).to(self.device)
        return self.modules[ell]

    def tiles(self, part: Learned) -> Tiles | None:
        """Those of a learned part whose weights each belong to one entry."""
        if part.parametrization.field is not None:
            return None
        if not isinstance(part, SparseStiffness):
            return self._node_tiles if isinstance(part, Capacity) else None
        form, count = part.parametrization, len(part.weights)
        if (key := (part.ell, count, form.basis is None)) not in self._tiles:
            self._tiles[key] = (
                Tiles.of_entries(part.pattern, count, self.device)
                if form.basis is None
                else Tiles.of_modes(part.pattern, form, self.device)
            )
        return self._tiles[key]

    @cached_property
    def neighbour_means(self) -> sparse.csr_array:
        """In solver order, which is the same for every ℓ."""
        nodes = self.stiffness(0).pattern.nodes
        return neighbour_means(self.grid)[nodes][:, nodes]

    @cached_property
    def _node_tiles(self) -> Tiles:
        return Tiles.of_nodes(self.stiffness(0).pattern, self.device)


@dataclass(frozen=True)
class Setup:
    """The data and what follows from them and the recipe alone.

    Attributes:
        first_effort: that of a fit which starts here. A resumed one keeps its own, in `FitState.effort`.
        initial, dynamics: the first matrix in the user's units, and what stands beside it if the fields change in time.
        robin: the first coefficient of a loss through the boundary, or None without that term.
        start: the earlier model that these come from, if any.
        own_terms: the user's. All stages share them, and each sets their weights.
        findings: what is wrong with the data. `data` lack the values that these have set aside.
        again: the setup of the same fit, given the culprits that its residuals have shown.
    """

    data: Measurements
    recipe: Recipe
    plan: Plan
    first_effort: Effort
    experiments: Experiments
    weighting: Weighting
    constant: UniformFit
    initial: sparse.csr_array
    dynamics: Dynamics | None
    robin: float | None
    patterns: Patterns
    start: Simulator | None
    own_terms: list[AutogradTerm]
    findings: tuple[Finding, ...]
    again: Callable[[Sequence[Finding]], "Setup"]

    @cached_property
    def num_loadings(self) -> int:
        """It compares all pairs of experiments, and the checkpoint of every step states it."""
        return len(np.unique(loadings_of(self.data)))


def set_up(
    data: Measurements,
    recipe: Recipe,
    share: Share = Share(),
    device: torch.device | str = "cpu",
    culprits: Sequence[Finding] = (),
) -> Setup:
    """Refuses data and settings that cannot be fitted. It talks to no other process."""
    again = partial(set_up, data, recipe, share, device)
    data, recipe, findings = examined(data, recipe, culprits)
    start = earlier_model(recipe)
    # Bulk motion is fitted to each experiment's own field, which listed readings do not have.
    listed = is_listed(data) and not recipe.bulk_motion
    is_wave, device = recipe.equation == "wave", torch.device(device)
    effort = effort_for(data, recipe, listed, share.count)
    if data.grid.floating:
        # The rows of its matrix have to sum to zero.
        recipe = replace(recipe, edge_form=True)
    local, ambient = SparseStiffness(data.grid, 0), premises_of(recipe).ambient
    settings = {name: getattr(recipe, name) for name in ("holdout", "seed", "rescale", "robust")}
    settings |= {"listed": listed, "ambient": ambient, "is_wave": is_wave}
    with blaming(findings):
        experiments = prepare_experiments(data, local.pattern, **settings)
        terms = first_terms(data, recipe, experiments, local.pattern.space)
        constant = _uniform_fit(data, recipe, effort, local, experiments, terms)
    if data.is_steady:
        findings = examine_uniform_fit(data, beside_uniform(data, local.pattern, experiments, constant), findings)
    if recipe.robust and len(culprits) < min(len(found := culprits_among(findings)), MOST_SET_ASIDE):
        return again(found)
    if experiments.ports is not None and not (is_wave or data.grid.is_solid):
        constant = scaled_to_port_loads(constant, local, experiments, recipe.has_loss)
    if recipe.prior and not experiments.shows_nodes and not listed:
        recipe = restrained(recipe)

    if start is not None and start.scale == "unknown" and (data.has_load() or experiments.ports is not None):
        start = rescaled(start, _size(constant.matrix, data.grid) / _size(start.matrix, data.grid))
    constant = constant.with_robin_apart(local.pattern.space, recipe.reaction) if recipe.robin else constant
    initial = _initial_matrix(local.pattern, recipe, experiments, constant) if start is None else without_robin(start)
    size, dynamics = _size(initial, data.grid), constant.dynamics
    if dynamics is not None and start is not None and start.dynamics is not None:
        dynamics = inherited_dynamics(start.dynamics, dynamics)
    elif dynamics is not None and not is_wave:
        # Whatever the first matrix, it starts with the best constant's diffusivity.
        dynamics = replace(dynamics, capacity=dynamics.capacity * size / _size(constant.matrix, data.grid))
    sign = 1 if dynamics is None else dynamics.sign
    experiments = experiments if is_wave else experiments.with_sign(sign)
    if sparse.issparse(recipe.start):
        recipe = for_given_matrix(recipe, initial, local, experiments, dynamics, effort.max_ell)
    experiments = (experiments.with_stiffness_unit(size) if recipe.rescale else experiments).dealt(share, device)
    constant = constant.dealt(experiments.share, device)

    options = WeightOptions(**{option.name: getattr(recipe, option.name) for option in fields(WeightOptions)})
    weighting = (ReadingWeighting if listed else FieldWeighting)(experiments, options, low_rates_first=is_wave)
    plan, patterns = plan_for(data, recipe, weighting, terms), Patterns(data.grid, device, {0: local.to(device)})
    own_terms = fitted_terms(recipe.terms, data, experiments.units.stiffness, sign if is_wave else 1, device)
    if recipe.penalty is not None:
        for ell in sorted({plan.log.ell, min(1, effort.max_ell) if recipe.ell == AUTO else int(recipe.ell)}):
            stiffness = patterns.stiffness(ell)
            entries = torch.from_numpy(stiffness.pattern.entries_of(initial)).to(device)
            require_usable_penalty(recipe.penalty, stiffness, entries)
    robin = _first_robin(constant, size, start, data.grid) if recipe.robin else None
    parts = experiments, weighting, constant, initial, dynamics, robin, patterns, start, own_terms
    return Setup(data, recipe, plan, effort, *parts, tuple(findings), again)


def _size(matrix: sparse.csr_array, grid: Domain) -> float:
    return float(np.abs(matrix.diagonal())[grid.free.ravel()].mean())


def _first_robin(constant: UniformFit, size: float, start: Simulator | None, grid: Domain) -> float:
    """That of the start, or else that of the uniform medium beside a matrix of this size."""
    return start.robin if start is not None and start.robin else constant.robin * size / _size(constant.matrix, grid)


def _uniform_fit(
    data: Measurements,
    recipe: Recipe,
    effort: Effort,
    local: SparseStiffness,
    experiments: Experiments,
    terms: TermOptions,
) -> UniformFit:
    losses = unit_losses(local.pattern.space, recipe.reaction, recipe.robin)
    if data.is_steady:
        return fit_solid(local, experiments) if data.grid.is_solid else fit_steady(local, experiments, losses)
    if recipe.equation != "wave":
        return fit_diffusion(local, experiments, losses, is_film=data.time is not None)
    density = 1.0 if data.density is None else data.density
    return fit_waves(
        local,
        experiments,
        recipe.reaction,
        density,
        terms,
        fine_scan=effort.fine_scan,
        single_precision=effort.single_precision,
    )


def _initial_matrix(
    pattern: Pattern, recipe: Recipe, experiments: Experiments, constant: UniformFit
) -> sparse.csr_array:
    if not isinstance(recipe.start, str):
        matrix = checked_matrix(pattern.grid, recipe.start)
    elif recipe.start == "constant":
        return constant.matrix
    else:
        is_random, cells = recipe.start == "random", pattern.grid.cells
        coefficient = np.random.default_rng(recipe.seed).uniform(0.1, 10, cells) if is_random else 1.0
        matrix = unit_matrix(pattern.space, experiments, coefficient)
    if len(pattern.boundary_nodes) or not recipe.reaction or has_row_sums(matrix, pattern.space.free):
        return matrix
    # Nothing else would set the level of its fields.
    return sparse.csr_array(matrix + sparse.diags_array(constant.matrix.sum(axis=1)))
