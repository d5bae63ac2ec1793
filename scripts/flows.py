"""How well flows, effective tensors, other boundaries and Robin coefficients come out, and how their bars hold.

Run as: python -m scripts.flows [--seeds N] [--fresh-media] [--quick]
"""

import argparse
import itertools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import lodlearn
from lodlearn import FineSolver, Grid
from lodlearn.model.evaluation import REAL_RADIUS
from scripts.common import markdown, write_csv

MEDIA = (("channels", 30), ("inclusions", 300), ("lognormal", 1000))
# "two" holds the faces x = 0 and x = 1 and insulates the others. Either a source or the loads fix the scale.
RIGS = ("two sides, loads", "two sides, source", "four sides, source")
EXPERIMENTS, NOISE, LOAD_NOISE = 32, 0.03, 0.01


def between_faces(cells: int) -> Grid:
    x = Grid((cells, cells)).coordinates()[0]
    return Grid((cells, cells), dirichlet=(x == 0) | (x == 1), ports=[x == 0, x == 1])


def measured(rig: str, medium: np.ndarray, cells: int, seed: int, robin: float = 0.0) -> lodlearn.Measurements:
    """Each face has a level of its own, and each of its nodes a value about that. The noise is Gaussian."""
    faces, random, has_loads = between_faces(cells), np.random.default_rng(seed), rig.endswith("loads")
    grid = faces if has_loads else Grid(faces.cells, dirichlet=faces.dirichlet if rig.startswith("two") else None)
    solver, shape = FineSolver(grid, medium, robin=robin), (EXPERIMENTS, *grid.shape)
    boundary = random.uniform(-1, 1, shape) + random.uniform(-1, 1, (EXPERIMENTS, 3))[:, faces.ports]
    # The source is as strong as the boundary data.
    source = 0.0 if has_loads else 1 / np.nanmax(solver.simulate(0 * boundary[0], 1.0))
    u, loads = solver.simulate(boundary, source) * (1 + NOISE * grid.free * random.normal(size=shape)), None
    if has_loads:
        loads = solver.port_loads(boundary) * (1 + LOAD_NOISE * random.normal(size=(EXPERIMENTS, 2)))
    return lodlearn.Measurements(u, source, **grid.arguments(), port_loads=loads)


def errors_of(cells: int, is_fresh: bool, problem: tuple[tuple[str, int], str, int]) -> dict[str, Any]:
    """In percent, for the experiment with 1 on one face, 0 on the opposite one, and insulated sides."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    ((kind, contrast), rig, seed), faces = problem, between_faces(cells)
    medium = lodlearn.random_medium(kind, (5 * cells,) * 2, contrast, seed=(1 + seed) * is_fresh)
    model, truth = lodlearn.fit(measured(rig, medium, cells, seed)), FineSolver(faces, medium)
    plan = lodlearn.Measurements(1 - faces.coordinates()[:1], **faces.arguments())
    predicted = model.with_boundary(faces.dirichlet, faces.ports).predict(plan, uncertainty=True)
    field, flow, tensor = (
        truth.simulate(plan.u)[:, faces.free],
        truth.port_loads(plan.u)[0, 0],
        truth.effective_tensor(),
    )
    effective, misses = model.metrics["effective"], predicted.u[:, faces.free] - field
    return {
        "medium": f"{kind} {contrast}",
        "rig": rig,
        "flow": 100 * abs(predicted.port_loads[0, 0] / flow - 1),
        "flow stated": 100 * predicted.port_loads_std[0, 0] / flow,
        "flow inside": abs(predicted.port_loads[0, 0] - flow) <= REAL_RADIUS * predicted.port_loads_std[0, 0],
        "tensor": 100 * np.linalg.norm(effective["tensor"] - tensor) / np.linalg.norm(tensor),
        "tensor inside": np.abs(effective["tensor"] - tensor) <= REAL_RADIUS * np.array(effective["std"]),
        "field": 100 * np.linalg.norm(misses) / np.linalg.norm(field),
        "field stated": 100 * np.linalg.norm(predicted.u_std[:, faces.free]) / np.linalg.norm(field),
        "field inside": np.mean(np.abs(misses) <= REAL_RADIUS * predicted.u_std[:, faces.free]),
    }


def summary(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """Of the seeds of one medium and rig. The count for the tensor is that of its worst component."""
    values = {key: np.array([run[key] for run in runs]) for key in runs[0]}
    return {
        **{key: runs[0][key] for key in ("medium", "rig")},
        "flow %": f"{values['flow'].mean():.2f} / {values['flow'].max():.2f}",
        "flow stated %": f"{values['flow stated'].mean():.2f}",
        "flow inside": int(values["flow inside"].sum()),
        "tensor %": f"{values['tensor'].mean():.2f} / {values['tensor'].max():.2f}",
        "tensor inside": int(values["tensor inside"].sum(axis=0).min()),
        "field %": f"{values['field'].mean():.2f} / {values['field'].max():.2f}",
        "field stated %": f"{values['field stated'].mean():.2f}",
        "field coverage": f"{values['field inside'].mean():.0%}",
    }


def robin_errors(cells: int) -> list[dict[str, Any]]:
    """The Biot number is h times the side, over the effective conductivity."""
    rows = []
    for (kind, contrast), biot in itertools.product(MEDIA, (0.3, 3.0)):
        medium = lodlearn.random_medium(kind, (5 * cells,) * 2, contrast)
        robin = biot * np.trace(FineSolver(Grid((cells, cells)), medium).effective_tensor()) / 2
        rows.append({"medium": f"{kind} {contrast}", "Biot number": biot})
        for rig in RIGS[:2]:
            found = lodlearn.fit(measured(rig, medium, cells, 0, robin), robin=True).metrics["robin"]
            rows[-1][f"{rig}: error %"] = (
                f"{100 * (found['coefficient'] / robin - 1):.1f} ± {100 * found['std'] / robin:.1f}"
            )
    return rows


def halves(cells: int) -> list[dict[str, Any]]:
    """The median of the map over the effective conductivity, in two halves of which one conducts five times as well."""
    rows, half = [], Grid((cells // 2, cells), (0.5, 1.0))
    for kind, contrast in (("uniform", 50), *MEDIA):
        medium = lodlearn.random_medium(kind, (5 * cells,) * 2, contrast)
        medium[len(medium) // 2 :] *= 5
        values, _ = lodlearn.fit(measured(RIGS[2], medium, cells, 0)).property_map()
        pairs = zip(np.split(values, 2), np.split(medium, 2), strict=True)
        ratios = [np.median(own) / np.trace(FineSolver(half, fine).effective_tensor()) * 2 for own, fine in pairs]
        probed = np.median(np.abs(values / FineSolver(Grid((cells, cells)), medium).property_map() - 1))
        rows.append(
            {"medium": f"{kind} {contrast}", "left": ratios[0], "right": ratios[1], "to fine probe %": 100 * probed}
        )
    return rows


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30, help="draws of the boundary data and the noise")
    parser.add_argument("--fresh-media", action="store_true", help="draw each medium anew with every seed")
    parser.add_argument("--quick", action="store_true", help="one small problem, to see that the script runs")
    arguments = parser.parse_args(words)
    if arguments.quick:
        rows = [summary([errors_of(6, False, (MEDIA[0], RIGS[0], 0))])]
    else:
        rows = []
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            for rig, medium in itertools.product(RIGS, MEDIA):
                problems = [(medium, rig, seed) for seed in range(arguments.seeds)]
                rows.append(summary(list(pool.map(partial(errors_of, 20, arguments.fresh_media), problems))))
                print(*rows[-1].values(), sep=" | ", flush=True)
        if not arguments.fresh_media:
            print("", markdown(robin_errors(20)), markdown(halves(20)), "", sep="\n\n")
    write_csv(Path("runs/flows.csv"), rows)
    print(markdown(rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
