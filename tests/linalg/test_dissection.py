import numpy as np
import pytest
import torch

import lodlearn
from lodlearn.linalg.dissection import Dissection
from lodlearn.linalg.factorization import PivotedFactor, factorize_complex


def slotted(cells):
    active = np.ones(cells, bool)
    active[cells[0] // 2 - 1 : cells[0] // 2 + 1] = False
    return lodlearn.Grid(cells, active=active)


@pytest.mark.parametrize("quick", [False, True])
@pytest.mark.parametrize(
    ("grid", "ell"),
    [(lodlearn.Grid([500]), 1), (lodlearn.Grid([30, 21]), 2), (slotted((26, 20)), 0), (lodlearn.Grid([9, 10, 8]), 0)],
)
def test_solves_agree_with_dense_algebra(grid, ell, quick):
    stiffness, random = lodlearn.SparseStiffness(grid, ell), np.random.default_rng(0)
    pattern, free = stiffness.pattern, stiffness.pattern.free_nodes
    # Indefinite in the real part, as for waves.
    real, imaginary = random.normal(size=len(pattern)), 1.0 * (pattern.distance == 0)
    plan = Dissection(pattern.rows, pattern.columns, grid.positions(free))
    factor = factorize_complex(stiffness.structure, plan, torch.tensor(real + 1j * imaginary), quick)
    sides = random.normal(size=(len(free), 3)) + 1j
    expected = np.linalg.solve(pattern.matrix_of(real + 1j * imaginary)[free][:, free].toarray(), sides)
    assert len(plan.fronts) > 2 and not isinstance(factor, PivotedFactor)
    np.testing.assert_allclose(factor.solve(torch.tensor(sides)), expected, atol=1e-8)


def test_a_singular_part_falls_back_on_full_pivoting():
    stiffness = lodlearn.SparseStiffness(lodlearn.Grid([403]))
    # A chain with a zero diagonal is regular for an even length only, and its parts include odd ones.
    entries = torch.tensor(stiffness.pattern.distance + 0j)
    factor, free = stiffness.factorize(entries), stiffness.pattern.free_nodes
    solution = factor.solve(torch.ones(402, 1, dtype=entries.dtype)).numpy()
    assert isinstance(factor, PivotedFactor)
    np.testing.assert_allclose(stiffness.pattern.matrix_of(entries.numpy())[free][:, free] @ solution, 1)
