"""Lightning's `Trainer`, set up and run the way that `fit` needs it."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

from lodlearn.errors import InputError
from lodlearn.model.checkpoint import KEY
from lodlearn.model.migrations import Content
from lodlearn.training.lightning.callbacks import Checkpoints, StepBar
from lodlearn.training.lightning.datamodule import MeasurementsDataModule
from lodlearn.training.lightning.events import RunLogger, naming_failed_logs
from lodlearn.training.lightning.images import FieldImages
from lodlearn.training.lightning.module import StiffnessLearner
from lodlearn.training.lightning.trainer_options import (
    checked_options,
    is_one_process,
    require_usable,
    warn_of_idle_options,
)

CHECKPOINT_NAME = "model.ckpt"
# Lightning's own are off, but it refuses a callback of such a kind unless its switch is on.
_SWITCHES = {
    "enable_checkpointing": Checkpoint,
    "enable_progress_bar": ProgressBar,
    "enable_model_summary": ModelSummary,
}


def make_trainer(
    folder: Path | None, replace_run: Callable[[], None], progress: bool, given: dict[str, Any]
) -> Trainer:
    """`replace_run` is called once the first checkpoint is in the folder."""
    options = checked_options(given)
    callbacks: list[Callback] = [StepBar()] if progress else []
    logger: RunLogger | bool = False
    if folder is not None:
        callbacks += [Checkpoints(folder / CHECKPOINT_NAME, replace_run), FieldImages()]
        logger = RunLogger(folder)
    defaults: dict[str, Any] = {"accelerator": "cpu", "devices": 1, "max_epochs": -1, "log_every_n_steps": 1}
    defaults |= {key: any(isinstance(own, kind) for own in options["callbacks"]) for key, kind in _SWITCHES.items()}
    if is_one_process(options):
        # Lightning would take the tasks of a surrounding Slurm job for ranks of this fit.
        defaults["plugins"] = [LightningEnvironment()]
    try:
        trainer = Trainer(**{"logger": logger} | defaults | options | {"callbacks": callbacks + options["callbacks"]})
    except (MisconfigurationException, TypeError, ValueError, LookupError, ImportError, RuntimeError) as error:
        raise _refusal(given, error) from error
    # Only a launcher that spawns or forks has results to fetch from its processes.
    if hasattr(trainer.strategy.launcher, "get_extra_results"):
        raise InputError("A strategy that spawns or forks would keep the model to itself. Use trainer.strategy=ddp.")
    if not isinstance(trainer.strategy, SingleDeviceStrategy | DDPStrategy):
        raise InputError("trainer.strategy would split the model, which every process needs whole. Use ddp.")
    require_usable(trainer)
    warn_of_idle_options(options)
    return trainer


def _refusal(given: dict[str, Any], error: Exception) -> InputError:
    listed = ", ".join(f"trainer.{key}={value}" for key, value in given.items() if key != "callbacks")
    return InputError(f"The trainer settings {listed} are not valid: {' '.join(str(error).split())}")


def train(trainer: Trainer, learner: StiffnessLearner, data: MeasurementsDataModule, resumed: Content | None) -> None:
    """Fit from the start, or from the content of a run's checkpoint."""
    learner.prepare(data.measurements, trainer, data.validation)
    if resumed is not None:
        trainer.strategy.checkpoint_io = _AlreadyRead(resumed)
    handler = signal.getsignal(signal.SIGINT)
    try:
        source = None if resumed is None else CHECKPOINT_NAME
        with naming_failed_logs(trainer):
            trainer.fit(learner, datamodule=data, ckpt_path=source)
    except MisconfigurationException as error:
        raise InputError(f"The trainer settings are not valid: {' '.join(str(error).split())}") from error
    except SystemExit as stop:
        # Lightning answers Ctrl-C and SIGTERM by leaving the interpreter, and ignores Ctrl-C from then on.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from stop
    if not learner.fitting.state.all_steps:
        raise InputError("The trainer stopped before the first step. Check trainer.max_time and its callbacks.")


class _AlreadyRead(TorchCheckpointIO):
    """Hands checked content to Lightning, which passes it on to `on_load_checkpoint`."""

    def __init__(self, content: Content) -> None:
        self._content = content

    def load_checkpoint(self, *arguments: Any, **options: Any) -> dict[str, Any]:
        return {KEY: self._content, "pytorch-lightning_version": lightning.__version__}


@contextmanager
def quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(GPU available but not used|LeafSpec)")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
