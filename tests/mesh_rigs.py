"""Small irregular meshes, and scikit-fem's matrices for them."""

from pathlib import Path

import numpy as np
import skfem
from skfem.helpers import ddot, div, dot, grad, sym_grad

import lodlearn

PLATE = Path(__file__).parents[1] / "examples/plate.msh"


def boxes(cells, jitter=0.2, seed=0):
    """The points, moved at random, and the quadrilaterals or hexahedra of a grid."""
    grid = lodlearn.Grid(cells)
    moves = np.random.default_rng(seed).uniform(-jitter, jitter, (grid.num_nodes, grid.dim)) * grid.spacing
    points = grid.coordinates().reshape(grid.dim, -1).T + moves * grid.free.reshape(-1, 1)
    return points, grid.cell_nodes[:, [0, 2, 3, 1] if grid.dim == 2 else [0, 4, 6, 2, 1, 5, 7, 3]]


def irregular(cells=(7, 6), dirichlet=None, **options):
    """The unit square or cube with obtuse cells and shuffled nodes. Masks are functions of the coordinates."""
    points, elements = boxes(cells)
    order = np.random.default_rng(1).permutation(len(points))
    points = points[order]
    options = {key: own(*points.T) if callable(own) else own for key, own in options.items()}
    return lodlearn.Mesh(points, np.argsort(order)[elements], dirichlet and dirichlet(*points.T), **options)


def between_sides(cells=(7, 6), **options):
    return irregular(cells, lambda x, *_: x % 1 == 0, ports=lambda x, *_: (x == 0) + 2 * (x == 1), **options)


def medium_for(mesh, contrast=10):
    return lodlearn.random_medium("lognormal", (24, 24) if mesh.dim == 2 else (8, 8, 8), contrast, seed=1)


class SimplexReference:
    """For a coefficient per cell: a conductivity or tensor, or Young's modulus beside `poisson`."""

    def __init__(self, mesh, coefficient, poisson=0.3):
        kind, element = (
            (skfem.MeshTri, skfem.ElementTriP1()) if mesh.dim == 2 else (skfem.MeshTet, skfem.ElementTetP1())
        )
        self.mesh, other = mesh, kind(mesh.points.T.copy(), mesh.elements.T.copy())
        element, values = skfem.ElementVector(element) if mesh.is_solid else element, np.asarray(coefficient)
        if mesh.is_solid:
            shear = values[:, None] / (2 + 2 * poisson)
            lame = 2 * shear * poisson / (1 - poisson if mesh.dim == 2 and not mesh.plane_strain else 1 - 2 * poisson)
            form = skfem.BilinearForm(
                lambda u, v, w: 2 * shear * ddot(sym_grad(u), sym_grad(v)) + lame * div(u) * div(v)
            )
        else:
            tensors = values if values.ndim == 3 else values[:, None, None] * np.eye(mesh.dim)
            form = skfem.BilinearForm(lambda u, v, w: np.einsum("cab,acg,bcg->cg", tensors, grad(u), grad(v)))
        mass = skfem.BilinearForm(lambda u, v, w: dot(u, v) if mesh.is_solid else u * v)
        self.basis = skfem.Basis(other, element)
        matrices = form.assemble(self.basis), mass.assemble(self.basis), mass.assemble(skfem.FacetBasis(other, element))
        self.stiffness, self.mass, self.rim_mass = (mesh.thickness * own.toarray() for own in matrices)

    def solve(self, u, f, flux=0.0, operator=None):
        operator, free = self.stiffness if operator is None else operator, self.mesh.free.ravel()
        fields = np.where(free, 0, u.reshape(len(u), -1)).astype(operator.dtype)
        f, flux = (np.broadcast_to(own, u.shape).reshape(len(u), -1) for own in (f, flux))
        loads = f @ self.mass + flux @ self.rim_mass - fields @ operator
        fields[:, free] = np.linalg.solve(operator[np.ix_(free, free)], loads[:, free].T).T
        return fields.reshape(u.shape)
