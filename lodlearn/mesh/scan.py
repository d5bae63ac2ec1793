"""Where the voxels of a scan, or the nodes of a grid made from it, lie in the scanner."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Scan:
    """The placement that a NIfTI header states.

    Attributes:
        affine: the (4, 4) map from three array indices to the scanner's coordinates.
        unit: the unit of those coordinates, or "".
        code: NIfTI's number for the kind of coordinates, such as 1 for the scanner's own.
        spatial_axes: how many of the file's first axes ran through the sample, those of length 1 included.
    """

    affine: np.ndarray
    unit: str
    code: int
    spatial_axes: int = 3

    def resampled(self, first: np.ndarray, steps: np.ndarray) -> "Scan":
        """That of an array that begins at the indices `first`, and whose axes advance by the columns of `steps`."""
        return replace(self, affine=self.affine @ np.block([[steps, first[:, None]], [np.zeros(3), 1]]))

    def lies_like(self, other: "Scan", shape: tuple[int, ...]) -> bool:
        """Whether both put every voxel of an array in the same place, to a twentieth of the smallest side."""
        reach = np.array([*(np.array([*shape, 1, 1][:3]) - 1), 1])
        slack = 0.05 * np.linalg.norm(self.affine[:3, :3], axis=0).min()
        return bool((np.abs(self.affine - other.affine) @ reach <= slack).all())
