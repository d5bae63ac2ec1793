"""Exports of image correlation programs, and the files and commands of a solid."""

import json
import warnings
from pathlib import Path

import meshio
import numpy as np
import pytest
from solid_rigs import gripped_plate, isotropic_solid, plate_model, points_of

import lodlearn
from lodlearn import InputError, read_measurements
from lodlearn.io.writing import write_measurements

X, Y = np.meshgrid(10.0 + 2 * np.arange(9), 5.0 + 2 * np.arange(7), indexing="ij")
FAILED = (X == 14) & (Y == 9)
# The header, and the row of a point from its place, its displacement and whether it is valid.
PROGRAMS = {
    "VIC-3D": (
        '"X","Y","Z","U","V","W","sigma","x","y","u","v"',
        lambda x, y, u, v, ok: [x * ok, y * ok, 0, u * ok, v * ok, 0, 0.01 if ok else -1, 9 * x, -9 * y, 9 * u, -9 * v],
    ),
    "VIC-2D": ("x,y,u,v,sigma", lambda x, y, u, v, ok: [x, y, u * ok, v * ok, 0.01 if ok else -1]),
    "MatchID": (
        "coor.X [mm],coor.Y [mm],disp.Horizontal Displacement U [mm],disp.Vertical Displacement V [mm]",
        lambda x, y, u, v, ok: [x, y, u, v] if ok else [x, y, "NaN", "NaN"],
    ),
    "DaVis": (
        "x [mm];y [mm];x-displacement [µm];y-displacement [µm];IsValid",
        lambda x, y, u, v, ok: [x, y, 1000 * u * ok, 1000 * v * ok, int(ok)],
    ),
    "DICe": (
        "SUBSET_ID,COORDINATE_X,COORDINATE_Y,DISPLACEMENT_X,DISPLACEMENT_Y,SIGMA,MATCH",
        lambda x, y, u, v, ok: [7, x, y, u * ok, v * ok, 0.01, 0 if ok else -1],
    ),
    "OpenCorr": ("x,y,u,v,u0,v0,ZNCC", lambda x, y, u, v, ok: [x, y, u * ok, v * ok, 0, 0, 0.99 if ok else 0.4]),
}


def displacement(x, y, factor=1.0):
    return factor * np.stack([0.002 * x + 0.001 * y, 0.3 - 0.0005 * y], axis=-1)


def export(name, program="VIC-3D", failed=FAILED, factor=1.0, x=X, y=Y):
    (header, row), moves = PROGRAMS[program], displacement(x, y, factor).reshape(-1, 2)
    points = zip(x.ravel(), y.ravel(), *moves.T, ~failed.ravel(), strict=True)
    rows = [(";" if ";" in header else ",").join(map(str, row(*point))) for point in points]
    Path(name).parent.mkdir(exist_ok=True)
    lines = [header, *np.random.default_rng(0).permutation(rows), ""]
    Path(name).write_text("\r\n".join(lines), encoding="cp1252" if program == "DaVis" else "utf-8", newline="")
    return name


@pytest.mark.parametrize("program", PROGRAMS)
def test_each_program_gives_the_same_field_without_its_failed_point(program):
    data = read_measurements(export("frame.csv", program))
    assert data.grid.components == 2 and data.grid.active.all() and program in " ".join(data.notes)
    np.testing.assert_allclose(points_of(data.grid), np.stack([X, Y], axis=-1))
    np.testing.assert_allclose(data.u[0], np.where(FAILED[..., None], np.nan, displacement(X, Y)))


def test_a_hole_is_no_part_of_the_sample_and_its_edge_is_free_between_grips():
    hole = (abs(X - 17) < 2) & (abs(Y - 10) < 2)
    data = read_measurements(export("frame.csv", failed=hole), ports=["x==10", "x==26"], port_loads=[[[-5, 0], [5, 0]]])
    assert (~data.grid.active).sum() == 9 and not data.grid.active[2:5, 1:4].any()
    np.testing.assert_array_equal(data.grid.prescribed[..., 0], (X == 10) | (X == 26))
    np.testing.assert_array_equal(data.port_loads, [[[-5, 0], [5, 0]]])


def test_a_slanted_lattice_is_interpolated_to_a_grid():
    data = read_measurements(export("frame.csv", failed=X < 0, x=X + 0.04 * Y, y=Y - 0.04 * X))
    inside = data.grid.at_nodes(data.grid.in_sample)
    assert inside.sum() >= 30 and "interpolated" in " ".join(data.notes)
    np.testing.assert_allclose(data.u[0][inside], displacement(*data.grid.coordinates())[inside])


def test_a_folder_is_a_series_in_natural_order_with_a_row_of_forces_per_frame():
    for number in (1, 2, 10):
        export(f"series/frame{number}.txt", "DICe", factor=number)
    Path("series/timing.txt").write_text("Total time 3 s\n")
    Path("forces.csv").write_text("Fx1,Fy1,Fx2,Fy2\n-1,NaN,1,NaN\n-2,NaN,2,NaN\n-10,NaN,10,NaN\n")
    grips = {"ports": ["x==10", "x==26"], "port_loads": "forces.csv"}
    data, later = (
        read_measurements("series", **grips),
        read_measurements("series", select={"experiment": "1:3"}, **grips),
    )
    np.testing.assert_allclose(data.u[:, 0, 0], np.outer([1, 2, 10], displacement(10, 5)))
    np.testing.assert_array_equal(data.port_loads[:, 1], [[1, np.nan], [2, np.nan], [10, np.nan]])
    np.testing.assert_array_equal(later.port_loads, data.port_loads[1:])


def test_displacements_follow_the_unit_of_the_lengths():
    usual = read_measurements(export("mm.csv", "MatchID"))
    metres, scaled = (
        read_measurements("mm.csv", length_unit="m"),
        read_measurements(export("px.csv", "DICe"), extent=[8, 6]),
    )
    for data, factor in ((metres, 1e-3), (scaled, 0.5)):
        np.testing.assert_allclose(data.grid.extent, factor * usual.grid.extent)
        np.testing.assert_allclose(data.u, factor * usual.u)
    with pytest.raises(InputError, match="one factor"):
        read_measurements("px.csv", extent=[8, 3])


def test_binning_averages_each_component():
    data = read_measurements(export("frame.csv", failed=X < 0), bin=2)
    np.testing.assert_allclose(data.u[0], displacement(X[:8:2, :6:2] + 1, Y[:8:2, :6:2] + 1))


def test_settings_with_a_direction_have_one_field_per_component():
    data = read_measurements(export("frame.csv"), dirichlet=["x==10", "y==5"], f=[0, "-x"])
    np.testing.assert_array_equal(data.grid.prescribed, np.stack([X == 10, Y == 5], axis=-1))
    np.testing.assert_array_equal(data.f, np.stack([0 * X, -X], axis=-1))
    for settings, message in (
        ({"f": 1.0}, "direction"),
        ({"f": [0, 0, 1]}, "3 components"),
        ({"components": 3}, "components"),
    ):
        with pytest.raises(InputError, match=message):
            read_measurements("frame.csv", **settings)


def test_a_cut_row_and_a_frame_that_failed_are_refused():
    Path("cut.csv").write_text(Path(export("whole.csv")).read_text()[:-40])
    with pytest.raises(InputError, match="Line 64"):
        read_measurements("cut.csv")
    export("series/a.csv"), export("series/b.csv", failed=X > 0)
    with pytest.raises(InputError, match=r"b\.csv.*no valid point"):
        read_measurements("series")


@pytest.mark.parametrize("ending", [".npz", ".mat", ".h5"])
def test_a_solid_is_read_as_it_was_written(ending):
    data = gripped_plate()[0]
    again = read_measurements(write_measurements(Path("plate" + ending), data))
    assert again.arrays().keys() == data.arrays().keys()
    for key, values in data.arrays().items():
        np.testing.assert_array_equal(again.arrays()[key], values, key)


def test_components_may_be_on_any_named_axis():
    u = gripped_plate()[0].u
    np.save("u.npy", np.moveaxis(u, -1, 1))
    data = read_measurements("u.npy", components=2, axes=["experiment", "component", "x", "y"])
    np.testing.assert_array_equal(data.u, u)
    with pytest.raises(InputError, match="last axis"):
        read_measurements("u.npy", components=2)


def test_generate_takes_a_body_force_as_a_number_or_a_list(cli):
    small = "generate", "coarse_cells=[2,2]", "medium.cells=[4,4]", "cache=null", "output=out.npz"
    for force, vector in (("f=0.05", [0, 0.05]), ("f=[max(1,2),0]", [2, 0])):
        cli(*small, "components=2", force)
        np.testing.assert_array_equal(np.load("out.npz")["f"][1, 1], vector)
    assert "no solid" in cli(*small, "f=[x,0]", fails=True)


def test_simulate_writes_vectors_and_tensors_for_paraview(cli):
    isotropic_solid(lodlearn.Grid((3, 2), (3.0, 2.0), components=2), 10.0, 0.25).save("model.ckpt")
    cli("simulate", "checkpoint=model.ckpt", "boundary=[0.01*x,-0.0025*y]", "output=out.vtk")
    mesh = meshio.read("out.vtk")
    np.testing.assert_allclose(mesh.point_data["u_0"], mesh.points * [0.01, -0.0025, 0], atol=1e-8)
    for name, diagonal in (("strain_0", [0.01, -0.0025, 0]), ("stress_0", [0.1, 0, 0])):
        np.testing.assert_allclose(mesh.cell_data[name][0].reshape(6, 3, 3), [np.diag(diagonal)] * 6, atol=1e-7)
    assert "direction" in cli("simulate", "checkpoint=model.ckpt", "boundary=x", "output=out.vtk", fails=True)


def test_every_command_takes_a_solid(cli):
    plate_model().save("model.ckpt")
    write_measurements(Path("plate.npz"), gripped_plate(6, seed=1)[0])
    for ending in ("vti", "png", "npz"):
        cli("simulate", "checkpoint=model.ckpt", "input=plate.npz", "uncertainty=true", f"output=out.{ending}")
    assert np.load("out.npz")["port_loads_std"].shape == (6, 4, 2)
    cli("evaluate", "checkpoint=model.ckpt", "input=plate.npz", "output=scores.json")
    assert json.loads(Path("scores.json").read_text())["error"] < 0.04
    cli("export", "checkpoint=model.ckpt", "output=S.mtx")
    assert len(Path("S.nodes.csv").read_text().splitlines()) == 1 + 2 * 81
    cli("export", "checkpoint=model.ckpt", "what=map", "output=map.npz")
    assert np.load("map.npz")["map"].shape == (8, 8)


def test_the_built_in_experiment_trains_to_a_report_of_the_deformed_sample(cli, figures):
    small = "medium.cells=[16,16]", "coarse_cells=[8,8]", "model.ell=0", "recipe.effort=quick", "cache=null"
    with warnings.catch_warnings(action="ignore"):
        printed = cli("train", "experiment=biaxial", *small, "output_dir=run", "progress=false")
    assert "Young's modulus" in printed and "deformed" in Path("run/report.html").read_text(encoding="utf-8")
    assert json.loads(Path("run/metrics.json").read_text())["true_coverage"] > 0.7
