import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

from lodlearn import Grid, InputError
from lodlearn.mesh.q1 import cell_average_matrix, interpolation_matrix, mass_matrix, stiffness_matrix

MESHES = {
    1: (skfem.MeshLine, skfem.ElementLineP1),
    2: (skfem.MeshQuad.init_tensor, skfem.ElementQuad1),
    3: (skfem.MeshHex.init_tensor, skfem.ElementHex1),
}


@pytest.mark.parametrize("cells", [(5,), (4, 3), (2, 3, 4)])
def test_tensor_stiffness_and_mass_match_scikit_fem(cells):
    dim = len(cells)
    grid, (make_mesh, element) = Grid(cells, [2.0, 0.7, 1.3][:dim]), MESHES[dim]
    roots = np.random.default_rng(0).normal(size=(*cells, dim, dim))
    tensors = roots @ roots.swapaxes(-1, -2)
    mesh = make_mesh(*(np.linspace(0, side, count + 1) for side, count in zip(grid.extent, cells, strict=True)))
    basis = skfem.Basis(mesh, element())

    @skfem.BilinearForm
    def diffusion(u, v, w):
        local = tensors[tuple((w.x / grid.spacing[:, None, None]).astype(int))]
        return dot(np.einsum("eqab,beq->aeq", local, grad(u)), grad(v))

    order = np.lexsort(mesh.p[::-1].round(9))
    for ours, form in (
        (stiffness_matrix(grid, tensors), diffusion),
        (mass_matrix(grid), skfem.BilinearForm(lambda u, v, w: u * v)),
    ):
        np.testing.assert_allclose(ours.toarray(), form.assemble(basis).toarray()[np.ix_(order, order)], atol=1e-12)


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
