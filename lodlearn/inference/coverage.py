"""How much of each cell listed readings see."""

import numpy as np
import torch
from scipy import sparse

from lodlearn.data.measurements import Measurements
from lodlearn.inference.misfit import Solution
from lodlearn.inference.preparation import prepare_experiments
from lodlearn.mesh.q1 import mean_weights
from lodlearn.nn.operator import SteadyOperator
from lodlearn.nn.stiffness import SparseStiffness

_MOST_READINGS, _CHUNK = 512, 32


@torch.no_grad()
def coverage(data: Measurements, matrix: sparse.sparray, offset: float) -> np.ndarray:
    """(*cells) mean relative change of a reading per relative change of the conductivity, per share of the sample."""
    stiffness, grid = SparseStiffness.from_scipy(data.grid, matrix), data.grid
    pattern, operator = stiffness.pattern, SteadyOperator(stiffness)
    experiments = prepare_experiments(data, pattern, holdout=0, seed=0, rescale=True, ambient=offset)
    solution = Solution(operator, operator.fields(experiments.drive), experiments.observation)
    sizes = torch.maximum(solution.predictions.abs(), experiments.values.abs())[0].clamp(min=1e-12).numpy()
    readings = np.random.default_rng(0).permutation(len(sizes))[:_MOST_READINGS]

    edges = np.flatnonzero((operator.entries.numpy() != 0) & (pattern.distance == 1))
    first, second, conductances = pattern.rows[edges], pattern.columns[edges], operator.entries.numpy()[edges]
    sums = np.zeros(len(edges))
    for chunk in np.array_split(readings, -(-len(readings) // _CHUNK)):
        adjoints, fields = (part.numpy() for part in solution.field_pairs(chunk))
        sums += np.abs((adjoints[first] - adjoints[second]) * (fields[first] - fields[second])) @ (1 / sizes[chunk])
    ends = pattern.nodes[np.concatenate([first, second])]
    nodal = np.bincount(ends, np.tile(np.abs(conductances) * sums, 2), grid.num_nodes) / (2 * len(readings))
    densities = nodal / np.maximum(mean_weights(grid), 1e-300)
    return np.where(grid.active, densities[grid.cell_nodes].mean(axis=1).reshape(grid.cells), np.nan)
