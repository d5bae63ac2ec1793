"""The Lightning module."""

import warnings
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule, Trainer

from lodlearn.data.measurements import Measurements
from lodlearn.diagnosis.finding import Finding
from lodlearn.errors import InputError
from lodlearn.io.paths import user_path
from lodlearn.model.checkpoint import KEY, StoredModel, content_of, decoding, read_checkpoint
from lodlearn.model.migrations import Content
from lodlearn.model.simulator import Simulator
from lodlearn.nn.stiffness import SparseStiffness
from lodlearn.training.lightning.datamodule import MeasurementsDataModule
from lodlearn.training.lightning.ranks import share_of
from lodlearn.training.lightning.summary import RunContext, log_summary
from lodlearn.training.lightning.trainer_options import require_usable
from lodlearn.training.preparing.origin import (
    describe_origin,
    on_grid_of_run,
    require_same_origin,
    shown_settings,
    stored_settings,
)
from lodlearn.training.preparing.own_code import write_back
from lodlearn.training.preparing.relevance import warn_of_idle_settings
from lodlearn.training.preparing.setup import Setup, set_up
from lodlearn.training.recipe import Recipe
from lodlearn.training.results.outcome import model_of
from lodlearn.training.results.validation import Validation
from lodlearn.training.stepping.fitting import Fitting, advance, begin, next_stage
from lodlearn.training.stepping.state import FitState


class StiffnessLearner(LightningModule):
    """Runs a recipe on a `MeasurementsDataModule`, one step per epoch, and stops the trainer at the end.

    It logs J_H, held_out_error, step_size, damping, cg_steps and any validation_error, all as they are after the
    step. The last stages hold nothing out, so callbacks then see the held_out_error of the trial that these repeat.
    `lodlearn.load` reads the checkpoints that Lightning writes of it.

    Args:
        recipe: "default", "paper" or a `Recipe`.
        settings: changes to the recipe, such as ``ell=2``.
    """

    def __init__(self, recipe: str | Recipe = "default", **settings: Any) -> None:
        super().__init__()
        self.recipe, self.context = Recipe.named(recipe, **settings), RunContext()
        self.automatic_optimization = False
        # Not submodules: DDP would overwrite each process's share of the data with that of the first.
        self._setup: Setup | None = None
        self._prepared_for: tuple[Measurements, Measurements | None] | None = None
        self._fitting: Fitting | None = None
        self._is_begun = False
        self._warned: set[str] = set()
        self._outcome: StoredModel | None = None
        self._predictor: Simulator | None = None
        # The checkpoint that the model comes from, as long as no fit has taken its place.
        self._loaded: Content | None = None
        # Lightning goes on until its min_steps are counted, so a finished fit takes steps that change nothing.
        self._idle = torch.optim.SGD([torch.zeros(1)], lr=0.0)

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **settings: Any,
    ) -> Self:
        """The module with the model and the recipe of any lodlearn checkpoint, on the CPU. It runs no stored code.

        It predicts at once, and `trainer.fit` without `ckpt_path` fine-tunes it. A checkpoint does not hold terms,
        a penalty, `gamma` or the matrices in a recipe, so give these again as `settings` to go on with them.
        """
        if hparams_file is not None:
            raise InputError("A checkpoint holds its own settings, so leave out hparams_file. Keywords change them.")
        content = read_checkpoint(user_path(checkpoint_path))
        learner = cls(**({} if "recipe" in settings else stored_settings(content)) | settings)
        learner.on_load_checkpoint({KEY: content})
        return learner

    @property
    def fitting(self) -> Fitting:
        if self._fitting is None:
            raise InputError("This StiffnessLearner has not been trained. Call trainer.fit(learner, datamodule) first.")
        return self._fitting

    def simulator(self) -> Simulator:
        """The model as it stands, with its metrics."""
        model = self._complete_model()
        return Simulator(**vars(model) | {"metrics": deepcopy(model.metrics)})

    def forward(self, measurements: Measurements | None = None, *args: Any, **kwargs: Any) -> Measurements:
        """`Simulator.predict` of the model as it stands; by default for the training data."""
        if self._predictor is None:
            self._predictor = self.simulator()
        if measurements is None and self._fitting is None:
            raise InputError("A checkpoint does not hold its training data. Pass the measurements to predict.")
        return self._predictor.predict(measurements or self.fitting.setup.data, *args, **kwargs)

    def predict_step(self, batch: Measurements, index: int = 0) -> Measurements:
        return self(batch)

    def prepare(self, measurements: Measurements, trainer: Trainer, validation: Measurements | None = None) -> Setup:
        """Check and convert the data. Before `trainer.fit`, this refuses bad input while no logger has written yet."""
        known, device = self._prepared_for, trainer.strategy.root_device
        if self._setup is None or known is None or known[0] is not measurements or known[1] is not validation:
            self._setup = set_up(measurements, self.recipe, share_of(trainer), device)
            self._validation = None if validation is None else Validation.of(validation, self._setup)
            self._origin = describe_origin(measurements, self.recipe, device)
            self._settings = shown_settings(self._origin, self.recipe, validation) | self.context.settings
            self._prepared_for, self._is_begun = (measurements, validation), False
            self._warn_of(self._setup.findings, trainer)
            if trainer.is_global_zero:
                warn_of_idle_settings(self.recipe, self._setup, self.context.also_used)
        return self._setup

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        require_usable(self.trainer)
        datamodule = getattr(self.trainer, "datamodule", None)
        if not isinstance(datamodule, MeasurementsDataModule):
            raise InputError("Pass the data as trainer.fit(learner, datamodule=MeasurementsDataModule(measurements)).")
        setup = self.prepare(datamodule.measurements, self.trainer, datamodule.validation)
        if not self._is_begun:
            self._adopt(self._validated(begin(setup)))
            self._is_begun = True

    def on_fit_start(self) -> None:
        # Only now has Lightning said whether it resumes.
        if self._loaded is not None and self.trainer.ckpt_path is None:
            self.recipe, self._loaded, self._setup = replace(self.recipe, start=self.simulator()), None, None
            self.setup("fit")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._idle if self._has_ended() else self.fitting.problem.optimizer

    def on_train_start(self) -> None:
        if self._loaded is not None:
            self._stop()
        elif self.fitting.state.all_steps == 0:
            self._send_to_loggers()

    def on_train_batch_start(self, batch: Measurements, index: int) -> None:
        # Lightning counts the steps of those optimizers that it has before `training_step`.
        if self.fitting.is_between_stages:
            self._adopt(next_stage(self.fitting))
        if self.configure_optimizers() is not self.trainer.optimizers[0]:
            self.trainer.strategy.setup_optimizers(self.trainer)

    def training_step(self, batch: Measurements, index: int) -> None:
        # Lightning only counts, and checkpoints, steps that pass through its wrapper.
        wrapper: Any = self.optimizers()
        if self._has_ended():
            wrapper.step()
        else:
            self._adopt(self._validated(advance(self.fitting, wrapper)))
            self.log_dict(self._scores_of_repeated_trial() | self._send_to_loggers(), logger=False, batch_size=1)
        if self._has_ended() and not self.trainer.should_stop:
            self._stop()

    def on_train_end(self) -> None:
        # Lightning is about to move the module to the CPU, away from the data.
        metrics = self._complete_model().metrics
        if self._loaded is None:
            self._warn_of(map(Finding.from_plain, metrics["findings"]), self.trainer)
        if self._has_ended():
            write_back(self.recipe.terms, metrics.get("terms", []))
        if self._loaded is None and self.trainer.is_global_zero:
            metrics |= self.context.metrics(self.simulator())
            log_summary(self.loggers, metrics)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._loaded is not None:
            checkpoint[KEY] = dict(self._loaded)
            return
        model = self._complete_model() if self.fitting.problem.finished else model_of(self.fitting, complete=False)
        checkpoint[KEY] = model.to_content() | {"origin": self._origin, "training": self.fitting.state.to_plain()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        content = content_of(checkpoint, "The checkpoint")
        is_resumed = self._fitting is not None and self.trainer.state.fn == "fit"
        if is_resumed:
            assert self._prepared_for is not None
            data, validation = self._prepared_for
            if (placed := on_grid_of_run(data, content)) is not data:
                self._adopt(begin(self.prepare(placed, self.trainer, validation)))
            require_same_origin(content, self._origin)
        if is_resumed and "training" in content:
            with decoding("to resume"):
                state = FitState.from_plain(content["training"])
            self._loaded = None
            self._adopt(self._validated(begin(self.fitting.setup, state)))
        else:
            with decoding("to load"):
                model = StoredModel.from_content(content)
            self._loaded, self._outcome, self._predictor = content, model, None
            self.stiffness = SparseStiffness.from_scipy(model.grid, model.matrix, model.ell)
        # That has restored everything, and a run's own checkpoint does not repeat it in Lightning's keys.
        checkpoint.update(state_dict=self.state_dict(), optimizer_states=[], lr_schedulers=[])

    def _has_ended(self) -> bool:
        return self._loaded is not None or self.fitting.problem.finished

    def _complete_model(self) -> StoredModel:
        if self._outcome is None:
            self._outcome = model_of(self.fitting, complete=True)
            self._outcome.metrics["settings"] = self._settings
        return self._outcome

    def _stop(self) -> None:
        trainer = self.trainer
        if (trainer.min_steps or 0) > trainer.global_step or (trainer.min_epochs or 0) > trainer.current_epoch + 1:
            warnings.warn(
                "The recipe has ended before trainer.min_steps or trainer.min_epochs. The rest change nothing.",
                stacklevel=2,
            )
        trainer.should_stop = True

    def _warn_of(self, findings: Iterable[Finding], trainer: Trainer) -> None:
        """Once each, and those of the data before the fit, which a user may then want to stop."""
        for message in map(str, findings):
            if message not in self._warned and trainer.is_global_zero:
                self._warned.add(message)
                warnings.warn(message, stacklevel=2)

    def _validated(self, fitting: Fitting) -> Fitting:
        return fitting if self._validation is None else self._validation.recorded(fitting)

    def _adopt(self, fitting: Fitting) -> None:
        self._fitting, self.stiffness = fitting, fitting.problem.stiffness
        if self._loaded is None:
            self._outcome = self._predictor = None

    def _scores_of_repeated_trial(self) -> dict[str, float]:
        """For a stage on all data. Lightning would keep those of the latest trial, which may have lost."""
        stage, stages = self.fitting.problem.stage, self.fitting.state.stages
        trial = stages[stage.rival] if stage.all_data and stage.rival is not None else None
        if trial is None or trial.held_out is None:
            return {}
        return {"held_out_error": trial.held_out.error, "score": trial.score}

    def _send_to_loggers(self) -> dict[str, float]:
        state = self.fitting.state
        values = {
            "J_H" if key == "functional" else key: float(value) for key, value in state.history[-1].known().items()
        }
        # Lightning's own count starts again when `fit` resumes.
        for logger in self.loggers:
            logger.log_metrics(values, step=state.all_steps)
        return values
