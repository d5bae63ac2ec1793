"""Design through a learned model: the powers of nine heaters that keep the middle of a plate at 330 K."""

import numpy as np
import torch

import lodlearn


def main(cells=16, experiments=32):
    grid, medium = lodlearn.Grid((cells, cells)), lodlearn.random_medium("lognormal", (4 * cells, 4 * cells), 20)
    x, y = grid.coordinates()
    heaters = np.array(
        [np.exp(-50 * ((x - a) ** 2 + (y - b) ** 2)) for a in (0.25, 0.5, 0.75) for b in (0.25, 0.5, 0.75)]
    )
    sources = np.tensordot(np.random.default_rng(0).uniform(0, 100, (experiments, 9)), heaters, 1)
    measured = 293.15 + lodlearn.generate(grid, medium, experiments=experiments, f=sources, noise=0.02).u
    layer = lodlearn.fit(measured, f=sources).layer()

    room, middle = np.full(grid.shape, 293.15), np.maximum(np.abs(x - 0.5), np.abs(y - 0.5)) <= 0.25
    # In logarithms, because a heater cannot cool.
    log_powers = torch.full((9,), 8.0, dtype=torch.float64, requires_grad=True)

    def source():
        return torch.tensordot(log_powers.exp(), torch.from_numpy(heaters), 1)

    def true_miss():
        field = lodlearn.FineSolver(grid, medium).simulate(room, source().detach().numpy())
        return np.sqrt(np.mean((field[middle] - 330) ** 2))

    before, optimizer = true_miss(), lodlearn.GaussNewton([log_powers], soft_limit=0.5)
    for _ in range(15):
        optimizer.step(lambda: layer(room, source())[middle] - 330)

    print("Powers:", *log_powers.exp().round().int().tolist())
    print(
        f"On the true plate, the middle misses 330 K by {true_miss():.1f} K, and with equal powers by {before:.1f} K."
    )
    return before, true_miss()


if __name__ == "__main__":
    main()
