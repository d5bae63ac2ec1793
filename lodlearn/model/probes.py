"""Standard experiments, by which a model's expected error is stated."""

import math
import warnings

import numpy as np

from lodlearn.data.deformation import deformation
from lodlearn.data.measurements import Measurements, measurements_on
from lodlearn.data.selection import component_of
from lodlearn.mesh.domain import central_value, value_points
from lodlearn.mesh.space import space_of
from lodlearn.model.boundary import with_parts
from lodlearn.model.evaluation import interval_radii
from lodlearn.model.prediction import levels_of
from lodlearn.model.simulator import Simulator

KINDS = {"smooth": "smooth boundary data", "rough": "rough boundary data", "source": "sources"}
_PER_KIND, _PROFILE_POINTS = 4, 130
# In radians over the sample, and in shares of it.
_WAVENUMBER, _SOURCE_WIDTH = 3.2, 0.3


def probe_frequency(model: Simulator) -> float | None:
    """One inside the trained band."""
    if model.dynamics is None:
        return None
    lowest, highest = model.dynamics.band
    return math.sqrt((lowest or highest / 9) * highest)


def probes(model: Simulator) -> tuple[Measurements, np.ndarray]:
    """The experiments and the kind of each: plane waves or independent values on the boundary, or broad sources."""
    grid, random, frequency = model.grid, np.random.default_rng(0), probe_frequency(model)
    points = grid.coordinates().reshape(grid.dim, -1)
    free, count = grid.at_nodes(grid.free).ravel(), _PER_KIND * grid.per_node
    inside = points[:, free]
    points = (points - inside.min(axis=1, keepdims=True)) / grid.extent[:, None]
    directions = random.normal(size=(count, grid.dim))
    directions *= _WAVENUMBER * grid.dim**0.5 / np.linalg.norm(directions, axis=1, keepdims=True)
    smooth = np.sin(directions @ points + random.uniform(0, 2 * np.pi, (count, 1)))
    centres = random.choice(points[:, grid.sweep[free[grid.sweep]]].T, count)
    sources = np.exp(-np.square(points - centres[..., None]).sum(axis=1) / (2 * _SOURCE_WIDTH**2))
    # Each component of a solid has a draw of its own.
    smooth, sources = (own.reshape(_PER_KIND, grid.per_node, -1).mT.reshape(_PER_KIND, -1) for own in (smooth, sources))
    u = np.vstack([smooth, random.uniform(-1, 1, smooth.shape), 0 * smooth])
    f = np.vstack([0 * smooth, 0 * smooth, sources])
    kinds = np.repeat(list(KINDS), _PER_KIND)
    if not grid.dirichlet.any():
        u, f, kinds = u[-_PER_KIND:], sources, kinds[-_PER_KIND:]
    f -= f @ (space := space_of(grid)).null_weights @ space.null_space.T
    if not grid.floating:
        # In any units, such sources give fields that stand well clear of the offset's rounding.
        f *= np.abs(model.matrix.diagonal()[grid.free.ravel()]).mean() / grid.extent.prod() * grid.num_nodes
    u = np.where(grid.prescribed.ravel(), u + model.offset * (frequency is None), np.nan)
    arrays = {"u": u.reshape(-1, *grid.field_shape), "f": f.reshape(-1, *grid.field_shape), "frequency": frequency}
    return deformation(measurements_on(grid, None, arrays)), kinds


def errors_by_kind(predicted: Measurements, kinds: np.ndarray, errors: np.ndarray, offset: float) -> dict[str, float]:
    """The size of these nodal errors or deviations, relative to that of the fields."""
    free = predicted.grid.free
    errors, fields = errors[:, free], predicted.u[:, free] - levels_of(predicted, None, offset)[:, None]
    return {
        kind: float(np.linalg.norm(errors[own]) / (np.linalg.norm(fields[own]) or 1.0))
        for kind in KINDS
        if (own := kinds == kind).any()
    }


def predict_probes(model: Simulator) -> tuple[Measurements, np.ndarray]:
    """With their deviations, if the model has error bars. An unknown scale counts as given by a reference."""
    if model.scale == "unknown":
        model = with_parts(model, scale="reference")
    data, kinds = probes(model)
    with warnings.catch_warnings(action="ignore"):
        return model.predict(data, uncertainty=model.posterior is not None), kinds


def probe_profiles(predicted: Measurements, kinds: np.ndarray) -> dict[str, dict[str, list]]:
    """One experiment of each kind along the longest line of free nodes in x, with the radius of its 90 % interval."""
    # A solid shows its component along x.
    predicted = component_of(predicted, 0)
    grid, profiles = predicted.grid, {}
    picture = grid.picture(2, value_points(grid)[central_value(grid), 2] if grid.dim == 3 else None)
    counts = (picture.of(grid.free) > 0.5).sum(axis=0)
    longest = np.argwhere(counts == counts.max()).reshape((counts == counts.max()).sum(), -1)
    along = slice(None, None, -(-len(picture.axes[0]) // _PROFILE_POINTS))
    line = (along, *longest[np.abs(longest - longest.mean(axis=0)).sum(axis=1).argmin()])
    for kind in (kind for kind in KINDS if kind in kinds):
        index = int(np.argmax(kinds == kind))
        field, deviation = (picture.of(np.asarray(own)[index])[line] for own in (predicted.u, predicted.u_std))
        parts = {"x": picture.axes[0][along], "field": np.abs(field) if np.iscomplexobj(field) else field}
        parts["radius"] = interval_radii(predicted)[index] * deviation
        # JSON has no NaN.
        profiles[kind] = {
            key: [None if math.isnan(each) else each for each in part.tolist()] for key, part in parts.items()
        }
    return profiles
