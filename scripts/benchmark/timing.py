"""Clocks and memory."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any


def seconds(function: Callable[[], Any], repeats: int = 1, budget: float = 6.0) -> float:
    """The median over up to `repeats` calls, as many as start within `budget` seconds."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def gigabytes(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def with_peak_memory(measure: Callable[[], Any]) -> list[dict[str, Any]]:
    """Several rows come from processes of their own, and bring their peaks."""
    rows = measure()
    peak = max(gigabytes(resource.getrusage(who)) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return rows if isinstance(rows, list) else [rows | {"peak GB": rows.get("peak GB", peak)}]


def label(cells: tuple[int, ...], ell: int) -> str:
    return f"{cells[0]}{'¹²³'[len(cells) - 1]} cells, ℓ = {ell}"
