"""A run's TensorBoard events, and what happens when they cannot be written."""

import errno
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lightning.pytorch import Trainer
from lightning.pytorch.core.saving import save_hparams_to_yaml
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only

from lodlearn.io.atomic import atomic_path, failure_to_write

_OF_WRITING = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES)


class RunLogger(TensorBoardLogger):
    """Writes into the run's folder itself. Lightning would leave half an hparams.yaml on a full disk."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, name="", version="", default_hp_metric=False)

    @rank_zero_only
    def save(self) -> None:
        path = Path(self.log_dir, self.NAME_HPARAMS_FILE)
        if path.parent.is_dir() and not path.exists():
            with atomic_path(path) as temporary:
                save_hparams_to_yaml(temporary, self.hparams)


@contextmanager
def naming_failed_logs(trainer: Trainer) -> Iterator[None]:
    """TensorBoard writes in a thread, which prints a traceback and hands on an error without a file name."""
    usual = threading.excepthook

    def is_of_writing(error: BaseException | None) -> bool:
        return bool(trainer.loggers) and isinstance(error, OSError) and error.errno in _OF_WRITING

    def report(failure: threading.ExceptHookArgs) -> None:
        if not (is_of_writing(failure.exc_value) and type(failure.thread).__module__.startswith("tensorboard")):
            usual(failure)

    threading.excepthook = report
    try:
        yield
    except OSError as error:
        if not is_of_writing(error):
            raise
        folders = " or ".join(dict.fromkeys(str(logger.save_dir) for logger in trainer.loggers))
        raise failure_to_write(error.filename or f"the logs (events.out.tfevents.*) in {folders}", error) from error
    finally:
        # The thread reports its error only after it has handed it on.
        for thread in threading.enumerate():
            if type(thread).__module__.startswith("tensorboard") and getattr(thread, "exception", None):
                thread.join(1)
        threading.excepthook = usual
