"""Single operations: the layer, a step, a product, a factorisation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu

import lodlearn
from lodlearn import DirichletElimination, Grid, Recipe, SparseStiffness
from lodlearn.training.preparing.setup import set_up
from lodlearn.training.stepping.fitting import advance, begin
from scripts.benchmark.timing import label, seconds

LAYERS = ("lodlearn", "torch-sla", "torch-sla, splu", "torchsparsegradutils", "torchsparsegradutils, splu", "dense")
EXPERIMENTS = 128


def filled_stiffness(cells: tuple[int, ...], ell: int) -> SparseStiffness:
    """A positive definite matrix without zeros on its pattern."""
    stiffness = SparseStiffness(Grid(cells), ell)
    pattern, unit = stiffness.pattern, float(stiffness.weights.detach().max())
    edges = pattern.matrix_of(
        1e-3 * unit * np.random.default_rng(0).uniform(size=len(pattern)) * (pattern.distance > 0)
    )
    return SparseStiffness.from_scipy(
        stiffness.grid, stiffness.to_scipy() - edges + sparse.diags_array(edges.sum(axis=1))
    )


def layer(cells: tuple[int, ...], ell: int, name: str) -> dict[str, Any]:
    """Forward and backward with a fresh factorisation. The peers only solve; lodlearn also assembles the loads."""
    stiffness, zero = filled_stiffness(cells, ell), torch.zeros(EXPERIMENTS, *Grid(cells).shape, dtype=torch.float64)
    ours, sources, pattern = DirichletElimination(stiffness), torch.randn_like(zero), stiffness.pattern
    loads = ours.mass(sources.flatten(1).T[pattern.nodes])
    expected = ours(zero, sources).detach().flatten(1).T[pattern.free_nodes]
    block = stiffness.to_scipy()[pattern.free_nodes][:, pattern.free_nodes].tocoo()
    values = torch.tensor(block.data, requires_grad=True)

    def solve_ours() -> torch.Tensor:
        stiffness.weights.data *= 1 + 1e-15
        return ours(zero, sources)

    solve = solve_ours if name == "lodlearn" else _peer(name, block, values, loads)
    found = solve().detach()
    found = found.flatten(1).T[pattern.free_nodes] if name == "lodlearn" else found
    time = seconds(lambda: solve().square().sum().backward(), 30)
    deviation = float((found - expected).norm() / expected.norm())
    return {"problem": label(cells, ell), "layer": name, "ms": 1e3 * time, "deviation": deviation}


def _peer(name: str, block: sparse.coo_array, values: torch.Tensor, loads: torch.Tensor) -> Callable[[], torch.Tensor]:
    indices = torch.tensor(np.stack([block.row, block.col]), dtype=torch.int64)
    if name == "dense":
        return lambda: torch.linalg.solve(values.new_zeros(block.shape).index_put(tuple(indices), values), loads)
    if name.startswith("torch-sla"):
        import torch_sla

        if "splu" in name:
            return lambda: torch_sla.spsolve(values, *indices, block.shape, loads, backend="scipy", method="lu")
        return lambda: torch_sla.SparseTensor(values, *indices, block.shape).solve(loads)
    from torchsparsegradutils import sparse_generic_solve

    def solve() -> torch.Tensor:
        matrix = (
            torch.sparse_coo_tensor(indices, values, block.shape, check_invariants=False).coalesce().to_sparse_csr()
        )
        if "splu" not in name:
            return sparse_generic_solve(matrix, loads)
        factor = splu(block.tocsc())

        def direct(_: torch.Tensor, right_sides: torch.Tensor) -> torch.Tensor:
            return torch.from_numpy(factor.solve(right_sides.numpy()))

        return sparse_generic_solve(matrix, loads, direct, direct)

    return solve


def gauss_newton_step(explicit: bool) -> dict[str, Any]:
    """The paper's first step on 16² cells with ℓ = 2 and all 64 hats."""
    grid = Grid((16, 16))
    data = lodlearn.generate(grid, lodlearn.random_medium("uniform", (64, 64)))
    fitting = begin(set_up(data, Recipe.named("paper", ell=2)))
    start, structure, solution = (
        fitting.problem.misfit.loss(),
        fitting.problem.stiffness.structure,
        fitting.problem.misfit.solution(),
    )

    def explicit_step() -> None:
        size, (i, j) = len(solution.predictions), (structure.rows, structure.columns)
        green = solution.operator.factor.solve(torch.eye(size, structure.size, dtype=torch.float64)).T
        jacobian = green[i, :, None] * solution.fields[j, None]
        jacobian = jacobian.addcmul_(green[j, :, None], (solution.fields[i] * (i != j)[:, None])[:, None]).flatten(1)
        normal = jacobian @ jacobian.T
        normal.diagonal().add_(1e-3)
        gradient = jacobian @ (solution.predictions - fitting.setup.experiments.values).flatten()
        fitting.problem.stiffness.weights.data += torch.cholesky_solve(
            gradient[:, None], torch.linalg.cholesky(normal)
        )[:, 0]

    time = seconds(explicit_step if explicit else lambda: advance(fitting))
    name = "explicit Jacobian" if explicit else "matrix-free"
    return {"step": name, "seconds": time, "loss after / before": fitting.problem.misfit.loss() / start}


def product_rate(cells: tuple[int, ...], ell: int) -> dict[str, Any]:
    """The arithmetic rate of one CG product, as a share of that of a large float64 matrix product."""
    grid, square = Grid(cells), torch.randn(2000, 2000, dtype=torch.float64)
    gemm = 2 * 2000**3 / seconds(lambda: square @ square, 7)
    data = lodlearn.Measurements(np.random.default_rng(0).normal(size=(EXPERIMENTS, *grid.shape)))
    row: dict[str, Any] = {"problem": label(cells, ell), "GEMM GFLOP/s": gemm / 1e9}
    for precision, tolerance in (("float64", 0.0), ("float32", 0.03)):
        fitting = begin(set_up(data, Recipe.named("paper", ell=ell, cg_tolerance=tolerance)))
        plan, weights = (
            fitting.problem.misfit.solution().operator.factor.factors[0].plan,
            fitting.problem.stiffness.weights.detach(),
        )
        # Two solves, one sparse product and one sampled product.
        solve = sum(batch.count * batch.own * (batch.own + 2 * batch.halo) for batch in plan.batches)
        operations = EXPERIMENTS * (4 * solve + 8 * len(weights))
        product = fitting.problem.misfit.normal_equations().product
        time = seconds(lambda: product(weights), 30)  # noqa: B023
        row |= {f"{precision} ms": 1e3 * time, f"{precision} share": f"{operations / time / gemm:.0%}"}
    return row


def factorisation(cells: int, ell: int, use_cholmod: bool) -> dict[str, Any]:
    """The linear algebra of one step in 3D: a factorisation and 16 products, for 64 experiments."""
    stiffness = filled_stiffness((cells,) * 3, ell)
    free, entries, structure = stiffness.pattern.free_nodes, stiffness().detach(), stiffness.structure
    fields = torch.randn(structure.size, 64)
    if use_cholmod:
        from sksparse.cholmod import analyze

        block = sparse.csc_matrix(stiffness.to_scipy()[free][:, free])
        factor = analyze(block)
        factorise = seconds(lambda: factor.cholesky_inplace(block), 3, 20)

        def solve(loads: torch.Tensor) -> torch.Tensor:
            return torch.from_numpy(factor(loads.double().numpy())).float()
    else:
        factorise = seconds(lambda: stiffness.factorize(entries), 3, 20)
        solve = stiffness.factorize(entries).to(torch.float32).solve

    def product() -> torch.Tensor:
        return structure.sample(solve(solve(structure.product(entries.float(), fields, len(free)))), fields)

    times = {"factorise s": factorise, "product s": seconds(product, 7)}
    name = "CHOLMOD" if use_cholmod else "nested dissection"
    return {
        "problem": label((cells,) * 3, ell),
        "backend": name,
        **times,
        "step s": factorise + 16 * times["product s"],
    }
