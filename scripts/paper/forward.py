"""The figures about the forward model: patterns, a corrector, and FEM against LOD."""

from functools import partial

import numpy as np

import lodlearn
from lodlearn import LOD, Grid, Simulator, SparseStiffness
from lodlearn.mesh.assembly import mass_matrix, prolongation_matrix, stiffness_matrix
from lodlearn.mesh.pattern import cell_distances
from scripts.paper.study import ELLS, Study, draw_medium, new_figure


def patterns(study: Study) -> None:
    (figure, axes), grid, rows = new_figure(2, 2), Grid((16, 16)), []
    for panel, ell in zip(axes, ELLS, strict=True):
        pattern = cell_distances(grid, ell + 1)
        panel.imshow(pattern.toarray() > 0, cmap="Greys", interpolation="antialiased")
        panel.set_title(f"ℓ = {ell}")
        rows.append({"ell": ell, "nonzeros": pattern.nnz, "unknowns": len(SparseStiffness(grid, ell).weights)})
    study.save("patterns", figure, rows)


def corrector(study: Study) -> None:
    cells, fine = 16, 2**10 if study.quick else 2**12
    lod = LOD(Grid([cells]), 1 / (2 + np.sin(2**8 * np.pi * (np.arange(fine) + 0.5) / fine)), ell=cells)
    hat, correction = (matrix[:, [cells // 2]].toarray().ravel() for matrix in (lod.hats, lod.correctors))
    x, (figure, axes) = lod.fine_grid.coordinates()[0], new_figure(2, 2)
    curves = {"Λ": hat, "CΛ": correction, "(1 − C)Λ": hat - correction, "|(1 − C)Λ|": np.abs(hat - correction)}
    for panel, (title, values) in zip(axes, curves.items(), strict=True):
        panel.plot(x, values, linewidth=0.8)
        panel.set(title=title, xlabel="x")
    axes[-1].set(yscale="log", ylim=(1e-7, 3))
    rows = [{"x": a, "hat": b, "corrector": c} for a, b, c in zip(x, hat, correction, strict=True)]
    study.save("corrector", figure, rows)


def convergence(study: Study) -> None:
    medium, sizes = study.first.medium, (2, 4, 8) if study.quick else (4, 8, 16, 32, 64)
    fine = Grid([2 * count for count in medium.shape])
    fine_matrix, mass = stiffness_matrix(fine, np.kron(medium, np.ones((2, 2)))), mass_matrix(fine)
    exact, rows = lodlearn.FineSolver(fine, medium, 2).simulate(np.zeros((1, *fine.shape)), 1.0).ravel(), []
    for size in sizes:
        grid = Grid((size, size))
        hats, row = prolongation_matrix(grid, fine), {"H": np.sqrt(2) / size}
        lod = study.kept(f"convergence-{size}", partial(lod_simulator, grid, medium, 2, 2))
        for name, model in (("FEM", Simulator(grid, hats.T @ fine_matrix @ hats)), ("LOD", lod)):
            error = hats @ model.simulate(np.zeros(grid.shape), 1.0).ravel() - exact
            row[name] = np.sqrt(error @ (mass @ error) / (exact @ (mass @ exact)))
        rows.append(row)
    (figure, axes), sides = new_figure(1, 2), np.array([row["H"] for row in rows])
    draw_medium(axes[0], medium)
    for name, style in (("FEM", "o-"), ("LOD", "s-")):
        axes[1].loglog(sides, [row[name] for row in rows], style, label=name)
    axes[1].loglog(sides, sides / sides[0] * rows[0]["LOD"], "k--", label="linear")
    axes[1].set_xticks(sides, [f"√2/{size}" for size in sizes])
    axes[1].set_xticks([], minor=True)
    axes[1].set(xlabel="H", title="relative $L^2$ error, ℓ = 2")
    axes[1].legend()
    study.save("fem_against_lod", figure, rows)


def lod_simulator(grid: Grid, medium: np.ndarray, ell: int, refinement: int) -> Simulator:
    return Simulator(grid, LOD(grid, medium, ell, refinement).stiffness())
