"""A sample, or a plane through it, as a lattice that can be drawn."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Picture:
    """A lattice in one or two dimensions.

    Attributes:
        axes: the coordinates of its nodes.
        of: takes values on the sample's nodes or cells, with any further axes, to the lattice's nodes or cells.
            Beside a mesh they are NaN.
    """

    axes: list[np.ndarray]
    of: Callable[[np.ndarray], np.ndarray]
