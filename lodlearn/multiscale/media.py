"""Fine-scale coefficients: seeded random ones, and the checks that any medium has to pass."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from lodlearn.errors import InputError, real_array, require_choice, require_integer, require_number
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.elasticity import free_motions
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.refinement import Refinement, refined

Cells = tuple[int, ...]


def _smooth_noise(cells: Cells, length: float, random: np.random.Generator) -> np.ndarray:
    """A standardised Gaussian field, correlated over `length` times the longest side."""
    field = ndimage.gaussian_filter(random.standard_normal(cells), length * max(cells), mode="wrap")
    return (field - field.mean()) / (field.std() or 1.0)


def _uniform(cells: Cells, contrast: float, random: np.random.Generator) -> np.ndarray:
    return random.uniform(1, contrast, cells)


def _lognormal(cells: Cells, contrast: float, random: np.random.Generator) -> np.ndarray:
    field = _smooth_noise(cells, 0.04, random) + _smooth_noise(cells, 0.008, random)
    return contrast ** ((field - field.min()) / (np.ptp(field) or 1.0))


def _channels(cells: Cells, contrast: float, random: np.random.Generator) -> np.ndarray:
    return np.where(np.abs(_smooth_noise(cells, 0.06, random)) < 0.16, contrast, 1.0)


def _inclusions(cells: Cells, contrast: float, random: np.random.Generator) -> np.ndarray:
    return np.where(_smooth_noise(cells, 0.015, random) > 0.7, 1.0, contrast)


def _laminate(cells: Cells, contrast: float, random: np.random.Generator) -> np.ndarray:
    return np.where(np.indices(cells)[0] % 2, contrast, 1.0)


MEDIA: dict[str, Callable[[Cells, float, np.random.Generator], np.ndarray]] = {
    "uniform": _uniform,
    "lognormal": _lognormal,
    "channels": _channels,
    "inclusions": _inclusions,
    "laminate": _laminate,
}


def random_medium(kind: str, cells: Sequence[int], contrast: float = 50.0, seed: int = 0) -> np.ndarray:
    """One value between 1 and `contrast` per cell.

    Kinds: uniform (independent values), lognormal (correlated), channels (thin, winding, conducting),
    inclusions (insulating grains), laminate (layers one cell thick, across the first axis).
    """
    require_choice("The kind of medium", kind, MEDIA)
    random = np.random.default_rng(require_integer("seed", seed, 0))
    return MEDIA[kind](Grid(cells).cells, require_number("contrast", contrast, 1), random)


def refine(medium: ArrayLike, coarse: Domain, refinement: int = 1) -> tuple[Refinement, np.ndarray]:
    """The fine grid or mesh for `medium`, and the coefficient on its cells."""
    if coarse.floating:
        raise InputError(
            "The fine-scale models need a grid with Dirichlet nodes, or a loss. Mark at least one in `dirichlet`."
        )
    given = real_array("The medium", medium)
    given = given if given.ndim == coarse.dim else coarse.per_cell(given)
    if coarse.is_solid and (given.ndim not in (coarse.dim, len(coarse.cells)) or free_motions(coarse).size):
        raise InputError(
            f"The fine-scale model of a solid needs one Young's modulus per cell, in an array with {coarse.dim} axes, "
            "and Dirichlet nodes that hold it against every shift and turn."
        )
    nested = refined(coarse, given.shape, refinement)
    _require_positive_definite(given[nested.used], np.argwhere(nested.used))
    return nested, nested.on_fine_cells(given)


def _require_positive_definite(values: np.ndarray, cells: np.ndarray) -> None:
    good = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if values.ndim == 1:
        good &= values > 0
    elif good.all():
        asymmetry = np.abs(values - values.swapaxes(1, 2)).max(axis=(1, 2))
        good = (asymmetry <= 1e-10 * np.abs(values).max(axis=(1, 2))) & (np.linalg.eigvalsh(values)[:, 0] > 0)
    if not good.all():
        raise InputError(
            f"The coefficient must be symmetric positive definite, but is {values[good.argmin()].tolist()} in cell "
            f"{tuple(cells[good.argmin()].tolist())}. Give an insulating phase a small positive value."
        )
