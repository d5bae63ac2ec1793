"""A penalty of one's own: total variation, for a sample that consists of a few uniform parts."""

import numpy as np
import torch

import lodlearn


def total_variation(stiffness, weight=2.0):
    """Residuals whose squares add up to `weight` times the jumps of the log conductivity between neighbouring edges."""
    grid, count = stiffness.grid, len(stiffness.edges)
    uniform = stiffness.entries_of_cells(torch.ones(grid.cells))[:count]
    is_short = uniform != 0
    ends, logarithms = stiffness.edges[is_short], (stiffness()[:count][is_short] / uniform[is_short]).clamp(0.01).log()
    sums = logarithms.new_zeros(grid.num_nodes).index_add(0, ends.flatten(), logarithms.repeat_interleave(2))
    jumps = logarithms[:, None] - sums[ends] / torch.bincount(ends.flatten())[ends]
    # The small constant rounds the corner of the absolute value.
    return (weight**2 * (jumps**2 + 0.001)) ** 0.25


def main(cells=16, seed=0):
    grid, medium, random = lodlearn.Grid((cells, cells)), np.ones((32, 32)), np.random.default_rng(seed)
    medium[8:20, 12:28] = 10
    # Plane waves on the boundary: four experiments with noise to fit, and sixteen exact ones to predict.
    phases = np.tensordot(random.normal(0, 3, (20, 2)), grid.coordinates(), 1) + random.uniform(0, 7, (20, 1, 1))
    u = lodlearn.FineSolver(grid, medium, refinement=2).simulate(np.sin(phases), 10.0)
    measured = u[:4] + 0.05 * grid.free * random.normal(size=u[:4].shape)

    errors = {}
    for name, penalty in {"without": None, "with": total_variation}.items():
        model = lodlearn.fit(measured, f=10.0, penalty=penalty)
        errors[name] = model.evaluate(lodlearn.Measurements(u[4:], f=10.0))["error"]
        print(f"Error on unseen experiments {name} the penalty: {errors[name]:.2%}")
    return errors


if __name__ == "__main__":
    main()
