"""The misfit of oscillating experiments and films, against finite differences and exact data."""

import numpy as np
import pytest
import torch
from support import changed, dynamic_data

import lodlearn
from lodlearn.data.spikes import without_spikes
from lodlearn.inference.layouts.columns import columns_of
from lodlearn.inference.layouts.holdout import split_columns
from lodlearn.mesh.assembly import stiffness_matrix
from lodlearn.mesh.pattern import Pattern
from lodlearn.optim.least_squares import flatten
from lodlearn.training.preparing.setup import set_up
from lodlearn.training.stepping.fitting import begin


def floating(data):
    """The same values, as if currents had driven them, and read as differences too."""
    random, count = np.random.default_rng(0), len(data)
    sensors = {"sensor_positions": [[0.1, 0.1], [0.8, 0.5], [0.4, 0.7]], "sensor_pairs": [[0, 2]]}
    currents, readings = random.normal(size=(count, 1)) * [1, -1, 0], random.normal(size=(*data.leading, 1))
    return changed(
        data, f=0.0, dirichlet=np.zeros(data.grid.shape), injections=currents, pair_values=readings, **sensors
    )


@pytest.mark.parametrize("prepare", [lambda data: data, floating], ids=["held", "floating"])
@pytest.mark.parametrize("kind", ["harmonic", "film", "wave"])
def test_derivatives_agree_with_finite_differences(kind, prepare):
    settings = {"equation": "wave", "bulk_motion": True} if kind == "wave" else {}
    recipe = lodlearn.Recipe(cg_tolerance=1e-9, **settings)
    misfit = begin(set_up(prepare(dynamic_data(kind, (5, 4))), recipe)).problem.misfit
    generator, sizes = torch.Generator().manual_seed(0), [len(part) for part in misfit.parameters]
    weights = misfit.experiments.measured * torch.rand(misfit.experiments.values.shape, generator=generator).double()
    start, direction = 0.1 * torch.randn(2, sum(sizes), generator=generator, dtype=torch.float64)
    start += flatten(misfit.parameters).detach()
    misfit.reweight(weights)

    def at(step):
        for parameter, values in zip(misfit.parameters, (start + step * direction).split(sizes), strict=True):
            parameter.data.copy_(values)
        return misfit.loss(), misfit.solution().predictions

    (above, higher), (below, lower), _ = at(1e-5), at(-1e-5), at(0)
    with torch.no_grad():
        assert float(misfit.gradient() @ direction) == pytest.approx((above - below) / 2e-5, rel=1e-5)
        # With bulk motion, the normal equations leave out a term of the order of the residuals.
        if kind != "wave":
            curvature = float((weights * ((higher - lower) / 2e-5) ** 2).sum())
            assert float(direction @ misfit.normal_equations().product(direction)) == pytest.approx(curvature, rel=1e-6)


def test_the_transform_of_a_film_with_uneven_frames_and_gaps_obeys_its_linear_system():
    grid, random = lodlearn.Grid((6, 5)), np.random.default_rng(0)
    model = lodlearn.Simulator(grid, stiffness_matrix(grid, 2.0), dynamics=lodlearn.Dynamics(capacity=3.0))
    time = 5 + np.cumsum(random.uniform(2e-4, 1e-3, 200))
    drive = np.sin(30 * time[:, None, None] + 2 * grid.coordinates()[0])
    u = model.simulate(300 + drive, 40 * drive, time=time)
    u[(random.uniform(size=u.shape) < 0.1) & (time > time[0])[:, None, None] & (time < time[-1])[:, None, None]] = (
        np.nan
    )
    pattern = Pattern(grid, 0)
    _, columns = columns_of(lodlearn.Measurements(u[None], 40 * drive[None], time=time), pattern, 300.0)
    stiffness = model.matrix[pattern.free_nodes][:, pattern.nodes]
    capacity = model.dynamics.matrix(grid).diagonal()[pattern.free_nodes, None]
    left = stiffness @ np.vstack([columns.values, columns.boundary]) + columns.rates * capacity * columns.values
    right = columns.loads[: pattern.num_free] + capacity * columns.states[: pattern.num_free]
    assert len(columns.rates) == 4 and np.abs(left - right).max() < 2e-3 * np.abs(right).max()


def test_a_periodic_film_brings_its_own_harmonic():
    time = np.linspace(0, 2, 201)
    u = np.sin(2 * np.pi * 8.5 * time)[None, :, None] * np.arange(1.0, 6)
    u += 0.05 * np.random.default_rng(0).normal(size=u.shape)
    _, columns = columns_of(lodlearn.Measurements(u, time=time), Pattern(lodlearn.Grid([4]), 0), 0.0)
    assert np.isclose(columns.rates.imag / (2 * np.pi), 8.5).any() and len(columns.rates) < 10


def test_all_harmonics_of_a_place_are_held_out_together_and_waves_spare_a_middle_frequency():
    measured, boundary = np.ones((400, 8), bool), np.ones((5, 8))
    films = split_columns(measured, boundary, np.repeat([0, 1], 4), 0.1, 0, None).scored.reshape(2, 200, 2, 4)
    assert films.any() and (films == films[:1, :, :, :1]).all()
    waves = split_columns(measured[:, :3], boundary[:, :3], np.arange(3), 0.1, 0, 1j * np.array([40, 60, 30]))
    assert waves.held_out.tolist() == [True, False, False] and (waves.scored == waves.held_out).all()


def test_spikes_and_stuck_pixels_go_but_a_flash_stays():
    time, random = np.arange(30.0), np.random.default_rng(0)
    u = 293 + 0.01 * random.normal(size=(1, 30, 12, 12))
    u[0, 5:, 3, 3] += 10 * np.exp(-time[:25] / 2)
    u[0, 20] += 5
    expected = np.zeros(u.shape, bool)
    expected[0, [0, 9, 29], 5, 6] = expected[0, :, 8, 2] = True
    cleaned, count = without_spikes(lodlearn.Measurements(np.where(expected, 0.0, u), time=time))
    assert (np.isnan(cleaned.u) == expected).all() and count == 33


def test_a_long_gap_drops_its_place_or_gets_a_warning_if_all_share_it():
    u, pattern = np.random.default_rng(0).normal(size=(1, 20, 6)), Pattern(lodlearn.Grid([5]), 0)
    u[0, 5:14, 2] = np.nan
    values = columns_of(lodlearn.Measurements(u, time=np.arange(20)), pattern, 0.0)[1].values
    assert np.isnan(values).all(axis=1).tolist() == [False, True, False, False]
    u[0, 5:14] = np.nan
    with pytest.warns(UserWarning, match="Split it"):
        columns_of(lodlearn.Measurements(u, time=np.arange(20)), pattern, 0.0)
