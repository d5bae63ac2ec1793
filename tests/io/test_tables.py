"""Tables of points, in text and in workbooks."""

import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import lodlearn
from lodlearn import InputError, read_measurements
from lodlearn.io.contents import TextOptions
from lodlearn.io.media import read_medium

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

AXES = np.linspace(-0.1, 0.15, 6), np.linspace(0, 0.2, 4)
X, Y = (values.ravel() for values in np.meshgrid(*AXES, indexing="ij"))
U = np.round(20 + np.random.default_rng(0).random((3, 6, 4)), 4)
FLAT = U.reshape(3, -1)


def save(path, header, *columns, delimiter=",", fmt="%.6g"):
    Path(path).parent.mkdir(exist_ok=True)
    rows = np.column_stack(np.broadcast_arrays(*columns))
    np.savetxt(
        path,
        np.random.default_rng(len(str(path))).permutation(rows),
        fmt,
        delimiter,
        header=header,
        comments="",
        encoding="utf-8",
    )
    return path


def assert_on_grid(data, u=U):
    np.testing.assert_allclose(data.u, u, rtol=1e-12)
    np.testing.assert_allclose(np.concatenate(data.grid.axes), np.concatenate(AXES), atol=1e-12)


@pytest.mark.parametrize(
    ("header", "delimiter"),
    [
        ("% Model,a.mph\n% Dimension,2\n% Nodes,24\n% X,Y,T (K) @ p=1,T (K) @ p=2,T (K) @ p=10", ","),
        ("% x,y," + ",".join(f"T (K) @ p={p}, q=3" for p in range(3)), ","),
        ("% Length unit:  m\n% x      y      " + " ".join(f"u @ t={t}, q=3" for t in range(3)), "     "),
        ("X [ m ];Y [ m ];run A;run B;run C", ";"),
        ("x_mm\ty_mm\t1\t2\t3", "\t"),
        ("# x y T1 T2 T3", ","),
        ('TITLE = "a"\nVARIABLES = "X" "Y" "T_left" "T_right" "T_top"\nZONE I=6, J=4', " "),
        ("% r,z,T1,T2,T3", ","),
        ("row,col,T1,T2,T3", ","),
        ("x-coordinate,y-coordinate,u1,u2,u3", ","),
    ],
)
def test_one_column_per_experiment(header, delimiter):
    assert_on_grid(read_measurements(save("a.txt", header, X, Y, *FLAT, delimiter=delimiter)))


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("% Dimension,2\n% x,y,T (K)", lambda values: (X, Y, values)),
        ('"T","Points:0","Points:1","Points:2"', lambda values: (values, X, Y, 1e-19 * values)),
        ("Points_0,Points_1,Points_2,T,vtkValidPointMask", lambda values: (X, Y, 0, values, 1)),
        ("X,Y,Z", lambda values: (X, Y, values)),
        ("x,y,z,T", lambda values: (7, X, Y, values)),
    ],
)
def test_one_table_per_experiment(header, columns):
    for index, values in zip((1, 2, 10), FLAT, strict=True):
        save(f"set/shot{index}.csv", header, *columns(values))
    assert_on_grid(read_measurements("set"))


def test_numbered_columns_go_by_their_numbers():
    assert_on_grid(read_measurements(save("a.csv", "T10,y,T2,x,T1", FLAT[2], Y, FLAT[1], X, FLAT[0])))


def test_experiments_in_blocks_or_told_apart_by_a_time():
    tables = [
        Path(save("part.csv", f"# step {index}\nx,y,T", X, Y, values)).read_text() for index, values in enumerate(FLAT)
    ]
    Path("a.csv").write_text("".join(tables))
    assert_on_grid(read_measurements("a.csv"))
    assert_on_grid(
        read_measurements(
            save("b.csv", "t,x,y,T", np.repeat([0.1, 2, 10], 24), np.tile(X, 3), np.tile(Y, 3), U.ravel())
        )
    )


def test_comsols_other_layouts():
    def lines(rows):
        return "".join(" ".join(map(str, np.ravel(row))) + "\n" for row in rows)

    Path("grid.txt").write_text(
        "% Grid\n" + lines(AXES) + "".join(f"% Data\n% T (K) @ p={p}\n{lines(U[p].T)}" for p in range(3))
    )
    sections = "".join(f"% Data (T (K) @ p={p})\n{lines(FLAT[p])}" for p in range(3))
    Path("sections.txt").write_text(
        f"% Coordinates\n{lines(zip(X, Y, strict=True))}% Elements (triangles)\n1 2 3\n{sections}"
    )
    for name in ("grid.txt", "sections.txt"):
        assert_on_grid(read_measurements(name))


@pytest.mark.parametrize("names", ["T,p,q", "V:0,V:1,V:2", "V_x,V_y,V_z", "T [K],T [°C],T [°F]"])
def test_different_quantities_are_not_taken_for_experiments(names):
    with pytest.raises(InputError, match=r"variables\.u"):
        read_measurements(save("a.csv", f"x,y,{names}", X, Y, *FLAT))
    assert_on_grid(read_measurements("a.csv", variables={"u": "*"}))
    with pytest.warns(UserWarning, match="not used"):
        assert_on_grid(read_measurements("a.csv", variables={"u": names.split(",")[1]}), U[1:2])


def test_sources_deviations_and_invalid_points_in_a_table():
    valid = np.arange(24) != 5
    data = read_measurements(
        save("a.csv", "x,y,T,T_std,f,vtkValidPointMask", X, Y, FLAT[0] * valid, FLAT[1], FLAT[2], valid)
    )
    np.testing.assert_array_equal(
        [data.u.ravel(), data.u_std.ravel(), data.f.ravel()], [np.where(valid, FLAT[0], np.nan), *FLAT[1:]]
    )


def test_a_table_without_known_names_is_never_a_picture():
    with pytest.warns(UserWarning, match="no header that is known"):
        assert_on_grid(read_measurements(save("a.xyz", "", X, Y, FLAT[0], delimiter=" ")), U[:1])
    for header, columns in {"": (X, Y, *FLAT), "Wert,Breite,Höhe": (FLAT[0], X, Y)}.items():
        with pytest.raises(InputError, match="coordinates of a table of points"):
            read_measurements(save("b.csv", header, *columns))
    assert_on_grid(read_measurements("b.csv", variables={"x": "Breite", "y": "Höhe"}), U[:1])
    assert read_measurements("b.csv", experiment_axis="none").u.shape == (1, 24, 3)
    scattered = np.random.default_rng(0).random((3, 40))
    with pytest.warns(UserWarning, match="looks like a table"):
        read_measurements(save("c.csv", "", *scattered))
    with pytest.raises(InputError, match="no column is called x"):
        read_measurements(save("d.csv", "east,north,head", *scattered))
    Path("gnuplot.dat").write_text(
        "".join(f"{x} {y} {u}\n" + "\n" * int(y == 0.2) for x, y, u in zip(X, Y, FLAT[0], strict=True))
    )
    with pytest.warns(UserWarning, match="no header"):
        assert_on_grid(read_measurements("gnuplot.dat"), U[:1])


def test_a_line_of_points_and_pivot_tables():
    np.testing.assert_array_equal(
        read_measurements(save("a.txt", "% x   T (K) @ t=0   T (K) @ t=1", AXES[0], *U[0].T[:2], delimiter="   ")).u,
        U[0].T[:2],
    )
    rows = np.block([[np.nan, AXES[1][::-1]], [AXES[0][:, None], U[0, :, ::-1]]])
    for corner, table in (("", rows), ("x/y", rows), ("y", rows.T)):
        Path("a.csv").write_text("\n".join(",".join(map(str, row)) for row in table).replace("nan", corner))
        assert_on_grid(read_measurements("a.csv"), U[:1])


@pytest.mark.parametrize("header", ["X1,X2,X3,X4", "# rows are x, columns are y", "a,b,c,d"])
def test_a_picture_under_column_names_stays_one(header):
    np.savetxt("a.csv", U[0], delimiter=",", header=header, comments="")
    np.testing.assert_array_equal(read_measurements("a.csv").u, U[:1])


@pytest.mark.parametrize(
    ("header", "x", "meaning"), [("x [mm],y [mm],T", X, "units"), ("x [m],y [m],T", 1.5 * X, "grid")]
)
def test_tables_of_a_set_have_to_agree(header, x, meaning):
    save("1.csv", "x [m],y [m],T", X, Y, FLAT[0])
    save("2.csv", header, x, Y, FLAT[1])
    with pytest.raises(InputError, match=f"differ in their {meaning}"):
        read_measurements("*.csv")


def test_slices_at_different_heights_are_not_taken_for_experiments():
    for height in (0, 1):
        save(f"{height}.csv", "x,y,z,T", X, Y, height, FLAT[height])
    with pytest.raises(InputError, match="differ in their plane: none against z = 1"):
        read_measurements("*.csv")


def test_a_few_points_off_the_grid_become_sensors_and_repeats_count_once():
    rows = np.append(X, [0.033, X[3]]), np.append(Y, [0.11, Y[3]]), np.append(FLAT[0], [7, FLAT[0, 3]])
    with pytest.warns(UserWarning, match="1 rows, the first on line"):
        data = read_measurements(save("a.csv", "x,y,T", *rows))
    assert_on_grid(data, U[:1])
    assert (data.sensor_positions.tolist(), data.sensor_values.tolist()) == ([[0.033, 0.11]], [[7]])


def test_scattered_points_become_sensors_that_train_a_model():
    random, side = np.random.default_rng(0), np.linspace(0, 1, 31)
    edges = [np.column_stack(pair) for end in (0, 1) for pair in ((side, 0 * side + end), (0 * side + end, side))]
    x, y = (np.vstack([random.random((250, 2)), *edges]) * [2, 1] + [5, -1]).T
    fields = [lambda x, y: x, lambda x, y: y, lambda x, y: x * y, lambda x, y: x**2 - y**2]
    data = read_measurements(save("a.csv", "% x,y,T1,T2,T3,T4", x, y, *(field(x, y) for field in fields), fmt="%.12g"))
    np.testing.assert_allclose(data.sensor_values, [field(*data.sensor_positions.T) for field in fields], atol=1e-9)
    nodes, grid = data.grid.coordinates(), data.grid
    assert len(data.sensor_positions) == 370 and grid.extent.tolist() == [2, 1]
    np.testing.assert_allclose(
        data.u[:, grid.dirichlet], [field(*nodes)[grid.dirichlet] for field in fields], atol=3e-3
    )
    model = lodlearn.fit(data)
    np.testing.assert_allclose(model.simulate(nodes[0] - 2 * nodes[1]), nodes[0] - 2 * nodes[1], atol=0.01)
    assert model.evaluate(read_measurements("a.csv", grid=model.grid))["error"] < 0.01


def test_sensors_inside_the_sample_take_the_boundary_from_a_setting_or_warn():
    places = np.random.default_rng(0).uniform(0.1, 0.9, (2, 20))
    with pytest.warns(UserWarning, match="extrapolated"):
        read_measurements(save("a.csv", "x,y,T1,T2,T3", *places, *FLAT[:, :20]))
    data = read_measurements("a.csv", extent=[1, 2], boundary=U)
    assert data.grid.shape == (6, 4) and [axis[[0, -1]].tolist() for axis in data.grid.axes] == [[0, 1], [0, 2]]
    np.testing.assert_array_equal(data.u[:, 0], U[:, 0])


def test_a_medium_from_a_table():
    medium, extent = read_medium(save("a.csv", "x,y,perm", X, Y, FLAT[0]), TextOptions())
    np.testing.assert_allclose([*medium.ravel(), *extent], [*FLAT[0], 0.3, 0.8 / 3])


def save_workbook(sheets, hidden=()):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(list(row))
    book.save("a.xlsx")
    return "a.xlsx"


def test_workbook_with_a_sheet_per_experiment():
    pictures = {
        name: [[None, None, "Plate"], [], *([None, None, *row] for row in field)]
        for name, field in zip("cab", U, strict=True)
    }
    pictures["a"][3][3] = str(U[1, 1, 1]).replace(".", ",")
    pictures["b"][3][3] = None
    sheets = {"notes": [["emissivity", 0.95]], **pictures, "F": U[2], "extent": [[3, 2]], "old": U[0]}
    with pytest.warns(UserWarning, match="not used: notes, old"):
        data = read_measurements(save_workbook(sheets, hidden=["old"]))
    expected = U.copy()
    expected[2, 1, 1] = np.nan
    np.testing.assert_equal((data.u, data.f, data.grid.extent), (expected, U[2], np.array([3, 2])))


def test_workbook_with_tables():
    assert_on_grid(read_measurements(save_workbook({"all": [["x", "y", 1, 2, 3], *zip(X, Y, *FLAT, strict=True)]})))
    sheets = {f"run {index}": [["x", "y", "T"], *zip(X, Y, values, strict=True)] for index, values in enumerate(FLAT)}
    assert_on_grid(read_measurements(save_workbook(sheets)))


@pytest.mark.parametrize(("cell", "message"), [("=A1+1", "row 3, has a formula"), ("#DIV/0!", "Line 3: '#DIV/0!'")])
def test_workbook_cells_without_a_value_are_named(cell, message):
    rows = U[0].tolist()
    rows[2][1] = cell
    with pytest.raises(InputError, match=f"Sheet 'a'.*{message}"):
        read_measurements(save_workbook({"a": rows}))


def test_placeholders_for_the_results_of_formulas_are_no_values():
    rows = U[0].tolist()
    rows[2][1] = "=A1+1"

    def with_zeros(sheets):
        with zipfile.ZipFile(save_workbook(sheets)) as source, zipfile.ZipFile("b.xlsx", "w") as target:
            for name in source.namelist():
                target.writestr(name, re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>0</v>", source.read(name)))
        return "b.xlsx"

    with pytest.raises(InputError, match="row 3, has a formula without a stored result"):
        read_measurements(with_zeros({"a": rows}))
    with pytest.warns(UserWarning, match="not used: sums"):
        np.testing.assert_array_equal(read_measurements(with_zeros({"a": U[0], "sums": [["=a!A1"]]})).u, U[:1])


WAVES = FLAT[:2] * np.exp(1j * (FLAT[1:] - 20))


@pytest.mark.parametrize(
    ("header", "columns", "settings"),
    [
        ("u_real,u_imag", [WAVES[0].real, WAVES[0].imag], {}),
        ("phase (deg),amplitude (m)", [np.angle(WAVES[0], deg=True), abs(WAVES[0])], {}),
        ("A,P", [abs(WAVES[0]), np.angle(WAVES[0])], {"variables": {"u": "A", "phase": "P"}}),
        ("p,q", [WAVES[0].real, WAVES[0].imag], {"variables": {"imaginary": "q"}}),
        ("T2_re,T2_im,T1_re,T1_im", [WAVES[1].real, WAVES[1].imag, WAVES[0].real, WAVES[0].imag], {}),
    ],
)
def test_complex_values_in_two_columns(header, columns, settings):
    data = read_measurements(save("a.csv", f"x,y,{header}", X, Y, *columns, fmt="%.15g"), frequency=500, **settings)
    assert_on_grid(data, WAVES[: len(columns) // 2].reshape(-1, 6, 4))


@pytest.mark.parametrize("spelling", ["{0.real:.15g}{0.imag:+.15g}i", "({0.real:.15e}{0.imag:+.15e}j)"])
def test_complex_values_in_one_column_with_their_frequencies(spelling):
    rows = [
        f"{x},{y},{hertz},{spelling.format(u)}"
        for hertz, wave in zip((0.5, 2), WAVES, strict=True)
        for x, y, u in zip(X, Y, wave, strict=True)
    ]
    Path("a.csv").write_text("\n".join(["x,y,freq (kHz),p", *rows[::-1]]))
    data = read_measurements("a.csv")
    assert_on_grid(data, WAVES.reshape(2, 6, 4))
    assert data.frequency.tolist() == [500, 2000]


def save_film(path, header, labels, fields=FLAT, order=(1, 2, 0)):
    rows = [f"{labels[frame]};{x};{y};{u}" for frame in order for x, y, u in zip(X, Y, fields[frame], strict=True)]
    Path(path).write_text("\n".join([f"{header};x;y;u", *rows]))
    return path


@pytest.mark.parametrize(
    ("header", "labels", "seconds"),
    [
        ("time", [0.5, 2, 10], [0.5, 2, 10]),
        ("t [ms]", [5, 20, 100], [0.005, 0.02, 0.1]),
        ("Time", ["30 s", "2 min", "1 h"], [30, 120, 3600]),
        ("time", ["6:00:00", "18:00:00", "1 day, 0:00:00"], [21600, 64800, 86400]),
        ("time", ["11:00 AM", "12:00 PM", "1:30 PM"], [0, 3600, 9000]),
        ("time", ["30.09.2024", "01.10.2024", "03.10.2024"], [0, 86400, 259200]),
        ("timestamp", ["2024-12-31T23:59:59.5", "2025-01-01 00:00:00", "2025-01-01 00:00:02"], [0, 0.5, 2.5]),
        ("date;time", ["12/31/2024;23:00", "1/1/2025;1:00", "1/1/2025;10:00"], [0, 7200, 39600]),
        ("frame;time", ["1;0", "2;0.5", "3;2"], [0, 0.5, 2]),
    ],
)
def test_a_column_of_times_orders_the_frames_and_gives_their_times(header, labels, seconds):
    data = read_measurements(save_film("a.csv", header, labels), time="file")
    assert_on_grid(data, U[None])
    np.testing.assert_allclose(data.time, seconds)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "These columns are not used: time")
        assert_on_grid(read_measurements("a.csv", time=60), U[None])


def test_times_that_can_be_read_in_two_ways_are_asked_about():
    for labels, time, message in (
        (["1:00", "2:00", "3:30"], "file", "'2:00' can be read in two ways"),
        (["01/02/2024", "01/03/2024", "02/01/2024"], 60, "the day or the month may come first"),
        (["dusk", "2024-01-30", "2024-01-31"], "file", "Line 50: 'dusk' is no time"),
    ):
        with pytest.raises(InputError, match=message):
            read_measurements(save_film("a.csv", "time", labels), time=time)


def test_the_dates_of_a_spreadsheet_do_not_pass_as_seconds():
    days = [45321, 45321.5, 45323]
    with pytest.warns(UserWarning, match=r"name the column time \(d\)"):
        read_measurements(save_film("a.csv", "time", days), time="file")
    assert np.diff(read_measurements(save_film("a.csv", "time (d)", days), time="file").time)[0] == 43200


def test_times_of_day_go_on_past_midnight():
    data = read_measurements(
        save_film("a.csv", "time", ["23:00:00", "23:30:00", "0:30:00"], order=range(3)), time="file"
    )
    assert_on_grid(data, U[None])
    assert np.diff(data.time).tolist() == [1800, 3600]


def test_several_films_in_one_table_or_in_one_each():
    time = np.array([0, 1, 2, 5, 10, 30.0])
    films = FLAT[:2, None] * np.log1p(time)[:, None]
    rows = np.broadcast_arrays(np.arange(2)[:, None, None], time[:, None], X, Y, films)
    save("both.csv", "experiment,time,x,y,u", *map(np.ravel, rows), fmt="%.15g")
    for film in range(2):
        save(f"set/{film}.csv", "time,x,y,u", *(column[film].ravel() for column in rows[1:]), fmt="%.15g")
        save(f"wide/{film}.csv", "% x,y," + ",".join(f"T (K) @ t={t}" for t in time), X, Y, *films[film], fmt="%.15g")
    for path, setting in (("both.csv", None), ("both.csv", "file"), ("set", "file"), ("wide", "file")):
        data = read_measurements(path, time=setting)
        np.testing.assert_allclose(data.u, films.reshape(2, 6, 6, 4))
        np.testing.assert_array_equal(data.time, time)
    with pytest.warns(UserWarning, match=r"steady experiments\. For a film, set data\.time=file"):
        assert len(read_measurements("set/0.csv")) == 6


def test_a_film_at_scattered_sensors():
    places, time = np.random.default_rng(0).random((2, 12)), np.arange(3.0)
    places = places[:, places[0].argsort()]
    rows = np.broadcast_arrays(time[:, None], *(1000 * places), FLAT[:, :12])
    save("a.csv", "time,x [mm],y [mm],T", *map(np.ravel, rows), fmt="%.15g")
    with pytest.warns(UserWarning, match="boundary data .* are extrapolated"):
        data = read_measurements("a.csv", time="file", length_unit="m")
    np.testing.assert_equal((data.sensor_values, data.time), (FLAT[None, :, :12], time))
    np.testing.assert_allclose(data.sensor_positions, places.T)
