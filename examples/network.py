"""A convolutional network from a micrograph to S, trained through the layer on measured fields alone."""

import numpy as np
import torch
from torch import nn

import lodlearn


def measure(grid, seeds, noise):
    """The micrograph of each medium, with four pixels per cell and axis, and eight fields measured in it."""
    media = [lodlearn.random_medium("lognormal", [4 * count for count in grid.cells], 100, seed) for seed in seeds]
    fields = [
        lodlearn.generate(grid, medium, experiments=8, f=20.0, noise=noise, seed=seed).u
        for medium, seed in zip(media, seeds, strict=True)
    ]
    return torch.tensor(np.log(media), dtype=torch.float32)[:, None], torch.tensor(np.array(fields))


def main(cells=8, media=64, epochs=40):
    torch.manual_seed(0)
    grid = lodlearn.Grid((cells, cells))
    stiffness = lodlearn.SparseStiffness(grid, ell=0)
    layer, (first, second) = lodlearn.DirichletElimination(stiffness), stiffness.edges.T
    # Each edge takes one pixel of one channel of the output: that of its lower node, in the channel of its direction.
    directions = torch.unique((second - first).abs(), return_inverse=True)[1]
    network = nn.Sequential(
        *(nn.Conv2d(1, 24, 4, 2, 3, padding_mode="replicate"), nn.GELU(), nn.Conv2d(24, 32, 2, 2), nn.GELU()),
        *(nn.Conv2d(32, 32, 3, padding=1), nn.GELU(), nn.Conv2d(32, 4, 3, padding=1), nn.Flatten(2)),
    )

    def errors(entries, fields):
        """The relative error in each medium. Entries (b, 1, k) serve the (b, 8, N₁, N₂) fields."""
        misfit = layer(fields, 20.0, entries=entries[:, None]) - fields
        return misfit.flatten(1).norm(dim=1) / fields[:, :, 1:-1, 1:-1].flatten(1).norm(dim=1)

    def entries_from(images):
        return stiffness.entries_of_edges(network(images)[:, directions, torch.minimum(first, second)].exp())

    images, fields = measure(grid, range(media), noise=0.05)
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=epochs * media // 4)
    for _ in range(epochs):
        for batch in torch.randperm(media).split(4):
            optimizer.zero_grad()
            errors(entries_from(images[batch]), fields[batch]).mean().backward()
            optimizer.step()
            schedule.step()

    images, fields = measure(grid, range(1000, 1016), noise=0)
    with torch.no_grad():
        constants = stiffness.entries_of_cells(torch.logspace(0, 2, 101)[:, None, None].expand(-1, cells, cells))
        best_constant = np.mean([errors(constants, own[None]).min() for own in fields])
        learned = errors(entries_from(images), fields).mean().item()
    print(f"Error in unseen media: {learned:.1%} for the network, {best_constant:.1%} for the best constant of each.")
    return learned, best_constant


if __name__ == "__main__":
    main()
