"""What happens around the steps: checkpoints and the progress bar."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from tqdm.auto import tqdm

from lodlearn.model.checkpoint import KEY, write_checkpoint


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
