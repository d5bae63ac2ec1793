"""The jobs of a sweep, and the table at its end. As a script, it runs one job from a file of its settings."""

import math
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import yaml
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from lodlearn.cli.given import Given
from lodlearn.cli.main import exit_status
from lodlearn.cli.process import import_lightning, tune_memory
from lodlearn.errors import InputError
from lodlearn.report.comparison import read_metrics
from lodlearn.training.results.scores import scores_of


def run_job(settings: Given) -> float:
    """Trains, and returns the most telling score that the run has; infinity if it has none."""
    import_lightning()
    from lodlearn.cli.train import train
    from lodlearn.training.lightning.trainer_options import is_one_process

    if is_one_process(settings.take("trainer")):
        train(settings)
    else:
        _train_in_own_process(settings)
    return next(iter(scores_of(read_metrics(Path(settings["output_dir"]))).values()), math.inf)


def _train_in_own_process(settings: Given) -> None:
    """Lightning starts further ranks by repeating the command line, which here would be that of the whole sweep."""
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job.yaml")
        parts = {"values": settings.plain(), "typed": settings.typed, "defaults": settings.defaults}
        job.write_text(yaml.safe_dump(parts), encoding="utf-8")
        if status := subprocess.run([sys.executable, "-m", "lodlearn.cli.sweep", str(job)]).returncode:
            raise InputError(f"The job in {settings['output_dir']} ended with status {status}; see its message above.")


class FinalTable(Callback):
    def on_multirun_end(self, config: DictConfig, **more: Any) -> None:
        from lodlearn.cli.runs import compare_runs

        folder = Path(config.hydra.sweep.dir)
        print()
        compare_runs(folder, folder / "comparison.csv")


def _train_from_file(path: Path) -> None:
    from lodlearn.cli.train import train

    train(Given(**yaml.safe_load(path.read_text(encoding="utf-8"))))


if __name__ == "__main__":
    tune_memory()
    sys.exit(exit_status("train", lambda: _train_from_file(Path(sys.argv[1]))))
