"""Sizes past which input is refused before anything is allocated, and allocations that fail all the same."""

import errno
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath

import psutil

from lodlearn.errors import InputError

MAX_ELL = 16
MAX_NODES = 50_000_000
MAX_SENSORS, MAX_READINGS = 10_000, 1_000_000
MAX_ARRAY_VALUES = 1_000_000_000
# Torch, HDF5, SuperLU and the loader of libraries have no exception of their own for a failed allocation.
_FAILED_ALLOCATION = re.compile(
    r"can(no|')t allocate memory|out of memory|not enough memory|bad_alloc|memory allocation failed"
    r"|malloc fails|failed to map segment",
    re.IGNORECASE,
)


def machine_memory() -> int:
    """The bytes that this process may use."""
    return min(_memory_limits())[0]


def require_memory(needed: float, task: str, remedy: str) -> None:
    if needed > machine_memory():
        raise InputError(f"{task} needs about {needed / 1e9:.3g} GB of memory, and {_tightest_limit()}. {remedy}")


def require_array_size(name: str, shape: Sequence[int]) -> None:
    size = math.prod(int(length) for length in shape)
    remedy = "Crop or coarsen the data, or use fewer experiments."
    if size > MAX_ARRAY_VALUES:
        raise InputError(f"{name} has shape {tuple(shape)}, past the limit of {MAX_ARRAY_VALUES:,} values. {remedy}")
    # Reading keeps the stored array and its float64 copy.
    require_memory(16 * size, f"{name}, of shape {tuple(shape)},", remedy)


def lack_of_memory(error: BaseException | None) -> str | None:
    """The message for an error that goes back to a failed allocation, whatever it was turned into; else None."""
    while error is not None:
        is_reported = isinstance(error, RuntimeError | OSError | ImportError) and _FAILED_ALLOCATION.search(str(error))
        if isinstance(error, MemoryError) or is_reported or getattr(error, "errno", None) == errno.ENOMEM:
            return (
                f"Out of memory: an allocation failed, and {_tightest_limit()}. Allow the process more, "
                "or use fewer experiments, a coarser grid or a lower ℓ."
            )
        error = error.__cause__ if error.__suppress_context__ else error.__context__
    return None


def refuse_if_out_of_memory(error: BaseException) -> None:
    """For a handler that is about to blame its input for this error."""
    if message := lack_of_memory(error):
        raise InputError(message) from error


def _tightest_limit() -> str:
    size, holder = min(_memory_limits())
    return f"{holder} {size / 1e9:.3g} GB"


def _memory_limits() -> Iterator[tuple[int, str]]:
    yield psutil.virtual_memory().total, "this machine has"
    for size in _cgroup_limits():
        yield size, "the cgroup of this job or container allows"
    for name, words in (("RLIMIT_AS", "address space (ulimit -v)"), ("RLIMIT_DATA", "data (ulimit -d)")):
        if hasattr(psutil, name) and (size := psutil.Process().rlimit(getattr(psutil, name))[0]) > 0:
            yield size, f"the limit on this process's {words} is"


def _cgroup_limits() -> Iterator[int]:
    """Those of the process's own group and of all above it, in both versions of cgroups."""
    groups = {"": "/", "memory": "/"}
    for line in _text("/proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        groups |= {name: group for name in controllers.split(",") if name in groups}
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        parts = PurePosixPath(groups[controller]).parts[1:]
        for depth in range(len(parts) + 1):
            if (limit := _text(Path("/sys/fs/cgroup", controller, *parts[:depth], name)).strip()).isdigit():
                yield int(limit)


def _text(path: str | Path) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""
