"""The commands on models with a capacity or a density. The tutorial trains such models."""

import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.io import loadmat, mmread

import lodlearn
from lodlearn.mesh.assembly import stiffness_matrix

GRID = lodlearn.Grid([2])


@pytest.fixture
def lumped():
    """One free node, with u′ = 4 (mean of the boundary data − u) + f / 2."""
    lodlearn.Simulator(GRID, stiffness_matrix(GRID), dynamics=lodlearn.Dynamics(capacity=2.0)).save("m.ckpt")
    return "checkpoint=m.ckpt"


def test_formulas_in_t_are_followed_between_coarse_frames(cli, lumped):
    cli("simulate", lumped, "boundary=sin(8*pi*t)", "source=8*(t>0.3)", "initial=2", "time=0:0.5:1", "output=a.npz")
    film, omega = np.load("a.npz"), 8 * np.pi
    t, gain = film["time"], 4 / (4 + 1j * omega)
    expected = (gain * np.exp(1j * omega * t)).imag + (2 - gain.imag) * np.exp(-4 * t)
    expected -= np.expm1(-4 * np.maximum(t - 0.3, 0))
    assert t.tolist() == [0, 0.5, 1]
    np.testing.assert_allclose(film["u"][0, :, 1], expected, atol=3e-4)


@pytest.mark.filterwarnings("ignore:At .* Hz")
def test_complex_formulas_at_several_frequencies(cli, lumped):
    cli("simulate", lumped, "boundary=exp(1j*pi*x/2)", "frequency=[0,2]", "output=a.mat")
    np.testing.assert_allclose(loadmat("a.mat")["u"][:, 1], (1 + 1j) / 2 * 4 / (4 + 2j * np.pi * np.array([0, 2])))
    cli("simulate", lumped, "input=a.mat", "output=a.vti")
    names = [array.get("Name") for array in ElementTree.parse("a.vti").iter("DataArray")]
    assert names[:4] == ["u_0_real", "u_0_imag", "u_0_amplitude", "u_0_phase"]


def test_paraview_gets_a_time_series(cli, lumped):
    assert "at rest" in cli("simulate", lumped, "boundary=1+t", "time=[0,1,3]", "output=out/a.pvd")
    listed = {float(row.get("timestep")): row.get("file") for row in ElementTree.parse("out/a.pvd").iter("DataSet")}
    assert list(listed) == [0, 1, 3] and all(ElementTree.parse(Path("out", name)) for name in listed.values())
    assert "b.vtk.series" in cli("simulate", lumped, "source=1", "time=[0,2]", "output=b.vtk")
    last = json.loads(Path("b.vtk.series").read_text())["files"][-1]
    values = np.frombuffer(Path(last["name"]).read_bytes()[-25:-1], ">f8")
    assert last["time"] == 2 and values == pytest.approx([0, (1 - np.exp(-8)) / 8, 0], abs=1e-6)


def test_export_writes_c(cli, lumped):
    assert "S + iωC" in cli("export", lumped, "output=S.mtx")
    np.testing.assert_allclose(mmread("S.capacity.mtx").toarray(), np.diag([0.5, 1, 0.5]))
    lodlearn.Simulator(GRID, stiffness_matrix(GRID), dynamics=lodlearn.Dynamics(density=3, loss=0.25)).save("w.ckpt")
    assert "(1 + 0.25 i) S" in cli("export", "checkpoint=w.ckpt", "output=w.mat")
    np.testing.assert_allclose(loadmat("w.mat")["C"].toarray(), np.array([[5, 1, 0], [1, 10, 1], [0, 1, 5]]) / 8)
    cli("export", "checkpoint=w.ckpt", "output=w.vtk")
    assert b"SCALARS loss_modulus" in Path("w.vtk").read_bytes()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("boundary=t output=a.npz", "uses t"),
        ("boundary=1j output=a.npz", "no frequency"),
        ("boundary=1 time=[0,1] frequency=2 output=a.npz", "Both time and frequency"),
        ("boundary=1 time=5 output=a.npz", "2 or more frames"),
        ("boundary=1 time=5:1:0 output=a.npz", "rising"),
        ("boundary=1 initial=2 output=a.npz", "first frame of a film"),
        ("boundary=1 output=a.pvd", "no time"),
        ("boundary=1 time=[0,1] output=a.csv", "cannot hold"),
    ],
)
def test_bad_input_writes_nothing(cli, lumped, words, message):
    assert message in cli("simulate", lumped, *words.split(), fails=True)
    assert not list(Path().glob("*a*"))
