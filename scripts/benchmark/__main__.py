"""Measure speed and peak memory. Each row runs in a process of its own. The peers need `pip install ".[benchmark]"`."""

import argparse
import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from scripts.benchmark import kernels, processes, runs
from scripts.benchmark.problems import Problem, Scan, Survey
from scripts.benchmark.timing import with_peak_memory
from scripts.common import markdown, write_csv

Measurement = Callable[[], dict[str, Any] | list[dict[str, Any]]]

_LAYER_SIZES = (((32, 32), 2), ((64, 64), 2), ((16, 16, 16), 1))
_SQUARES = [Problem("channels", (side,) * 2, 32) for side in (32, 64, 128, 256)]
_CUBES = [Problem("channels", (side,) * 3, 32, 2 if side > 32 else 4) for side in (12, 24, 48)]
_SURVEYS = (
    Survey("line", 200, 10_000),
    Survey("area", 200, 10_000),
    Survey("boreholes", 144, 1000),
    Survey("four_boreholes", 72, 2320),
)
_FOR_EFFORTS = (("uniform", 112, 64), ("lognormal", 128, 32))
SECTIONS: dict[str, list[Measurement]] = {
    "layer": [partial(kernels.layer, *size, name) for size in _LAYER_SIZES for name in kernels.LAYERS],
    "jacobian": [partial(kernels.gauss_newton_step, explicit) for explicit in (False, True)],
    "gemm": [partial(kernels.product_rate, *size) for size in _LAYER_SIZES],
    "cholmod": [partial(kernels.factorisation, *size, use) for size in ((24, 1), (32, 0)) for use in (False, True)],
    "optimizers": [partial(runs.time_to_error, name) for name in ("gauss_newton", "half_batch", "lbfgs", "adam")],
    "example1": [partial(processes.against_latest_release, Problem("example1", (32, 32), 128), repeats=15)],
    "time_left": [partial(runs.time_left, problem) for problem in (*_SQUARES[:3], _CUBES[1], _SURVEYS[-1])],
    "report": [runs.report],
    "map": [runs.property_map],
    "large2d": [partial(processes.against_latest_release, Problem("channels", (128, 128), 128), "model.ell=2")],
    "large3d": [partial(processes.against_latest_release, Problem("channels", (24, 24, 24), 64), "model.ell=1")],
    "medium2d": [partial(processes.against_latest_release, Problem("lognormal", (128, 128), 32))],
    "volume": [partial(processes.against_latest_release, Problem("channels", (32, 32, 32), 32), "model.ell=0")],
    "largest": [partial(processes.train, _CUBES[-1])],
    "effort": [partial(processes.efforts, Problem(kind, (side, side), count)) for kind, side, count in _FOR_EFFORTS],
    "scaling2d": [partial(processes.scaling, _SQUARES, 1)],
    "scaling3d": [partial(processes.scaling, _CUBES, 0)],
    "solids": [
        partial(processes.train, Problem("channels", cells, 32, is_solid=True), f"model.ell={ell}")
        for cells, ell in (((64, 64), 1), ((16, 16, 16), 0))
    ],
    "meshes": [
        partial(processes.mesh_against_grid, Problem("channels", cells, 32), 1) for cells in ((126, 126), (24, 24, 25))
    ],
    "camera": [partial(processes.train, Problem("camera", (255, 319), 12))],
    "survey": [partial(processes.against_latest_release, survey) for survey in _SURVEYS],
    "scan": [partial(processes.against_latest_release, Scan())],
    "film": [partial(runs.film, frames) for frames in (40, 400)],
    "reading": [partial(runs.reading, count) for count in (20, 200)],
    "simulate": [runs.simulation],
    "lod": [partial(runs.lod, refinement) for refinement in (2, 4)],
    "ranks": [partial(processes.ranks, Problem("channels", (64, 64), 1024), repeats=3)],
    "rank_memory": [partial(processes.rank_memory, Problem("channels", (64, 64), 1024))],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    sections = parser.parse_args().sections or SECTIONS
    for unknown in set(sections) - SECTIONS.keys():
        parser.error(f"there is no section {unknown}")
    for section in sections:
        rows = []
        for measure in SECTIONS[section]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                try:
                    rows += pool.submit(with_peak_memory, measure).result()
                except ImportError as error:
                    print(f"Skipped a row of {section}: {error}", file=sys.stderr)
        write_csv(Path("runs/benchmark", f"{section}.csv"), rows)
        print(f"\n{section}\n\n{markdown(rows)}", flush=True)


if __name__ == "__main__":
    main()
