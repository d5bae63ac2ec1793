"""`fit`: a whole training run, with its output folder."""

import json
import logging
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from numpy.typing import ArrayLike

from lodlearn.data.measurements import Measurements
from lodlearn.errors import InputError
from lodlearn.io.atomic import PARTIAL_PREFIX, atomic_path
from lodlearn.model.checkpoint import read_checkpoint
from lodlearn.model.simulator import Simulator, load
from lodlearn.training.budget import affordable_ell
from lodlearn.training.callbacks import Checkpoints, FieldImages, StepBar
from lodlearn.training.datamodule import MeasurementsDataModule
from lodlearn.training.module import StiffnessLearner, describe_origin, require_same_origin
from lodlearn.training.recipe import Recipe

_RUN_FILES = ("model.ckpt", "metrics.json", "report.html", "config.yaml", "hparams.yaml", "events.out.tfevents.*")


def fit(
    u: ArrayLike | Measurements,
    f: ArrayLike | None = None,
    extent: ArrayLike | None = None,
    dirichlet: ArrayLike | None = None,
    active: ArrayLike | None = None,
    *,
    recipe: str | Recipe = "default",
    output_dir: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    trainer: dict[str, Any] | None = None,
    **settings: Any,
) -> Simulator:
    """Learn a simulator from measurements. Its `metrics["verdict"]` says how far to trust it.

    Args:
        u, f, extent, dirichlet, active: as for `Measurements`; or one `Measurements` as `u`.
        recipe: "default", "paper" or a `Recipe`.
        output_dir: a folder for model.ckpt, metrics.json, report.html and TensorBoard events; none by default.
        resume, overwrite: continue or replace the run in that folder.
        progress: show a progress bar.
        trainer: arguments for Lightning's `Trainer`, such as ``{"devices": 2, "strategy": "ddp"}``.
        settings: changes to the recipe, such as ``ell=2`` or ``method="half_batch"``.
    """
    given = {"f": f, "extent": extent, "dirichlet": dirichlet, "active": active}
    arrays: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    data = Measurements(**u.arrays() | arrays) if isinstance(u, Measurements) else Measurements(u, **arrays)
    learner = StiffnessLearner(recipe, **settings)
    affordable_ell(data, learner.recipe, 1)
    folder = None if output_dir is None else Path(output_dir).expanduser()
    if resume and (folder is None or overwrite):
        raise InputError("resume needs the output_dir of the run to continue, and excludes overwrite.")

    if folder is not None and any(path.is_file() for path in (folder, *folder.parents)):
        raise InputError(f"Cannot use {folder} as the output folder: a file is in the way. Choose another.")

    start = time.perf_counter()
    with _quiet_lightning():
        engine = _trainer(folder, overwrite, progress, trainer or {})
        if folder is not None and resume and (folder / "model.ckpt").exists():
            learner._pending = read_checkpoint(folder / "model.ckpt")
            require_same_origin(learner._pending, describe_origin(data, learner.recipe))
        elif folder is not None and engine.is_global_zero and not (overwrite or resume) and _run_files(folder):
            raise InputError(f"{folder} already holds a run. Choose another output_dir, or set resume or overwrite.")
        if folder is not None and learner._pending is not None and "training" not in learner._pending:
            simulator = load(folder / "model.ckpt")
            if (folder / "report.html").exists():
                return simulator
        else:
            _train(engine, learner, data)
            simulator = learner.simulator()
            simulator.metrics["seconds"] = time.perf_counter() - start
    if folder is not None and engine.is_global_zero:
        _write_results(folder, simulator, data)
    if not simulator.metrics["converged"] and learner.recipe.tolerance:
        warnings.warn(simulator.metrics["verdict"][0], stacklevel=2)
    return simulator


def _trainer(folder: Path | None, overwrite: bool, progress: bool, options: dict[str, Any]) -> Trainer:
    callbacks: list[Callback] = [StepBar()] if progress else []
    logger: TensorBoardLogger | bool = False
    if folder is not None:
        callbacks += [Checkpoints(folder / "model.ckpt", lambda: _prepare(folder, overwrite)), FieldImages()]
        logger = TensorBoardLogger(folder, name="", version="", default_hp_metric=False)
    defaults: dict[str, Any] = {"accelerator": "cpu", "devices": 1, "max_epochs": -1, "log_every_n_steps": 1}
    defaults |= dict.fromkeys(("enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    callbacks += options.get("callbacks", [])
    try:
        trainer = Trainer(**{"logger": logger} | defaults | options | {"callbacks": callbacks})
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"The trainer settings are not valid: {error}") from error
    if getattr(trainer.strategy, "_start_method", "popen") != "popen":
        raise InputError("A strategy that spawns or forks would keep the model to itself. Use strategy=ddp.")
    return trainer


def _train(trainer: Trainer, learner: StiffnessLearner, data: Measurements) -> None:
    handler = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(learner, datamodule=MeasurementsDataModule(data))
    except SystemExit as stop:
        # Lightning answers Ctrl-C and SIGTERM by leaving the interpreter, and ignores Ctrl-C from then on.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from stop


def _run_files(folder: Path) -> list[Path]:
    return [path for pattern in _RUN_FILES for path in folder.glob(pattern)]


def _prepare(folder: Path, overwrite: bool) -> None:
    try:
        for path in [*folder.glob(f"{PARTIAL_PREFIX}*"), *(_run_files(folder) if overwrite else [])]:
            path.unlink()
    except OSError as error:
        raise InputError(f"Cannot use {folder} as the output folder: {error.strerror}. Choose another.") from error


def _write_results(folder: Path, simulator: Simulator, data: Measurements) -> None:
    from lodlearn.report.page import report_page

    with atomic_path(folder / "metrics.json") as temporary:
        temporary.write_text(json.dumps(simulator.metrics, indent=1))
    with atomic_path(folder / "report.html") as temporary:
        temporary.write_text(report_page(simulator, data, folder.resolve().name), encoding="utf-8", errors="replace")


@contextmanager
def _quiet_lightning() -> Iterator[None]:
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
