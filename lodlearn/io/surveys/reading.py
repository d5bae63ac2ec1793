"""One survey, or several of the same ground, on a grid."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from lodlearn.data.measurements import Measurements
from lodlearn.data.placement import survey_measurements
from lodlearn.data.survey import Survey
from lodlearn.errors import InputError
from lodlearn.io.contents import TextOptions
from lodlearn.io.paths import notes_on_files, reading
from lodlearn.io.surveys.readings import survey_of_table, with_named_axes
from lodlearn.io.surveys.recognition import read_table
from lodlearn.io.surveys.table import SurveyTable
from lodlearn.io.units import METRES
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.ground import find_site
from lodlearn.mesh.halfspace import halfspace_grid

# Repeated readings that differ by more than this share, in the median, show another ground rather than noise.
_CHANGE = 0.1


@dataclass(frozen=True)
class SurveySetting:
    """The arguments of `read_measurements` that bear on a survey."""

    names: Mapping[str, str]
    surface: float | str | None
    length_unit: str | None
    model: Domain | None


def read_surveys(files: list[Path], others: list[Path], text: TextOptions, setting: SurveySetting) -> Measurements:
    """The readings on a model's grid, or on one made for their sensors. `others` are files that are not used."""
    if setting.length_unit is not None and METRES[setting.length_unit.casefold()] != 1:
        raise InputError("A survey is always read in metres, and its resistivities in Ωm. Leave out length_unit.")
    tables = {}
    for file in files:
        table = read_table(file, text)
        with reading(file):
            tables[file] = with_named_axes(table, setting.names)
    grid, surveys = setting.model, {}
    with reading(files[0]):
        sensors = _all_sensors(tables)
        site = grid.site if grid and grid.site else find_site(sensors, setting.surface)
    for file, table in tables.items():
        with reading(file):
            surveys[file] = survey_of_table(table, site, needs_values=grid is None)
    survey = surveys[files[0]] if len(files) == 1 else _joined(surveys, sensors)
    if len(files) > 1 or others:
        survey = replace(survey, notes=(*notes_on_files(files, others), *survey.notes))
    with reading(files[0]):
        return survey_measurements(survey, grid or halfspace_grid(site))


def _all_sensors(tables: dict[Path, SurveyTable]) -> np.ndarray:
    """Those of the first file, and then those that later ones add."""
    sensors, *later = (table.sensors for table in tables.values())
    for file, own in zip(list(tables)[1:], later, strict=True):
        distances = cKDTree(sensors).query(own)[0]
        spacing = np.median(cKDTree(np.unique(sensors, axis=0)).query(sensors, [2])[0])
        is_new = distances > 1e-3 * spacing
        if (is_moved := is_new & (distances < 0.25 * spacing)).any():
            raise InputError(
                f"{file.name} has a sensor at {own[is_moved][0].tolist()}, only {distances[is_moved][0]:.3g} from "
                "one of the files before it. Give the same sensors the same positions in all files."
            )
        sensors = np.vstack([sensors, own[is_new]])
    return sensors


def _joined(surveys: dict[Path, Survey], sensors: np.ndarray) -> Survey:
    """All readings as those of one ground. A reading that is repeated counts each time."""
    tree, parts = cKDTree(sensors), list(surveys.values())
    rows = {}
    for file, survey in surveys.items():
        numbers = np.append(0, tree.query(survey.sensors)[1] + 1)
        is_known = np.isin(survey.rows, range(len(numbers)))
        rows[file] = np.where(is_known, numbers[survey.rows * is_known], -1)

    def joined(columns: list[np.ndarray | None], default: float) -> np.ndarray:
        return np.concatenate(
            [np.full(len(part.rows), default) if own is None else own for part, own in zip(parts, columns, strict=True)]
        )

    columns = {
        name: joined([part.columns.get(name) for part in parts], 1)
        for name in ("k", "valid")
        if (all if name == "k" else any)(name in part.columns for part in parts)
    }
    errors = joined([part.errors for part in parts], np.nan) if all(part.errors is not None for part in parts) else None
    notes = [*dict.fromkeys(note for part in parts for note in part.notes)][:8] + _notes_on_change(surveys, rows)
    axes = "".join(axis for axis in "xyz" if any(axis in part.axes for part in parts))
    resistances = np.concatenate([part.resistances for part in parts])
    all_rows, voltages = np.concatenate(list(rows.values())), joined([part.voltages for part in parts], np.nan)
    return Survey(sensors, all_rows, resistances, errors, axes, columns, tuple(notes), voltages)


def _notes_on_change(surveys: dict[Path, Survey], rows: dict[Path, np.ndarray]) -> list[str]:
    first, *later = surveys
    known, changes = dict(zip(map(tuple, rows[first].tolist()), surveys[first].resistances, strict=True)), {}
    for file in later:
        ratios = surveys[file].resistances / [known.get(row, np.nan) for row in map(tuple, rows[file].tolist())]
        if np.isfinite(ratios).any():
            changes[file] = float(np.nanmedian(np.abs(ratios - 1)))
    if not changes:
        return []
    worst = max(changes, key=changes.__getitem__)
    note = (
        f"Repeated readings differ most between {first.name} and {worst.name}, by {changes[worst]:.1%} in the median."
    )
    if changes[worst] > _CHANGE:
        warnings.warn(
            f"{note} One ground is fitted to all surveys; if it has changed, train on each alone.", stacklevel=2
        )
    return [note]
