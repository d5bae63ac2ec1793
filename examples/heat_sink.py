"""A term of one's own: a heat sink on a known patch, whose strength is learned along with S."""

import numpy as np
import torch

import lodlearn


class Sink(lodlearn.Term):
    """Takes away h u per area. `patch` is the share of each node's surroundings that the sink covers."""

    def __init__(self, patch, guess=10.0):
        super().__init__()
        self.register_buffer("patch", torch.as_tensor(patch))
        self.log_h = torch.nn.Parameter(torch.tensor(guess).log())

    def matrix(self, stiffness):
        return self.log_h.exp() * self.patch


def main(cells=24, experiments=48, true_h=400.0):
    grid, medium = lodlearn.Grid((cells, cells)), lodlearn.random_medium("lognormal", (4 * cells, 4 * cells), 20)
    # The patch is the square from 0.25 to 0.75. Nodes on its edge have half of their surroundings in it.
    inside = np.abs((np.arange(4 * cells) + 0.5) / (4 * cells) - 0.5) < 0.25
    shares = np.clip((0.25 - np.abs(grid.coordinates() - 0.5)) * cells + 0.5, 0, 1)
    # Uniform noise of ±5.2 % has a standard deviation of 3 %.
    data = lodlearn.generate(
        grid, medium, experiments=experiments, f=100.0, noise=0.052, reaction=true_h * np.outer(inside, inside)
    )

    sink = Sink(shares.prod(axis=0))
    model = lodlearn.fit(data, terms=[sink])

    h, deviation = sink.log_h.exp().item(), model.metrics["terms"][0]["std"]["log_h"]
    print(f"h = {h:.1f} ± {deviation:.1%}; the truth is {true_h:g}.")
    return h / true_h - 1, model


if __name__ == "__main__":
    main()
