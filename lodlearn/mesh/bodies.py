"""What a grid needs in order to stand for a solid."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from lodlearn.errors import InputError, real_array


def checked_solid(
    dim: int, components: ArrayLike | None, thickness: ArrayLike | None, plane_strain: bool
) -> tuple[int | None, float]:
    """The number of components and the thickness. A file holds each as an array of one number."""
    if components is not None and (real_array("components", components).ravel().tolist() != [dim] or dim == 1):
        raise InputError(
            f"components is {np.asarray(components).tolist()}, but the grid has {dim} dimension{'s' * (dim > 1)}. A "
            "solid has 2 components on a 2D grid or 3 on a 3D grid. Of a flat specimen, give the two in its plane; "
            "for waves in a single slice, give each component as an experiment of its own."
        )
    given = real_array("thickness", 1.0 if thickness is None else thickness)
    if given.size != 1 or not 0 < given.item() < np.inf:
        raise InputError(f"thickness must be one positive number, but is {given.tolist()}.")
    if (given.item() != 1 or plane_strain) and (components is None or dim != 2):
        raise InputError("A thickness and plane strain belong to a solid in 2D. Give components=2, or leave them out.")
    return None if components is None else dim, float(given.item())


def require_one_body(active: np.ndarray, dirichlet: np.ndarray) -> None:
    """Or several that are each clamped along a face. Cells that touch only at a corner or an edge form a hinge."""
    bodies, count = ndimage.label(active)
    for body in range(1, count + 1) if count > 1 else ():
        cells = np.argwhere(bodies == body)
        corners = (cells[:, None] + np.argwhere(np.ones((2,) * active.ndim))).reshape(-1, active.ndim)
        held = corners[dirichlet[tuple(corners.T)].all(axis=-1)]
        if not len(held) or np.linalg.matrix_rank(held - held[0]) < active.ndim - 1:
            raise InputError(
                f"The part around cell {tuple(cells[0].tolist())} shares no whole side of a cell with the rest of the "
                "solid and is not clamped, so it can move freely. Hold it in `dirichlet`, or remove it from `active`."
            )
