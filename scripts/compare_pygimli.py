"""pyGIMLi and lodlearn on one survey, judged on the same unseen readings. Needs `pip install ".[benchmark]"`.

python -m scripts.compare_pygimli SURVEY [--test SURVEY] [--lambdas 20 3 0.5]
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import lodlearn
from lodlearn.data.placement import survey_measurements
from lodlearn.data.survey import Survey
from lodlearn.mesh.grid import Grid
from lodlearn.model.evaluation import median_and_p90
from scripts.common import markdown, write_csv


def split_by_current_pairs(survey: Survey, seed: int) -> tuple[Survey, Survey]:
    """A quarter of the current pairs for the test, with the readings reciprocal to theirs."""
    feeding, reading = (np.sort(pairs, axis=1) @ [len(survey.sensors) + 1, 1] for pairs in np.hsplit(survey.rows, 2))
    kinds = np.unique(feeding)
    held = np.isin(feeding, np.random.default_rng(seed).choice(kinds, max(1, len(kinds) // 4), replace=False))
    quadrupoles = np.minimum(feeding, reading) * (max(feeding.max(), reading.max()) + 1) + np.maximum(feeding, reading)
    held = np.isin(quadrupoles, quadrupoles[held])
    return _part(survey, ~held), _part(survey, held)


def run_lodlearn(train: Survey, test: Survey, grid: Grid) -> tuple[np.ndarray, float]:
    fit, start = lodlearn.fit, time.perf_counter()
    model = fit(survey_measurements(train, grid))
    seconds = time.perf_counter() - start
    return model.predict(survey_measurements(test, grid), fields=False).pair_values[test.layout.places], seconds


def run_pygimli(
    train: Survey, test: Survey, grid: Grid, lam: float, cell: float, threads: int
) -> tuple[np.ndarray, float]:
    """A smoothness-constrained inversion with the file's errors, or 3 %. The time is that of `invert` alone."""
    from pygimli.physics import ert

    mesh, positions = _mesh(train, grid, cell)
    data, manager = _container(train, positions), ert.ERTManager()
    data["k"] = ert.createGeometricFactors(data, numerical=True, mesh=mesh, skipCache=True)
    data["rhoa"] = data["k"] * train.resistances
    data["err"] = np.full(data.size(), 0.03) if train.errors is None else np.maximum(train.errors, 1e-3)
    # It inverts logarithms of apparent resistivities.
    data.remove(data["rhoa"] <= 0)
    manager.fop._core.setThreadCount(threads)  # noqa: SLF001
    start = time.perf_counter()
    manager.invert(data, mesh=mesh, lam=lam)
    seconds = time.perf_counter() - start

    # The same forward operator and mesh as in the inversion, for the other readings.
    scheme, forward = _container(test, positions), ert.ERTModelling()
    scheme["k"] = ert.createGeometricFactors(scheme, numerical=True, mesh=mesh, skipCache=True)
    forward.setData(scheme)
    forward.setMesh(mesh)
    return np.array(forward.response(manager.inv.model)) / np.array(scheme["k"]), seconds


def _part(survey: Survey, kept: np.ndarray) -> Survey:
    kept = kept & np.isfinite(survey.resistances)
    errors = None if survey.errors is None else survey.errors[kept]
    return replace(survey, rows=survey.rows[kept], resistances=survey.resistances[kept], errors=errors, columns={})


def _container(survey: Survey, positions: np.ndarray) -> Any:
    import pygimli as pg

    data = pg.DataContainerERT()
    for position in positions:
        data.createSensor(list(position))
    data.resize(len(survey.rows))
    for name, column in zip("abmn", survey.rows.T, strict=True):
        data[name] = (column - 1).astype(float)
    data["valid"] = np.ones(data.size())
    return data


def _mesh(survey: Survey, grid: Grid, cell: float) -> tuple[Any, np.ndarray]:
    """A section of triangles for sensors in a plane, else hexahedra under flattened ground; and the sensors in it."""
    import pygimli as pg
    import pygimli.meshtools as mt

    site = grid.site
    places, step = site.to_grid(survey.sensors), site.spacing
    size = np.ptp(places, axis=0).max()
    if not site.mirrors:
        mesh = pg.createGrid(*(axis[np.abs(axis) < 6 * size] for axis in grid.axes))
        for boundary in mesh.boundaries():
            if boundary.outside():
                boundary.setMarker(-1 if abs(boundary.center().z()) < 1e-9 * size else -2)
        mesh.setCellMarkers(np.full(mesh.cellCount(), 2))
        return mesh, np.minimum(places, [np.inf, np.inf, 0])
    if places[:, 2].min() > -0.01 * step:
        along = survey.sensors[:, :2] @ site.rotation[0, :2] / np.linalg.norm(site.rotation[0, :2])
        positions = np.column_stack([along - along.min(), survey.sensors[:, 2] - survey.sensors[:, 2].max()])
        return mt.createParaMesh(positions[positions[:, 0].argsort()], quality=33.5, paraDX=0.5), positions
    positions, margin = places[:, [0, 2]], max(4 * step, size / 8)
    (left, bottom), (right, top) = positions.min(axis=0) - margin, positions.max(axis=0) + margin
    outer = 3 * size - bottom
    world = mt.createWorld([left - outer, 0], [right + outer, bottom - outer], marker=1)
    inner = mt.createRectangle(
        [left, min(top, 0)], [right, bottom], marker=2, area=(cell * step) ** 2 / 2, boundaryMarker=1
    )
    for position in positions:
        inner.createNode(list(position), marker=-99)
    return mt.createMesh(world + inner, quality=33.5), positions


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("survey", type=Path)
    parser.add_argument("--test", type=Path, help="further readings; by default a quarter of the current pairs")
    parser.add_argument("--lambdas", type=float, nargs="*", default=[20, 3, 0.5], help="pyGIMLi's regularisation")
    parser.add_argument("--cell", type=float, default=1.0, help="its cells round buried sensors, in sensor spacings")
    parser.add_argument("--surface", type=lambda text: text if text == "sensors" else float(text))
    parser.add_argument("--threads", type=int, default=1, help="for both; pyGIMLi is not reliable with more")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    torch.set_num_threads(options.threads)
    data = lodlearn.read_measurements(options.survey, surface=options.surface)
    if data.survey is None:
        parser.error(f"{options.survey} is not a survey file")
    if options.test is None:
        train, test = split_by_current_pairs(data.survey, options.seed)
    else:
        surveys = data.survey, lodlearn.read_measurements(options.test, grid=data.grid).survey
        train, test = (_part(survey, np.ones(len(survey.rows), bool)) for survey in surveys)
        if not np.array_equal(train.sensors, test.sensors):
            parser.error("the two files need the same table of sensors")

    rows = []
    for lam in (None, *options.lambdas):
        arguments = train, test, data.grid
        predicted, seconds = (
            run_pygimli(*arguments, lam, options.cell, options.threads) if lam else run_lodlearn(*arguments)
        )
        median, p90 = median_and_p90(predicted, test.resistances)
        name = f"pyGIMLi, λ = {lam:g}" if lam else "lodlearn"
        rows.append({"method": name, "median %": 100 * median, "p90 %": 100 * p90, "seconds": seconds})
    write_csv(Path("runs", f"pygimli-{options.survey.stem}.csv"), rows)
    print(f"{len(train.rows)} readings fitted, {len(test.rows)} predicted\n\n{markdown(rows)}")


if __name__ == "__main__":
    main()
