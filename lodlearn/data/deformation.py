"""A solid's displacements as a rigid motion, which says nothing about it, and a deformation."""

import numpy as np

from lodlearn.data.blocks import measured_blocks
from lodlearn.data.measurements import Measurements, measurements_on
from lodlearn.data.rates import without_oscillation
from lodlearn.mesh.elasticity import rigid_motions
from lodlearn.mesh.space import space_of

# A frame may differ by this share from a multiple of another, as a real specimen is not quite linear.
_PROPORTIONAL = 0.1


def motion_of_boundary(data: Measurements) -> np.ndarray:
    """The (q, m) rigid motions that come closest to the boundary data. An oscillation has none, having inertia."""
    grid, space, motions = data.grid, space_of(data.grid), rigid_motions(data.grid)
    held = grid.prescribed.ravel()
    fields = motions @ np.linalg.lstsq(motions[held], data.u.reshape(len(data), -1)[:, held].real.T, rcond=1e-6)[0]
    return (fields - space.null_space @ (space.null_weights.T @ fields)).T * without_oscillation(data)[:, None]


def free_motion(data: Measurements, beside: Measurements | None = None) -> np.ndarray:
    """The (q, m) motions that the Dirichlet nodes allow and that come closest to the values, less those `beside`."""
    motions, fields = space_of(data.grid).null_space, np.zeros((len(data), data.grid.size))
    if not (motions.size and (blocks := measured_blocks(data))):
        return fields
    shapes = np.vstack([block.matrix @ motions for block, _ in blocks])
    parts = [np.where(own.counted, given - getattr(beside, own.key, 0.0), np.nan) for own, given in blocks]
    values = np.hstack([part.real.reshape(len(data), -1) for part in parts])
    for index in np.flatnonzero(without_oscillation(data)):
        present = ~np.isnan(values[index])
        fields[index] = motions @ np.linalg.lstsq(shapes[present], values[index, present], rcond=1e-6)[0]
    return fields


def moved(data: Measurements, fields: np.ndarray) -> Measurements:
    """With these (q, m) fields added to all values."""
    shifted = {
        block.key: values + (block.matrix @ fields.T).T.reshape(values.shape) for block, values in measured_blocks(data)
    }
    result = measurements_on(data.grid, None, data.arrays() | shifted)
    result.notes, result.scan = data.notes, data.scan
    return result


def deformation(data: Measurements) -> Measurements:
    """A solid's measurements without the rigid motion of each experiment. Those of a scalar field stay as they are."""
    if not data.grid.is_solid:
        return data
    held = moved(data, -motion_of_boundary(data))
    return moved(held, -free_motion(held))


def loadings_of(data: Measurements) -> np.ndarray:
    """For each experiment of a `deformation`, the number of the strongest one that it is a multiple of.

    The frames of a tension test are such multiples. Experiments on a scalar field each stand for themselves.
    """
    leaders = np.arange(len(data))
    if not (data.grid.is_solid and data.is_steady):
        return leaders
    values = np.hstack([data.u[:, data.grid.prescribed], data.observations()[1]])
    loads, sizes = np.broadcast_to(data.loads(), (len(data), data.grid.size)), np.nansum(values**2, axis=1) ** 0.5
    waiting = np.argsort(-sizes, kind="stable")
    while len(waiting) > 1:
        leader, waiting = waiting[0], waiting[1:]
        misses, own = _beside_multiple(values[waiting], values[leader])
        load_misses, load_sizes = _beside_multiple(loads[waiting], loads[leader])
        is_alike = load_misses <= _PROPORTIONAL * load_sizes
        follows = is_alike & (misses < _PROPORTIONAL * own)
        # The first frames of a series are mostly noise, whose size the others show.
        follows |= is_alike & (misses <= 2 * np.median(misses[follows])) if follows.any() else False
        leaders[waiting[follows]], waiting = leader, waiting[~follows]
    return leaders


def _beside_multiple(rows: np.ndarray, leader: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each row leaves beside its best multiple of `leader`, and its own size, where both have values."""
    present = ~np.isnan(rows + leader)
    rows, leaders = np.where(present, rows, 0), np.where(present, leader, 0)
    factors = (rows * leaders).sum(axis=1) / (np.square(leaders).sum(axis=1) + 1e-300)
    misses = np.linalg.norm(rows - factors[:, None] * leaders, axis=1)
    return np.where(present.any(axis=1), misses, np.inf), np.linalg.norm(rows, axis=1)
