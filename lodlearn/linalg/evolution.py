"""Linear systems of first or second order in time, with prescribed values on some of their nodes."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
import torch
from scipy import sparse

from lodlearn.linalg.dissection import Dissection
from lodlearn.linalg.stepping import Implicit, integrate

TOLERANCE = 1e-5
_KEPT_FACTORS = 8


class Evolution:
    """M u′ + S u = b on the `free` nodes; or with a `viscosity` τ, M u″ + τ S u′ + S u = b from rest.

    The state is M u, and for the second order also M u′ + τ S u, so boundary data need no derivative.

    Args:
        free, fixed: the numbers of the unknown and of the prescribed nodes.
        positions: (free nodes, d) array indices.
    """

    def __init__(
        self,
        stiffness: sparse.csr_array,
        mass: sparse.csr_array,
        free: np.ndarray,
        fixed: np.ndarray,
        positions: np.ndarray,
        viscosity: float | None = None,
    ) -> None:
        self._free, self._fixed, self._viscosity = free, fixed, viscosity
        self._sizes = mass.sum(axis=1)[free, None]
        self._stiffness, self._mass = (matrix[free][:, np.concatenate([free, fixed])] for matrix in (stiffness, mass))
        self._corners = [matrix[:, len(free) :] for matrix in (self._stiffness, self._mass)]
        places = sparse.triu((abs(self._stiffness) + abs(self._mass))[:, : len(free)], format="coo")
        self._entries = [torch.tensor(matrix[places.row, places.col]) for matrix in (self._stiffness, self._mass)]
        self._plan = Dissection(places.row, places.col, positions)
        self._solver = lru_cache(_KEPT_FACTORS)(self._factorize)

    def films(
        self,
        initial: np.ndarray,
        boundary: np.ndarray,
        loads: np.ndarray,
        time: np.ndarray,
        tolerance: float = TOLERANCE,
    ) -> np.ndarray:
        """(q, T, m) fields from (q, m) initial states, (q, T, fixed) boundary data and (q or 1, T or 1, m) loads.

        Boundary data and loads are linear between the frames. Nodes that are neither free nor fixed get NaN.
        """
        count, free = len(self._free), self._free
        prescribed = boundary.transpose(1, 2, 0)
        sources = np.broadcast_to(loads[..., free].transpose(1, 2, 0), (len(time), count, len(initial)))
        start = np.vstack([initial[:, free].T, prescribed[0]])
        parts = [
            self._mass @ start,
            *([] if self._viscosity is None else [self._viscosity * (self._stiffness @ start)]),
        ]

        def implicit_after(frame: int) -> Implicit:
            def implicit(size: float, elapsed: float, known: np.ndarray) -> np.ndarray:
                share = elapsed / (time[frame + 1] - time[frame])
                values, load = (a[frame] + share * (a[frame + 1] - a[frame]) for a in (prescribed, sources))
                return self._implicit(size, known, values, load)

            return implicit

        films = np.full((len(initial), len(time), initial.shape[1]), np.nan)
        films[..., self._fixed], films[:, 0, free] = boundary, initial[:, free]
        states = integrate(
            implicit_after, np.vstack([part / self._sizes for part in parts]), time, tolerance, slice(count)
        )
        for frame, state in enumerate(states, 1):
            films[:, frame, free] = self._solve_mass(
                self._sizes * state[:count] - self._corners[1] @ prescribed[frame]
            ).T
        return films

    @cached_property
    def _solve_mass(self) -> Callable[[np.ndarray], np.ndarray]:
        # Outside the cache of the steps, which would push it out again and again.
        return self._factorize(0.0)

    def _implicit(self, size: float, known: np.ndarray, values: np.ndarray, load: np.ndarray) -> np.ndarray:
        amount, momentum = known[: len(load)], known[len(load) :]
        if self._viscosity is None:
            weight, side = size, self._sizes * amount + size * load
        else:
            weight, side = size * (self._viscosity + size), self._sizes * (amount + size * momentum) + size**2 * load
        side -= weight * (self._corners[0] @ values) + self._corners[1] @ values
        field = np.vstack([self._solver(weight)(side), values])
        amount = self._mass @ field / self._sizes
        if self._viscosity is None:
            return amount
        return np.vstack([amount, momentum + size * (load - self._stiffness @ field) / self._sizes])

    def _factorize(self, weight: float) -> Callable[[np.ndarray], np.ndarray]:
        factor = self._plan.factorize(weight * self._entries[0] + self._entries[1])
        return lambda side: factor.solve(torch.from_numpy(np.ascontiguousarray(side))).numpy()
