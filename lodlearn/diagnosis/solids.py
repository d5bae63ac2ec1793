"""Strains and turns beyond those that linear elasticity holds for."""

import numpy as np

from lodlearn.data.measurements import Measurements
from lodlearn.diagnosis.finding import Finding, Flaw, named_experiments
from lodlearn.mesh.elasticity import cell_gradients

# What linear strains leave out is about half their square, so here it exceeds the usual noise of a measurement.
_LARGE_STRAIN = 0.05
# A turn by θ passes for a compression by θ² / 2. This share of the true strains is accepted, and any turn below 1°.
_SHARE_OF_TURN, _SMALL_TURN = 0.1, np.radians(1)


def large_strains(data: Measurements) -> Flaw | None:
    """A model of simulated data is right at any size, so neither finding undermines it."""
    if not data.has_u:
        return None
    strains, turns = np.zeros((2, len(data)))
    dim = data.grid.dim
    for index, gradients in enumerate(cell_gradients(data.grid, data.u).reshape(len(data), -1, dim, dim)):
        if len(gradients := gradients[~np.isnan(gradients).any(axis=(1, 2))]):
            # The median leaves out single failed points.
            strains[index] = np.median(np.abs(gradients + gradients.mT).max(axis=(1, 2))) / 2
            turns[index] = np.abs(np.median((gradients - gradients.mT).real, axis=0)).max() / 2
    if len(large := np.flatnonzero(strains > _LARGE_STRAIN)):
        evidence = (
            f"a typical strain is up to {strains.max():.1%} in {named_experiments(data, large.tolist())}, but linear "
            "elasticity holds only for a few percent."
        )
        remedy = "Check that displacements and lengths have the same unit. Otherwise, use the frames of smaller loads."
    elif len(large := np.flatnonzero((turns**2 / 2 > _SHARE_OF_TURN * strains) & (turns > _SMALL_TURN))):
        evidence = (
            f"the sample turns by up to {np.degrees(turns.max()):.1f}° in {named_experiments(data, large.tolist())}. "
            f"To linear elasticity, that looks like a compression by {turns.max() ** 2 / 2:.2g}."
        )
        remedy = "Remove the rigid motion in the correlation program, which does that exactly, and export again."
    else:
        return None
    return Flaw(Finding("large deformation", evidence, remedy, "data.select.experiment", undermines=False))
