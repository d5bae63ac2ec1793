"""A finished model as a differentiable module."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lodlearn.errors import InputError
from lodlearn.linalg.constants import WithConstants
from lodlearn.model.dynamics import Dynamics
from lodlearn.nn.elimination import DirichletElimination, checked_frequency
from lodlearn.nn.stiffness import SparseStiffness

NO_DYNAMICS = (
    "This model saw only steady data, so it has no capacity or mass to simulate a {} with. "
    "Train it on oscillating experiments or films."
)


class SimulatorLayer(WithConstants):
    """See `Simulator.layer`.

    Args:
        load_factor: multiplies all loads.
        before_load: is called whenever there is a load, to refuse it or to warn of it.
    """

    outside: Tensor
    term_entries: Tensor

    def __init__(
        self,
        stiffness: SparseStiffness,
        offset: float,
        dynamics: Dynamics | None,
        load_factor: float = 1.0,
        before_load: Callable[[], Any] | None = None,
    ) -> None:
        super().__init__()
        self.elimination, self.offset, self.dynamics = DirichletElimination(stiffness), offset, dynamics
        self._load_factor, self._before_load = load_factor, before_load
        grid, pattern, terms = stiffness.grid, stiffness.pattern, () if dynamics is None else dynamics.terms
        entries = np.array([pattern.entries_of(term.matrix(grid.size)) for term in terms])
        self.register_constant("term_entries", torch.from_numpy(entries))
        self.register_constant("outside", torch.from_numpy(~grid.in_sample))
        self.requires_grad_(False)

    @property
    def stiffness(self) -> SparseStiffness:
        return self.elimination.stiffness

    def forward(
        self,
        boundary: Tensor | None = None,
        source: Tensor | float | None = None,
        *,
        flux: Tensor | float | None = None,
        load: Tensor | None = None,
        injections: Tensor | None = None,
        sensor_positions: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
    ) -> Tensor:
        """Fields of shape (…, N₁, …, N_d), with NaN outside the sample. See `DirichletElimination.forward`."""
        given = {"source": source, "flux": flux, "load": load, "injections": injections}
        loads = {name: self._tensor(values) for name, values in given.items() if values is not None}
        if self._before_load is not None and any(each.requires_grad or each.any() for each in loads.values()):
            self._before_load()
        loads = {name: self._load_factor * values for name, values in loads.items()}
        hertz, shape = checked_frequency(frequency), self.outside.shape
        boundary = self._tensor(np.zeros(shape) if boundary is None else boundary)
        # Amplitudes have no offset.
        levels = self._tensor(self.offset * (1.0 if hertz is None else hertz == 0))[(..., *[None] * len(shape))]
        try:
            boundary = boundary - levels
        except RuntimeError:
            raise InputError(
                f"There are {levels.numel()} frequencies for boundary data of shape {tuple(boundary.shape)}. "
                "Give one, or one for each experiment."
            ) from None
        fields = self.about_level(boundary, sensor_positions=sensor_positions, frequency=hertz, **loads)
        return (fields + levels).masked_fill(self.outside, torch.nan)

    def read(self, fields: Tensor, sensor_positions: ArrayLike, sensor_pairs: ArrayLike | None = None) -> Tensor:
        """See `DirichletElimination.read`."""
        return self.elimination.read(fields, sensor_positions, sensor_pairs)

    def about_level(
        self, boundary: Any = None, *, sensor_positions: Any = None, frequency: Any = None, **loads: Any
    ) -> Tensor:
        """The linear part: for boundary data and fields that count from the offset, and for the loads as they are."""
        dynamics, drive = self.dynamics, {"boundary": boundary, **loads}
        if dynamics is None and frequency is not None and np.any(frequency):
            raise InputError(NO_DYNAMICS.format("frequency"))
        if dynamics is None or frequency is None:
            return self.elimination(**drive, sensor_positions=sensor_positions)
        # The layer solves for amplitudes of e^{+iωt}.
        if dynamics.sign < 0:
            drive = {name: None if values is None else self._tensor(values).conj() for name, values in drive.items()}
        names = ("density", "loss") if dynamics.is_wave else ("capacity",)
        operator = {name: getattr(dynamics, name) for name in names} | {"entries": self._entries(dynamics, frequency)}
        fields = self.elimination(**drive, sensor_positions=sensor_positions, frequency=frequency, **operator)
        return fields if dynamics.sign > 0 else fields.conj().resolve_conj()

    def _entries(self, dynamics: Dynamics, frequency: Any) -> Tensor:
        """Those that stand for S at each frequency, where the layer itself supplies the factor 1 + iη."""
        entries = self.stiffness()
        if not (dynamics.power or dynamics.terms):
            return entries

        def at(hertz: float) -> Tensor:
            factors = [term.factor(hertz) / (1 + 1j * dynamics.loss) for term in dynamics.terms]
            terms = (factor * own for factor, own in zip(factors, self.term_entries, strict=True))
            return sum(terms, dynamics.stiffening(hertz) * entries)

        return torch.stack([at(hertz) for hertz in np.ravel(frequency).tolist()]).view(*np.shape(frequency), -1)

    def _tensor(self, values: Any) -> Tensor:
        like, values = self.stiffness.weights, values if isinstance(values, Tensor) else torch.tensor(np.array(values))
        return values.to(like.device, like.dtype.to_complex() if values.is_complex() else like.dtype)
