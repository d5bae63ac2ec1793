"""What a model keeps of its own uncertainty."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np
from scipy import sparse

from lodlearn.data.masks import corner_means
from lodlearn.digest import digest
from lodlearn.errors import InputError
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.q1 import mass_matrix
from lodlearn.model.dynamics import Dynamics
from lodlearn.model.tabulated import TabulatedTerm

# A diagonal capacity is simpler than the truth, by about this share of what lumping takes from a mass matrix.
_LUMPING = 0.35


@dataclass(frozen=True)
class Change:
    """One sample's departure from the model: of S, of C, of η, of p and of the tabulated terms."""

    stiffness: sparse.csr_array
    capacity: sparse.csr_array | None = None
    loss: float = 0.0
    power: float = 0.0
    terms: tuple[TabulatedTerm, ...] = ()

    def less_scaling(self, share: float, stiffness: sparse.csr_array, capacity: sparse.csr_array | None) -> "Change":
        """Without this relative change of the whole model."""
        own = None if self.capacity is None or capacity is None else self.capacity - share * capacity
        return replace(self, stiffness=self.stiffness - share * stiffness, capacity=own)


@dataclass(frozen=True, kw_only=True, eq=False)
class Posterior:
    """k samples of a model's departure from the truth, and the errors that no sample shows.

    Attributes:
        ends: (2, n) nodes of the edges that change. An edge from a node to itself is a term on the diagonal.
        sizes, conductances: (n,) and, in half precision, (k, n) factors of the changes of those edges.
        capacities: (k, m) relative changes of the capacity, in half precision.
        waves: (k, 2) changes of the loss and of the power.
        terms: summands of the changes of `Dynamics.terms`.
        detail, load_detail: a node's own error, as shares of the field's variation there and of (S u)_i / S_ii.
        noise: absolute, relative and zero in a measurement's variance absolute² + relative² |value − zero|².
        usual_error: the expected error for experiments like the training data, relative to their spread.
        extends: after fine-tuning, the `fingerprint` of the start's posterior, whose samples these contain in turn.
    """

    ends: np.ndarray
    sizes: np.ndarray
    conductances: np.ndarray
    capacities: np.ndarray | None = None
    waves: np.ndarray | None = None
    terms: tuple[TabulatedTerm, ...] = ()
    detail: float = 0.0
    load_detail: float = 0.0
    noise: tuple[float, float, float] = (0.0, 0.0, 0.0)
    usual_error: float = 0.0
    extends: str | None = None

    def __len__(self) -> int:
        return len(self.conductances)

    def fingerprint(self) -> str:
        return digest(self.conductances)

    def checked(self, grid: Grid, dynamics: Dynamics | None) -> "Posterior":
        count, edges = len(self), len(self.sizes)
        is_wave = dynamics is not None and dynamics.is_wave
        shapes = {
            "ends": (2, edges),
            "conductances": (max(count, 1), edges),
            "capacities": () if dynamics is None or is_wave else (count, grid.num_nodes),
            "waves": (count, 2) if is_wave else (),
        }
        fits = all(np.shape(getattr(self, name)) == shape for name, shape in shapes.items())
        if not (fits and ((self.ends >= 0) & (self.ends < grid.num_nodes)).all()):
            raise InputError("The posterior does not fit this grid and these dynamics. Leave it out.")
        return self

    def following(self, factor: float, sign: int) -> "Posterior":
        """For the model with S times `factor`, and η times `sign`."""
        return replace(self, sizes=self.sizes * factor, waves=None if self.waves is None else self.waves * [sign, 1])

    def changes(self, grid: Grid, dynamics: Dynamics | None, count: int) -> Iterator[Change]:
        """Up to `count` samples."""
        matrix_of = _assembly(self.ends, grid.num_nodes)
        capacities = (
            repeat(None)
            if self.capacities is None or dynamics is None
            else _of_capacity(grid, dynamics, self.capacities)
        )
        waves = np.zeros((len(self), 2)) if self.waves is None else self.waves
        samples = zip(self.conductances[:count], capacities, waves.tolist(), strict=False)
        for index, (own, capacity, (loss, power)) in enumerate(samples):
            terms = tuple(term.sample(index) for term in self.terms)
            yield Change(matrix_of(self.sizes * own), capacity, loss, power, terms)


def _assembly(ends: np.ndarray, size: int) -> Callable[[np.ndarray], sparse.csr_array]:
    """From the conductances of these edges to their matrix, whose structure is found only once."""
    (first, second), nodes, count = ends, np.arange(size), ends.shape[1]
    edges = np.flatnonzero(first != second)
    places = [np.concatenate([one[edges], other[edges], nodes]) for one, other in (ends, ends[::-1])]
    numbered = sparse.csr_array((np.concatenate([edges, edges, count + nodes]), places), shape=(size, size))

    def matrix_of(conductances: np.ndarray) -> sparse.csr_array:
        diagonal = np.bincount(first, conductances, size) + np.bincount(second[edges], conductances[edges], size)
        values = np.append(-conductances, diagonal)[numbered.data]
        return sparse.csr_array((values, numbered.indices, numbered.indptr), shape=(size, size))

    return matrix_of


def _of_capacity(grid: Grid, dynamics: Dynamics, shares: np.ndarray) -> Iterator[sparse.csr_array]:
    mass = mass_matrix(grid, corner_means(np.broadcast_to(dynamics.capacity, grid.shape), grid.dim))
    lumping, diagonal = _LUMPING * (mass - sparse.diags_array(mass.sum(axis=1))), dynamics.matrix(grid).diagonal()
    for index, share in enumerate(shares):
        # The samples hold the fit's last step with alternating signs, which these must not follow.
        yield sparse.csr_array((-1) ** (index // 2) * lumping + sparse.diags_array(diagonal * share))
