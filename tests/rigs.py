"""Grids with ports, and an independent solver of what flows through them."""

import numpy as np
import skfem
from skfem.helpers import dot, grad

import lodlearn


def between_faces(cells=(8, 6), extent=(1.0, 0.8)):
    """Two opposite faces are held, and are the ports."""
    x = lodlearn.Grid(cells, extent).coordinates()[0]
    return lodlearn.Grid(cells, extent, (x == 0) | (x == x.max()), ports=[x == 0, x == x.max()])


def four_faces(cells=(6, 5), **box):
    """Ports that touch each other, and a Dirichlet side that is none."""
    labels = np.zeros([count + 1 for count in cells], int)
    labels[:, 0], labels[0], labels[-1] = 3, 1, 2
    return lodlearn.Grid(cells, ports=labels, **box)


def contacts(cells=(8, 8)):
    labels = np.zeros([count + 1 for count in cells], int)
    labels[0, :4], labels[-1, -4:], labels[2:5, -1], labels[4:7, 0] = 1, 2, 3, 4
    return lodlearn.Grid(cells, dirichlet=labels > 0, ports=labels)


def medium_for(grid, kind="lognormal", contrast=20):
    return lodlearn.random_medium(kind, [3 * count for count in grid.cells], contrast, seed=1)


def relative(values, truth):
    return np.sqrt(np.nansum(np.abs(values - truth) ** 2) / np.nansum(np.abs(truth) ** 2))


class Reference:
    """scikit-fem's matrices of a medium on a rectangle, with the flow between its faces and its effective tensor."""

    def __init__(self, medium, extent):
        sides = zip(extent, medium.shape, strict=True)
        mesh = skfem.MeshQuad.init_tensor(*(np.linspace(0, side, count + 1) for side, count in sides))
        cells = (mesh.p[:, mesh.t].mean(axis=1).T / extent * medium.shape).astype(int)
        basis, self.points, self.extent = skfem.Basis(mesh, skfem.ElementQuad1()), mesh.p, extent
        coefficient = basis.with_element(skfem.ElementQuad0()).interpolate(medium[tuple(cells.T)])
        self.stiffness = skfem.BilinearForm(lambda u, v, w: w.a * dot(grad(u), grad(v))).assemble(basis, a=coefficient)
        mass = skfem.BilinearForm(lambda u, v, w: u * v)
        sides = mesh.facets_satisfying(lambda x: np.isclose(x[1], 0) | np.isclose(x[1], extent[1]))
        self.mass, self.sides = mass.assemble(basis), mass.assemble(skfem.FacetBasis(mesh, basis.elem, facets=sides))
        self.whole_rim = mass.assemble(skfem.FacetBasis(mesh, basis.elem))
        self.rim, self.faces = mesh.boundary_nodes(), [np.isclose(mesh.p[0], end) for end in (0, extent[0])]

    def loads(self, values=(1.0, 0.0), source=0.0, robin=0.0, mass=0.0, modulus=1.0):
        operator = modulus * self.stiffness + robin * self.sides + mass * self.mass
        given, held = source * self.mass @ np.ones(len(self.faces[0])), np.flatnonzero(self.faces[0] | self.faces[1])
        boundary = (values @ np.array(self.faces, float)).astype(operator.dtype)
        field = skfem.solve(*skfem.condense(operator, given.astype(operator.dtype), boundary, D=held))
        return np.array(self.faces) @ (operator @ field - given)

    def cooled_field(self, source, robin):
        """(N₁, N₂) values for a function of x and y as the source, with a loss all round and no node held."""
        field = skfem.solve(self.stiffness + robin * self.whole_rim, self.mass @ source(*self.points))
        return field[np.lexsort(self.points[::-1])].reshape(-1, len(np.unique(self.points[1])))

    def effective_tensor(self):
        fields = np.stack([skfem.solve(*skfem.condense(self.stiffness, x=x.copy(), D=self.rim)) for x in self.points])
        return fields @ self.stiffness @ fields.T / np.prod(self.extent)
