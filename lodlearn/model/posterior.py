"""What a model keeps of its own uncertainty."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np
from scipy import sparse

from lodlearn.digest import digest
from lodlearn.errors import InputError
from lodlearn.mesh.assembly import robin_matrix
from lodlearn.mesh.domain import Domain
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
        sizes, conductances: (n,) and (k, n) factors of the changes of those edges. The latter have half precision,
            or for a solid single precision.
        capacities: (k, m) relative changes of the capacity, in half precision.
        waves: (k, 2) changes of the loss and of the power.
        robin: (k,) changes of the coefficient of the loss through the boundary.
        terms: summands of the changes of `Dynamics.terms`.
        detail, load_detail: a node's own error, as shares of the field's variation there and of (S u)_i / S_ii.
        scale_detail: the relative error that this detail leaves in the size of S, if sources have fixed that. The
            fields of such sources are right nevertheless, so it counts only for flows and for the material.
        noise: absolute, relative and zero in a measurement's variance absolute² + relative² |value − zero|².
        port_noise: the same for the modulus of a load at a port; zeros if none was measured.
        usual_error: the expected error for experiments like the training data, relative to their spread.
        extends: after fine-tuning, the `fingerprint` of the start's posterior, whose samples these contain in turn.
    """

    ends: np.ndarray
    sizes: np.ndarray
    conductances: np.ndarray
    capacities: np.ndarray | None = None
    waves: np.ndarray | None = None
    robin: np.ndarray | None = None
    terms: tuple[TabulatedTerm, ...] = ()
    detail: float = 0.0
    load_detail: float = 0.0
    scale_detail: float = 0.0
    noise: tuple[float, float, float] = (0.0, 0.0, 0.0)
    port_noise: tuple[float, float, float] = (0.0, 0.0, 0.0)
    usual_error: float = 0.0
    extends: str | None = None

    def __len__(self) -> int:
        return len(self.conductances)

    def fingerprint(self) -> str:
        return digest(self.conductances)

    def checked(self, grid: Domain, dynamics: Dynamics | None) -> "Posterior":
        count, edges = len(self), len(self.sizes)
        is_wave = dynamics is not None and dynamics.is_wave
        shapes = {
            "ends": (2, edges),
            "conductances": (max(count, 1), edges),
            "capacities": () if dynamics is None or is_wave else (count, grid.size),
            "waves": (count, 2) if is_wave else (),
            "robin": () if self.robin is None else (count,),
        }
        fits = all(np.shape(getattr(self, name)) == shape for name, shape in shapes.items())
        if not (fits and ((self.ends >= 0) & (self.ends < grid.size)).all()):
            raise InputError("The posterior does not fit this grid and these dynamics. Leave it out.")
        return self

    def following(self, factor: float, sign: int) -> "Posterior":
        """For the model with S times `factor`, and η times `sign`."""
        waves = None if self.waves is None else self.waves * [sign, 1]
        return replace(
            self, sizes=self.sizes * factor, waves=waves, robin=None if self.robin is None else self.robin * factor
        )

    def plus(self, ends: np.ndarray, changes: np.ndarray) -> "Posterior":
        """With these (k, n) further changes of n different edges, whether or not they change already."""
        places = self.places_of(ends)
        known, kept = places >= 0, np.ones(len(self.sizes), bool)
        changes, kept[places[known]] = changes.copy(), False
        changes[:, known] += self.sizes[places[known]] * self.conductances[:, places[known]]
        sizes = np.abs(changes).max(axis=0, initial=1e-300)
        return replace(
            self,
            ends=np.hstack([self.ends[:, kept], ends.astype(self.ends.dtype)]),
            sizes=np.concatenate([self.sizes[kept], sizes]),
            conductances=np.hstack([self.conductances[:, kept], (changes / sizes).astype(self.conductances.dtype)]),
        )

    def places_of(self, ends: np.ndarray) -> np.ndarray:
        """The number of each of these edges among those that change, or −1."""
        if not ends.size:
            return np.zeros(0, int)
        size = 1 + int(max(self.ends.max(initial=0), ends.max()))
        numbered = sparse.csr_array(
            (np.arange(1, len(self.sizes) + 1), tuple(np.sort(self.ends, axis=0))), (size, size)
        )
        return numbered[tuple(np.sort(ends, axis=0))] - 1

    def of_conduction(self) -> "Posterior":
        """Without the changes of any loss."""
        kept = self.ends[0] != self.ends[1]
        edges = {"ends": self.ends[:, kept], "sizes": self.sizes[kept], "conductances": self.conductances[:, kept]}
        return replace(self, capacities=None, waves=None, robin=None, terms=(), **edges)

    def changes(self, grid: Domain, dynamics: Dynamics | None, count: int) -> Iterator[Change]:
        """Up to `count` samples."""
        matrix_of = _assembly(self.ends, grid.size)
        capacities = (
            repeat(None)
            if self.capacities is None or dynamics is None
            else _of_capacity(grid, dynamics, self.capacities)
        )
        waves = np.zeros((len(self), 2)) if self.waves is None else self.waves
        samples = zip(self.conductances[:count], capacities, waves.tolist(), strict=False)
        exposed = None if self.robin is None else robin_matrix(grid, 1.0)
        for index, (own, capacity, (loss, power)) in enumerate(samples):
            terms, stiffness = tuple(term.sample(index) for term in self.terms), matrix_of(self.sizes * own)
            if self.robin is not None:
                stiffness = stiffness + self.robin[index] * exposed
            yield Change(stiffness, capacity, loss, power, terms)


def degrees_of_freedom(count: int) -> float:
    """What the sum of so many squared samples is divided by. As in Student's t, it makes up for their chance."""
    return max(count - 2, count / 2)


def deviations_of(samples: np.ndarray) -> np.ndarray:
    """From (k, …) changes; NaN without any."""
    return np.sqrt(np.square(samples).sum(axis=0) / (degrees_of_freedom(len(samples)) or np.nan))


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


def _of_capacity(grid: Domain, dynamics: Dynamics, shares: np.ndarray) -> Iterator[sparse.csr_array]:
    lumping, diagonal = _LUMPING * dynamics.lumping(grid), dynamics.matrix(grid).diagonal()
    for index, share in enumerate(shares):
        # The samples hold the fit's last step with alternating signs, which these must not follow.
        yield sparse.csr_array((-1) ** (index // 2) * lumping + sparse.diags_array(diagonal * share))
