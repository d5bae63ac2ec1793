"""A fit in progress: it runs the schedule one step at a time, and can be saved after any of them."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from scipy import sparse

from lodlearn.data.measurements import Measurements
from lodlearn.errors import InputError
from lodlearn.inference.constant import fit_constant
from lodlearn.inference.experiments import Experiments
from lodlearn.inference.misfit import Misfit
from lodlearn.inference.noise import Noise, robust_loss
from lodlearn.inference.priors import ReferencePull, coefficients_of, parametrization_for, prior_for
from lodlearn.inference.weighting import Assessment, Weighting
from lodlearn.mesh.q1 import stiffness_matrix
from lodlearn.nn.stiffness import SparseStiffness, checked_matrix
from lodlearn.optim.first_order import ITERATIONS, first_order_step
from lodlearn.optim.gauss_newton import GaussNewton, StepReport
from lodlearn.optim.preconditioner import Tiles
from lodlearn.optim.problem import LeastSquares, Penalized
from lodlearn.training.budget import affordable_ell
from lodlearn.training.progress import Progress
from lodlearn.training.ranks import Ranks
from lodlearn.training.recipe import Recipe
from lodlearn.training.schedule import Result, Stage, restrained, schedule


class Fitting:
    """Holds the current `stage`, its `stiffness` and its `optimizer`; `step` advances until `finished`."""

    def __init__(
        self, data: Measurements, recipe: Recipe, ranks: Ranks | None = None, device: torch.device | str = "cpu"
    ) -> None:
        self.data, self.recipe, self._device = data, recipe, torch.device(device)
        ranks = ranks or Ranks()
        self._max_ell = affordable_ell(data, recipe, ranks.count)
        local = SparseStiffness(data.grid, 0)
        self.experiments = Experiments(data, local.pattern, recipe)
        if recipe.prior and not self.experiments.shows_nodes:
            self.recipe = restrained(recipe)
        self.constant = fit_constant(local, self.experiments, recipe.reaction)
        self._initial = self._initial_matrix()
        if recipe.rescale:
            self.experiments.rescale_stiffness(float(np.abs(self._initial.diagonal())[data.grid.free.ravel()].mean()))
        self.experiments.keep_share(ranks)
        self.experiments.to(self._device)
        self._weighting = Weighting(self.experiments, recipe)
        self._modules = {0: local.to(self._device)}
        self._tiles: dict[tuple[int, int], Tiles] = {}
        self.progress = Progress()
        self._replay()
        self._record(None)

    def state_dict(self) -> dict[str, Any]:
        weights, optimizer = self.stiffness.weights.detach().cpu(), self.optimizer.state_dict()
        return {"progress": dict(vars(self.progress)), "weights": weights, "optimizer": optimizer}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.progress = Progress(**state["progress"])
        self._replay()
        self.stiffness.weights.detach().copy_(state["weights"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.assessment = self._assess()

    @torch.no_grad()
    def step(self, optimizer: Any = None) -> None:
        """One step of the current stage, through `optimizer` if that wraps `self.optimizer`."""
        optimizer, recipe, progress = optimizer or self.optimizer, self.recipe, self.progress
        spread = progress.follow(self.assessment.spread, self._weighting.settled_for(len(progress.history) - 1))
        weights = self._weighting.weights(self.predictions(), self._mask(), self.assessment.trust, spread)
        self.misfit.reweight(weights, self._half_batch() if recipe.method == "half_batch" else None)
        if isinstance(self.optimizer, GaussNewton):
            optimizer.step(closure=lambda: self._problem)
            report = self.optimizer.last_step
        else:
            report = first_order_step(optimizer, self._problem, self.stiffness.weights)
        assert report is not None
        if recipe.prior and not recipe.gamma and self._is_last_stage():
            # A smaller S needs smaller corrections, so the prior alone would bias the scale downwards.
            progress.stretch *= self.misfit.best_stretch()
            self.stiffness.parametrization = self._form.stretched(progress.stretch)
            self.misfit.forget_solution()
        progress.steps += 1
        progress.calm = progress.calm + 1 if self._is_negligible(report) else 0
        progress.failures = 0 if report.step_size else progress.failures + 1
        self._record(report)
        status = progress.end_of_stage(recipe, self._is_last_stage())
        if status is not None:
            self._finish_stage(status)

    def predictions(self) -> torch.Tensor:
        return self.misfit.solution().predictions

    def _initial_matrix(self) -> sparse.csr_array:
        start, grid = self.recipe.start, self.data.grid
        if not isinstance(start, str):
            return checked_matrix(grid, start)
        if start == "random":
            return stiffness_matrix(grid, np.random.default_rng(self.recipe.seed).uniform(0.1, 10, grid.cells))
        return self.constant.matrix if start == "constant" else stiffness_matrix(grid)

    def _replay(self) -> None:
        """Enter the stage that the schedule reaches from the finished ones; the last stays in place at the end."""
        plan = schedule(self.recipe, self.experiments.has_holdout, self._max_ell)
        stage, self.finished = next(plan), False
        self.chosen: Result | None = None
        try:
            for index, record in enumerate(self.progress.stages):
                stage = plan.send(Result(stage, index, record["score"]))
        except StopIteration as stop:
            self.finished, self.chosen = True, stop.value
        self._enter(stage, len(self.progress.stages) - 1 if self.finished else stage.start)

    def _enter(self, stage: Stage, start: int | None) -> None:
        recipe, units = self.recipe, self.experiments.units
        self.stage, self.stiffness = stage, self._module(stage.ell)
        stiffness, centre = self.stiffness, self._matrix(stage.centre)
        form = parametrization_for(stiffness, stage, recipe, centre)
        self._form, form = form, form.stretched(self.progress.stretch)
        weights = torch.zeros_like(form.centre)
        if start is not None:
            edge_form = form.num_edges is not None
            weights = form.weights_for(coefficients_of(stiffness, self._matrix(start), edge_form, recipe.reaction))
        stiffness.reparametrize(form, weights)

        key = stage.ell, len(weights)
        if key not in self._tiles:
            self._tiles[key] = Tiles(stiffness.pattern, len(weights), self._device)
        self.misfit = Misfit(stiffness, self.experiments, self._tiles[key], recipe)
        self._problem: LeastSquares = self.misfit
        if recipe.prior:
            self._problem = Penalized(self._problem, prior_for(stiffness, stage), [stiffness.weights])
        if recipe.gamma:
            # γ stands beside the normalised J_H, whereas the loss here is not normalised.
            gamma = recipe.gamma * self.experiments.squared_norm * (units.stiffness / units.field) ** 2
            reference = checked_matrix(self.data.grid, recipe.reference) / units.stiffness
            self._problem = ReferencePull(self._problem, stiffness, reference, gamma)
        if not math.isfinite(self.misfit.loss()):
            raise InputError(
                f"The initial matrix, cut to the pattern of ℓ = {stage.ell}, is singular or not positive definite. "
                "Use start=constant, or an ℓ that holds the whole matrix."
            )
        self.optimizer = self._optimizer(torch.where(form.logarithmic, 1 / form.scale, torch.inf))
        self.assessment = self._assess()

    def _optimizer(self, soft_limit: torch.Tensor) -> torch.optim.Optimizer:
        recipe, parameters = self.recipe, [self.stiffness.weights]
        if recipe.method == "adam":
            return torch.optim.Adam(parameters, lr=recipe.learning_rate)
        if recipe.method == "lbfgs":
            return torch.optim.LBFGS(parameters, max_iter=ITERATIONS, history_size=20, line_search_fn="strong_wolfe")
        return GaussNewton(
            parameters,
            damping=recipe.damping,
            adaptive=recipe.adaptive_damping,
            soft_limit=soft_limit,
            # Smooth changes of S converge last, and the response to a source depends on them most.
            cg_steps=recipe.cg_steps * (2 if recipe.prior and self._is_last_stage() else 1),
            cg_tolerance=recipe.cg_tolerance,
        )

    def _module(self, ell: int) -> SparseStiffness:
        if ell not in self._modules:
            self._modules[ell] = SparseStiffness(self.data.grid, ell).to(self._device)
        return self._modules[ell]

    def _matrix(self, index: int | None) -> sparse.csr_array:
        if index is None:
            return self._initial / self.experiments.units.stiffness
        return self._module(self.progress.stages[index]["ell"]).pattern.matrix_of(self.progress.entries[index].numpy())

    def _mask(self) -> torch.Tensor:
        return self.experiments.measured if self.stage.all_data else self.experiments.fitted

    def _half_batch(self) -> torch.Tensor:
        # The draw depends on the step alone, so a resumed or distributed run repeats it.
        count, random = self.experiments.count, np.random.default_rng([self.recipe.seed, len(self.progress.history)])
        drawn = random.permutation(count) < (count + 1) // 2
        return torch.from_numpy(drawn[self.experiments.ranks.share].copy()).to(self._device)

    def _assess(self) -> Assessment:
        trials = [record for record in self.progress.stages if not record["all_data"]]
        if self.stage.all_data and trials:
            # Nothing is held out any more, so the residuals would understate the noise.
            noise = Noise(**min(trials, key=lambda record: record["score"])["noise"])
        else:
            noise = self._weighting.noise(self.predictions(), len(self.progress.history) - 1)
        return self._weighting.assess(self.predictions(), self._mask(), noise)

    def _record(self, report: StepReport | None) -> None:
        record: dict[str, Any] = {"stage": len(self.progress.stages)}
        self.progress.history.append(record)
        self.assessment = self._assess()
        record["functional"] = self.experiments.functional(self.predictions())
        if not self.stage.all_data:
            record["held_out_error"] = self._held_out_error(self.predictions())
            if self.progress.stages:
                record["score"] = self._score(Noise(**self.progress.stages[0]["spread"]))
        if report is not None:
            record |= {"step_size": report.step_size, "damping": report.damping, "cg_steps": report.cg_steps}

    def _score(self, spread: Noise) -> float:
        """The mean held-out loss. All trials use the weights of the first, or each would set its own standard."""
        experiments = self.experiments
        squares = (self.predictions() - experiments.values).square_() / spread.variance(experiments.values)
        return experiments.sum(robust_loss(squares) * experiments.scored) / experiments.sum(experiments.scored)

    def _held_out_error(self, predictions: torch.Tensor, places: torch.Tensor | None = None) -> float:
        experiments = self.experiments
        trusted = (experiments.held_out_places() if places is None else places) * self.assessment.trust
        return experiments.relative_error((predictions - experiments.values).square_(), trusted)

    def _is_negligible(self, report: StepReport) -> bool:
        """Whether the step gained little beside the loss that noise alone would leave."""
        if self._weighting.settled_for(len(self.progress.history) - 1) < 0:
            return False
        # Exact data would never stop improving, so they are held to the standard of 1 % noise.
        scale = max(report.loss, 0.5e-4 * self.misfit.size_of_data())
        if self.recipe.weighted:
            # With few experiments, the uncertainty of the parameters is the larger yardstick.
            scale = max(scale, 0.5 * self.experiments.sum(self._mask()), 30 * self.stiffness.pattern.num_free)
        threshold = self.recipe.tolerance * scale
        promised = 0.0 if self.recipe.method == "half_batch" else report.predicted_decrease
        return abs(report.loss_before - report.loss) < threshold and promised < 10 * threshold

    def _is_last_stage(self) -> bool:
        return self.stage.all_data and not (self.stage.logarithmic and self.recipe.signed_stage)

    def _finish_stage(self, status: str) -> None:
        progress, experiments, predictions = self.progress, self.experiments, self.predictions()
        record = asdict(self.stage) | {"status": status, "steps": progress.steps, "score": 0.0}
        record |= {"noise": asdict(self.assessment.noise), "spread": asdict(self.assessment.spread)}
        if not self.stage.all_data:
            record["score"] = self._score(Noise(**(progress.stages or [record])[0]["spread"]))
            record["held_out_error"] = self._held_out_error(predictions)
            record["value_error"] = self._held_out_error(predictions, experiments.scored & ~experiments.held_out)
            constant = self.constant.predictions[:, experiments.ranks.share].to(predictions)
            record["constant_error"] = self._held_out_error(constant)
        progress.stages.append(record)
        progress.entries.append(self.misfit.solution().entries.cpu())
        progress.steps = progress.calm = progress.failures = 0
        self._replay()
