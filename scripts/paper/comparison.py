"""Other methods on the same data. Each baseline gets the setting that is best on the test experiments themselves."""

from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch.func import functional_call

import lodlearn
from lodlearn import Simulator
from lodlearn.mesh.assembly import stiffness_matrix
from scripts.common import KINDS, markdown
from scripts.paper.forward import lod_simulator
from scripts.paper.study import ELLS, Example, Study, new_figure

Candidates = dict[str, dict[str, float]]
"""The errors of a method for each of its settings."""


def compare(study: Study) -> None:
    (figure, axes), rows = new_figure(1, 2), []
    for panel, example in zip(axes, (study.first, study.second), strict=True):
        for place, (method, candidates) in enumerate(_methods(example).items()):
            setting = min(candidates, key=lambda name: np.nanmean(np.log(list(candidates[name].values()))))
            rows.append({"example": example.name, "method": method, "setting": setting, **candidates[setting]})
            panel.bar(np.arange(4) + (place - 3) / 8, candidates[setting].values(), 1 / 8, label=method)
        panel.set(
            yscale="log", title=example.name, ylabel="error in %", ylim=(0.05, None), xticks=range(4), xticklabels=KINDS
        )
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, fontsize=9)
    study.save("comparison", figure, rows)
    print(markdown(rows))


def _methods(example: Example) -> dict[str, Candidates]:
    kept, grid, default = example.study.kept, example.grid, example.fitted()
    constant = default.metrics["constant_conductivity"]
    models: dict[str, dict[str, Any]] = {
        "default recipe": {f"ℓ = {default.ell}, chosen by itself": default},
        "paper's recipe, its own start": _paper_settings(example, example.starts[0]),
        "paper's recipe, constant start": _paper_settings(example, "constant"),
        "best constant": {f"a = {constant:.3g}": Simulator(grid, stiffness_matrix(grid, constant))},
        "coefficient per cell": {
            f"γ = {gamma}": kept(f"{example.name}-cells-{gamma}", partial(_cell_coefficients, example, constant, gamma))
            for gamma in (0.3, 10, 300)
        },
        "LOD, true medium": {
            f"ℓ = {ell}": kept(
                f"{example.name}-lod-{ell}", partial(lod_simulator, grid, example.medium, ell, example.refinement)
            )
            for ell in (1, 2)
        },
    }
    errors = {
        method: {name: example.unseen.errors(model) for name, model in models[method].items()} for method in models
    }
    return errors | {
        "ridge regression": {f"λ = {ridge:.0e}": _ridge(example, ridge) for ridge in np.logspace(-6, 2, 9)}
    }


def _paper_settings(example: Example, start: str) -> dict[str, Simulator]:
    models = {f"ℓ = {ell}, η = 0.001": example.by_paper(start, ell) for ell in ELLS}
    models |= {f"ℓ = 2, η = {eta}": example.by_paper(start, 2, damping=eta) for eta in (1e-4, 1e-2, 1e-1)}
    if example is example.study.second:
        models |= {f"ℓ = {ell}, η = 0.001, randomized": example.by_paper(start, ell, "half_batch") for ell in ELLS}
    return models


def _cell_coefficients(example: Example, constant: float, gamma: float) -> Simulator:
    """One log coefficient per coarse cell, fitted with weights for the true kind of noise."""
    grid, u = example.grid, torch.tensor(example.data.u)
    layer = lodlearn.DirichletElimination(lodlearn.SparseStiffness(grid))
    cells = np.eye(grid.active.size).reshape(-1, *grid.cells)
    basis = sparse.coo_array([layer.stiffness.pattern.entries_of(stiffness_matrix(grid, cell)) for cell in cells])
    rows, columns, values = map(torch.tensor, (basis.row.astype(int), basis.col.astype(int), basis.data))
    theta = torch.zeros(len(cells), dtype=torch.float64, requires_grad=True)
    deviation = 0.03 * torch.hypot(u, u[:, grid.free].square().mean().sqrt())

    def residuals() -> torch.Tensor:
        entries = torch.zeros_like(layer.stiffness.weights).index_add(0, columns, constant * values * theta.exp()[rows])
        return (functional_call(layer, {"stiffness.weights": entries}, (u, 1.0)) - u) / deviation

    optimizer = lodlearn.GaussNewton([theta], damping=1.0, gamma=gamma, soft_limit=1.0, cg_steps=60)
    for _ in range(2 if example.study.quick else 12):
        optimizer.step(residuals)
    return Simulator(grid, stiffness_matrix(grid, constant * theta.detach().exp().numpy().reshape(grid.cells)))


def _ridge(example: Example, ridge: float) -> dict[str, float]:
    """An affine map from boundary data to fields, told that constants are solutions. It knows no other sources."""
    unseen, fixed = example.unseen, example.grid.dirichlet
    known, new = (fields.reshape(len(fields), -1) for fields in (example.data.u, unseen.u))
    known_level, new_level = (fields[:, fixed.ravel()].mean(axis=1, keepdims=True) for fields in (known, new))
    outputs = known - known_level
    centred, inputs = ((fields - outputs.mean(axis=0))[:, fixed.ravel()] for fields in (outputs, new - new_level))
    slopes = np.linalg.solve(centred.T @ centred + ridge * np.eye(fixed.sum()), centred.T @ outputs)
    fields = inputs @ slopes + outputs.mean(axis=0) + new_level
    return unseen.errors_of(fields.reshape(unseen.u.shape)) | {"source": np.nan}
