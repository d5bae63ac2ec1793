"""`fit`: a whole training run, with its output folder."""

import json
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from numpy.typing import ArrayLike

from lodlearn.data.measurements import Measurements
from lodlearn.data.placement import on_grid, with_surroundings
from lodlearn.diagnosis.finding import Finding
from lodlearn.errors import InputError, require_flag
from lodlearn.io.atomic import PARTIAL_PREFIX, atomic_path
from lodlearn.io.paths import user_path
from lodlearn.model.checkpoint import StoredModel, decoding, read_checkpoint
from lodlearn.model.simulator import Simulator
from lodlearn.settings import warn_of_no_effect
from lodlearn.training.lightning.datamodule import MeasurementsDataModule
from lodlearn.training.lightning.engine import CHECKPOINT_NAME, make_trainer, quiet_lightning, train
from lodlearn.training.lightning.module import StiffnessLearner
from lodlearn.training.lightning.summary import RunContext
from lodlearn.training.preparing.data_findings import culprits_among, examined
from lodlearn.training.preparing.origin import describe_origin, on_grid_of_run, require_same_origin
from lodlearn.training.preparing.own_code import write_back
from lodlearn.training.recipe import Recipe, earlier_model

_RUN_FILES = (CHECKPOINT_NAME, "metrics.json", "report.html", "config.yaml", "hparams.yaml", "events.out.tfevents.*")


def fit(
    u: ArrayLike | Measurements,
    f: ArrayLike | None = None,
    extent: ArrayLike | None = None,
    dirichlet: ArrayLike | None = None,
    active: ArrayLike | None = None,
    *,
    recipe: str | Recipe = "default",
    validation: Measurements | None = None,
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
        validation: measurements that are scored after every step, as `validation_error`, and never fitted.
        output_dir: a folder for model.ckpt, metrics.json, report.html and TensorBoard events; none by default.
        resume, overwrite: continue or replace the run in that folder.
        progress: show a progress bar.
        trainer: arguments for Lightning's `Trainer`, such as ``{"devices": 2, "strategy": "ddp"}``.
        settings: changes to the recipe, such as ``ell=2`` or ``method="half_batch"``. Among them are `terms`, a list
            of your own `Term`s; `penalty`, a function from the `SparseStiffness` to residuals whose squares are added
            to the misfit; and `start`, a `Simulator` or the path of a checkpoint to fine-tune.
    """
    given = {"f": f, "extent": extent, "dirichlet": dirichlet, "active": active}
    arrays: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    recipe = Recipe.named(recipe, **settings)
    surroundings: dict[str, Any] = {"floating": False} if recipe.has_loss else {}
    if isinstance(u, Measurements):
        if arrays and u.survey is not None:
            raise InputError(f"A survey brings its own grid and currents. Leave out {', '.join(arrays)}.")
        data = Measurements(**u.arrays() | arrays | surroundings) if arrays else u
    else:
        data = Measurements(u, **arrays | surroundings)
    options = {"output_dir": output_dir, "resume": resume, "overwrite": overwrite, "progress": progress}
    datamodule = MeasurementsDataModule(data, validation)
    return run(datamodule, recipe, RunContext(), trainer=trainer or {}, **options)


def run(
    datamodule: MeasurementsDataModule,
    recipe: Recipe,
    context: RunContext,
    *,
    trainer: dict[str, Any],
    output_dir: Any,
    resume: Any,
    overwrite: Any,
    progress: Any,
) -> Simulator:
    """`fit`, for a caller that has more to say about the run."""
    data, learner = datamodule.measurements, StiffnessLearner(recipe)
    resume, overwrite, progress = map(require_flag, ("resume", "overwrite", "progress"), (resume, overwrite, progress))
    folder = None if output_dir is None else user_path(output_dir)
    if resume and (folder is None or overwrite):
        raise InputError("resume needs the output_dir of the run to continue, and excludes overwrite.")
    if overwrite and folder is None:
        warn_of_no_effect(["overwrite"], "without an output_dir")
    if folder is not None and any(path.is_file() for path in (folder, *folder.parents)):
        raise InputError(f"Cannot use {folder} as the output folder: a file is in the way. Choose another.")

    learner.context, earlier = replace(context, started=time.perf_counter()), _files(folder, *_RUN_FILES)
    # The old checkpoint is replaced by the first new one.
    replaced = [path for path in earlier if overwrite and path.name != CHECKPOINT_NAME]
    stale = _files(folder, f"{PARTIAL_PREFIX}*") + replaced
    with quiet_lightning(), torch.autocast("cpu", enabled=False), torch.inference_mode(False):
        engine = make_trainer(folder, lambda: _remove(stale), progress, trainer)
        if earlier and engine.is_global_zero and not (overwrite or resume):
            raise InputError(f"{folder} already holds a run. Choose another output_dir, or set resume or overwrite.")
        saved = next((read_checkpoint(path) for path in earlier if resume and path.name == CHECKPOINT_NAME), None)
        if saved is not None and "training" not in saved:
            require_same_origin(
                saved, describe_origin(on_grid_of_run(data, saved), recipe, engine.strategy.root_device)
            )
            with decoding(f"in {folder}"):
                simulator = Simulator(**vars(StoredModel.from_content(saved)))
            write_back(recipe.terms, simulator.metrics.get("terms", []))
            if _files(folder, "report.html"):
                return simulator
            simulator.metrics |= context.metrics(simulator)
        else:
            train(engine, learner, datamodule, saved)
            simulator = learner.simulator()
    if folder is not None and engine.is_global_zero:
        _write_results(folder, simulator, data, recipe)
    if not simulator.metrics["converged"] and recipe.tolerance:
        warnings.warn(simulator.metrics["verdict"][len(simulator.metrics.get("findings", ()))], stacklevel=2)
    if recipe.reference_conductivity is not None and simulator.scale == "data":
        warn_of_no_effect(["model.reference_conductivity"], "where the data fix the scale")
    for doubt in (simulator.metrics.get("dynamics") or {}).get("warnings", ()):
        warnings.warn(doubt, stacklevel=2)
    return simulator


def _files(folder: Path | None, *patterns: str) -> list[Path]:
    return [] if folder is None else [path for pattern in patterns for path in folder.glob(pattern)]


def _remove(paths: list[Path]) -> None:
    for path in paths:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot use {path.parent} as the output folder: {error.strerror}. Choose another."
            ) from error


def _write_results(folder: Path, simulator: Simulator, data: Measurements, recipe: Recipe) -> None:
    from lodlearn.report.page import report_page

    with atomic_path(folder / "metrics.json") as temporary:
        temporary.write_text(json.dumps(simulator.metrics, indent=1))
    if (start := earlier_model(recipe)) is not None or data.grid.is_solid or data.survey is not None:
        data = on_grid(data, simulator.grid if start is None else start.grid)
    # The report shows what was fitted.
    data = with_surroundings(data) if recipe.has_loss else data
    if set_aside := [Finding.from_plain(own) for own in simulator.metrics.get("findings", ()) if own["set_aside"]]:
        with warnings.catch_warnings(action="ignore"):
            notes, data = data.notes, examined(data, recipe, culprits_among(set_aside))[0]
        data.notes = notes
    page = report_page(simulator, data, folder.resolve().name, start)
    with atomic_path(folder / "report.html") as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
