"""Meshes and fields on their way in and out."""

from pathlib import Path

import meshio
import numpy as np
import pytest
import vtk
from mesh_rigs import PLATE, between_sides, boxes, irregular, medium_for
from scipy.io import savemat
from vtk.util.numpy_support import vtk_to_numpy

import lodlearn
from lodlearn import InputError, Measurements, read_measurements, read_mesh
from lodlearn.io.writing import write_measurements
from lodlearn.mesh.assembly import stiffness_matrix
from lodlearn.mesh.space import space_of

DECK = """*Heading
** As Abaqus/CAE writes it
*Part, name=Plate
*Node
 10, 0., 0.
 11, 1., 0.
 12, 2., 0.
 13, 0., 1.
 14, 1., 1.
 15, 2., 1.
*Element, type=CPE4R
1, 10, 11, 14, 13
*Element, type=DC2D3, elset=tip
2, 11, 12, 15
3, 11, 15, 14
*Nset, nset=Set-1, generate
 10, 15, 1
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
*End Instance
*Node
 1, 5., 5., 0.
*Nset, nset=reference
 1,
*Nset, nset=Set-1, instance=Plate-1
 10, 13
*Elset, elset=Set-1, instance=Plate-1
 1,
*Nset, nset="far end", instance=Plate-1, generate
 12, 15, 3
*End Assembly
"""


def fields_on(mesh, count=3):
    return np.random.default_rng(0).normal(size=(count, *mesh.field_shape))


def write_table(path, points, columns, header):
    np.savetxt(path, np.column_stack([points, *columns]), delimiter=",", header=header, comments="")


def stored(mesh, **arrays):
    return meshio.Mesh(np.pad(mesh.points, ((0, 0), (0, 1))), [("triangle", mesh.elements)], arrays)


def uniform_model(mesh, **options):
    lodlearn.Simulator(mesh, space_of(mesh).stiffness(), **options).save("model.ckpt")
    return lodlearn.load("model.ckpt")


@pytest.mark.parametrize("version", ["4.1", "2.2"])
def test_the_groups_of_gmsh_are_where_its_geometry_puts_them(version):
    meshio.gmsh.write("old.msh", meshio.gmsh.read(PLATE), "2.2")
    mesh = read_mesh(PLATE if version == "4.1" else "old.msh", dirichlet="bore", ports=["left", "right"])
    x, y = mesh.coordinates()
    np.testing.assert_array_equal(mesh.ports, np.isclose(x, 0) + 2 * np.isclose(x, 80))
    np.testing.assert_array_equal(mesh.dirichlet & (mesh.ports == 0), np.isclose(np.hypot(x - 30, y - 20), 10))
    with pytest.raises(InputError, match=r"no group 'top'. Choose from: .*left"):
        read_mesh(PLATE, dirichlet="top")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_abaqus_deck_with_an_assembly(encoding):
    head, tail = DECK.split("*Element, type=CPE4R")
    Path("part.inp").write_text(head, encoding, newline="\r\n")
    Path("job.inp").write_text(f"*Include, input=part.inp\n*Element, type=CPE4R{tail}", encoding)
    mesh = read_mesh("job.inp")
    groups = {name: np.flatnonzero(mask).tolist() for name, mask in mesh.groups.items()}
    assert groups == {"Set-1": [0, 3], "far end": [2, 5], "tip": [1, 2, 4, 5]} and mesh.simplices.volumes.sum() == 2


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.inp", DECK.replace("*End Instance", "1., 0., 0.\n*End Instance"), "moves its part"),
        ("a.inp", DECK.replace("CPE4R", "CAX4"), "type CAX4 are not supported"),
        ("a.inp", "*Include, input=a.inp", "includes itself"),
        ("a.inp", DECK.split("*Element")[0], "no triangles"),
        ("a.msh", PLATE.read_text()[:3000], "Cannot read a.msh"),
        ("a.vtu", "<VTKFile>", "Cannot read a.vtu"),
        ("a.stl", "solid", "not that of a mesh"),
    ],
    ids=lambda own: own[:20],
)
def test_a_file_that_is_no_usable_mesh_is_refused(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_mesh(name)


@pytest.mark.parametrize("ending", [".npz", ".mat", ".h5", ".vtu", ".vtk", ".xdmf", ".msh"])
@pytest.mark.parametrize(("cells", "components"), [((4, 3), None), ((4, 3), 2), ((2, 2, 3), None), ((2, 2, 3), 3)])
def test_what_is_written_is_read_back(ending, cells, components):
    mesh = between_sides(cells, components=components)
    data = Measurements(
        fields_on(mesh, 11), fields_on(mesh, 11)[::-1], **mesh.arguments(), u_std=fields_on(mesh, 11) ** 2
    )
    read = read_measurements(write_measurements(Path(f"data{ending}"), data))
    mesh.require_same("The file", read.grid)
    for key in ("u", "f", "u_std", "ports"):
        np.testing.assert_allclose(getattr(read, key), getattr(data, key), rtol=1e-14)


@pytest.mark.parametrize("timing", [{"frequency": [1.0, 2.0]}, {"time": [0, 1, 3.0]}], ids=str)
def test_amplitudes_and_films_are_read_back(timing):
    mesh = irregular((4, 3))
    u = fields_on(mesh, 2) * (1 + 2j) if "frequency" in timing else fields_on(mesh, 6).reshape(2, 3, -1)
    data = Measurements(u, **mesh.arguments(), **timing)
    np.testing.assert_array_equal(read_measurements(write_measurements(Path("data.npz"), data)).u, u)
    if "frequency" in timing:
        np.testing.assert_array_equal(read_measurements(write_measurements(Path("data.vtu"), data), **timing).u, u)
    else:
        assert write_measurements(Path("film.pvd"), data).read_text().count(".vtu") == 3
        np.testing.assert_array_equal(meshio.read("film-frames/0002.vtu").point_data["u_1"], u[1, 2])


def test_vtk_itself_reads_a_solids_prediction_with_positive_volumes(cli):
    model = uniform_model(mesh := between_sides((2, 2, 3), components=3))
    cli("simulate", "checkpoint=model.ckpt", "boundary=[0.01*x,0,0]", "output=pulled.vtu")
    reader, sizes = vtk.vtkXMLUnstructuredGridReader(), vtk.vtkCellSizeFilter()
    reader.SetFileName("pulled.vtu")
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    on_nodes, on_cells = sizes.GetOutput().GetPointData(), sizes.GetOutput().GetCellData()
    np.testing.assert_allclose(vtk_to_numpy(on_nodes.GetArray("u_0")), model.simulate(mesh.points * [0.01, 0, 0]))
    np.testing.assert_allclose(vtk_to_numpy(on_cells.GetArray("Volume")), mesh.simplices.volumes)
    assert on_cells.GetArray("stress_0").GetNumberOfComponents() == 9


@pytest.mark.parametrize("cells", [(3, 2), (2, 3, 2)])
def test_a_grid_written_as_vtu_comes_back_as_its_mesh(cells):
    grid = lodlearn.Grid(cells)
    data = read_measurements(write_measurements(Path("grid.vtu"), Measurements(grid.coordinates(), 1.0)))
    np.testing.assert_array_equal(data.u, data.grid.coordinates())
    assert data.grid.simplices.volumes.sum() == pytest.approx(1)


@pytest.mark.parametrize("count", [1, 3])
def test_cell_averages_are_read_back(count):
    data = lodlearn.generate(mesh := irregular(), medium_for(mesh), experiments=count, observe="cells")
    read = read_measurements(write_measurements(Path("data.npz"), data))
    np.testing.assert_array_equal(read.cell_averages, data.cell_averages)


def test_matlab_numbers_from_one_and_puts_experiments_last():
    (points, elements), u = boxes((3, 3)), np.arange(32.0).reshape(2, 16)
    savemat("data.mat", {"points": points, "elements": elements + 1.0, "u": u.T})
    data = read_measurements("data.mat")
    assert "count from 1" in " ".join(data.notes) and (data.u == u).all()


def test_numbers_called_points_and_elements_make_no_mesh():
    np.savez("data.npz", u=np.ones((2, 4, 5)), points=20, elements=12)
    with pytest.warns(UserWarning, match="not used: points"):
        assert read_measurements("data.npz").grid.shape == (4, 5)


def test_a_folder_of_files_and_a_time_series_are_experiments_or_a_film():
    u = fields_on(mesh := irregular((4, 3)), 4)
    Path("runs").mkdir()
    with meshio.xdmf.TimeSeriesWriter("series.xdmf", data_format="XML") as series:
        series.write_points_cells(mesh.points, [("triangle", mesh.elements)])
        for step, field in enumerate(u):
            series.write_data(2.0 * step, {"T": field})
            stored(mesh, T=field).write(f"runs/load{step + 8}.vtu")
    for path in ("runs", "runs/*.vtu", "series.xdmf"):
        np.testing.assert_allclose(read_measurements(path, select={"experiment": "1:"}).u, u[1:])
    film = read_measurements("series.xdmf", time="file")
    assert film.time.tolist() == [0, 2, 4, 6] and np.allclose(film.u, u[None])
    stored(lodlearn.Mesh(2 * mesh.points, mesh.elements), T=u[0]).write("runs/load20.vtu")
    with pytest.raises(InputError, match="differ in their nodes"):
        read_measurements("runs")


def test_one_of_several_arrays_has_to_be_named():
    u = fields_on(mesh := irregular((4, 3)))
    stored(mesh, T1=u[0], T2=u[1], pressure=u[2]).write("data.vtu")
    with pytest.raises(InputError, match=r"Name the right one with variables\.u"):
        read_measurements("data.vtu")
    with pytest.warns(UserWarning, match="not used"):
        assert (read_measurements("data.vtu", variables={"u": "T"}).u == u[:2]).all()
        assert (read_measurements("data.vtu", variables={"u": "T2"}).u == u[1]).all()


def test_bare_values_take_their_mesh_and_its_groups_from_a_setting():
    mesh = read_mesh(PLATE)
    np.save("u.npy", u := fields_on(mesh))
    data = read_measurements("u.npy", mesh=PLATE, ports=["left", "right"], dirichlet="bore and y>20", f="5*bore")
    x, y = mesh.coordinates()
    assert (data.u == u).all() and (data.f == 5 * mesh.groups["bore"]).all()
    np.testing.assert_array_equal(data.grid.dirichlet, (data.ports > 0) | (mesh.groups["bore"] & (y > 20 + 1e-9)))
    assert read_measurements("u.npy", mesh=mesh, active="x<40", dirichlet="rim").grid.dirichlet[x > 45].sum() == 0
    with pytest.warns(UserWarning, match="give it as `grid`"):
        read_measurements("u.npy", mesh=(held := read_mesh(PLATE, dirichlet="left")))
    assert (read_measurements("u.npy", grid=held).grid.dirichlet == mesh.groups["left"]).all()
    np.save("few.npy", u[:, 1:])
    with pytest.raises(InputError, match=f"but the mesh has {mesh.num_nodes} nodes"):
        read_measurements("few.npy", mesh=PLATE)
    for setting in ({"bin": 2}, {"extent": [1, 1]}, {"values": "voxel"}, {"select": {"x": "0:5"}}):
        with pytest.raises(InputError, match=f"data.{next(iter(setting))} .* lie on a mesh"):
            read_measurements("u.npy", mesh=PLATE, **setting)


def test_a_side_is_found_although_its_coordinates_are_rounded():
    mesh = irregular()
    points = mesh.points + np.random.default_rng(0).normal(0, 1e-12, mesh.points.shape)
    np.savez("data.npz", u=fields_on(mesh), points=points, elements=mesh.elements)
    np.testing.assert_array_equal(
        read_measurements("data.npz", dirichlet="x==1").grid.dirichlet, mesh.points[:, 0] == 1
    )


@pytest.mark.parametrize("kind", ["table", "cloud"])
def test_points_are_nodes_or_sensors_or_lie_outside(kind):
    mesh, random = irregular(), np.random.default_rng(0)
    points = np.vstack([mesh.points[5:].round(6), random.random((40, 2)), [3, 3]])
    points, slopes = random.permutation(points), np.array([[1.0, 2], [-3, 1]])
    if kind == "table":
        write_table(path := "points.csv", points, (points @ slopes.T).T, "x,y,T1,T2")
    else:
        vertices = [("vertex", np.arange(len(points))[:, None])]
        arrays = dict(zip(("T1", "T2"), slopes @ points.T, strict=True))
        meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), vertices, arrays).write(path := "points.vtu")
    with pytest.warns(UserWarning, match=r"1 of its 92 points lie outside the mesh, the first at \[3.0, 3.0\]"):
        data = read_measurements(path, mesh=mesh, u_std=0.1)
    known = mesh.dirichlet | (np.arange(mesh.num_nodes) >= 5)
    np.testing.assert_allclose(data.u, np.where(known, slopes @ mesh.points.T, np.nan), atol=1e-5)
    np.testing.assert_allclose(data.sensor_values, slopes @ data.sensor_positions.T, atol=1e-5)
    assert data.sensor_values.shape == (2, 40) and np.allclose(data.sensor_values_std, 0.1)


def test_a_table_in_other_units_is_refused_or_converted():
    mesh = irregular()
    write_table("points.csv", 1e3 * mesh.points, [u := fields_on(mesh)[0]], "x [mm],y [mm],T")
    with pytest.raises(InputError, match=r"lie outside the mesh.*data\.length_unit"):
        read_measurements("points.csv", mesh=mesh)
    np.testing.assert_allclose(read_measurements("points.csv", mesh=mesh, length_unit="m").u[0], u)


def test_the_fields_of_a_finer_mesh_are_read_onto_a_coarser_one():
    fine = lodlearn.FineSolver(mesh := irregular(), np.ones(mesh.cells), 2).fine_grid
    stored(fine, u=fine.points[:, 0], f=fine.points[:, 1]).write("fine.vtu")
    data = read_measurements("fine.vtu", mesh=mesh)
    np.testing.assert_allclose([data.u[0], np.ravel(data.f)], mesh.points.T)
    assert len(data.sensor_positions) == fine.num_nodes - mesh.num_nodes


def test_a_tables_own_points_become_a_mesh_for_a_film():
    mesh, times = read_mesh(PLATE), np.arange(4.0)
    rows = np.column_stack([times.repeat(mesh.num_nodes), np.tile(mesh.points, (4, 1))])
    write_table("film.csv", rows, [rows[:, 0] * rows[:, 1], rows[:, 2]], "time,x,y,u,f")
    data = read_measurements("film.csv", mesh="points", time="file")
    assert data.grid.rim().sum() == mesh.rim().sum() and data.time.tolist() == times.tolist()
    np.testing.assert_allclose(data.u[0], np.outer(times, data.grid.points[:, 0]), atol=1e-6)
    np.testing.assert_allclose(np.broadcast_to(data.f, data.u.shape)[0, 0], data.grid.points[:, 1], atol=1e-6)


def test_a_pulled_plate_with_a_bore_gives_its_constants_from_one_command(cli):
    mesh = read_mesh(PLATE, ports=["left", "right"], components=2)
    solver, u = lodlearn.FineSolver(mesh, np.full(mesh.cells, 70e3), poisson=0.33), mesh.points * [1e-3, 0]
    moves = solver.simulate(u) + np.random.default_rng(0).normal(0, 1e-4, u.shape)
    Path("frames").mkdir()
    for frame, kept in enumerate([np.s_[:], np.s_[1:]]):
        write_table(f"frames/{frame}.csv", mesh.points[kept], moves[kept].T, "X,Y,U,V")
    forces = solver.port_loads(u).round().tolist()
    words = "data.mesh=points", 'data.ports=["x<1","x>79"]', f"data.port_loads=[{forces}]", "data.components=2"
    printed = cli("train", "data.path=frames", *words, "data.select.experiment=0", "model.ell=0", "output_dir=run")
    model = lodlearn.load("run/model.ckpt")
    assert model.metrics["uniform_solid"]["young"] == pytest.approx(70e3, rel=0.03) and "of their hull open" in printed
    assert model.metrics["uniform_solid"]["poisson"] == pytest.approx(0.33, abs=0.02)
    assert read_measurements("frames", grid=model.grid).u.shape == (2, *mesh.field_shape)


def test_the_commands_from_a_generated_problem_to_its_map(cli):
    problem = (
        f"mesh={PLATE}",
        "dirichlet=left or bore",
        "experiments=8",
        "medium.cells=[32,16]",
        "medium.kind=lognormal",
    )
    cli("generate", *problem, "output=data.vtu")
    assert "Dirichlet nodes" in cli("inspect", "input=data.vtu")
    assert "true error" in cli("train", *problem, "model.ell=0", "output_dir=run")
    assert "Relative error on 8" in cli("evaluate", "checkpoint=run/model.ckpt", "input=data.vtu")
    model, checkpoint = lodlearn.load("run/model.ckpt"), "checkpoint=run/model.ckpt"
    cli("simulate", checkpoint, "boundary=bore", "output=field.xdmf")
    np.testing.assert_allclose(meshio.read("field.xdmf").point_data["u_0"], model.simulate(model.grid.groups["bore"]))
    cli("simulate", checkpoint, "boundary=x", "output=field.csv")
    assert "0.000%" in cli("evaluate", checkpoint, "input=field.csv")
    cli("simulate", checkpoint, "boundary=x", "output=field.png")
    cli("export", checkpoint, "what=map", "output=map.vtu")
    np.testing.assert_allclose(meshio.read("map.vtu").cell_data["map"][0], model.property_map()[0])
    for words in (("what=map", "output=map.npz"), ("output=sums.vtk",), ("output=S.mtx",)):
        cli("export", checkpoint, *words)
    assert (np.load("map.npz")["elements"] == model.grid.elements).all()
    for ending in (".vti", ".nii"):
        assert "cannot hold a mesh" in cli("simulate", checkpoint, "boundary=x", f"output=field{ending}", fails=True)


def test_a_model_refuses_data_of_the_other_kind():
    mesh, grid = irregular(), lodlearn.Grid((7, 6))
    write_measurements(Path("mesh.npz"), lodlearn.generate(mesh, medium_for(mesh), experiments=2))
    with pytest.raises(InputError, match="has a mesh, the model a grid"):
        read_measurements("mesh.npz", grid=grid)
    with pytest.raises(InputError, match="has a grid, the model a mesh"):
        lodlearn.Simulator(mesh, stiffness_matrix(mesh)).predict(Measurements(grid.coordinates()))
