"""The public base class of the terms of K(s), and the forms in which they may give their matrix."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from lodlearn.errors import InputError
from lodlearn.mesh.pattern import Pattern
from lodlearn.nn.stiffness import SparseStiffness


class Term(nn.Module):
    """A summand a(s) M of the operator K(s), which the amplitudes of e^{st} obey. A steady field has s = 0.

    Subclass it, define `matrix` and perhaps `coefficient`, and pass an instance to `fit(terms=[…])`. The fit learns
    all parameters that require a gradient, and writes the result into them at its end. With a term of your own, the
    field counts from the setting `ambient`.

    Attributes:
        width: each parameter has a Gaussian prior about its first value. Its standard deviation is `width`, times
            the size of that value if it is above 1. The default suits a logarithm.

    >>> class Cooling(Term):
    ...     def __init__(self):
    ...         super().__init__()
    ...         self.log_rate = nn.Parameter(torch.zeros(()))
    ...
    ...     def matrix(self, stiffness):
    ...         return self.log_rate.exp()
    """

    width: float = 3.0

    def matrix(self, stiffness: SparseStiffness) -> Any:
        """The real, symmetric M, in the units of the data. It may couple only nodes that share a cell.

        Return a number or (N₁, …, N_d) nodal values c, for the diagonal matrix of the term c u per volume; or (k,)
        entries from `stiffness.entries_of_cells` or `entries_of_edges`; or an m × m matrix of torch or SciPy.

        Args:
            stiffness: that of the coefficient 1 with ℓ = 0, for its `grid` and its methods. It is not the fitted S.
        """
        raise InputError(f"{type(self).__name__} has no matrix. Give it a method matrix(self, stiffness).")

    def coefficient(self, s: Tensor) -> Tensor | float:
        """The factor a(s) at each of these complex rates, which are 2πi times the frequency. By default 1."""
        return 1.0


def diagonal_entries(pattern: Pattern, diagonal: Tensor) -> Tensor:
    """Those of the matrix with this diagonal at the solved nodes."""
    return torch.cat([diagonal.new_zeros(pattern.num_edges), diagonal[: pattern.num_free]])


def entries_of_term(name: str, matrix: Any, stiffness: SparseStiffness) -> Tensor:
    """From any result of `Term.matrix` to the entries on the pattern of `stiffness`."""
    pattern, grid, like = stiffness.pattern, stiffness.grid, stiffness.weights
    values = _as_tensor(name, matrix).to(like)
    if values.shape == (grid.num_nodes,) * 2:
        return _entries_of_square(name, values, stiffness)
    if values.shape in ((), grid.shape):
        free = pattern.free_nodes
        diagonal = values.expand(grid.shape).flatten()[torch.from_numpy(free)]
        return diagonal_entries(pattern, diagonal * like.new_tensor(pattern.space.volumes[free]))
    if values.shape == (len(pattern),):
        return values
    raise InputError(
        f"The matrix of {name} has shape {tuple(values.shape)}. Return a number, nodal values {grid.shape}, the "
        f"{len(pattern)} entries that `stiffness` makes, or a matrix of shape {(grid.num_nodes,) * 2}."
    )


def _as_tensor(name: str, matrix: Any) -> Tensor:
    if sparse.issparse(matrix):
        entries = sparse.coo_array(matrix)
        places, values = torch.tensor(np.stack(entries.coords)), torch.tensor(entries.data)
        matrix = torch.sparse_coo_tensor(places, values, entries.shape, check_invariants=True)
    elif isinstance(matrix, np.ndarray | np.number | int | float):
        matrix = torch.from_numpy(np.array(matrix))
    if not isinstance(matrix, Tensor):
        raise InputError(f"The matrix of {name} is a {type(matrix).__name__}. Return a tensor.")
    if matrix.is_complex():
        raise InputError(f"The matrix of {name} is complex. Keep it real, and put the phase into its coefficient.")
    return matrix


def _entries_of_square(name: str, matrix: Tensor, stiffness: SparseStiffness) -> Tensor:
    pattern, size = stiffness.pattern, stiffness.grid.num_nodes
    if matrix.layout == torch.strided:
        # An entry that is 0 now may still have a derivative, so all of the pattern's are taken.
        entries = matrix[tuple(torch.from_numpy(pattern.ends(slice(None))))]
        _require_symmetric_and_local(name, sparse.coo_array(matrix.numpy(force=True)), stiffness)
        return entries
    matrix = matrix.to_sparse().coalesce()
    (first, second), values = matrix.indices().cpu().numpy(), matrix.values()
    plain = sparse.coo_array((values.numpy(force=True), (first, second)), shape=(size, size))
    _require_symmetric_and_local(name, plain, stiffness)
    numbers = pattern.numbers_of(first, second)
    used = np.flatnonzero((numbers >= 0) & (first <= second))
    places = torch.from_numpy(numbers[used]).to(values.device)
    return values.new_zeros(len(pattern)).index_add(0, places, values[torch.from_numpy(used)])


def _require_symmetric_and_local(name: str, matrix: sparse.coo_array, stiffness: SparseStiffness) -> None:
    grid, (first, second) = stiffness.grid, matrix.coords
    if abs(matrix - matrix.T).max() > 1e-10 * abs(matrix).max():
        raise InputError(f"The matrix of {name} is not symmetric. Return (M + Mᵀ) / 2.")
    counts = (grid.unknown.ravel()[first] | grid.unknown.ravel()[second]) & (matrix.data != 0)
    if (outside := counts & (stiffness.pattern.numbers_of(first, second) < 0)).any():
        raise InputError(
            f"The matrix of {name} couples the nodes {first[outside][0]} and {second[outside][0]}, which share no cell "
            "of the sample. A term may couple only neighbours; number the nodes in C order."
        )
