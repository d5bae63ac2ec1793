"""Where the grid of a survey lies in the ground."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree


@dataclass(frozen=True, eq=False)
class Site:
    """Map coordinates become grid coordinates by a shift, a rotation, and a shear that takes the ground to z = 0.

    Attributes:
        origin, rotation: the (3,) shift, and the grid's axes as the rows of a (3, 3) matrix.
        ground: (j, 3) points of the ground, shifted and rotated.
        sensors: (k, 3) map coordinates of the sensors that the grid was made for.
        spacing: the distance between neighbouring ones.
        mirrors: 1 if the sensors lie in the plane y = 0, and 2 if they lie on the line x = y = 0. The grid
            then holds only the half or quarter in which those coordinates are positive.
        remote: map coordinates of the few sensors far from the others, for which the grid is not refined.
    """

    origin: np.ndarray
    rotation: np.ndarray
    ground: np.ndarray
    sensors: np.ndarray
    spacing: float
    mirrors: int
    remote: np.ndarray

    @property
    def mirrored_axes(self) -> list[int]:
        return [1, 0][: self.mirrors]

    def far_faces(self, shape: tuple[int, ...]) -> np.ndarray:
        """The mask of a grid's boundary nodes, without those that lie only on the surface or on a mirror plane."""
        is_far = np.ones(shape, bool)
        x, y = (slice(0 if axis in self.mirrored_axes else 1, -1) for axis in (0, 1))
        is_far[x, y, 1:] = False
        return is_far

    def to_grid(self, points: np.ndarray) -> np.ndarray:
        turned = (points - self.origin) @ self.rotation.T
        turned[:, 2] -= self._height(turned)
        return turned

    def to_map(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([points[:, :2], points[:, 2] + self._height(points)]) @ self.rotation + self.origin

    def _height(self, points: np.ndarray) -> np.ndarray:
        """Linear between the points of the ground, and that of the nearest one beyond them."""
        if self.mirrors or len(self.ground) == 1:
            along, _, heights = self.ground[self.ground[:, 0].argsort()].T
            return np.interp(points[:, 0], along, heights)
        # It takes a third of a second to import, which no other grid needs.
        from scipy.interpolate import LinearNDInterpolator

        between = LinearNDInterpolator(self.ground[:, :2], self.ground[:, 2])(points[:, :2])
        return np.where(np.isnan(between), self.ground[cKDTree(self.ground[:, :2]).query(points[:, :2])[1], 2], between)
