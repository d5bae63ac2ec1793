"""The matrix, the layer and the fine solver of a solid, against scikit-fem and closed forms."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from rigs import relative
from solid_rigs import ElasticReference, four_grips, isotropic_solid, points_of, rigid_fields
from support import graded_axes

import lodlearn
from lodlearn import FineSolver, Grid, InputError
from lodlearn.inference.priors import smoothness_prior
from lodlearn.mesh.elasticity import mode_matrix
from lodlearn.multiscale import fine
from lodlearn.nn.mode_basis import ModeBasis

GRIDS = {
    "plane stress": Grid((5, 4), (2.0, 1.0), components=2, thickness=0.3),
    "plane strain": Grid((5, 4), (2.0, 1.0), components=2, plane_strain=True),
    "graded": Grid(**graded_axes((4, 5)), components=2),
    "volume": Grid((3, 4, 3), (1.0, 2.0, 0.7), components=3),
}
every_grid = pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)


def layer_fields(grid, young, poisson, u, f=0.0, ell=0, **options):
    layer = lodlearn.DirichletElimination(lodlearn.SparseStiffness(grid, ell))
    entries = layer.stiffness.entries_of_cells(torch.tensor(np.broadcast_to(young, grid.cells)), poisson)
    return layer(torch.tensor(u), torch.tensor(f, dtype=torch.float64), entries=entries, **options).numpy()


def on_rollers(grid):
    """Each component is held on the low side of its own axis alone."""
    held = points_of(grid) == points_of(grid).min(axis=tuple(range(grid.dim)))
    return Grid(**grid.arguments() | {"cells": grid.cells, "dirichlet": held})


@every_grid
@pytest.mark.parametrize("ell", [0, 1])
def test_the_layer_and_the_fine_solver_agree_with_scikit_fem(grid, ell):
    random = np.random.default_rng(0)
    young, (u, f) = random.uniform(1, 20, grid.cells), random.normal(size=(2, 3, *grid.field_shape))
    truth = ElasticReference(grid, young, 0.35).solve(u, f)
    assert relative(layer_fields(grid, young, 0.35, u, f, ell), truth) < 1e-10
    assert relative(FineSolver(grid, young, poisson=0.35).simulate(u, f), truth) < 1e-10


@every_grid
def test_rollers_and_tractions_agree_with_scikit_fem(grid):
    grid, random = on_rollers(grid), np.random.default_rng(0)
    u, f, traction = random.normal(size=(3, 2, *grid.field_shape))
    truth = ElasticReference(grid, 3.0, 0.2).solve(u, f, traction)
    assert relative(layer_fields(grid, 3.0, 0.2, u, f, flux=torch.tensor(traction)), truth) < 1e-10
    plan = lodlearn.Measurements(u, f, **grid.arguments(), flux=traction)
    assert relative(isotropic_solid(grid, 3.0, 0.2).predict(plan).u, truth) < 1e-10


@every_grid
def test_the_patch_test_gives_the_uniform_strain_and_hookes_stress(grid):
    gradient = np.random.default_rng(0).normal(size=(grid.dim, grid.dim))
    u = points_of(grid) @ gradient.T + 0.3
    np.testing.assert_allclose(layer_fields(grid, 7.0, 0.25, u[None] * grid.prescribed)[0], u, atol=1e-11)
    strain, shear = (gradient + gradient.T) / 2, 7 / 2.5
    lame = shear * 0.5 / (0.75 if grid.dim == 2 and not grid.plane_strain else 0.5)
    stress = 2 * shear * strain + lame * np.trace(strain) * np.eye(grid.dim)
    for found, truth in zip(isotropic_solid(grid, 7.0, 0.25).strains_and_stresses(u), (strain, stress), strict=True):
        np.testing.assert_allclose(found, np.broadcast_to(truth, (*grid.cells, *truth.shape)), atol=1e-6)


@pytest.mark.parametrize("cells", [(8, 8), (8, 8, 8)])
def test_a_nearly_incompressible_solid_does_not_lock(cells):
    """A vortex keeps the volume, so it answers the same force at every ν. Fully integrated Q1 is off by over half."""
    grid = Grid(cells, components=len(cells), plane_strain=len(cells) == 2)
    x, y = 2 * np.pi * grid.coordinates()[:2]
    u, f = np.zeros((2, 1, *grid.field_shape))
    u[..., 0], u[..., 1] = (1 - np.cos(x)) * np.sin(y), -np.sin(x) * (1 - np.cos(y))
    f[..., 0], f[..., 1] = (1 - 2 * np.cos(x)) * np.sin(y), -np.sin(x) * (1 - 2 * np.cos(y))
    usual, high = (relative(layer_fields(grid, 2 + 2 * own, own, u, 4 * np.pi**2 * f), u) for own in (0.3, 0.49))
    assert high < 1.2 * usual < 0.15


@given(st.sampled_from(list(GRIDS)), st.integers(0, 2), st.integers(0, 99))
def test_any_coupling_of_the_modes_is_btdb_and_leaves_rigid_motions_free_of_force(name, ell, seed):
    grid, random = GRIDS[name], np.random.default_rng(seed)
    pattern = lodlearn.SparseStiffness(grid, ell).pattern
    basis, modes = ModeBasis(pattern), mode_matrix(grid).toarray()
    coefficients, gradient = (torch.tensor(random.normal(size=count)) for count in (basis.count, len(pattern)))
    (first, second, _), couplings = basis.couplings(basis.count), np.zeros((len(modes), len(modes)))
    couplings[first, second] = couplings[second, first] = coefficients
    entries, free = basis.entries(coefficients), grid.free.ravel()
    rows = pattern.matrix_of(entries.numpy()).toarray()[free]
    np.testing.assert_allclose(rows, (modes.T @ couplings @ modes)[free], atol=1e-10)
    np.testing.assert_allclose(rows @ rigid_fields(grid, 1, 1.0, random).ravel(), 0, atol=1e-9)
    assert float(basis.transposed(gradient, basis.count) @ coefficients) == pytest.approx(float(gradient @ entries))


def test_the_log_prior_has_the_precision_of_its_samples_and_counts_a_shared_anisotropy_once():
    stiffness = lodlearn.SparseStiffness(Grid((4, 3), components=2), positive=True)
    prior, random = smoothness_prior(stiffness, 1e6), torch.Generator().manual_seed(0)
    precision = torch.stack([prior.product(own) for own in torch.eye(60).double()])
    samples = [prior.root_product(lambda count: torch.randn(count, generator=random).double()) for _ in range(3000)]
    assert relative(torch.stack(samples).T.cov().numpy(), precision.numpy()) < 0.2
    anisotropy = torch.tensor([1.0, -1, 0, 0, 0]).double()
    shared, single = anisotropy.repeat(12), torch.cat([anisotropy, torch.zeros(55)])
    assert float(shared @ precision @ shared) == pytest.approx(2) and single @ precision @ single > 100


@pytest.mark.parametrize("held", [True, False], ids=["held", "free"])
def test_gradients_of_the_layer_match_finite_differences(held):
    grid, random = Grid((2, 3), dirichlet=None if held else np.zeros((3, 4)), components=2), np.random.default_rng(0)
    layer, u = lodlearn.DirichletElimination(lodlearn.SparseStiffness(grid, 1)), random.normal(size=(2, 3, 4, 2))
    load = torch.tensor(ElasticReference(grid, 1.0, 0.3).stiffness @ u.reshape(2, -1).T).T.reshape(u.shape)

    def fields(young, poisson):
        return layer(torch.tensor(u), load=load, entries=layer.stiffness.entries_of_cells(young, poisson))

    moduli = (torch.tensor(random.uniform(*ends, (2, 3)), requires_grad=True) for ends in ((1, 3), (0.1, 0.4)))
    assert torch.autograd.gradcheck(fields, tuple(moduli))


def test_elastic_waves_agree_with_scikit_fem():
    grid, random = GRIDS["plane strain"], np.random.default_rng(0)
    young, (u, f) = random.uniform(1, 4, grid.cells), random.normal(size=(2, 2, *grid.field_shape))
    reference, waves = ElasticReference(grid, young, 0.3), {"density": 2.0, "loss": 0.2}
    # The inertia is half lumped, which cancels the leading error of the wave speed.
    reference.mass, consistent = (reference.mass + np.diag(reference.mass.sum(axis=1))) / 2, reference.mass
    f_alike = np.linalg.solve(reference.mass, consistent @ f.reshape(2, -1).T).T.reshape(f.shape)
    truth = reference.solve(u, f_alike, modulus=1 + 0.2j, inertia=-2.0 * (2 * np.pi * 0.7) ** 2)
    assert relative(layer_fields(grid, young, 0.3, u, f, frequency=0.7, **waves), truth) < 1e-10
    assert relative(FineSolver(grid, young, **waves).simulate(u, f, frequency=0.7), truth) < 1e-10


def test_grip_forces_are_scikit_fems_reactions():
    grid, random = four_grips(thickness=2.0), np.random.default_rng(0)
    u, f = random.normal(size=(2, 2, *grid.field_shape))
    reference = ElasticReference(grid, 5.0, 0.3)
    forces = reference.solve(u, f).reshape(2, -1) @ reference.stiffness - f.reshape(2, -1) @ reference.mass
    truth = np.stack([forces.reshape(u.shape)[:, grid.ports == port].sum(axis=1) for port in (1, 2, 3, 4)], axis=1)
    assert relative(FineSolver(grid, np.full(grid.cells, 5.0)).port_loads(u, f), truth) < 1e-10
    predicted = isotropic_solid(grid, 5.0, 0.3).predict(lodlearn.Measurements(u, f, **grid.arguments()))
    assert relative(predicted.port_loads, truth) < 1e-10


def test_a_uniform_plate_has_hookes_tensor_and_its_shear_modulus_as_the_map():
    grid = Grid((8, 6), (2.0, 1.0), components=2, thickness=0.5)
    model, solver = isotropic_solid(grid, 10.0, 0.25), FineSolver(grid, np.full((16, 12), 10.0), poisson=0.25)
    hooke = 10 / (1 - 0.25**2) * np.array([[1, 0.25, 0], [0.25, 1, 0], [0, 0, 0.375]])
    for tensor, shears in (
        (model.effective_tensor()[0], model.property_map()[0]),
        (solver.effective_tensor(), solver.property_map()),
    ):
        np.testing.assert_allclose(tensor, hooke, atol=1e-8)
        np.testing.assert_allclose(shears, 4.0, rtol=1e-6)


def test_multigrid_agrees_with_the_direct_solver(monkeypatch):
    grid, medium = Grid((4, 4, 4), components=3), lodlearn.random_medium("lognormal", (8, 8, 8), 10)
    u, f = np.random.default_rng(0).normal(size=(2, *grid.field_shape))
    direct = FineSolver(grid, medium).simulate(u, f)
    monkeypatch.setattr(fine, "DIRECT_LIMIT_3D", 0)
    assert relative(FineSolver(grid, medium).simulate(u, f), direct) < 1e-7


def test_a_free_plate_stretches_under_balanced_tractions_and_refuses_others():
    grid = Grid((6, 4), (3.0, 2.0), np.zeros((7, 5)), components=2)
    model, points = isotropic_solid(grid, 10.0, 0.25), points_of(grid) - (1.5, 1.0)
    pulls = {"sensor_positions": [[x, y] for x in (0, 3) for y in np.linspace(0, 2, 5)]}
    forces = np.outer(np.kron([-1, 1], [0.25, 0.5, 0.5, 0.5, 0.25]), [1, 0])
    plan = lodlearn.Measurements(np.zeros((1, 7, 5, 2)), **grid.arguments(), **pulls, injections=forces[None])
    np.testing.assert_allclose(model.predict(plan).u[0], points * [0.1, -0.025], atol=1e-10)
    with pytest.raises(InputError, match="along y"):
        model.simulate(0 * points, 0 * points + [0, 1])
    with pytest.raises(InputError, match="turn"):
        model.simulate(0 * points, points[..., ::-1] * [1, -1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"u": np.ones((2, 5, 5, 3)), "components": 2}, "components last"),
        ({"u": np.ones((2, 5, 5, 3)), "components": 3}, "components"),
        ({"u": np.ones((2, 5, 5)), "thickness": 2.0}, "thickness"),
        ({"u": np.ones((2, 3, 5, 5, 2)), "components": 2, "time": [0, 1, 2]}, "film"),
    ],
)
def test_what_is_no_solid_is_refused_with_its_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        lodlearn.Measurements(**arguments)
