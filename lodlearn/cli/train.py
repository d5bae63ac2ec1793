"""`lodlearn train`."""

import itertools
import os
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from lodlearn.cli.given import Given
from lodlearn.cli.inputs import SYNTHETIC_KEYS, measurements_from, synthetic_from
from lodlearn.cli.process import import_lightning
from lodlearn.cli.runs import flat_settings, write_config
from lodlearn.cli.targets import objects_of
from lodlearn.cli.truth import stated_and_true, true_errors
from lodlearn.data.summary import headline
from lodlearn.errors import InputError
from lodlearn.io.matrices import read_matrix
from lodlearn.io.paths import ending, user_path
from lodlearn.io.writing import MATRIX_ENDINGS
from lodlearn.report.comparison import read_metrics
from lodlearn.settings import Settings
from lodlearn.training.recipe import Recipe, earlier_model

# The keys of a synthetic problem that a file has too, under `data`.
_ALSO_OF_DATA = ("extent", "f", "frequency", "time", "density", "dirichlet", "ports", "components", "thickness", "mesh")


def train(settings: Given) -> None:
    path, validation_path = settings["data"]["path"], settings["data"]["validation"]
    is_solid = path is None and settings["components"] is not None
    if is_solid and settings["model"]["plane"] == "strain":
        settings["plane"] = "strain"
    if path is None and settings["density"] is not None and not (is_solid or "model.equation" in settings.typed):
        settings["model"]["equation"] = "wave"
    if path is None and settings["model"]["equation"] == "wave" and settings["density"] is None:
        settings["density"] = 1.0
    recipe = recipe_from(settings)
    _refuse_unused_keys(settings.typed, is_synthetic=path is None, reads_a_file=bool(path or validation_path))
    grid = None if (start := earlier_model(recipe)) is None else start.grid
    data = synthetic_from(settings) if path is None else measurements_from(path, settings, grid, recipe.has_loss)
    validation = None if validation_path is None else measurements_from(validation_path, settings, data.grid)
    if settings["resume"] and settings["output_dir"] is None:
        raise InputError("resume=true needs the output_dir of the run to continue.")

    # Importing Lightning takes seconds, which bad input should not have to wait for.
    import_lightning()
    from lodlearn.run import run
    from lodlearn.training.lightning.datamodule import MeasurementsDataModule
    from lodlearn.training.lightning.summary import RunContext
    from lodlearn.training.lightning.trainer_options import checked_options, is_one_process, with_flags

    given = {
        key: value for key, value in with_flags(settings.take("trainer")).items() if (key, value) != ("logger", None)
    }
    trainer = checked_options({key: objects_of(f"trainer.{key}", value) for key, value in given.items()})
    is_first = (
        is_one_process(trainer) or os.environ.get("LOCAL_RANK", "0") == os.environ.get("SLURM_PROCID", "0") == "0"
    )
    folder = user_path(str(settings["output_dir"] or (_new_folder() if is_first else "runs")))
    if is_first:
        notes = data.notes if data.survey is None else data.survey.notes
        print(f"Training on {headline(data)}", *notes, f"Output folder: {folder}", sep="\n", flush=True)
    options = {key: settings[key] for key in ("resume", "overwrite", "progress")}
    if is_first:
        settings.warn_of_unused()
    context = RunContext(_used_settings(settings))
    if path is None:
        context = replace(context, true_errors=partial(true_errors, settings), also_used=("seed",))
    datamodule = MeasurementsDataModule(data, validation)
    model = run(datamodule, recipe, context, output_dir=folder, trainer=trainer, **options)
    if is_first:
        write_config(folder, settings)
        # The checkpoint of a run that had finished before lacks its true errors.
        metrics = read_metrics(folder) | model.metrics
        print("", *metrics["verdict"], sep="\n")
        print(f"\nResults are in {folder}: model.ckpt, metrics.json, report.html and TensorBoard events.")
        if "true_error" in metrics:
            print("", *stated_and_true(metrics), sep="\n")


def recipe_from(settings: Settings) -> Recipe:
    recipe = settings.take("recipe") | settings.take("model") | {key: settings[key] for key in ("method", "seed")}
    if ending(Path(recipe["start"])) in MATRIX_ENDINGS:
        recipe["start"] = read_matrix(str(recipe["start"]))
    if recipe["reference"] is not None:
        recipe["reference"] = read_matrix(str(recipe["reference"]))
    recipe["terms"] = objects_of("model.terms", recipe["terms"])
    recipe["penalty"] = objects_of("recipe.penalty", recipe["penalty"])
    return Recipe.named(**recipe)


def _used_settings(settings: Settings) -> dict[str, Any]:
    unused = set() if settings["data"]["path"] is None else SYNTHETIC_KEYS
    return flat_settings({key: value for key, value in settings.items() if key not in unused})


def _refuse_unused_keys(keys: set[str], is_synthetic: bool, reads_a_file: bool) -> None:
    for key in sorted(keys):
        group = key.partition(".")[0]
        if not reads_a_file and group == "data" and key not in ("data.path", "data.validation"):
            raise InputError(f"{key} describes a file of measurements; give the file as data.path.")
        if not is_synthetic and group in SYNTHETIC_KEYS:
            meant = {
                **{name: f"data.{name}" for name in _ALSO_OF_DATA},
                **{name: f"model.{name}" for name in ("reaction", "robin", "ambient", "plane")},
                "noise": "recipe.noise_relative",
            }
            remedy = f"Use {meant[key]}." if key in meant else "Leave it out."
            raise InputError(f"{key} describes the synthetic problem and has no effect with data.path. {remedy}")


def _new_folder() -> Path:
    stamp = time.strftime("%Y%m%d-%H%M%S")
    for attempt in itertools.count():
        folder = Path("runs", f"{stamp}-{attempt}" if attempt else stamp)
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        break
    return folder
