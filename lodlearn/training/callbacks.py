"""What happens around the steps: checkpoints, the progress bar, and images for TensorBoard."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from tqdm.auto import tqdm

from lodlearn.mesh.q1 import mean_weights
from lodlearn.model.checkpoint import KEY, write_checkpoint
from lodlearn.training.fitting import Fitting

_IMAGE_SIZE = 256


class Checkpoints(Callback):
    """Replaces the checkpoint after every step. `replace_run` follows the first, so a failed start loses nothing."""

    def __init__(self, path: Path, replace_run: Callable[[], None]) -> None:
        self._path, self._replace_run = path, replace_run

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        checkpoint: dict[str, Any] = {}
        learner.on_save_checkpoint(checkpoint)
        if learner.fitting.problem.finished:
            del checkpoint[KEY]["training"]
        if trainer.is_global_zero:
            write_checkpoint(self._path, checkpoint[KEY])
            self._replace_run()
            self._replace_run = lambda: None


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
    """The first experiment's measured and predicted field and their difference, every tenth step and after a stage.

    Listed readings have no field to compare, so they show how the conductances have changed.
    """

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        fitting, logger = learner.fitting, trainer.logger
        if fitting.state.steps % 10 or not trainer.is_global_zero or not isinstance(logger, TensorBoardLogger):
            return
        images = _field_images(fitting) if fitting.setup.experiments.readings is None else _conductance_image(fitting)
        for name, image in images.items():
            logger.experiment.add_image(f"field/{name}", image, fitting.state.total_steps, dataformats="HWC")


def _field_images(fitting: Fitting) -> dict[str, np.ndarray]:
    data, experiments, problem = fitting.setup.data, fitting.setup.experiments, fitting.problem
    grid, units, nodes = data.grid, experiments.units, problem.stiffness.pattern.nodes
    predicted, fields = np.full(grid.num_nodes, np.nan), problem.misfit.solution().fields[:, 0].cpu().numpy()
    predicted[nodes] = units.offset + units.field * (
        fields - (mean_weights(grid)[nodes] @ fields if grid.floating else 0)
    )
    # Cell averages and sensors show at their nearest node.
    residuals, present = np.full(grid.shape, np.nan), experiments.measured[:, 0].cpu().numpy()
    nearest = tuple(np.floor(experiments.positions[present] + 0.499).astype(int).T)
    residuals[nearest] = (problem.predictions() - experiments.values)[:, 0].cpu().numpy()[present]
    limits, largest = (np.nanmin(predicted), np.nanmax(predicted)), np.abs(np.nan_to_num(residuals)).max()
    return {
        "measured": _image(data.u[0], "viridis", *limits),
        "predicted": _image(predicted.reshape(grid.shape), "viridis", *limits),
        "residual": _image(residuals, "RdBu_r", -largest, largest),
    }


def _conductance_image(fitting: Fitting) -> dict[str, np.ndarray]:
    setup, grid = fitting.setup, fitting.setup.data.grid
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = (
            fitting.problem.stiffness.to_scipy().diagonal()
            * setup.experiments.units.stiffness
            / setup.initial.diagonal()
        )
        logarithms = np.where(grid.free, np.log(np.abs(ratios)).reshape(grid.shape), np.nan)
    if grid.site is not None:
        logarithms = logarithms[:, 0 if grid.site.mirrors else grid.shape[1] // 2]
    largest = np.nanmax(np.abs(logarithms))
    return {"conductance": _image(logarithms, "RdBu_r", -largest, largest)}


def _image(field: np.ndarray, colours: str, lowest: float, highest: float) -> np.ndarray:
    from matplotlib import colormaps

    plane = np.atleast_2d(field[..., field.shape[2] // 2].T if field.ndim == 3 else field.T)[::-1]
    zoom = max(1, _IMAGE_SIZE // max(plane.shape))
    scaled = (plane.repeat(zoom, axis=0).repeat(zoom, axis=1) - lowest) / ((highest - lowest) or 1.0)
    return colormaps[colours](scaled, bytes=True)[..., :3]
