"""Fine-tuning: four new experiments show where a well-known sample has been damaged."""

import numpy as np

import lodlearn


def main(cells=16, experiments=48, seed=0):
    grid, medium = lodlearn.Grid((cells, cells)), lodlearn.random_medium("channels", (4 * cells, 4 * cells), 20, seed)
    earlier = lodlearn.fit(lodlearn.generate(grid, medium, experiments=experiments, f=20.0))

    # A disc about (0.6, 0.4) loses nine tenths of its conductivity.
    x, y = lodlearn.Grid((4 * cells - 1, 4 * cells - 1)).coordinates()
    damaged = medium * np.where(np.hypot(x - 0.6, y - 0.4) < 0.2, 0.1, 1)
    data = lodlearn.generate(grid, damaged, experiments=4, f=20.0, seed=1)
    tuned = lodlearn.fit(data, start=earlier)

    unseen = lodlearn.generate(grid, damaged, experiments=16, f=20.0, noise=0, seed=2)
    models = {"the earlier model": earlier, "a fit to the four alone": lodlearn.fit(data), "fine-tuning": tuned}
    errors = [model.evaluate(unseen)["error"] for model in models.values()]
    for name, error in zip(models, errors, strict=True):
        print(f"Error on unseen experiments of {name}: {error:.1%}")

    change, deviation = tuned.change_from(earlier)
    weakened = grid.coordinates()[:, change < -3 * deviation]
    print(f"{weakened.shape[1]} nodes are clearly weaker, about the point {weakened.mean(axis=1).round(2)}.")
    return errors, weakened


if __name__ == "__main__":
    main()
