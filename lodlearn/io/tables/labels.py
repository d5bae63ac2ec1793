"""What tells the rows of a table apart beside their coordinates: the experiment, the time and the frequency."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lodlearn.errors import InputError
from lodlearn.io.contents import Request
from lodlearn.io.formats.text import Row, is_number
from lodlearn.io.listing import natural_key
from lodlearn.io.tables.columns import Columns
from lodlearn.io.tables.lattice import numbered_places
from lodlearn.io.tables.times import may_count_days, times_of
from lodlearn.io.units import SECONDS, in_seconds


@dataclass(frozen=True)
class Labels:
    """One entry for each group of rows that form one field.

    Attributes:
        experiments: numbers from 0, which the frames of one film share.
        times: in seconds. `are_dates` if only their differences count.
        are_films: whether the table names experiments beside their times, so that these can only be films.
    """

    experiments: np.ndarray
    times: np.ndarray | None = None
    frequencies: np.ndarray | None = None
    are_dates: bool = False
    are_films: bool = False


def experiment_numbers(rows: list[Row], places: list[int], are_frames: bool) -> np.ndarray:
    """For each row, the rank of its label. The labels of frames may be times, which sort otherwise than text."""
    if not places:
        return np.zeros(len(rows), int)
    labels, indices = _distinct_labels(rows, places, "experiment")
    readings = times_of(labels)[0] if are_frames else []
    return _ranks(labels, readings, are_frames)[indices]


def grouped(
    rows: list[Row], columns: Columns, experiments: np.ndarray, hertz: np.ndarray | None, request: Request
) -> tuple[np.ndarray, Labels]:
    """The group of each row, and the labels of the groups."""
    groups, times, are_dates = experiments, None, False
    if columns.clock:
        labels, indices = _distinct_labels(rows, columns.clock, "time")
        readings, are_dates = times_of(labels)
        name = columns.names[columns.clock[-1]]
        if len(readings) == 1 and (request.wants_times or name.unit.casefold() in ("", *SECONDS)):
            is_in_unit = is_number(labels[0]) and not are_dates
            times = (in_seconds(readings[0], name.unit) if is_in_unit else readings[0])[indices]
            if is_in_unit and not name.unit and request.wants_times and may_count_days(times):
                warnings.warn(
                    f"The times, such as {labels[0]}, are taken as seconds. If they are a spreadsheet's dates, name "
                    f"the column {name.text} (d), and otherwise {name.text} (s).",
                    stacklevel=2,
                )
        elif request.wants_times:
            problem = "can be read in two ways" if readings else "is no time that lodlearn knows"
            odd = next((number for number, label in enumerate(labels) if not times_of([label])[0]), 0)
            line = rows[np.argmax(indices == odd)][0]
            raise InputError(
                f"Line {line}: {labels[odd]!r} {problem}. Write the times as numbers, as 1:30:00 or as "
                "2024-01-31 12:00:00, or give them as data.time."
            )
        groups = numbered_places([experiments, _ranks(labels, readings, request.has_frames)[indices]])
    _, first, counts = np.unique(groups, return_index=True, return_counts=True)
    if (columns.labels or columns.clock) and (counts == 1).any():
        line, cells = rows[first[counts == 1].min()]
        label = " ".join(cells[place] for place in columns.labels + columns.clock)
        raise InputError(
            f"Line {line} is the only row of the experiment {label[:40]!r}. "
            "Correct the label, or remove the line if it is a total or a remark."
        )
    are_films = bool(columns.labels and columns.clock)
    times, hertz = (None if own is None else own[first] for own in (times, hertz))
    return groups, Labels(experiments[first], times, hertz, are_dates, are_films)


def joined_labels(parts: list[Labels]) -> Labels:
    def of_all(name: str) -> np.ndarray | None:
        arrays = [getattr(part, name) for part in parts]
        return None if any(array is None for array in arrays) else np.concatenate(arrays)

    starts = np.cumsum([0, *(part.experiments.max() + 1 for part in parts[:-1])])
    experiments = np.concatenate([part.experiments + start for part, start in zip(parts, starts, strict=True)])
    return replace(parts[0], experiments=experiments, times=of_all("times"), frequencies=of_all("frequencies"))


def frames_of(labels: Labels) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For labels with times: the film and the frame of each group, and the times of the frames."""
    assert labels.times is not None
    films, times = labels.experiments, labels.times
    # Labels or files that go with one time each only number the frames.
    if len(np.unique(films)) == len(films) == len(np.unique(times)):
        films = 0 * films
    starts = np.array([times[films == film].min() for film in range(films.max() + 1)])
    if labels.are_dates or np.ptp(starts):
        times = (times - starts[films]).round(9 - 3 * labels.are_dates)
    shared, frames = np.unique(times, return_inverse=True)
    if 4 * len(times) < 3 * len(starts) * len(shared):
        raise InputError("Its experiments have different times. Resample them to the same ones.")
    return films, frames, shared


def _distinct_labels(rows: list[Row], places: list[int], meaning: str) -> tuple[list[str], np.ndarray]:
    """The labels in the order in which they first appear, and the number among them of each row's."""
    labels = [" ".join([row[place] for place in places]) for _, row in rows]
    if "" in labels:
        raise InputError(f"Line {rows[labels.index('')][0]} names no {meaning}. Fill in that column on every row.")
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    return list(numbers), np.array([numbers[label] for label in labels])


def _ranks(labels: list[str], readings: list[np.ndarray], needs_order: bool) -> np.ndarray:
    """By the times that the labels can be read as, or else by their numbers or their text."""
    orders = [np.unique(times, return_inverse=True)[1] for times in readings]
    if orders and all((order == orders[0]).all() for order in orders):
        return orders[0]
    if orders and needs_order:
        raise InputError(
            f"In dates such as {labels[0]}, the day or the month may come first, and the order of the frames depends "
            "on that. Write them as 2024-01-31."
        )
    keys: list[Any]
    try:
        keys = [np.nan_to_num(float(label.replace(",", ".").replace("−", "-")), nan=np.inf) for label in labels]
    except ValueError:
        keys = [tuple(natural_key(" ".join(label.split()))) for label in labels]
        if needs_order and keys != sorted(keys):
            warnings.warn(f"The frames go in the order of their labels as text, such as {labels[0]!r}.", stacklevel=2)
    order = {key: rank for rank, key in enumerate(sorted(set(keys)))}
    return np.array([order[key] for key in keys])
