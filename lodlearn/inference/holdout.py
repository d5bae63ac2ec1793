"""Which data are kept back while ℓ, the priors and the noise are chosen."""

from dataclasses import dataclass

import numpy as np

MIN_EXPERIMENTS = 10
# Enough for the three parameters of the noise model, and few enough to leave the fit undisturbed.
_PROBE_SIZE = 6000


@dataclass(frozen=True)
class Split:
    """Masks over (observations, q) values.

    Attributes:
        held_out: (q,) whole experiments; none if there are fewer than `MIN_EXPERIMENTS`.
        probe: indices of single values that estimate the noise. They are held out too, so that
            overfitting cannot pass for low noise.
        fitted: the measured values that are not held out.
        scored: the held-out values on which candidates are compared.
    """

    held_out: np.ndarray
    probe: tuple[np.ndarray, ...]
    fitted: np.ndarray
    scored: np.ndarray


def split(measured: np.ndarray, boundary: np.ndarray, fraction: float, seed: int) -> Split:
    random = np.random.default_rng(seed)
    usable = np.flatnonzero(measured.any(axis=0))
    count = max(1, round(fraction * len(usable))) if fraction and len(usable) >= MIN_EXPERIMENTS else 0
    held_out = np.isin(np.arange(measured.shape[1]), random.choice(usable, count, replace=False))
    fitted = measured & ~held_out
    places = np.flatnonzero(fitted)
    size = int(fraction * len(places) * (1 if count else 1.5))
    chosen = random.choice(places, min(size or len(places), _PROBE_SIZE), replace=False)
    probe = np.unravel_index(chosen, measured.shape)
    fitted[probe] = size == 0

    # A boundary hat is the only evidence about its node's edges. Held out, it would measure the prior's
    # guess for them, which the final model never relies on, and always vote for the narrowest prior.
    driven = np.abs(boundary - np.median(boundary, axis=0))
    novel = (driven > 10 * driven[:, ~held_out].max(axis=1, keepdims=True) + 1e-3 * driven.max(axis=0)).any(axis=0)
    return Split(held_out, probe, fitted, measured & ~fitted & ~(novel & (size > 0)))
