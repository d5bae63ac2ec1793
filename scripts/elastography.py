"""A noisy, head-like phantom with dispersion and bulk motion: prediction of a frequency that was left out, and the
modulus map beside algebraic Helmholtz inversion.

    python -m scripts.elastography [NUMBER OF PHANTOMS]

The phantom obeys no model that lodlearn can fit exactly: its loss varies, its bulk motion is no polynomial, its
voxels are averages, and its mask cuts through the tissue.
"""

import itertools
import sys
import time
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import spsolve

import lodlearn
from lodlearn.data.masks import cells_within, corner_means
from lodlearn.mesh.assembly import mass_matrix, stiffness_matrix
from lodlearn.mesh.grid import rim_of

FREQUENCIES, REFERENCE, POWER, DENSITY = np.array([30.0, 40.0, 50.0, 60.0]), 45.0, 0.7, 1000.0
VOXELS, VOXEL, FINE, NOISE = (46, 42), 3.5e-3, 4, 0.05


@dataclass(frozen=True)
class Phantom:
    """(frequencies, *VOXELS) fields with and without noise, and the shear modulus at `REFERENCE` in Pa."""

    noisy: np.ndarray
    exact: np.ndarray
    modulus: np.ndarray
    mask: np.ndarray

    def measurements(self, fields: np.ndarray, chosen: np.ndarray) -> lodlearn.Measurements:
        active, extent = cells_within(self.mask), VOXEL * (np.array(VOXELS) - 1)
        return lodlearn.Measurements(
            fields[chosen], 0.0, extent, rim_of(active), active, frequency=FREQUENCIES[chosen], density=DENSITY
        )


def phantom(seed: int, bulk: float = 0.7, power: float = POWER) -> Phantom:
    random, cells = np.random.default_rng(seed), tuple(FINE * count for count in VOXELS)
    grid = lodlearn.Grid(cells, VOXEL * np.array(VOXELS))
    nodes = 2 * grid.coordinates() / grid.extent[:, None, None] - 1
    x, y = corner_means(nodes, 2)

    def texture(length: float) -> np.ndarray:
        field = ndimage.gaussian_filter(random.standard_normal(cells), length * FINE)
        return field / field.std()

    radius, lesion = np.hypot(x, y), random.uniform(0.3, 0.45, 2) * random.choice([-1, 1], 2)
    modulus = 2500 * np.exp(0.15 * texture(2.5) + 0.15 * texture(0.3))
    modulus *= np.where(radius + 0.05 * texture(1.5) > 0.72, 0.65, 1)  # cortex
    modulus *= np.where(np.hypot(x / 0.3, (np.abs(y) - 0.12) / 0.07) < 1, 0.35, 1)  # ventricles
    modulus *= np.where(np.hypot(x - lesion[0], y - lesion[1]) < 0.18, 2.2, 1)
    loss = 0.35 * np.exp(0.2 * texture(4))
    stiffness = stiffness_matrix(grid, modulus) + 1j * stiffness_matrix(grid, modulus * loss)
    mass, skull = mass_matrix(grid, DENSITY), (np.hypot(*nodes) > 0.99).ravel()

    def normal(*shape: int) -> np.ndarray:
        return (random.standard_normal(shape) + 1j * random.standard_normal(shape)) / np.sqrt(2)

    def voxels(values: np.ndarray) -> np.ndarray:
        return values.reshape(VOXELS[0], FINE, VOXELS[1], FINE).mean(axis=(1, 3))

    fields, angles = [], np.arctan2(*nodes).ravel()
    for frequency in FREQUENCIES:
        operator = sparse.csr_array((frequency / REFERENCE) ** power * stiffness - (2 * np.pi * frequency) ** 2 * mass)
        field = skull * (np.exp(1j * np.outer(angles, np.arange(-3, 4))) @ normal(7))
        field[~skull] = spsolve(operator[~skull][:, ~skull].tocsc(), -(operator @ field)[~skull])
        shear = voxels(corner_means(field.reshape(grid.shape), 2))
        # Long plane waves stand for the compression wave and the motion of the whole head.
        slow = sum(normal() * np.exp(1j * (k[0] * x + k[1] * y)) for k in random.normal(0, 0.5, (3, 2)))
        size = np.sqrt(np.mean(np.abs(shear[voxels(radius) < 0.92]) ** 2))
        fields.append(1e-5 * (shear / size + bulk * voxels(slow) / np.sqrt(3)))
    mask = voxels(radius) < 0.92
    exact = np.array(fields) * mask
    noisy = exact + NOISE * np.sqrt(np.mean(np.abs(exact[:, mask]) ** 2)) * normal(*exact.shape) * mask
    return Phantom(noisy, exact, np.exp(voxels(np.log(modulus))), mask)


def best_constant_error(seen: lodlearn.Measurements, unseen: lodlearn.Measurements) -> float:
    """Of the constant modulus, loss and power that fit best, with bulk motion fitted as for the learned model."""

    def error(constants: np.ndarray, data: lodlearn.Measurements) -> float:
        terms = {"loss": abs(constants[1]), "power": constants[2], "reference_frequency": REFERENCE}
        dynamics = lodlearn.Dynamics(density=DENSITY, bulk_motion=True, **terms)
        matrix = stiffness_matrix(data.grid, np.exp(constants[0]))
        return lodlearn.Simulator(data.grid, matrix, dynamics=dynamics).evaluate(data)["error"]

    start = min(
        ([np.log(modulus), 0.35, POWER] for modulus in np.geomspace(800, 6000, 8)), key=lambda c: error(c, seen)
    )
    return error(minimize(error, start, (seen,), "Nelder-Mead", options={"xatol": 0.01, "fatol": 1e-4}).x, unseen)


def helmholtz_inversion(case: Phantom, smoothing: float, high_pass: float, window: float) -> np.ndarray:
    """G = −ρω² u / Δu in the least-squares sense over the frequencies, given the true power. Lengths are in voxels."""

    def smooth(field: np.ndarray, width: float) -> np.ndarray:
        weights = ndimage.gaussian_filter(1.0 * case.mask, width)
        return ndimage.gaussian_filter(field * case.mask, width) / np.maximum(weights, 1e-9)

    above = below = 0.0
    for frequency, field in zip(FREQUENCIES, case.noisy, strict=True):
        field = smooth(field - (smooth(field, high_pass) if high_pass else 0), smoothing)
        curvature = ndimage.laplace(field) / VOXEL**2 * (frequency / REFERENCE) ** POWER
        above = above - DENSITY * (2 * np.pi * frequency) ** 2 * (field * curvature.conj()).real
        below = below + np.abs(curvature) ** 2
    inner = ndimage.binary_erosion(case.mask)
    return smooth(above * inner, window) / np.maximum(smooth(below * inner, window), 1e-300)


def map_error(case: Phantom, modulus: np.ndarray) -> tuple[float, float]:
    """The relative error and the correlation, three voxels and more inside the mask."""
    inner = ndimage.binary_erosion(case.mask, iterations=3)
    estimate, truth = modulus[inner], case.modulus[inner]
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth), np.corrcoef(estimate, truth)[0, 1]


def learned_map(model: lodlearn.Simulator) -> np.ndarray:
    cells = np.trace(model.conductivity(), axis1=2, axis2=3) / 2 * model.dynamics.stiffening(REFERENCE)
    return corner_means(np.pad(cells, 1), 2)


def main(count: int) -> None:
    warnings.simplefilter("ignore")
    print("| phantom | left out | best constant | learned | ratio | fit in s |\n|---|---|---|---|---|---|")
    cases = [phantom(seed) for seed in range(count)]
    for (seed, case), frequency in itertools.product(enumerate(cases), FREQUENCIES[1:3]):
        seen, unseen = (
            case.measurements(case.noisy, mask) for mask in (frequency != FREQUENCIES, frequency == FREQUENCIES)
        )
        start, model = time.perf_counter(), lodlearn.fit(seen, equation="wave")
        seconds, error, constant = (
            time.perf_counter() - start,
            model.evaluate(unseen)["error"],
            best_constant_error(seen, unseen),
        )
        print(
            f"| {seed} | {frequency:g} Hz | {constant:.1%} | {error:.1%} | {error / constant:.2f} | {seconds:.0f} |",
            flush=True,
        )

    print("\n| phantom | lodlearn | Helmholtz inversion | its widths | uniform map | η | p |\n" + "|---" * 7 + "|")
    for seed, case in enumerate(cases):
        model = lodlearn.fit(case.measurements(case.noisy, FREQUENCIES > 0), equation="wave")
        # Tuned against the truth, which no user could do.
        settings = itertools.product((0.01, 0.5, 0.7, 1, 1.4, 2), (0, 1, 1.5, 2, 3, 5, 8), (0.01, 0.5, 1, 1.5, 2, 3))
        usual, widths = min((map_error(case, helmholtz_inversion(case, *widths)), widths) for widths in settings)
        own, truth = map_error(case, learned_map(model)), case.modulus[ndimage.binary_erosion(case.mask, iterations=3)]
        scores = " | ".join(f"{error:.1%}, r = {correlation:.2f}" for error, correlation in (own, usual))
        uniform, loss, power = truth.std() / np.sqrt(np.mean(truth**2)), model.dynamics.loss, model.dynamics.power
        print(
            f"| {seed} | {scores} | {widths} | {uniform:.1%} | {loss:.2f} | {power:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 3)
