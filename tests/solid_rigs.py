"""Small solids, and scikit-fem's matrices for them."""

from functools import cache

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import ddot, div, dot, sym_grad

import lodlearn


def four_grips(cells=(8, 8), extent=(40.0, 40.0), **options):
    labels = np.zeros([count + 1 for count in cells], int)
    labels[0, 2:-2], labels[-1, 2:-2], labels[2:-2, 0], labels[2:-2, -1] = 1, 2, 3, 4
    return lodlearn.Grid(cells, extent, labels > 0, ports=labels, components=2, **options)


@cache
def gripped_plate(experiments=12, seed=0):
    """Noisy measurements of a heterogeneous plate with its grip forces, and its solver."""
    grid, medium = four_grips(thickness=2.0), 1000 * lodlearn.random_medium("lognormal", (24, 24), 20, seed=1)
    options = {"experiments": experiments, "f": 0.0, "noise": 0.02, "noise_kind": "additive", "seed": seed}
    return lodlearn.generate(grid, medium, **options), lodlearn.FineSolver(grid, medium)


@cache
def plate_model():
    return lodlearn.fit(gripped_plate()[0], ell=1)


def points_of(grid):
    """(N₁, …, N_d, d) coordinates."""
    return np.moveaxis(grid.coordinates(), 0, -1)


def rigid_fields(grid, count, size, random):
    """Shifts, and turns in their linear form."""
    turns, points = random.normal(size=(count, grid.dim, grid.dim)) / grid.extent.max(), points_of(grid)
    shifts = random.normal(size=(count, *[1] * grid.dim, grid.dim))
    return size * (shifts + np.einsum("qab,...b->q...a", turns - turns.mT, points))


def isotropic_solid(grid, young, poisson):
    return lodlearn.Simulator(grid, sparse.csr_array(ElasticReference(grid, young, poisson).stiffness))


class ElasticReference:
    """Q1 elements whose change of volume is integrated at the centre. Values are numbered as in a flat field."""

    def __init__(self, grid, young, poisson):
        kinds = {2: (skfem.MeshQuad, skfem.ElementQuad1), 3: (skfem.MeshHex, skfem.ElementHex1)}
        self.grid, dim, mesh = grid, grid.dim, kinds[grid.dim][0].init_tensor(*grid.axes)
        element, centres = skfem.ElementVector(kinds[dim][1]()), mesh.p[:, mesh.t].mean(axis=1)
        full = skfem.Basis(mesh, element, intorder=3)
        centre = skfem.Basis(mesh, element, quadrature=(np.full((dim, 1), 0.5), np.ones(1)))
        cells = tuple(np.searchsorted(axis, own) - 1 for axis, own in zip(grid.axes, centres, strict=True))
        shear = np.broadcast_to(young, grid.cells)[cells][:, None] / (2 + 2 * poisson)
        lame = 2 * shear * poisson / (1 - poisson if dim == 2 and not grid.plane_strain else 1 - 2 * poisson)
        distortion = skfem.BilinearForm(
            lambda u, v, w: 2 * shear * (ddot(sym_grad(u), sym_grad(v)) - div(u) * div(v) / dim)
        )
        swelling = skfem.BilinearForm(lambda u, v, w: (lame + 2 * shear / dim) * div(u) * div(v))
        mass, order = skfem.BilinearForm(lambda u, v, w: dot(u, v)), full.nodal_dofs.T[np.lexsort(mesh.p[::-1])].ravel()
        self.stiffness, self.mass, self.rim_mass = (
            grid.thickness * matrix.toarray()[np.ix_(order, order)]
            for matrix in (
                distortion.assemble(full) + swelling.assemble(centre),
                mass.assemble(full),
                mass.assemble(skfem.FacetBasis(mesh, element)),
            )
        )

    def solve(self, u, f, traction=0.0, modulus=1.0, inertia=0.0):
        operator, free = modulus * self.stiffness + inertia * self.mass, self.grid.free.ravel()
        fields = np.where(free, 0, u.reshape(len(u), -1)).astype(operator.dtype)
        f, traction = (np.broadcast_to(own, u.shape).reshape(len(u), -1) for own in (f, traction))
        loads = f @ self.mass + traction @ self.rim_mass - fields @ operator
        fields[:, free] = np.linalg.solve(operator[np.ix_(free, free)], loads[:, free].T).T
        return fields.reshape(u.shape)
