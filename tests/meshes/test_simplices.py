"""The numerics on triangles and tetrahedra, against scikit-fem, dense algebra and closed forms."""

import numpy as np
import pytest
import torch
from mesh_rigs import PLATE, SimplexReference, between_sides, irregular
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

import lodlearn
from lodlearn import DirichletElimination, FineSolver, InputError, Mesh, Simulator, SparseStiffness
from lodlearn.inference.forms import log_form
from lodlearn.linalg.fronts import dissect
from lodlearn.linalg.sparse import numbered_entries
from lodlearn.mesh.assembly import interpolation_matrix, stiffness_matrix
from lodlearn.mesh.pattern import Pattern, factor_values, num_entries

SHAPES = [(7, 6), (4, 3, 3)]


@pytest.mark.parametrize("cells", SHAPES)
@pytest.mark.parametrize("is_solid", [False, True])
def test_the_layer_agrees_with_scikit_fem(cells, is_solid):
    solid = {"components": len(cells), "thickness": 3.0 if len(cells) == 2 else None} if is_solid else {}
    mesh, random = irregular(cells, lambda x, *_: x == 0, **solid), np.random.default_rng(0)
    coefficient, (u, f, flux) = random.uniform(1, 30, mesh.cells), random.normal(size=(3, 2, *mesh.field_shape))
    stiffness, reference = SparseStiffness(mesh, 1), SimplexReference(mesh, coefficient)
    flux *= mesh.per_component(mesh.points[:, 0] > 0)
    entries = stiffness.entries_of_cells(torch.tensor(coefficient))
    fields = DirichletElimination(stiffness)(torch.tensor(u), torch.tensor(f), flux=torch.tensor(flux), entries=entries)
    np.testing.assert_allclose(fields.detach(), reference.solve(u, f, flux), atol=1e-10)


@pytest.mark.parametrize("cells", SHAPES)
def test_oscillations_and_sensors_agree_with_scikit_fem(cells):
    mesh, random = irregular(cells), np.random.default_rng(0)
    reference, layer = SimplexReference(mesh, np.ones(mesh.cells)), DirichletElimination(SparseStiffness(mesh))
    u, lumped = random.normal(size=(2, *mesh.shape)), np.diag(reference.mass.sum(axis=1))
    fields = layer(torch.tensor(u), 2.0, frequency=3.0, capacity=0.5).detach()
    expected = reference.solve(u, 2.0, operator=reference.stiffness + 3j * np.pi * lumped)
    np.testing.assert_allclose(fields, expected, atol=1e-10)
    places = random.uniform(0, 1, (9, mesh.dim))
    np.testing.assert_allclose(layer.read(torch.tensor(u), places), u @ reference.basis.probes(places.T).T, atol=1e-9)


def test_the_layer_is_differentiable_in_the_coefficient_of_each_cell():
    stiffness = SparseStiffness(irregular((3, 3)))
    layer, values = DirichletElimination(stiffness), torch.linspace(1, 2, 18, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(lambda own: layer(None, 1.0, entries=stiffness.entries_of_cells(own)), values)


def test_a_sensor_may_lie_on_a_curved_rim_but_not_in_a_hole():
    mesh = lodlearn.read_mesh(PLATE)
    outside = Mesh(mesh.points, mesh.elements).points[mesh.groups["left"]] - [0.2, 0]
    np.testing.assert_allclose(interpolation_matrix(mesh, outside) @ mesh.points[:, 0], 0, atol=1e-12)
    with pytest.raises(InputError, match=r"Sensor 1 at \[30.0, 20.0\] lies outside"):
        interpolation_matrix(mesh, [[5, 5], [30, 20]])


@pytest.mark.parametrize("ell", [0, 1, 2])
def test_the_pattern_joins_the_nodes_that_so_many_cells_join(ell):
    mesh = lodlearn.read_mesh(PLATE, dirichlet="left")
    steps = shortest_path(SimplexReference(mesh, np.ones(mesh.cells)).mass > 0, unweighted=True)
    expected = np.triu((steps <= ell + 1) & (mesh.free[:, None] | mesh.free), 1)
    stiffness = SparseStiffness(mesh, ell)
    assert {tuple(sorted(pair)) for pair in stiffness.edges.tolist()} == set(map(tuple, np.argwhere(expected).tolist()))
    matrix = stiffness.pattern.matrix_of(np.ones(len(stiffness.pattern)))
    assert SparseStiffness.from_scipy(mesh, matrix).ell == ell


@pytest.mark.parametrize(("cells", "power"), [((60, 60), 1), ((60, 60), 3), ((12, 12, 12), 1)])
def test_the_dissection_is_as_sparse_as_a_grids_even_on_a_graded_mesh(cells, power):
    even = irregular(cells)
    offsets = even.points - 0.5
    mesh = Mesh(offsets * (0.05 + np.square(offsets).sum(axis=1, keepdims=True)) ** ((power - 1) / 2), even.elements)

    def factor_size(sample):
        pattern = Pattern(sample, 1)
        graph = numbered_entries(pattern.rows, pattern.columns, pattern.num_free)
        groups = dissect(graph, sample.positions(pattern.free_nodes)).children_first()
        return sum(len(own.own) * (len(own.own) + len(own.halo)) for group in groups for own in group.fronts)

    assert factor_size(mesh) < 1.2 * factor_size(lodlearn.Grid(cells))
    assert 0.6 < factor_size(mesh) / factor_values(mesh, 1) < 1.5
    assert 0.7 < len(Pattern(mesh, 1)) / num_entries(mesh, 1) < 1.3


@pytest.mark.parametrize("cells", [(25, 20), (7, 7, 6)])
def test_a_dissected_solve_leaves_no_residual(cells):
    stiffness, random = SparseStiffness(mesh := irregular(cells), 1, positive=True), np.random.default_rng(0)
    stiffness.weights.data += torch.tensor(random.normal(size=len(stiffness.weights)))
    load = random.normal(size=mesh.shape)
    fields = DirichletElimination(stiffness)(load=torch.tensor(load)).detach().numpy()
    np.testing.assert_allclose((stiffness.to_scipy() @ fields)[mesh.free], load[mesh.free], atol=1e-9)


@pytest.mark.parametrize("cells", SHAPES)
def test_the_log_stage_starts_exactly_and_stays_definite_on_obtuse_cells(cells):
    stiffness, random = SparseStiffness(mesh := irregular(cells)), np.random.default_rng(0)
    matrix = 7 * stiffness_matrix(mesh) + sparse.diags_array(random.uniform(1, 2, mesh.size))
    assert sparse.triu(matrix, 1).max() > 0.1, "some conductances are negative"
    form = log_form(stiffness, matrix, reaction=True)
    stiffness.reparametrize(form, form.zero_weights())
    np.testing.assert_allclose(stiffness().detach(), stiffness.pattern.entries_of(matrix), atol=1e-10)
    stiffness.weights.data.normal_(generator=torch.Generator().manual_seed(0))
    assert np.linalg.eigvalsh(stiffness.to_scipy().toarray()[np.ix_(mesh.free, mesh.free)]).min() > 0
    change, gradient = (torch.tensor(random.normal(size=len(own))) for own in (form.centre, stiffness.pattern))
    pushed, pulled = (
        form.to_entries(stiffness.structure, change),
        form.from_entries_gradient(stiffness.structure, gradient),
    )
    assert float(pushed @ gradient) == pytest.approx(float(change @ pulled))


@pytest.mark.parametrize("cells", SHAPES)
def test_a_uniform_medium_has_its_own_tensor_map_and_flow(cells):
    mesh, dim = between_sides(cells), len(cells)
    tensor = np.diag([3.0, 1.5, 2.0][:dim])
    model = Simulator(mesh, sparse.csr_array(SimplexReference(mesh, np.tile(tensor, (*mesh.cells, 1, 1))).stiffness))
    np.testing.assert_allclose(model.effective_tensor()[0], tensor, atol=1e-9)
    np.testing.assert_allclose(np.median(model.conductivity(), axis=0), tensor, atol=1e-9)
    flows = model.predict(lodlearn.Measurements([1 - mesh.points[:, 0]], **mesh.arguments())).port_loads
    np.testing.assert_allclose(flows, [[3, -3]])
    isotropic = Simulator(mesh, 4 * SparseStiffness(mesh).to_scipy())
    np.testing.assert_allclose(isotropic.property_map()[0], 4)
    np.testing.assert_allclose(isotropic.matrix.toarray(), 4 * stiffness_matrix(mesh).toarray(), atol=1e-9)


def test_the_hole_of_a_solid_stays_free_and_softens_it():
    mesh = lodlearn.read_mesh(PLATE, components=2)
    reference = SimplexReference(mesh.changed(dirichlet=mesh.rim() & ~mesh.groups["bore"]), np.ones(mesh.cells))
    field = reference.solve((mesh.points * [1, 0])[None], 0.0).ravel()
    tensor = Simulator(mesh, sparse.csr_array(reference.stiffness)).effective_tensor()[0]
    assert tensor[0, 0] == pytest.approx(field @ reference.stiffness @ field / (80 * 40))


@pytest.mark.parametrize("cells", SHAPES)
def test_the_fine_solver_is_scikit_fems_on_a_mesh_that_fills_the_coarse_one(cells):
    mesh, random = irregular(cells, lambda x, *_: x == 0), np.random.default_rng(0)
    coefficient, u = random.uniform(1, 9, mesh.cells), random.normal(size=(1, *mesh.shape))
    solver = FineSolver(mesh, coefficient, refinement=3 if mesh.dim == 2 else 2)
    fine = solver.fine_grid
    # A copy in another precision is checked anew, and would be refused if its cells did not fit.
    assert Mesh(fine.points, fine.elements.astype(int)).notes == () and fine.simplices.volumes.sum() == pytest.approx(1)
    owners = mesh.simplices.locate(fine.points[fine.elements].mean(axis=1), mesh.active, 0)[0]
    expected = SimplexReference(fine, coefficient[owners]).solve(u @ interpolation_matrix(mesh, fine.points).T, 2.0)
    np.testing.assert_allclose(solver.simulate(u, 2.0, fine=True), expected, atol=1e-7)
    np.testing.assert_allclose(solver.simulate(u, 2.0), expected @ interpolation_matrix(fine, mesh.points).T, atol=1e-7)


def test_a_picture_of_layers_gives_their_series_conductance():
    mesh = between_sides()
    mesh = Mesh(**mesh.arguments() | {"points": mesh.points * [2, 1] + [5, -3]})
    layers = np.repeat([[1.0], [4.0]], 40, axis=0) * np.ones(40)
    flow = FineSolver(mesh, layers).port_loads(mesh.ports == 1)[0]
    assert flow == pytest.approx(1 / (1 + 1 / 4), rel=0.02)


def test_what_stays_with_grids_says_so():
    mesh = irregular()
    with pytest.raises(InputError, match="LOD is built for grids"):
        lodlearn.LOD(mesh, np.ones((14, 12)))
    with pytest.raises(InputError, match="defined on grids"):
        lodlearn.operator_distance(*[Simulator(mesh, stiffness_matrix(mesh))] * 2)
