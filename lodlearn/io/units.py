"""The units of length, time and frequency that files state."""

import numpy as np

from lodlearn.errors import InputError


def _by_name(sizes: dict[float, str]) -> dict[str, float]:
    return {name.casefold(): size for size, names in sizes.items() for name in names.split()}


SECONDS = _by_name(
    {
        1e-9: "ns nanosecond nanoseconds",
        1e-6: "us µs usec microsecond microseconds",
        1e-3: "ms msec millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min minute minutes",
        3600.0: "h hr hour hours",
        86400.0: "d day days",
    }
)
METRES = _by_name(
    {
        1e-9: "nm nanometer nanometers nanometre nanometres",
        1e-6: "µm um micron microns micrometer micrometers micrometre micrometres",
        1e-3: "mm millimeter millimeters millimetre millimetres",
        1e-2: "cm centimeter centimeters centimetre centimetres",
        1.0: "m meter meters metre metres",
        1e3: "km kilometer kilometers kilometre kilometres",
        0.0254: "in inch inches",
        0.3048: "ft foot feet",
        1200 / 3937: "us_survey_foot",
    }
)
# Letter case tells millihertz from megahertz.
_HERTZ = {"mHz": 1e-3, "kHz": 1e3, "khz": 1e3, "KHz": 1e3, "KHZ": 1e3, "MHz": 1e6, "rad/s": 0.5 / np.pi}


def in_seconds(times: np.ndarray, unit: str) -> np.ndarray:
    """`unit` may be empty for seconds, or go on with an origin, as in "hours since 2024-01-01"."""
    name = unit.casefold().partition(" ")[0]
    if name and name not in SECONDS:
        raise InputError(f"The times are in {name}, which is no known unit of time. Give them as data.time.")
    return times * SECONDS.get(name, 1.0)


def in_hertz(frequencies: np.ndarray, unit: str) -> np.ndarray:
    return frequencies * _HERTZ.get(unit, 1.0)


def length_factor(stated: str, wanted: str) -> float:
    """What turns lengths in the unit that a file states into the wanted one."""
    if stated.casefold() not in METRES:
        raise InputError(
            f"The file's lengths are in {stated}, which cannot be converted to {wanted}. "
            "Leave out data.length_unit, and give the side lengths as data.extent."
        )
    return METRES[stated.casefold()] / METRES[wanted.casefold()]
