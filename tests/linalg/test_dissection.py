import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

import lodlearn
from lodlearn.linalg.dense import FactorizationError
from lodlearn.linalg.dissection import Dissection
from lodlearn.linalg.factorization import PivotedFactor, factorize
from lodlearn.mesh.pattern import factor_values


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
    factor = factorize(stiffness.structure, plan, torch.tensor(real + 1j * imaginary), quick=quick)
    sides = random.normal(size=(len(free), 3)) + 1j
    expected = np.linalg.solve(pattern.matrix_of(real + 1j * imaginary)[free][:, free].toarray(), sides)
    assert len(plan.batches) > 2 and not isinstance(factor, PivotedFactor)
    np.testing.assert_allclose(factor.solve(torch.tensor(sides)), expected, atol=1e-8)


def test_a_singular_part_falls_back_on_full_pivoting():
    stiffness = lodlearn.SparseStiffness(lodlearn.Grid([403]))
    # A chain with a zero diagonal is regular for an even length only, and its parts include odd ones.
    entries = torch.tensor(stiffness.pattern.distance + 0j)
    factor, free = stiffness.factorize(entries), stiffness.pattern.free_nodes
    solution = factor.solve(torch.ones(402, 1, dtype=entries.dtype)).numpy()
    assert isinstance(factor, PivotedFactor)
    np.testing.assert_allclose(stiffness.pattern.matrix_of(entries.numpy())[free][:, free] @ solution, 1)


def perforated(cells, seed):
    return lodlearn.Grid(cells, active=np.random.default_rng(seed).uniform(size=cells) > 0.2)


def random_conductances(stiffness, seed):
    pattern = stiffness.pattern
    entries = -np.exp(3 * np.random.default_rng(seed).normal(size=len(pattern))) * (pattern.distance > 0)
    entries[pattern.num_edges :] = -pattern.matrix_of(entries).sum(axis=1)[pattern.free_nodes]
    return entries


@pytest.mark.parametrize(("overhead", "values"), [(10**5, 2 * 10**6), (0, 10**4)], ids=["padded", "split"])
@given(
    cells=st.sampled_from([(33, 20), (150, 4), (3, 60, 3), (9, 8, 7)]), ell=st.integers(0, 2), seed=st.integers(0, 99)
)
def test_definite_solves_agree_with_superlu_on_any_mask(cells, ell, seed, overhead, values):
    stiffness = lodlearn.SparseStiffness(perforated(cells, seed) if seed % 3 else lodlearn.Grid(cells), ell)
    entries, free = random_conductances(stiffness, seed), stiffness.pattern.free_nodes
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lodlearn.linalg.fronts._BATCH_OVERHEAD", overhead)
        patch.setattr("lodlearn.linalg.fronts._BATCH_VALUES", values)
        factor = stiffness.factorize(torch.tensor(entries), definite=True)
    sides = np.random.default_rng(0).normal(size=(len(free), 2))
    expected = spsolve(stiffness.pattern.matrix_of(entries)[free][:, free], sides)
    np.testing.assert_allclose(factor.solve(torch.tensor(sides)), expected, atol=1e-8 * np.abs(expected).max())
    assert factor.solve(torch.tensor(sides[:, :0])).shape == (len(free), 0)


def test_a_matrix_that_is_indefinite_only_as_a_whole_is_not_definite():
    stiffness = lodlearn.SparseStiffness(lodlearn.Grid([200]))
    lowest = 200 * 4 * np.sin(np.pi / 400) ** 2
    below, above = (
        stiffness() - share * lowest * torch.tensor(stiffness.pattern.distance == 0) for share in (0.9, 1.1)
    )
    stiffness.factorize(below, definite=True)
    with pytest.raises(FactorizationError):
        stiffness.factorize(above, definite=True)


@pytest.mark.parametrize(("cells", "ell"), [((70, 50), 0), ((60, 60), 2), ((900, 8), 1), ((18, 16, 17), 0)])
def test_the_size_of_a_factor_is_estimated_beforehand(cells, ell):
    stiffness = lodlearn.SparseStiffness(lodlearn.Grid(cells), ell)
    actual = sum(panels.numel() for panels in stiffness.factorize(stiffness()).panels)
    assert 0.7 < factor_values(stiffness.grid, ell) / actual < 1.4


@pytest.mark.parametrize("unit", [1.0, 1e60])
def test_a_quick_real_factor_is_accurate_or_gives_way_to_double_precision(unit):
    stiffness = lodlearn.SparseStiffness(lodlearn.Grid((7, 6, 5)), 1)
    entries, free = unit * stiffness().detach(), stiffness.pattern.free_nodes
    loads = np.random.default_rng(0).normal(size=(len(free), 3))
    factor = stiffness.factorize(entries, definite=True, quick=True)
    expected = np.linalg.solve(unit * stiffness.to_scipy()[free][:, free].toarray(), loads)
    np.testing.assert_allclose(factor.solve(torch.tensor(loads)), expected, atol=1e-10 * np.abs(expected).max())
    assert hasattr(factor, "single") == (unit == 1)
    with pytest.raises(FactorizationError):
        stiffness.factorize(-entries, definite=True, quick=True)
