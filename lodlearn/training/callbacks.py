"""What happens around the steps: checkpoints, the progress bar, and images for TensorBoard."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from tqdm.auto import tqdm

from lodlearn.model.checkpoint import KEY, write_checkpoint

_IMAGE_SIZE = 256


class Checkpoints(Callback):
    """Replaces the checkpoint after every step; `before_training` runs once the input has passed all checks."""

    def __init__(self, path: Path, before_training: Callable[[], None]) -> None:
        self._path, self._before_training = path, before_training

    def on_fit_start(self, trainer: Trainer, learner: Any) -> None:
        if trainer.is_global_zero:
            self._before_training()

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        checkpoint: dict[str, Any] = {}
        learner.on_save_checkpoint(checkpoint)
        if learner.fitting.problem.finished:
            del checkpoint[KEY]["training"]
        if trainer.is_global_zero:
            write_checkpoint(self._path, checkpoint[KEY])


class StepBar(Callback):
    """Lightning's own bar would start afresh with every step."""

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        done = learner.fitting.state.total_steps
        layout = "step {n} [{elapsed}] {desc}{postfix}"
        self._bar = tqdm(bar_format=layout, initial=done, disable=not trainer.is_global_zero, mininterval=0.5)

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        record = learner.fitting.state.history[-1]
        held_out = "" if record.held_out_error is None else f", held-out {record.held_out_error:.2%}"
        self._bar.set_description_str(learner.fitting.problem.stage.describe(), refresh=False)
        self._bar.set_postfix_str(f"J_H {record.functional:.2e}{held_out}", refresh=False)
        self._bar.update()

    def on_train_end(self, trainer: Trainer, learner: Any) -> None:
        self._bar.close()

    def on_exception(self, trainer: Trainer, learner: Any, exception: BaseException) -> None:
        if hasattr(self, "_bar"):
            self._bar.close()


class FieldImages(Callback):
    """The first experiment's measured and predicted field and their difference, every tenth step and after a stage."""

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        fitting, logger = learner.fitting, trainer.logger
        if fitting.state.steps % 10 or not trainer.is_global_zero or not isinstance(logger, TensorBoardLogger):
            return
        data, experiments, problem = fitting.setup.data, fitting.setup.experiments, fitting.problem
        grid, units = data.grid, experiments.units
        predicted, measured = np.full(grid.num_nodes, np.nan), data.u[0]
        fields = problem.misfit.solution().fields[:, 0].cpu().numpy()
        predicted[problem.stiffness.pattern.nodes] = units.offset + units.field * fields
        # Cell averages and sensors show at their nearest node.
        residuals, present = np.full(grid.shape, np.nan), experiments.measured[:, 0].cpu().numpy()
        nearest = tuple(np.floor(experiments.positions[present] + 0.499).astype(int).T)
        residuals[nearest] = (problem.predictions() - experiments.values)[:, 0].cpu().numpy()[present]
        limits, largest = (np.nanmin(predicted), np.nanmax(predicted)), np.abs(np.nan_to_num(residuals)).max()
        for name, image in {
            "measured": _image(measured, "viridis", *limits),
            "predicted": _image(predicted.reshape(grid.shape), "viridis", *limits),
            "residual": _image(residuals, "RdBu_r", -largest, largest),
        }.items():
            logger.experiment.add_image(f"field/{name}", image, fitting.state.total_steps, dataformats="HWC")


def _image(field: np.ndarray, colours: str, lowest: float, highest: float) -> np.ndarray:
    from matplotlib import colormaps

    plane = np.atleast_2d(field[..., field.shape[2] // 2].T if field.ndim == 3 else field.T)[::-1]
    zoom = max(1, _IMAGE_SIZE // max(plane.shape))
    scaled = (plane.repeat(zoom, axis=0).repeat(zoom, axis=1) - lowest) / ((highest - lowest) or 1.0)
    return colormaps[colours](scaled, bytes=True)[..., :3]
