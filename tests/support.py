"""Small problems and independent references that several test files share."""

import itertools
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
from lightning.pytorch import Callback
from scipy import sparse

import lodlearn
from lodlearn.data.placement import survey_measurements
from lodlearn.inference.share import Share
from lodlearn.mesh.assembly import mass_matrix, stiffness_matrix
from lodlearn.mesh.ground import find_site
from lodlearn.mesh.halfspace import halfspace_grid
from lodlearn.mesh.network import network_matrix
from lodlearn.multiscale.surveys import measure_survey, survey_plan
from lodlearn.training.preparing.setup import set_up
from lodlearn.training.stepping.fitting import advance, begin, next_stage


def small_data(cells=(8, 6), experiments=16, kind="lognormal", contrast=30, **options):
    grid = lodlearn.Grid(cells, extent=[1.0, 0.8, 1.2][: len(cells)])
    medium = lodlearn.random_medium(kind, [(4 if len(cells) < 3 else 2) * count for count in cells], contrast, seed=1)
    return lodlearn.generate(grid, medium, experiments=experiments, **{"f": 20.0, "noise": 0.02} | options), medium


def unseen_error(model, medium, reaction=0.0):
    """The worse of the relative errors for a linear boundary condition and for a new source."""
    grid, x = model.grid, model.grid.coordinates()[0]
    u, f = np.stack([x, 0 * x]), np.stack([0 * x, 10 * (1 + np.sin(3 * x))])
    truth = lodlearn.FineSolver(grid, medium, reaction=reaction).simulate(u, f)[:, grid.free]
    return (np.linalg.norm(model.simulate(u, f)[:, grid.free] - truth, axis=1) / np.linalg.norm(truth, axis=1)).max()


def dense_solution(grid, matrix, u, f):
    """(q, *shape) fields from dense algebra; zero outside the sample."""
    matrix, free, fixed = sparse.csr_array(matrix).toarray(), grid.free.ravel(), grid.prescribed.ravel()
    fields = np.where(fixed, u.reshape(len(u), -1), 0.0)
    loads = np.broadcast_to(f, u.shape).reshape(len(u), -1) @ mass_matrix(grid).toarray() - fields @ matrix
    fields[:, free] = np.linalg.solve(matrix[np.ix_(free, free)], loads[:, free].T).T
    return fields.reshape(u.shape)


def notched_grid():
    """Inactive cells, two no-flux sides and a Dirichlet node inside."""
    active, dirichlet = np.ones((6, 5), bool), np.zeros((7, 6), bool)
    active[2:4, 3:], dirichlet[[0, -1]], dirichlet[3, 1] = False, True, True
    return lodlearn.Grid((6, 5), (1.5, 1.0), dirichlet, active)


def graded_axes(cells, seed=0):
    """x, y, z with widths that differ up to eightfold, away from the origin."""
    random = np.random.default_rng(seed)
    return {
        name: np.cumsum(np.append(-3.0, random.uniform(0.1, 0.8, count)))
        for name, count in zip("xyz", cells, strict=False)
    }


def on_ground(survey, refinement=1, surface=None):
    """A `Survey` as measurements on its own grid; by default the coarse one, which is quick."""
    return survey_measurements(survey, halfspace_grid(find_site(survey.sensors, surface), refinement))


def rows_of(survey, chosen):
    return replace(survey, rows=survey.rows[chosen], resistances=survey.resistances[chosen])


@cache
def small_survey(noise=0.02, layout="line"):
    """Noisy readings to fit, and exact other ones to predict."""
    medium = lodlearn.random_medium("lognormal", (16, 16, 4) if layout == "area" else (48, 12), 30)
    exact = measure_survey(survey_plan(layout, 16, 150, 2.0, 0), medium, refinement=2)
    random = np.random.default_rng(0)
    unseen = random.uniform(size=150) < 0.2
    noisy = replace(exact, resistances=exact.resistances * (1 + noise * random.normal(size=150)))
    return rows_of(noisy, ~unseen), rows_of(exact, unseen)


def tank(noise=0.0):
    """A floating disc with an inclusion: all currents between 10 sensors, read between neighbours. With its model."""
    axis, angles = np.linspace(-1, 1, 13), 2 * np.pi * np.arange(10) / 10
    x, y = np.meshgrid(*[(axis[1:] + axis[:-1]) / 2] * 2, indexing="ij")
    grid = lodlearn.Grid(x=axis, y=axis, dirichlet=np.zeros((13, 13)), active=np.hypot(x, y) < 1)
    truth = lodlearn.Simulator(grid, stiffness_matrix(grid, np.where(np.hypot(x - 0.3, y) < 0.35, 12.0, 3.0)))
    first, second = np.triu_indices(10, 1)
    setup = grid.arguments() | {
        "sensor_positions": 0.82 * np.column_stack([np.cos(angles), np.sin(angles)]),
        "injections": np.eye(10)[first] - np.eye(10)[second],
        "sensor_pairs": np.column_stack([np.arange(10), np.roll(np.arange(10), -1)]),
    }
    values = truth.predict(lodlearn.Measurements(**setup)).pair_values
    values *= 1 + noise * np.random.default_rng(0).normal(size=values.shape)
    values[(setup["injections"][:, setup["sensor_pairs"]] != 0).any(axis=2)] = np.nan
    return lodlearn.Measurements(**setup, pair_values=values), truth


def dynamic_data(kind, cells=(10, 8), **options):
    """Oscillating diffusion ("harmonic"), films or waves in one medium."""
    settings = {
        "harmonic": {"frequency": [0, 3, 12], "experiments": 3, "capacity": 2.0, "f": 30.0},
        "film": {"time": np.linspace(0, 0.2, 25), "experiments": 4, "capacity": 2.0, "f": 30.0},
        "wave": {"frequency": [1.2, 1.6, 2.0], "experiments": 1, "density": 1.0, "loss": 0.25, "f": 0.0},
    }[kind]
    medium = lodlearn.random_medium("lognormal", [2 * count for count in cells], 4 if kind == "wave" else 20, seed=1)
    grid = lodlearn.Grid(cells, [1.0, 0.8][: len(cells)])
    return lodlearn.generate(grid, medium, **{"noise": 0.02, "noise_kind": "additive"} | settings | options)


def pumping_tests(time=None, noise=0.0, dirichlet=None, cells=10):
    """Each of five wells is pumped in turn and read at the others. With the model that gave the readings."""
    grid, time = (
        lodlearn.Grid((cells, cells), dirichlet=dirichlet),
        np.append(0, np.geomspace(1e-3, 1, 12)) if time is None else time,
    )
    x, y = grid.coordinates()[:, 1:, 1:]
    medium = np.exp(2 * x + np.sin(6 * y))
    truth = lodlearn.Simulator(grid, network_matrix(grid, medium), dynamics=lodlearn.Dynamics(capacity=8.0))
    wells = {"sensor_positions": [[0.3, 0.3], [0.7, 0.3], [0.5, 0.5], [0.3, 0.7], [0.8, 0.6]], "injections": np.eye(5)}
    plan = {"x": grid.axes[0], "y": grid.axes[1], "dirichlet": dirichlet, "time": time, **wells}
    values = truth.predict(lodlearn.Measurements(**plan)).sensor_values
    values *= 1 + noise * np.random.default_rng(0).normal(size=values.shape)
    return lodlearn.Measurements(**plan, sensor_values=np.where(np.eye(5)[:, None], np.nan, values)), truth


def changed(data, **arrays):
    return lodlearn.Measurements(**data.arrays() | arrays)


def finished(data, share=Share(), **settings):
    """A whole fit, without Lightning."""
    fitting = begin(set_up(data, lodlearn.Recipe(**settings), share))
    while not fitting.problem.finished:
        fitting = next_stage(fitting) if fitting.is_between_stages else advance(fitting)
    return fitting


class InterruptEvery(Callback):
    """Ctrl-C after `steps` saved steps and one more that is not saved."""

    def __init__(self, steps):
        self.left = steps

    def on_train_batch_end(self, *_):
        self.left -= 1
        if self.left < 0:
            raise KeyboardInterrupt


def fit_with_interruptions(data, steps, **settings):
    for interruptions in itertools.count():
        with suppress(KeyboardInterrupt):
            trainer = {"callbacks": [InterruptEvery(steps)]}
            return lodlearn.fit(data, output_dir="run", resume=True, trainer=trainer, **settings), interruptions
