import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad
from skfem.models import laplace
from support import graded_axes

from lodlearn import Grid, InputError
from lodlearn.mesh.assembly import cell_average_matrix, flux_matrix, interpolation_matrix, mass_matrix, stiffness_matrix

MESHES = {
    1: (skfem.MeshLine, skfem.ElementLineP1),
    2: (skfem.MeshQuad.init_tensor, skfem.ElementQuad1),
    3: (skfem.MeshHex.init_tensor, skfem.ElementHex1),
}


@pytest.mark.parametrize("cells", [(5,), (4, 3), (2, 3, 4)])
@pytest.mark.parametrize("graded", [False, True])
def test_tensor_stiffness_mass_and_flux_matrices_match_scikit_fem(cells, graded):
    dim = len(cells)
    box, (make_mesh, element) = graded_axes(cells) if graded else {"extent": [2.0, 0.7, 1.3][:dim]}, MESHES[dim]
    grid = Grid(cells, dirichlet=np.zeros(np.add(cells, 1)), **box)
    roots = np.random.default_rng(0).normal(size=(*cells, dim, dim))
    tensors = roots @ roots.swapaxes(-1, -2)
    mesh = make_mesh(*(box.values() if graded else map(np.linspace, [0] * dim, grid.extent, grid.shape)))
    basis = skfem.Basis(mesh, element())

    @skfem.BilinearForm
    def diffusion(u, v, w):
        local = tensors[tuple(np.searchsorted(axis, x) - 1 for axis, x in zip(grid.axes, w.x, strict=True))]
        return dot(np.einsum("eqab,beq->aeq", local, grad(u)), grad(v))

    order, product = np.lexsort(mesh.p[::-1].round(9)), skfem.BilinearForm(lambda u, v, w: u * v)
    for ours, theirs in (
        (stiffness_matrix(grid, tensors), diffusion.assemble(basis)),
        (stiffness_matrix(grid, 2.0), 2 * laplace.assemble(basis)),
        (mass_matrix(grid), product.assemble(basis)),
        (flux_matrix(grid), product.assemble(skfem.FacetBasis(mesh, element()))),
    ):
        np.testing.assert_allclose(ours.toarray(), theirs.toarray()[np.ix_(order, order)], atol=1e-12)


def test_flux_enters_through_the_rim_of_a_hole_but_not_through_dirichlet_faces():
    active = np.ones((5, 4), bool)
    active[2, 1:3] = False
    assert flux_matrix(Grid((5, 4), (5, 8), active=active)).sum() == pytest.approx(2 * (1 + 4))


def test_interpolation_on_a_graded_grid_is_exact_for_bilinear_fields():
    grid = Grid(**graded_axes((5, 4)))
    points, (x, y) = grid.from_cells(np.random.default_rng(0).uniform(0, 4, (9, 2))), grid.coordinates()
    np.testing.assert_allclose(interpolation_matrix(grid, points) @ (x * y).ravel(), points.prod(axis=1))


def test_observation_matrices_are_exact_for_bilinear_fields():
    grid, points = Grid((4, 3), (2.0, 1.0)), np.array([[0.3, 0.9], [2.0, 1.0], [0.0, 0.41]])
    x, y = grid.coordinates()
    field = (1 + x * y).ravel()
    np.testing.assert_allclose(interpolation_matrix(grid, points) @ field, 1 + points.prod(axis=1))
    centres = (x[:-1, :-1] + 0.25) * (y[:-1, :-1] + 1 / 6)
    np.testing.assert_allclose(cell_average_matrix(grid) @ field, 1 + centres.ravel())


def test_sensor_outside_the_sample_is_refused():
    with pytest.raises(InputError, match=r"Sensor 1 .* outside"):
        interpolation_matrix(Grid((4, 3)), [[0.5, 0.5], [1.1, 0.5]])
