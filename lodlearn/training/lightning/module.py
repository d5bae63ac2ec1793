"""The Lightning module."""

import math
import warnings
from copy import deepcopy
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer

from lodlearn.data.measurements import Measurements
from lodlearn.errors import InputError
from lodlearn.model.checkpoint import KEY, StoredModel, content_of, decoding
from lodlearn.model.simulator import Simulator
from lodlearn.training.fitting import Fitting, advance, begin, next_stage
from lodlearn.training.lightning.datamodule import MeasurementsDataModule
from lodlearn.training.lightning.ranks import share_of
from lodlearn.training.lightning.trainer_options import require_usable
from lodlearn.training.origin import describe_origin, require_same_origin
from lodlearn.training.outcome import model_of
from lodlearn.training.recipe import Recipe
from lodlearn.training.setup import Setup, set_up
from lodlearn.training.state import FitState


class StiffnessLearner(LightningModule):
    """Runs a recipe on a `MeasurementsDataModule`, one step per epoch, and stops the trainer at the end.

    It logs J_H, held_out_error, step_size, damping and cg_steps, all as they are after the step.
    The last stages hold nothing out, so their held_out_error is NaN for callbacks.
    `lodlearn.load` reads the checkpoints that Lightning writes of it.

    Args:
        recipe: "default", "paper" or a `Recipe`.
        settings: changes to the recipe, such as ``ell=2``.
    """

    def __init__(self, recipe: str | Recipe = "default", **settings: Any) -> None:
        super().__init__()
        self.recipe = Recipe.named(recipe, **settings)
        self.automatic_optimization = False
        # Not submodules: DDP would overwrite each process's share of the data with that of the first.
        self._setup: Setup | None = None
        self._fitting: Fitting | None = None
        self._outcome: StoredModel | None = None
        self._predictor: Simulator | None = None
        # Lightning goes on until its min_steps are counted, so a finished fit takes steps that change nothing.
        self._idle = torch.optim.SGD([torch.zeros(1)], lr=0.0)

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
        return self._predictor.predict(measurements or self.fitting.setup.data, *args, **kwargs)

    def predict_step(self, batch: Measurements, index: int = 0) -> Measurements:
        return self(batch)

    def prepare(self, measurements: Measurements, trainer: Trainer) -> Setup:
        """Check and convert the data. Before `trainer.fit`, this refuses bad input while no logger has written yet."""
        if self._setup is None or self._setup.data is not measurements:
            self._setup = set_up(measurements, self.recipe, share_of(trainer), trainer.strategy.root_device)
            self._origin = describe_origin(measurements, self.recipe)
        return self._setup

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        require_usable(self.trainer)
        datamodule = getattr(self.trainer, "datamodule", None)
        if not isinstance(datamodule, MeasurementsDataModule):
            raise InputError("Pass the data as trainer.fit(learner, datamodule=MeasurementsDataModule(measurements)).")
        setup = self.prepare(datamodule.measurements, self.trainer)
        if self._fitting is None or self._fitting.setup is not setup:
            self._adopt(begin(setup))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._idle if self.fitting.problem.finished else self.fitting.problem.optimizer

    def on_train_start(self) -> None:
        if self.fitting.state.total_steps == 0:
            self._send_to_loggers()

    def training_step(self, batch: Measurements, index: int) -> None:
        if self.fitting.is_between_stages:
            self._adopt(next_stage(self.fitting))
        if self.configure_optimizers() is not self.trainer.optimizers[0]:
            self.trainer.strategy.setup_optimizers(self.trainer)
        # Lightning only counts, and checkpoints, steps that pass through its wrapper.
        wrapper: Any = self.optimizers()
        if self.fitting.problem.finished:
            wrapper.step()
        else:
            self._adopt(advance(self.fitting, wrapper))
            # Lightning would keep an earlier step's value, and file it with these weights.
            outdated = dict.fromkeys(self.trainer.callback_metrics.keys() & {"held_out_error", "score"}, math.nan)
            self.log_dict(outdated | self._send_to_loggers(), logger=False, batch_size=1)
        if self.fitting.problem.finished and not self.trainer.should_stop:
            self._stop()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        model = self._complete_model() if self.fitting.problem.finished else model_of(self.fitting, complete=False)
        checkpoint[KEY] = model.to_content() | {"origin": self._origin, "training": self.fitting.state.to_plain()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._fitting is None:
            raise InputError("Simulate with lodlearn.load(path), or continue with trainer.fit(..., ckpt_path=path).")
        content = content_of(checkpoint, "The checkpoint")
        require_same_origin(content, self._origin)
        if "training" not in content:
            raise InputError("This checkpoint is of a finished run. Open it with lodlearn.load.")
        with decoding("to resume"):
            state = FitState.from_plain(content["training"])
        self._adopt(begin(self.fitting.setup, state))
        # The state has restored everything, and a run's own checkpoint does not repeat it in Lightning's keys.
        checkpoint.update(state_dict=self.state_dict(), optimizer_states=[], lr_schedulers=[])

    def _complete_model(self) -> StoredModel:
        self._outcome = self._outcome or model_of(self.fitting, complete=True)
        return self._outcome

    def _stop(self) -> None:
        trainer = self.trainer
        if (trainer.min_steps or 0) > trainer.global_step or (trainer.min_epochs or 0) > trainer.current_epoch + 1:
            warnings.warn(
                "The recipe has ended before trainer.min_steps or trainer.min_epochs. The rest change nothing.",
                stacklevel=2,
            )
        trainer.should_stop = True

    def _adopt(self, fitting: Fitting) -> None:
        self._fitting, self.stiffness = fitting, fitting.problem.stiffness
        self._outcome = self._predictor = None

    def _send_to_loggers(self) -> dict[str, float]:
        state = self.fitting.state
        values = {
            "J_H" if key == "functional" else key: float(value) for key, value in state.history[-1].known().items()
        }
        # Lightning's own count starts again when `fit` resumes, and counts the inner iterations of Adam.
        for logger in self.loggers:
            logger.log_metrics(values, step=state.total_steps)
        return values
