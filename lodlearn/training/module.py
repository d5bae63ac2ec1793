"""The Lightning module."""

import hashlib
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from scipy import sparse

from lodlearn.data.measurements import Measurements
from lodlearn.errors import InputError
from lodlearn.model.checkpoint import KEY, content_of
from lodlearn.model.simulator import Simulator
from lodlearn.training.datamodule import MeasurementsDataModule
from lodlearn.training.fitting import Fitting
from lodlearn.training.ranks import Ranks
from lodlearn.training.recipe import Recipe
from lodlearn.training.verdict import simulator_of


class StiffnessLearner(LightningModule):
    """Runs a recipe on a `MeasurementsDataModule`, one step per epoch, and stops the trainer at the end.

    It logs J_H, held_out_error, step_size, damping and cg_steps, all as they are after the step.
    `lodlearn.load` reads the checkpoints that Lightning writes of it.

    Args:
        recipe: "default", "paper" or a `Recipe`.
        settings: changes to the recipe, such as ``ell=2``.
    """

    def __init__(self, recipe: str | Recipe = "default", **settings: Any) -> None:
        super().__init__()
        self.recipe = Recipe.named(recipe, **settings)
        self.automatic_optimization = False
        # Not a submodule: DDP would overwrite each process's share of the data with that of the first.
        self._fitting: Fitting | None = None
        self._pending: dict[str, Any] | None = None

    @property
    def fitting(self) -> Fitting:
        if self._fitting is None:
            raise InputError("This StiffnessLearner has not been trained. Call trainer.fit(learner, datamodule) first.")
        return self._fitting

    def simulator(self) -> Simulator:
        """The model as it stands, with its metrics."""
        return simulator_of(self.fitting)

    def setup(self, stage: str) -> None:
        datamodule = getattr(self.trainer, "datamodule", None)
        if not isinstance(datamodule, MeasurementsDataModule):
            raise InputError("Pass the data as trainer.fit(learner, datamodule=MeasurementsDataModule(measurements)).")
        if self._fitting is None or self._fitting.data is not datamodule.measurements:
            ranks = Ranks(self.trainer.global_rank, self.trainer.world_size)
            self._fitting = Fitting(datamodule.measurements, self.recipe, ranks, self.trainer.strategy.root_device)
            self._origin = describe_origin(datamodule.measurements, self.recipe)
        if self._pending is not None:
            self._resume(self._pending)
        self.stiffness, self._pending = self.fitting.stiffness, None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.fitting.optimizer

    def on_train_start(self) -> None:
        if len(self.fitting.progress.history) == 1:
            self._send_to_loggers()

    def training_step(self, batch: Measurements, index: int) -> None:
        fitting = self.fitting
        if not fitting.finished:
            # Lightning only counts, and checkpoints, steps that pass through its wrapper.
            fitting.step(self.optimizers())
            self.log_dict(self._send_to_loggers(), logger=False, batch_size=1)
        if fitting.optimizer is not self.trainer.optimizers[0]:
            self.stiffness = fitting.stiffness
            self.trainer.strategy.setup_optimizers(self.trainer)
        self.trainer.should_stop |= fitting.finished

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = self.simulator()._content() | {"origin": self._origin, "training": self.fitting.state_dict()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._fitting is None:
            raise InputError("Simulate with lodlearn.load(path), or continue with trainer.fit(..., ckpt_path=path).")
        self._resume(content_of(checkpoint, "The checkpoint"))
        self.stiffness = self.fitting.stiffness

    def _resume(self, content: dict[str, Any]) -> None:
        require_same_origin(content, self._origin)
        if "training" not in content:
            raise InputError("This checkpoint is of a finished run. Open it with lodlearn.load.")
        self.fitting.load_state_dict(content["training"])

    def _send_to_loggers(self) -> dict[str, float]:
        history = self.fitting.progress.history
        values = {"J_H" if key == "functional" else key: float(value) for key, value in history[-1].items()}
        # Lightning's own count starts again when `fit` resumes, and counts the inner iterations of Adam.
        for logger in self.loggers:
            logger.log_metrics(values, step=len(history) - 1)
        return values


def describe_origin(data: Measurements, recipe: Recipe) -> dict[str, Any]:
    """The settings and a digest of the data, which a resumed run has to share with the interrupted one."""
    settings = {field.name: getattr(recipe, field.name) for field in fields(recipe)}
    for name, value in settings.items():
        if sparse.issparse(value):
            entries = sparse.coo_array(value)
            settings[name] = _digest(entries.row, entries.col, entries.data)
    return {"data": _digest(*data.arrays().values()), **settings}


def require_same_origin(content: dict[str, Any], origin: dict[str, Any]) -> None:
    stored = content.get("origin")
    if stored is None:
        raise InputError("This checkpoint holds a model only, so there is no run to resume.")
    for name, value in stored.items():
        if origin.get(name) != value:
            difference = "other data" if name == "data" else f"{name} = {value}, not {origin.get(name)}"
            raise InputError(f"Cannot resume: the run was started with {difference}. Repeat its original settings.")


def _digest(*arrays: np.ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()
