"""The paper's distance between two solution operators."""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from lodlearn.errors import InputError
from lodlearn.limits import require_array_size
from lodlearn.mesh.assembly import kron, mass_matrix, prolongation_matrix
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.grid import Grid
from lodlearn.multiscale.fine import FineSolver


class SolutionOperator(Protocol):
    grid: Domain

    def simulate(self, u: ArrayLike, f: ArrayLike = 0.0) -> np.ndarray: ...


def operator_distance(first: SolutionOperator, second: SolutionOperator, f: ArrayLike = 1.0) -> float:
    """dist_f(A, B) = (‖A(·, 0) − B(·, 0)‖² + ‖A(0, f) − B(0, f)‖²)^½, for `Simulator`s and `FineSolver`s.

    Fields are measured in L²(Ω), on the fine mesh if there is one. The first term is the operator norm
    from the coarse boundary data with the norm of L²(∂Ω).
    """
    grid = first.grid
    grid.require_same("The second operator", second.grid)
    if grid.is_solid:
        raise InputError("This distance is defined for scalar fields. Compare solids on experiments, with evaluate.")
    finest = [operator.fine_grid if isinstance(operator, FineSolver) else grid for operator in (first, second)]
    if not isinstance(grid, Grid):
        raise InputError("This distance is defined on grids. Compare models on a mesh on experiments, with evaluate.")
    meshes = [own for own in finest if isinstance(own, Grid)]
    cells = np.lcm(meshes[0].cells, meshes[1].cells)
    common = next((mesh for mesh in meshes if mesh.cells == tuple(cells)), None)
    if common is None:
        raise InputError(f"Neither fine mesh, {meshes[0].cells} or {meshes[1].cells}, refines the other. Refine one.")
    count = int(grid.prescribed.sum())
    require_array_size("The responses to all boundary hats", (2 * count, common.num_nodes))
    boundary, sources = np.zeros((count + 1, *grid.shape)), np.zeros((count + 1, *grid.shape))
    boundary[:count, grid.prescribed], sources[count] = np.eye(count), f
    # A model with an ambient temperature is affine; its response to no data is not part of the linear map.
    boundary, sources = (np.concatenate([array, 0 * array[:1]]) for array in (boundary, sources))

    def responses(operator: SolutionOperator, mesh: Grid) -> np.ndarray:
        is_fine = isinstance(operator, FineSolver)
        fields = operator.simulate(boundary, sources, **{"fine": True} if is_fine else {})
        fields = np.nan_to_num(fields).reshape(len(boundary), -1)
        return prolongation_matrix(mesh, common) @ (fields[:-1] - fields[-1]).T

    differences = responses(first, meshes[0]) - responses(second, meshes[1])
    gram = differences.T @ (mass_matrix(common) @ differences)
    largest = linalg.eigvalsh(gram[:count, :count], _boundary_mass(grid), subset_by_index=[count - 1] * 2)[0]
    return float(np.sqrt(max(largest, 0) + gram[count, count]))


def _boundary_mass(grid: Grid) -> np.ndarray:
    """The L²(∂Ω) Gram matrix of the hats of the Dirichlet nodes."""
    masses = [mass_matrix(Grid(x=axis)) for axis in grid.axes]
    ends = [sparse.csr_array(sparse.diags_array(Grid([count]).dirichlet.astype(float))) for count in grid.cells]
    faces = [kron([*masses[:axis], ends[axis], *masses[axis + 1 :]]) for axis in range(grid.dim)]
    nodes = np.flatnonzero(grid.prescribed)
    gram = sum(faces[1:], faces[0])[nodes][:, nodes].toarray()
    # A Dirichlet node inside the box counts as one face of a cell.
    inner = np.flatnonzero(gram.diagonal() == 0)
    gram[inner, inner] = np.prod(grid.spacing) ** (1 - 1 / grid.dim)
    return gram
