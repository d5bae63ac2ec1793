"""Examples 1 and 2, with the paper's recipe from its own start and from the best constant."""

from itertools import product
from typing import Any

import numpy as np

from lodlearn import Simulator
from scripts.common import markdown, write_csv
from scripts.paper.study import ELLS, Example, Study, draw_medium, new_figure

# Places in `Unseen`.
LINEAR, ROUGH, G1, G2 = 0, 7, -2, -1
Runs = dict[str, dict[int, Simulator]]
"""For each way of training, the model of each ℓ."""


def example1(study: Study) -> None:
    example = study.first
    models = {f"{start} start": {ell: example.by_paper(start, ell) for ell in ELLS} for start in example.starts}
    _functional(example, models)
    _sections(example, "linear", models, [("$u^0 = x_1$", LINEAR, axis) for axis in (1, 0)])
    _sections(example, "random", models, [("random $u^0$", ROUGH, axis) for axis in (1, 0)])
    models["default recipe"] = {ell: example.fitted(ell=ell) for ell in ELLS}
    _sections(example, "sources", models, [("$g_1$", G1, 1), ("$g_2$", G2, 1)])
    _table(example, [_row(example, model, run=run) for run in models for model in models[run].values()])


def example2(study: Study) -> None:
    example, rows = study.second, []
    for name, method in (("randomized", "half_batch"), ("full_data", "gauss_newton")):
        models = {
            f"{start} start": {ell: example.by_paper(start, ell, method) for ell in ELLS} for start in example.starts
        }
        if method == "half_batch":
            _functional(example, models)
        _sections(example, name, models, [("$u^0 = x_1$", LINEAR, axis) for axis in (1, 0)])
        for start in example.starts:
            # On full data, only a random start depends on the seed.
            seeds = (1, 2) if method == "half_batch" or start == "random" else ()
            for ell, seed in [*((ell, 0) for ell in ELLS), *((2, seed) for seed in seeds)]:
                model = example.by_paper(start, ell, method, seed=seed)
                rows.append(_row(example, model, approach=name, start=start, seed=seed))
    _table(example, rows)


def _row(example: Example, model: Simulator, **labels: Any) -> dict[str, Any]:
    figures = {"ell": model.ell, "J_H": model.metrics["functional"][-1], **example.unseen.errors(model)}
    products = sum(step.get("cg_steps", 0) for step in model.metrics["history"])
    return labels | figures | {"products": products, "seconds": model.metrics["seconds"]}


def _table(example: Example, rows: list[dict[str, Any]]) -> None:
    write_csv(example.study.folder / f"{example.name}_errors.csv", rows)
    print(markdown(rows))


def _functional(example: Example, runs: Runs) -> None:
    (figure, axes), rows = new_figure(1, 1 + len(runs)), []
    draw_medium(axes[0], example.medium)
    for panel, (run, models) in zip(axes[1:], runs.items(), strict=True):
        for ell, model in models.items():
            values = model.metrics["functional"]
            panel.semilogy(values, ".-" if ell else ".:", label=f"ℓ = {ell}")
            rows += [{"run": run, "ell": ell, "step": step, "J_H": value} for step, value in enumerate(values)]
        panel.set(xlabel="step", title=f"$J_H$, {run}", xticks=range(0, 21, 5))
    axes[1].legend()
    example.study.save(f"{example.name}_functional", figure, rows)


def _sections(example: Example, name: str, runs: Runs, cuts: list[tuple[str, int, int]]) -> None:
    """Each cut names an experiment, its place in `Unseen`, and the axis that is held at 0.5."""
    unseen, (figure, axes), rows = example.unseen, new_figure(len(cuts), len(runs)), []
    x, middle = np.linspace(0, 1, example.grid.shape[0]), example.grid.cells[0] // 2
    for panel, ((title, index, axis), (run, models)) in zip(axes, product(cuts, runs.items()), strict=True):
        fields = {f"ℓ = {ell}": model.simulate(unseen.u[index], unseen.f[index]) for ell, model in models.items()}
        curves = {
            label: field.take(middle, axis) for label, field in (fields | {"fine scale": unseen.truth[index]}).items()
        }
        for label, values in curves.items():
            panel.plot(x, values, {"fine scale": "k--", "ℓ = 0": ".:"}.get(label, ".-"), label=label, markersize=4)
        panel.set(title=f"{title} at $x_{axis + 1} = 0.5$, {run}", xlabel=f"$x_{2 - axis}$")
        labels = {"run": run, "cut": f"{title} at x{axis + 1} = 0.5".replace("$", "")}
        rows += [labels | {"x": x[node]} | {key: curves[key][node] for key in curves} for node in range(len(x))]
    axes[0].legend(fontsize=8)
    example.study.save(f"{example.name}_{name}", figure, rows)
