"""Draw the README's figure: from eight made-up camera images of a plate to a prediction with its error bar."""

import numpy as np
from matplotlib.figure import Figure

import lodlearn

ROOM, NOISE, IMAGES = 20.0, 0.15, 8


def main() -> None:
    grid, random = lodlearn.Grid((30, 20), (0.3, 0.2)), np.random.default_rng(0)
    medium, (x, y) = 5 * lodlearn.random_medium("channels", (150, 100), 20, seed=2), grid.coordinates()
    plate = lodlearn.FineSolver(grid, medium)

    def heater(at_x: float, at_y: float) -> np.ndarray:
        return 1e5 * np.exp(-((x - at_x) ** 2 + (y - at_y) ** 2) / 0.04**2)

    f = np.stack([heater(*place) for place in random.uniform(0.15, 0.85, (IMAGES, 2)) * grid.extent])
    rims = np.stack([5 * np.sin(a * x + b * y + c) for a, b, c in random.normal(0, 12, (IMAGES, 3))])
    images = plate.simulate(ROOM + rims, f) + NOISE * grid.free * random.normal(size=f.shape)
    images[:, grid.free & (random.uniform(size=grid.shape) < 0.03)] = np.nan
    model = lodlearn.fit(images, f, grid.extent)

    new = np.full((1, *grid.shape), ROOM), heater(0.12, 0.1)
    predicted, radius, truth = (
        field[0, :, 10] for field in (model.simulate(*new), 1.645 * model.uncertainty(*new), plate.simulate(*new))
    )
    figure = Figure(figsize=(13.5, 2.7), layout="constrained")
    *maps, line = figure.subplots(1, 4)
    pictures = {
        f"one of {IMAGES} camera images, in °C": (images[0], {"cmap": "magma"}),
        "hidden conductivity": (medium, {"norm": "log"}),
        "learned conductivity": (
            np.trace(model.conductivity(), axis1=2, axis2=3) / 2,
            {"norm": "log", "vmin": 5, "vmax": 100},
        ),
    }
    for panel, (title, (values, style)) in zip(maps, pictures.items(), strict=True):
        figure.colorbar(panel.imshow(values.T, origin="lower", **style), ax=panel, shrink=0.7)
        panel.set(title=title, xticks=[], yticks=[])
    line.fill_between(100 * grid.axes[0], predicted - radius, predicted + radius, alpha=0.5, label="90 % interval")
    line.plot(100 * grid.axes[0], truth, "k.", markersize=4, label="truth")
    line.set(title="a heater that was never tried", xlabel="cm", ylabel="°C")
    line.legend(loc="lower center")
    figure.savefig("docs/figures/overview.png", dpi=100)
    print(
        *model.metrics["verdict"],
        *model.predict(lodlearn.Measurements(*new, grid.extent), uncertainty=True).notes,
        sep="\n",
    )


if __name__ == "__main__":
    main()
