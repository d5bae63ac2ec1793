"""What a check reports, and the values that it sets aside."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from lodlearn.data.blocks import Block, SensorBlock, measured_blocks
from lodlearn.data.measurements import Measurements, measurements_on
from lodlearn.errors import index_in_words
from lodlearn.mesh.domain import value_points

Masks = dict[str, np.ndarray]
"""By the key of a block, a mask that broadcasts to its `frames_of`."""

_MOST_NAMED = 6


@dataclass(frozen=True)
class Culprit:
    """The origin of bad values.

    Attributes:
        kind: "sensor" for all that sensors read or feed, "reader" for what they read, "experiment", or the key of
            a block for places in it.
        numbers: from 0. Places count in C order.
    """

    kind: str
    numbers: tuple[int, ...]


@dataclass(frozen=True)
class Finding:
    """One cause of trouble.

    Attributes:
        cause: its name, one of those in docs/findings.md.
        evidence, remedy: sentences on what was seen, and on what to do.
        key: the setting, or the key of a data file, that mends it.
        undermines: whether the model cannot be trusted while it stands.
        set_aside: the number of values that the fit has left out because of it.
        culprit: for what only the residuals of a fit have shown.
    """

    cause: str
    evidence: str
    remedy: str
    key: str
    undermines: bool = True
    set_aside: int = 0
    culprit: Culprit | None = None

    @property
    def is_of_setup(self) -> bool:
        """Whether all the data disagree with the equation, and not single values."""
        return self.undermines and self.cause in ("wrong level", "missing source", "missing signs")

    def __str__(self) -> str:
        aside = f"{self.set_aside} values were set aside; recipe.robust=false would keep them. " * bool(self.set_aside)
        return f"{self.cause.capitalize()}: {self.evidence} {aside}{self.remedy}"

    def to_plain(self) -> dict[str, Any]:
        culprit = self.culprit and {"kind": self.culprit.kind, "numbers": list(self.culprit.numbers)}
        return asdict(self) | {"culprit": culprit}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Finding":
        culprit = plain["culprit"] and Culprit(plain["culprit"]["kind"], tuple(plain["culprit"]["numbers"]))
        return cls(**plain | {"culprit": culprit})


@dataclass(frozen=True)
class Flaw:
    """A finding with the values that it spoils. Without them, nothing of it remains unless it `persists`."""

    finding: Finding
    masks: Masks | None = None
    persists: bool = False


def frames_of(data: Measurements, values: np.ndarray) -> np.ndarray:
    """The values of a block as (experiments, frames, places), with a single frame unless they are films."""
    return values.reshape(len(data), 1 if data.time is None else len(data.time), -1)


def counted_values(data: Measurements) -> list[tuple[Block, np.ndarray]]:
    """Each block that has values for a fit, with their `frames_of` at its counted places."""
    return [
        (block, frames_of(data, values)[..., slice(None) if block.counted.all() else block.counted.ravel()])
        for block, values in measured_blocks(data)
        if block.is_informative
    ]


def boundary_values(data: Measurements) -> np.ndarray:
    """(experiments, frames, Dirichlet nodes), or a single 0 for each frame where no boundary data are given."""
    if data.has_u:
        return frames_of(data, data.u)[..., data.grid.prescribed.ravel()]
    return np.zeros((len(data), 1 if data.time is None else len(data.time), int(data.grid.dirichlet.any())))


def masks_of(data: Measurements, culprit: Culprit) -> Masks:
    masks = {}
    for block, _ in measured_blocks(data):
        counted, chosen = block.counted.ravel(), np.zeros((len(data), 1, 1), bool)
        if culprit.kind == "experiment":
            chosen[list(culprit.numbers)] = True
        elif culprit.kind == block.key:
            chosen = np.isin(np.arange(counted.size), culprit.numbers)[None, None]
        elif culprit.kind in ("sensor", "reader") and isinstance(block, SensorBlock):
            chosen = (abs(block.weights[:, list(culprit.numbers)]).sum(axis=1) > 0)[None, None]
        if culprit.kind == "sensor":
            chosen = chosen | feeding(data)[:, list(culprit.numbers)].any(axis=1).reshape(-1, 1, 1)
        masks[block.key] = chosen & counted
        if culprit.kind in ("experiment", "sensor") and data.time is not None and block.key == "u":
            # The first frame is the initial state, which a film cannot do without.
            masks["u"] = masks["u"] & (np.arange(len(data.time)) > 0)[:, None]
    if culprit.kind == "experiment" and data.port_loads is not None:
        masks["port_loads"] = np.isin(np.arange(len(data)), culprit.numbers).reshape(-1, 1, 1)
    return masks


def feeding(data: Measurements) -> np.ndarray:
    """(experiments, sensors) mask of where a current is fed in."""
    count = 0 if data.sensor_positions is None else len(data.sensor_positions) * data.grid.per_node
    if data.injections is None:
        return np.zeros((len(data), count), bool)
    return np.asarray(data.injections.reshape(len(data), -1, count).any(axis=1))


def without(data: Measurements, masks: Masks) -> tuple[Measurements, int]:
    """The measurements with NaN in place of these values, and the number of those. All numbering stays."""
    arrays, count = data.arrays(), 0
    for key, mask in masks.items():
        values = frames_of(data, arrays[key])
        count += int((mask & ~np.isnan(values)).sum())
        arrays[key] = np.where(mask, np.nan, values).reshape(arrays[key].shape)
    return measurements_on(data.grid, data.survey, arrays), count


def in_words(items: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def named(noun: str, names: Sequence[object]) -> str:
    """Such as "sensor 7", or "sensors 1, 2 and 4"."""
    shown = [*map(str, names[:_MOST_NAMED]), *[f"{len(names) - _MOST_NAMED} more"] * (len(names) > _MOST_NAMED)]
    return f"{noun}{'s' * (len(names) > 1)} {in_words(shown)}"


def named_sensors(data: Measurements, numbers: Sequence[int]) -> str:
    """As the user's file numbers them."""
    if data.survey is not None:
        return named("sensor", [number + 1 for number in numbers])
    return f"{named('sensor', sorted({number // data.grid.per_node for number in numbers}))} (counted from 0)"


def named_experiments(data: Measurements, numbers: Sequence[int]) -> str:
    if data.survey is not None:
        pairs = (data.survey.layout.currents[list(numbers)] + 1) % (len(data.survey.sensors) + 1)
        return f"the {named('current pair', [f'{a}–{b}' for a, b in pairs.tolist()])}"
    return f"{named('experiment' if data.time is None else 'film', numbers)} (counted from 0)"


def named_places(block: Block, numbers: Sequence[int]) -> str:
    if isinstance(block, SensorBlock):
        return named_sensors(block.data, numbers)
    indices = np.column_stack(np.unravel_index(numbers, block.counted.shape)[: len(block.data.grid.shape)])
    return f"the {named('node' if block.key == 'u' else 'cell', list(dict.fromkeys(map(index_in_words, indices))))}"


def places_of(block: Block) -> np.ndarray:
    """(places, d) coordinates. Those of a pair lie between its sensors."""
    return abs(block.matrix) @ value_points(block.data.grid) / (1 if block.has_level else 2)
