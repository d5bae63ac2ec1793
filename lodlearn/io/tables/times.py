"""Times as tables spell them: numbers, durations, times of day and dates."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from lodlearn.io.units import SECONDS

_DATES = (
    *("%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d", "%d.%m.%Y", "%d.%m.%y", "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y"),
    *("%d-%m-%Y", "%m-%d-%Y", "%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%d %B %Y", "%B %d, %Y"),
)
_TIMES_OF_DAY = ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p", "%I:%M:%S.%f %p", "%I:%M%p", "%I %p")
_DURATION = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d(?:[.,]\d+)?)(?::(\d\d(?:[.,]\d+)?))?", re.IGNORECASE)
_DAY = 86400.0


def times_of(labels: list[str]) -> tuple[list[np.ndarray], bool]:
    """Each way to read all the labels as times, and whether they are dates or times of day.

    Plain numbers stay as they are, and all else becomes seconds.
    """
    with suppress(ValueError, KeyError):
        return [np.array([_number(label) for label in labels])], False
    if all(durations := [_DURATION.fullmatch(label) for label in labels]):
        parts = np.array([[_number(part or "0") for part in match.groups()] for match in durations if match])
        seconds = parts @ [_DAY, 3600, 60, 1]
        if parts[:, 0].any():
            return [seconds], False
        # 5:30 may be hours and minutes, or minutes and seconds.
        is_short = not any(match[4] for match in durations if match)
        return [_past_midnight(seconds) / factor for factor in (1, 60)[: 1 + is_short]], False
    with suppress(ValueError):
        return [_past_midnight(_parsed(labels, _TIMES_OF_DAY))], True
    with suppress(ValueError):
        return [np.array([_seconds(datetime.fromisoformat(label)) for label in labels])], True
    readings = []
    for date in _DATES:
        with suppress(ValueError):
            readings.append(_parsed(labels, [date, *(f"{date} {time}" for time in _TIMES_OF_DAY)]))
    return list({(times - times[0]).tobytes(): times for times in readings}.values()), True


def may_count_days(times: np.ndarray) -> bool:
    """Whether these are the numbers that a spreadsheet has for dates of this century."""
    return bool(times.min() >= 36526 and times.max() < 73051)


def _number(label: str) -> float:
    """A number, which may have a unit of time after it."""
    number = re.sub(r"\s*[^\W\d]+$", "", label)
    unit = label[len(number) :].strip()
    return float(number.replace(",", ".").replace("−", "-")) * (SECONDS[unit.casefold()] if unit else 1)


def _parsed(labels: list[str], formats: Sequence[str]) -> np.ndarray:
    def parsed(label: str) -> float:
        for spelling in formats:
            with suppress(ValueError):
                return _seconds(datetime.strptime(label, spelling))
        raise ValueError(label)

    return np.array([parsed(label) for label in labels])


def _seconds(moment: datetime) -> float:
    # The time zone of this machine has no bearing on a time that states none.
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _past_midnight(seconds: np.ndarray) -> np.ndarray:
    """Times of day that rise from row to row, but fall from evening to morning, go on into the next day."""
    steps = np.diff(seconds)
    if np.ptp(seconds) >= _DAY or not ((steps > 0) | (steps < -_DAY / 2)).all():
        return seconds
    return seconds + _DAY * np.append(0, np.cumsum(steps < 0))
