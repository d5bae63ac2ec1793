"""The frames of a film as fixed combinations of the fields (S + sC)⁻¹ b at a few real shifts s.

A mode of C u′ + S u = φ(t) b that decays at the rate λ has the amplitude h(λ) = ∫ e^{−λ(t − τ)} φ(τ) dτ at the time t,
and 1 / (s + λ) in the field of a shift. Weights with Σ w / (s + λ) ≈ h(λ) for all λ therefore give the frame in
any medium. Every frame counts as it was measured, and all factorisations are real and definite.
"""

import math

import numpy as np

# Four shifts per decade reproduce a frame to about a thousandth of the field.
_SHIFTS_PER_DECADE, _MODES_PER_DECADE = 4, 10
# The shifts run from this many per length of the film to this many per shortest interval.
_SLOWEST, _FASTEST = 0.3, 10.0


def shifts_for(time: np.ndarray) -> np.ndarray:
    lowest, highest = _SLOWEST / np.ptp(time), _FASTEST / np.diff(time).min()
    return np.geomspace(lowest, highest, 1 + math.ceil(_SHIFTS_PER_DECADE * math.log10(highest / lowest)))


class RealShifts:
    """For frames at these times, of which the first is the initial state."""

    def __init__(self, time: np.ndarray) -> None:
        self._time, self.shifts = time - time[0], shifts_for(time)
        # Far beyond the shifts on either side, both h and the sum have reached their limiting form.
        lowest, highest = self.shifts[0] / 100, self.shifts[-1] * 100
        self._modes = np.geomspace(lowest, highest, math.ceil(_MODES_PER_DECADE * math.log10(highest / lowest)))

    def of_drives(self, amplitudes: np.ndarray) -> np.ndarray:
        """(T, shifts, n) weights for n drives with these (T, n) amplitudes, which are linear between the frames."""
        weights = np.zeros((len(self._time), len(self.shifts), amplitudes.shape[1]))
        modal = np.zeros((len(self._modes), amplitudes.shape[1]))
        # The error of each mode counts relative to the amplitude that it reaches under a constant drive.
        fit = self._fit(self._modes + 1 / self._time[-1])
        for frame, step in enumerate(np.diff(self._time), 1):
            z = step * self._modes[:, None]
            mean = -np.expm1(-z) / z
            falling = np.where(z < 1e-4, 1 / 2 - z / 3, (mean - np.exp(-z)) / z)
            modal = np.exp(-z) * modal + step * (falling * amplitudes[frame - 1] + (mean - falling) * amplitudes[frame])
            weights[frame] = fit @ modal
        return weights

    def of_initial_state(self) -> np.ndarray:
        """(T, shifts) weights for the fields of the load C u(0)."""
        return np.exp(-self._time[:, None] * self._modes) @ self._fit(np.ones_like(self._modes)).T

    def _fit(self, scales: np.ndarray) -> np.ndarray:
        """From the modes' amplitudes to the weights that miss them least, with each error times its scale."""
        columns = scales[:, None] / (self._modes[:, None] + self.shifts)
        sizes = np.linalg.norm(columns, axis=0)
        return np.linalg.pinv(columns / sizes, rcond=1e-12) * scales / sizes[:, None]
