"""What a sample needs in order to stand for a solid."""

import numpy as np
from numpy.typing import ArrayLike

from lodlearn.errors import InputError, real_array


def checked_solid(
    dim: int, components: ArrayLike | None, thickness: ArrayLike | None, plane_strain: bool
) -> tuple[int | None, float]:
    """The number of components and the thickness. A file holds each as an array of one number."""
    if components is not None and (real_array("components", components).ravel().tolist() != [dim] or dim == 1):
        raise InputError(
            f"components is {np.asarray(components).tolist()}, but the sample has {dim} dimension{'s' * (dim > 1)}. A "
            "solid has 2 components in 2D or 3 in 3D. Of a flat specimen, give the two in its plane; "
            "for waves in a single slice, give each component as an experiment of its own."
        )
    given = real_array("thickness", 1.0 if thickness is None else thickness)
    if given.size != 1 or not 0 < given.item() < np.inf:
        raise InputError(f"thickness must be one positive number, but is {given.tolist()}.")
    if (given.item() != 1 or plane_strain) and (components is None or dim != 2):
        raise InputError("A thickness and plane strain belong to a solid in 2D. Give components=2, or leave them out.")
    return None if components is None else dim, float(given.item())
