"""Sizes past which input is refused before anything is allocated."""

import math
from collections.abc import Sequence
from pathlib import Path

import psutil

from lodlearn.errors import InputError

MAX_ELL = 16
MAX_NODES = 50_000_000
MAX_SENSORS, MAX_READINGS = 10_000, 1_000_000
MAX_ARRAY_VALUES = 1_000_000_000
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> int:
    """Bytes of physical memory, or the container's limit where that is lower."""
    limits = [Path(name).read_text().strip() for name in _CONTAINER_LIMITS if Path(name).is_file()]
    return min([psutil.virtual_memory().total, *(int(limit) for limit in limits if limit.isdigit())])


def require_memory(needed: float, task: str, remedy: str) -> None:
    available = machine_memory()
    if needed > available:
        raise InputError(
            f"{task} needs about {needed / 1e9:.3g} GB of memory, and this machine has {available / 1e9:.3g} GB. "
            f"{remedy}"
        )


def require_array_size(name: str, shape: Sequence[int]) -> None:
    size = math.prod(int(length) for length in shape)
    remedy = "Crop or coarsen the data, or use fewer experiments."
    if size > MAX_ARRAY_VALUES:
        raise InputError(f"{name} has shape {tuple(shape)}, past the limit of {MAX_ARRAY_VALUES:,} values. {remedy}")
    # Reading keeps the stored array and its float64 copy.
    require_memory(16 * size, f"{name}, of shape {tuple(shape)},", remedy)
