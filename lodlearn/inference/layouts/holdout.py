"""Which data are kept back while ℓ, the priors and the noise are chosen."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lodlearn.data.readings import ReadingList
from lodlearn.linalg.sparse import row_products

MIN_EXPERIMENTS, MIN_READINGS, _MIN_WAVES = 10, 20, 3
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


def split(
    measured: np.ndarray, boundary: np.ndarray, fraction: float, seed: int, spare: np.ndarray | None = None
) -> Split:
    """`spare` are experiments that may be held out, however few there are in all."""
    random = np.random.default_rng(seed)
    usable = np.flatnonzero(measured.any(axis=0))
    if spare is None:
        spare = usable if len(usable) >= MIN_EXPERIMENTS else usable[:0]
    count = min(max(1, round(fraction * len(usable))), len(spare)) if fraction else 0
    held_out = np.isin(np.arange(measured.shape[1]), random.choice(spare, count, replace=False))
    fitted = measured & ~held_out
    places = np.flatnonzero(fitted)
    size = int(fraction * len(places) * (1 if count else 1.5))
    chosen = random.choice(places, min(size or len(places), _PROBE_SIZE), replace=False)
    probe = np.unravel_index(chosen, measured.shape)
    fitted[probe] = size == 0

    # A boundary hat is the only evidence about its node's edges. Held out, it would measure the prior's
    # guess for them, which the final model never relies on, and always vote for the narrowest prior.
    boundary = boundary if len(boundary) else np.zeros((1, 1))
    driven = np.broadcast_to(np.abs(boundary - np.median(boundary, axis=0)), (len(boundary), len(held_out)))
    novel = (driven > 10 * driven[:, ~held_out].max(axis=1, keepdims=True) + 1e-3 * driven.max(axis=0)).any(axis=0)
    return Split(held_out, probe, fitted, measured & ~fitted & ~(novel & (size > 0)))


def split_loadings(
    measured: np.ndarray, boundary: np.ndarray, leaders: np.ndarray, fraction: float, seed: int
) -> Split:
    """For columns that may be multiples of their `leaders`. What is held out of one is held out of all of them."""
    firsts, loadings = np.unique(leaders, return_inverse=True)
    if len(firsts) == len(leaders):
        return split(measured, boundary, fraction, seed)
    present = np.stack([measured[:, leaders == first].any(axis=1) for first in firsts], axis=1)
    parts = split(present, np.broadcast_to(boundary, (len(boundary), len(leaders)))[:, firsts], fraction, seed)
    return _on_columns(parts, measured, loadings, seed)


def split_columns(
    measured: np.ndarray, boundary: np.ndarray, owners: np.ndarray, fraction: float, seed: int, waves: np.ndarray | None
) -> Split:
    """For the (2k, b) parts of complex columns. All that stems from one place in one experiment stays together.

    For `waves`, which are the columns' rates, even one of three experiments is held out, at a middle frequency.
    Single values would favour a model that bends to whatever the wave equation misses in these very fields.
    """
    firsts, experiments = np.unique(owners, return_index=True, return_inverse=True)[1:]
    present, spare = measured[: len(measured) // 2, firsts], None
    usable = np.flatnonzero(present.any(axis=0))
    if waves is not None and _MIN_WAVES <= len(usable) < MIN_EXPERIMENTS:
        spare = usable[np.argsort(np.abs(waves[usable]), kind="stable")[1:-1]]
    # A held-out wave counts wherever it drives the boundary, as no other experiment could take its place.
    parts = split(present, np.abs(boundary[:, firsts]) * (spare is None), fraction, seed, spare)
    if spare is not None and parts.held_out.any():
        parts = replace(parts, scored=parts.scored & parts.held_out)
    return _on_columns(parts, measured, experiments, seed)


def _on_columns(parts: Split, measured: np.ndarray, experiments: np.ndarray, seed: int) -> Split:
    """From a split of experiments to that of their columns, and of both parts of complex values."""
    probed, repeats = np.zeros_like(parts.fitted), len(measured) // len(parts.fitted)
    probed[parts.probe] = True
    fitted, scored, probed = (
        measured & np.tile(mask[:, experiments], (repeats, 1)) for mask in (parts.fitted, parts.scored, probed)
    )
    places = np.random.default_rng(seed).permutation(np.flatnonzero(probed))[: 2 * _PROBE_SIZE]
    return Split(parts.held_out[experiments], np.unravel_index(places, measured.shape), fitted, scored)


def split_readings(
    listed: ReadingList,
    amplitudes: sparse.csr_array,
    sensors: sparse.csr_array,
    currents: int,
    fraction: float,
    seed: int,
) -> Split:
    """Hold out listed readings that no combination of the fitted ones equals in every medium.

    A reading is a linear function of the table "value at sensor i under drive j", which reciprocity makes
    symmetric among the currents. Entries of that table are drawn at random, and every reading that involves one
    is held out. Repeated, reciprocal and dependent readings thus stay together, and so do all frames, parts and
    frequencies of a reading.

    Args:
        amplitudes: (q, b) those of the drives in each experiment. The first `currents` drives are those at the sensors.
        sensors: (k, ·) weights of the free nodes in each sensor.
    """
    starts = np.flatnonzero(np.diff(listed.series, prepend=-1))
    weights, mixes = listed.weights[starts], amplitudes[listed.experiments[starts]]
    marks = sensors @ np.random.default_rng(0).uniform(1, 2, sensors.shape[1])
    # Sensors at one place count as one, and a sensor on Dirichlet nodes says nothing of the medium.
    _, firsts, kinds = np.unique(marks, return_index=True, return_inverse=True)
    same, (count, drives) = np.where(marks > 0, firsts[kinds], -1), mixes.shape
    table = row_products(weights, mixes).tocoo()
    sensor, drive = (
        same[table.col // drives],
        np.append(same[:currents], np.arange(currents, drives))[table.col % drives],
    )
    is_current = drive < currents
    low, high = (
        np.where(is_current, np.minimum(sensor, drive), sensor),
        np.where(is_current, np.maximum(sensor, drive), drive),
    )
    known = low >= 0
    entries = np.unique(low[known] * drives + high[known], return_inverse=True)[1]
    involved = sparse.csr_array(
        (table.data[known], (entries, table.row[known])), shape=(entries.max(initial=0) + 1, count)
    )
    involved.eliminate_zeros()

    held, size = np.zeros(count, bool), 0
    for entry in (
        np.random.default_rng(seed).permutation(involved.shape[0]) if len(listed.series) >= MIN_READINGS else ()
    ):
        if size >= fraction * count:
            break
        readings = involved.indices[involved.indptr[entry] : involved.indptr[entry + 1]]
        if size + (new := int((~held[readings]).sum())) <= min(3 * fraction, 0.6) * count:
            held[readings], size = True, size + new
    nowhere, held = np.zeros(0, int), held[listed.series]
    return Split(np.zeros(len(held), bool), (nowhere, nowhere), ~held[None], held[None])
