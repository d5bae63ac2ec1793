"""`lodlearn train`."""

import itertools
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lodlearn.cli.inputs import DYNAMIC_KEYS, GENERATE_KEYS, Settings, measurements_from, synthetic_from, truth_from
from lodlearn.cli.process import import_lightning
from lodlearn.data.summary import headline
from lodlearn.errors import InputError
from lodlearn.io.atomic import atomic_path
from lodlearn.io.matrices import read_matrix
from lodlearn.training.recipe import STARTS, Recipe

if TYPE_CHECKING:
    from lodlearn.model.simulator import Simulator

_SYNTHETIC_KEYS = {*GENERATE_KEYS, *DYNAMIC_KEYS, "medium", "coarse_cells", "extent", "f"}


def train(settings: Settings, changed_keys: set[str]) -> None:
    path = settings["data"]["path"]
    if path is None and settings["density"] is not None and "model.equation" not in changed_keys:
        settings["model"]["equation"] = "wave"
    if path is None and settings["model"]["equation"] == "wave" and settings["density"] is None:
        settings["density"] = 1.0
    recipe = recipe_from(settings)
    _refuse_unused_keys(changed_keys, is_synthetic=path is None)
    data = synthetic_from(settings) if path is None else measurements_from(path, settings)
    if settings["resume"] and settings["output_dir"] is None:
        raise InputError("resume=true needs the output_dir of the run to continue.")

    # Importing Lightning takes seconds, which bad input should not have to wait for.
    import_lightning()
    from omegaconf import OmegaConf

    from lodlearn.run import fit
    from lodlearn.training.lightning.trainer_options import checked_options, with_flags

    trainer = checked_options(with_flags(settings["trainer"]))
    is_first = os.environ.get("LOCAL_RANK", "0") == os.environ.get("SLURM_PROCID", "0") == "0"
    folder = Path(str(settings["output_dir"] or (_new_folder() if is_first else "runs"))).expanduser()
    if is_first:
        notes = data.notes if data.survey is None else data.survey.notes
        print(f"Training on {headline(data)}", *notes, f"Output folder: {folder}", sep="\n", flush=True)
    options = {key: settings[key] for key in ("resume", "overwrite", "progress")}
    simulator = fit(data, recipe=recipe, output_dir=folder, trainer=trainer, **options)
    if is_first:
        with atomic_path(folder / "config.yaml") as temporary:
            temporary.write_text(OmegaConf.to_yaml(settings), encoding="utf-8")
        print("", *simulator.metrics["verdict"], sep="\n")
        print(f"\nResults are in {folder}: model.ckpt, metrics.json, report.html and TensorBoard events.")
        if path is None and simulator.posterior is not None:
            print("", *_stated_and_true(simulator, settings), sep="\n")


def _stated_and_true(model: "Simulator", settings: Settings) -> list[str]:
    from lodlearn.model.evaluation import interval_radii
    from lodlearn.model.expected_error import percent
    from lodlearn.model.probes import KINDS, errors_by_kind, predict_probes

    predicted, kinds = predict_probes(model)
    errors, deviations = np.abs(predicted.u - truth_from(settings, predicted)), np.asarray(predicted.u_std)
    if model.scale == "unknown":
        kinds = np.where(kinds == "source", "", kinds)
    stated, true = (errors_by_kind(predicted, kinds, each, model.offset) for each in (deviations, errors))
    inside = errors[:, model.grid.free] <= interval_radii(predicted)[:, None] * deviations[:, model.grid.free]
    return [
        "This problem is synthetic, so the exact answers to new experiments are known:",
        f"  {'':22}{'stated error':>14}{'true error':>12}",
        *(f"  {KINDS[kind]:22}{percent(stated[kind]):>14}{percent(true[kind]):>12}" for kind in stated),
        f"The 90% intervals hold {inside[kinds != ''].mean():.0%} of the true values.",
    ]


def recipe_from(settings: Settings) -> Recipe:
    recipe = settings["recipe"] | settings["model"] | {key: settings[key] for key in ("method", "seed")}
    if recipe["start"] not in STARTS:
        recipe["start"] = read_matrix(str(recipe["start"]))
    if recipe["reference"] is not None:
        recipe["reference"] = read_matrix(str(recipe["reference"]))
    return Recipe.named(**recipe)


def _refuse_unused_keys(keys: set[str], is_synthetic: bool) -> None:
    for key in sorted(keys):
        group = key.partition(".")[0]
        if is_synthetic and group == "data" and key != "data.path":
            raise InputError(f"{key} describes a file of measurements; give the file as data.path.")
        if not is_synthetic and group in _SYNTHETIC_KEYS:
            meant = {
                **{name: f"data.{name}" for name in ("extent", "f", "frequency", "time", "density")},
                "reaction": "model.reaction",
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
