"""A table of the runs under a folder: the settings in which they differ, and their scores."""

import csv
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lodlearn.errors import InputError
from lodlearn.io.atomic import atomic_path
from lodlearn.training.results.scores import SCORES, scores_of

_DETAILS = ("held_out_error", "ell", "steps", "seconds", "status")
_UNREADABLE = "unreadable"


@dataclass(frozen=True)
class Run:
    """A run that has not written its metrics has only a `status` among them."""

    name: str
    metrics: dict[str, Any]
    settings: dict[str, Any]


@dataclass(frozen=True)
class Comparison:
    """One row per run, best first. All rows have the same keys, and None where a run lacks a value."""

    rows: list[dict[str, Any]]
    notes: list[str]

    def lines(self) -> list[str]:
        table = [list(self.rows[0]), *([_shown(key, value) for key, value in row.items()] for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return [*("  ".join(map(str.ljust, row, widths)).rstrip() for row in table), "", *self.notes]

    def write(self, path: Path) -> None:
        with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as stream:
            writer = csv.DictWriter(stream, list(self.rows[0]))
            writer.writeheader()
            writer.writerows(self.rows)


def run_folders(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Set runs to a folder that holds the output folders of training.")
    found = sorted({path.parent for name in ("metrics.json", "model.ckpt") for path in folder.rglob(name)})
    if not found:
        raise InputError(f"There is no run under {folder}. A run is a folder with a metrics.json or a model.ckpt.")
    return found


def read_metrics(folder: Path) -> dict[str, Any]:
    try:
        metrics = json.loads((folder / "metrics.json").read_bytes())
        figures = [*scores_of(metrics).values(), *(metrics.get(key) for key in ("held_out_error", "seconds"))]
    except FileNotFoundError:
        return {"status": "unfinished"}
    except (ValueError, TypeError, AttributeError):
        return {"status": _UNREADABLE}
    is_of_a_run = "verdict" in metrics and all(isinstance(figure, int | float | None) for figure in figures)
    return metrics if is_of_a_run else {"status": _UNREADABLE}


def compare(runs: list[Run]) -> Comparison:
    keys = dict.fromkeys(key for run in runs for key in run.settings)
    # A key that a run lacks, because it was started from Python or by an earlier version, is no difference.
    differing = [key for key in keys if len({repr(run.settings[key]) for run in runs if key in run.settings}) > 1]
    scores = [scores_of(run.metrics) for run in runs]
    names = [name for name in SCORES if any(name in own for own in scores)]
    rows = [
        {"run": run.name}
        | {key: run.settings.get(key) for key in differing}
        | {name: own.get(name) for name in names}
        | {key: run.metrics.get(key) for key in _DETAILS}
        for run, own in zip(runs, scores, strict=True)
    ]
    damaged = [run.name for run in runs if run.metrics.get("status") == _UNREADABLE]
    notes = [f"The metrics.json of {name} is damaged, or not lodlearn's. Copy it again." for name in damaged]
    if len({run.settings.get("validation") for run in runs} - {None}) > 1 and "validation_error" in names:
        names.remove("validation_error")
        notes.append("The runs have different validation data, so validation_error does not rank them.")
    # The score that most runs have, and among those the most telling.
    ranking = max(names, key=lambda name: sum(name in own for own in scores), default=None)
    if ranking is None:
        notes.append("The runs are not ranked, as they share no score. Train them with the same data.validation.")
    else:
        rows.sort(key=lambda row: (row[ranking] is None, row[ranking]))
        missing = sum(row[ranking] is None for row in rows)
        notes.insert(0, f"Ranked by {ranking}, best first: {SCORES[ranking]}.")
        notes += [f"Runs without that score come last: {missing} of {len(rows)}."] * bool(missing)
        notes += ["For a measured score, train with data.validation."] * (ranking == "expected_error")
    return Comparison(rows, [*notes, "held_out_error ranks nothing, because each run holds out other data."])


def _shown(key: str, value: Any) -> str:
    if value is None:
        return "-"
    return f"{value:.2%}" if key in (*SCORES, "held_out_error") else f"{value:.1f}" if key == "seconds" else str(value)
