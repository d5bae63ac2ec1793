"""What happens around the steps: checkpoints and the progress bar."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch import Callback, Trainer
from tqdm.auto import tqdm

from lodlearn.model.checkpoint import KEY, write_checkpoint
from lodlearn.training.stepping.time_left import Clock


class AfterEachStep(Callback):
    """Skips the idle epochs between the end of the recipe and the trainer's min_steps or min_epochs."""

    _latest: object = None

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        if learner.fitting.state is not self._latest:
            self._latest = learner.fitting.state
            self.after_step(trainer, learner)

    def after_step(self, trainer: Trainer, learner: Any) -> None:
        raise NotImplementedError


class Checkpoints(AfterEachStep):
    """Replaces the checkpoint after every step. `replace_run` follows the first, so a failed start loses nothing."""

    def __init__(self, path: Path, replace_run: Callable[[], None]) -> None:
        self._path, self._replace_run = path, replace_run

    def after_step(self, trainer: Trainer, learner: Any) -> None:
        checkpoint: dict[str, Any] = {}
        learner.on_save_checkpoint(checkpoint)
        if learner.fitting.problem.finished:
            del checkpoint[KEY]["training"]
        if trainer.is_global_zero:
            # With these keys, Lightning takes the file as its `ckpt_path` too.
            loops = {name: getattr(trainer, name).state_dict() for name in ("fit_loop", "predict_loop")}
            beside = {"pytorch-lightning_version": lightning.__version__, "state_dict": {}, "loops": loops}
            write_checkpoint(self._path, checkpoint[KEY], beside)
            self._replace_run()
            self._replace_run = lambda: None


class StepBar(AfterEachStep):
    """Lightning's own bar would start afresh with every step."""

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        done = learner.fitting.state.all_steps
        layout = "step {n} [{elapsed}{unit}] {desc}{postfix}"
        self._bar = tqdm(bar_format=layout, unit="", initial=done, disable=not trainer.is_global_zero, mininterval=0.5)
        self._clock = Clock()

    def after_step(self, trainer: Trainer, learner: Any) -> None:
        fitting, record = learner.fitting, learner.fitting.state.history[-1]
        left = self._clock.after_step(fitting)
        self._bar.unit = f", about {tqdm.format_interval(left)} left" if left >= 1 else ""
        held_out = "" if record.held_out_error is None else f", held-out {record.held_out_error:.2%}"
        self._bar.set_description_str(
            "results" if fitting.problem.finished else fitting.problem.stage.describe(), refresh=False
        )
        self._bar.set_postfix_str(f"J_H {record.functional:.2e}{held_out}", refresh=False)
        if not self._bar.update() and fitting.problem.finished:
            # No further step would show this while the posterior is solved for.
            self._bar.refresh()

    def on_train_end(self, trainer: Trainer, learner: Any) -> None:
        self._bar.unit = ""
        self._bar.close()

    def on_exception(self, trainer: Trainer, learner: Any, exception: BaseException) -> None:
        if hasattr(self, "_bar"):
            self._bar.close()
