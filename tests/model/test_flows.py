"""Loads at ports, and other boundaries, for models whose matrix is known."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from rigs import Reference, between_faces, four_faces, relative
from scipy import sparse

import lodlearn
from lodlearn import Dynamics, Grid, InputError, Measurements, Simulator
from lodlearn.mesh.assembly import stiffness_matrix
from lodlearn.mesh.edges import edge_matrix
from lodlearn.model.posterior import Posterior

GRID = between_faces()
MEDIUM = np.random.default_rng(0).uniform(1, 9, GRID.cells)
MATRIX, REFERENCE = stiffness_matrix(GRID, MEDIUM), Reference(MEDIUM, GRID.extent)
BOUNDARY = np.array([0, 2.0, -1.0])[GRID.ports][None]


def test_steady_loads_are_those_of_scikit_fem_on_any_level():
    predicted = Simulator(GRID, MATRIX, offset=290.0).predict(Measurements(BOUNDARY + 300, 5.0, **GRID.arguments()))
    np.testing.assert_allclose(predicted.port_loads[0], REFERENCE.loads([2.0, -1.0], 5.0), rtol=1e-9)


def test_the_ports_take_up_a_flux_and_currents_too():
    loads = {"flux": 3.0, "sensor_positions": [[0.05, 0.3], [0.6, 0.5]], "injections": [[2.0, 0.5]]}
    predicted = Simulator(GRID, MATRIX).predict(Measurements(BOUNDARY, 5.0, **GRID.arguments(), **loads))
    assert predicted.port_loads.sum() == pytest.approx(-(5 * 0.8 + 3 * 2 + 2.5))


def test_ports_may_be_chosen_after_training_and_come_with_the_data_or_the_model():
    grid = four_faces((8, 6), extent=(2.0, 1.0))
    model, x = Simulator(Grid(grid.cells, grid.extent), stiffness_matrix(grid, 5.0)), grid.coordinates()[:1]
    plain = Measurements(x, extent=grid.extent)
    assert model.predict(plain).port_loads is None
    with_data = model.predict(Measurements(x, **grid.arguments())).port_loads
    np.testing.assert_allclose(with_data, [[-5, 5, 0]], atol=1e-12)
    np.testing.assert_allclose(model.with_boundary(ports=grid.ports).predict(plain).port_loads, with_data)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("is_wave", [False, True])
def test_oscillating_loads_of_a_rod_have_the_closed_form(is_wave, sign):
    rod = Grid([200], ports=np.r_[1, np.zeros(199), 2])
    dynamics = Dynamics(density=2.0, loss=0.2, sign=sign) if is_wave else Dynamics(capacity=2.0, sign=sign)
    modulus = 3 * (1 + 0.2j * sign * is_wave)
    k = np.sqrt(2 * (4 * np.pi**2 if is_wave else -2j * np.pi * sign) / modulus)
    plan = Measurements(np.eye(201)[[0, 0]], ports=rod.ports, frequency=[1.0, 0.0])
    loads = Simulator(rod, stiffness_matrix(rod, 3.0), dynamics=dynamics).predict(plan).port_loads
    np.testing.assert_allclose(loads, [modulus * k * np.array([1 / np.tan(k), -1 / np.sin(k)]), [3, -3]], rtol=1e-3)


def test_a_ramp_on_a_long_rod_draws_the_closed_form():
    rod, time = Grid([200], ports=np.r_[1, np.zeros(199), 2]), np.linspace(0, 0.01, 11)
    plan = Measurements(time[None, :, None] * np.eye(201)[0], ports=rod.ports, time=time)
    loads = Simulator(rod, stiffness_matrix(rod, 3.0), dynamics=Dynamics(capacity=2.0)).predict(plan).port_loads
    np.testing.assert_allclose(loads[0, 1:, 0], 2 * np.sqrt(6 * time[1:] / np.pi), rtol=2e-3)


@pytest.mark.parametrize(
    ("dynamics", "timing"),
    [
        (None, {}),
        (Dynamics(density=1.0, loss=0.2, power=0.3, reference_frequency=2.0, sign=-1), {"frequency": 1.5}),
    ],
)
def test_the_deviation_of_a_load_is_its_first_order_change(dynamics, timing):
    edges, step = sparse.triu(MATRIX, 1, format="coo"), 1e-6
    factors = np.random.default_rng(1).normal(size=edges.nnz).astype(np.float16)
    samples = {"conductances": np.tile(factors, (4, 1)), "waves": dynamics and np.tile([0.1, -0.2], (4, 1))}
    posterior = Posterior(ends=np.stack(edges.coords), sizes=np.ones(edges.nnz), **samples)
    plan = Measurements(BOUNDARY, 5.0, **GRID.arguments(), **timing)
    stated = Simulator(GRID, MATRIX, dynamics=dynamics, posterior=posterior).predict(plan, uncertainty=True)
    moved = dynamics and replace(dynamics, loss=0.2 + 0.1 * step, power=0.3 - 0.2 * step)
    matrix = MATRIX + step * edge_matrix(*edges.coords, factors.astype(float), GRID.num_nodes)
    change = (Simulator(GRID, matrix, dynamics=moved).predict(plan).port_loads - stated.port_loads) / step
    # Four equal samples count as two.
    np.testing.assert_allclose(stated.port_loads_std, 2**0.5 * np.abs(change), rtol=1e-4)


def test_a_model_without_a_scale_needs_a_reference_for_a_flow():
    model, plan = Simulator(GRID, stiffness_matrix(GRID), scale="unknown"), Measurements(BOUNDARY, **GRID.arguments())
    with pytest.raises(InputError, match=r"cannot predict the loads at ports.*reference_conductivity"):
        model.predict(plan)
    np.testing.assert_allclose(model.predict(plan, 5.0).port_loads, [[12, -12]])
    with pytest.raises(InputError, match="only up to a factor, so a Robin"):
        model.with_boundary(robin=1.0, ambient=0.0)


def test_an_indefinite_model_is_refused_a_flow():
    with pytest.raises(InputError, match="not positive definite"):
        Simulator(GRID, MATRIX, metrics={"positive_definite": False}).predict(
            Measurements(BOUNDARY, **GRID.arguments())
        )


def test_another_boundary_gives_the_model_that_was_made_for_it(tmp_path):
    held = Simulator(Grid(GRID.cells, GRID.extent), MATRIX, offset=3.0)
    np.testing.assert_allclose(
        held.with_boundary(GRID.dirichlet).simulate(BOUNDARY, 5.0), Simulator(GRID, MATRIX).simulate(BOUNDARY, 5.0)
    )
    held.with_boundary(GRID.dirichlet, GRID.ports, robin=4.0, ambient=20.0).save(tmp_path / "cooled.ckpt")
    cooled, plan = lodlearn.load(tmp_path / "cooled.ckpt"), Measurements(BOUNDARY + 20, **GRID.arguments())
    # The loss is lumped at the nodes, which scikit-fem does not do.
    assert relative(cooled.predict(plan).port_loads[0], REFERENCE.loads([2.0, -1.0], robin=4.0)) < 0.01
    np.testing.assert_allclose(cooled.with_boundary(robin=0).predict(plan).port_loads[0], REFERENCE.loads([2.0, -1.0]))
    again = cooled.with_boundary(np.ones(GRID.shape) * held.grid.dirichlet)
    assert again.robin == 4.0 and abs(again.matrix - MATRIX).max() < 1e-12


def test_what_another_boundary_cannot_be_is_refused_or_warned_of():
    model = Simulator(GRID, MATRIX)
    with pytest.raises(InputError, match="their noise would set the level"):
        Simulator(GRID, MATRIX + sparse.diags_array(0.01 * np.cos(np.arange(63)))).with_boundary(np.zeros(GRID.shape))
    with pytest.raises(InputError, match="robin must be a finite number of at least 0"):
        model.with_boundary(robin=-1.0)
    with pytest.raises(InputError, match=r"dirichlet has shape \(2, 2\)"):
        model.with_boundary(np.ones((2, 2)))
    with pytest.raises(InputError, match="not of waves"):
        Simulator(GRID, MATRIX, dynamics=Dynamics(density=1.0)).with_boundary(robin=1.0)
    with pytest.warns(UserWarning, match="surroundings are taken to be at 0"):
        model.with_boundary(robin=1.0)
    with pytest.warns(UserWarning, match="ambient has no effect"):
        model.with_boundary(ambient=5.0)
    with pytest.raises(InputError, match=r"other Dirichlet nodes.*with_boundary"):
        model.predict(Measurements(BOUNDARY, extent=GRID.extent))


def test_a_matrix_that_lacks_the_boundary_of_its_new_mask_is_warned_of():
    held = sparse.diags_array(Grid(GRID.cells).dirichlet.ravel().astype(float))
    with pytest.warns(UserWarning, match="learned for other Dirichlet nodes"):
        Simulator(GRID, MATRIX - held @ MATRIX @ held + held * MATRIX.diagonal())


@pytest.mark.filterwarnings("ignore:The training data never probed")
def test_the_bars_allow_for_a_path_along_the_boundary_that_a_grain_hides():
    faces, medium = between_faces((12, 12), (1.0, 1.0)), np.ones((12, 12))
    medium[5:7, :3], grid = 1e-3, Grid(faces.cells)
    whole, held = stiffness_matrix(grid, medium), sparse.diags_array(grid.dirichlet.ravel().astype(float))
    certain = Posterior(ends=np.array([[14], [15]]), sizes=np.ones(1), conductances=np.zeros((24, 1), np.float16))
    model = Simulator(grid, whole - held @ whole @ held, posterior=certain).with_boundary(faces.dirichlet)
    nodes, u = 13 * np.arange(5, 8), 1 - grid.coordinates()[0]
    truth = Simulator(faces, whole + edge_matrix(nodes[:-1], nodes[1:], np.full(2, 0.1), grid.num_nodes)).simulate(u)
    errors = np.abs(model.simulate(u) - truth)
    assert errors.max() > 0.02 and (errors <= 3 * model.uncertainty(u)).all()


@pytest.mark.parametrize("version", [1, 4])
def test_an_older_checkpoint_gets_the_edges_along_its_boundary(version):
    model = lodlearn.load(Path(__file__).parents[1] / f"fixtures/version{version}.ckpt")
    held, (tensor, deviations) = np.flatnonzero(model.grid.prescribed), model.effective_tensor()
    assert sparse.triu(model.matrix[held][:, held], 1).nnz >= len(held) / 2 and (np.linalg.eigvalsh(tensor) > 0).all()
    assert np.isnan(deviations).all() if version == 1 else (deviations > 0).all()
