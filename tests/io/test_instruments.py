"""Surveys as instruments and their programs save them. The ground is uniform, so every resistance has a closed form."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest

from lodlearn import InputError, read_measurements
from lodlearn.io.surveys.unified import write_survey

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RHO, FAR = 100.0, np.inf
# The x of A, B, M and N, for the first electrode at 0.
WENNER = np.array([x + a * np.array([0, 3, 1, 2.0]) for a in (2, 4) for x in range(0, 23 - 3 * a, 2)])
DIPOLES = np.array([x + 2 * np.array([0, 1, n + 1, n + 2.0]) for n in (1, 2, 3) for x in range(0, 19 - 2 * n, 2)])


def resistances(positions):
    """For (n, 4) distances along a line, or (n, 4, 3) points of the surface."""
    points = positions if positions.ndim == 3 else positions[..., None]
    with np.errstate(invalid="ignore"):
        inverse = np.nan_to_num(1 / np.linalg.norm(points[:, :2, None] - points[:, None, 2:], axis=-1))
    return RHO / (2 * np.pi) * (inverse[:, 0, 0] - inverse[:, 0, 1] - inverse[:, 1, 0] + inverse[:, 1, 1])


def read(lines, name="survey.dat", **options):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("\n".join(map(spelled, lines)) + "\n")
    return read_measurements(name, **options).survey


def spelled(line):
    return line if isinstance(line, str) else " ".join(f"{number:.10g}" for number in np.ravel(line))


def electrodes(survey):
    return np.vstack([np.full(3, FAR), survey.sensors])[survey.rows]


def assert_survey(survey, x, values=None):
    np.testing.assert_allclose(electrodes(survey)[..., 0], x, atol=1e-9)
    np.testing.assert_allclose(survey.resistances, resistances(x) if values is None else values, rtol=1e-6)


def general(x, z=0.0, values=RHO, flag=0, x_kind=1, after=()):
    pairs = np.stack(np.broadcast_arrays(x, z), axis=-1)
    rows = [
        [np.isfinite(own[:, 0]).sum(), *own[np.isfinite(own[:, 0])].ravel(), value]
        for own, value in zip(pairs, np.broadcast_to(values, len(x)), strict=True)
    ]
    return [
        "Line 7",
        2,
        11,
        0,
        "Type of measurement (0=app. resistivity,1=resistance)",
        flag,
        len(rows),
        x_kind,
        0,
        *rows,
        *after,
        0,
        0,
        0,
    ]


@pytest.mark.parametrize("is_middle", [0, 1])
@pytest.mark.parametrize(
    ("code", "factors", "layout"),
    [
        (1, [None], lambda n: [0, 3, 1, 2]),
        (2, [None], lambda n: [0, FAR, 1, FAR]),
        (3, [1, 2], lambda n: [1, 0, n + 1, n + 2]),
        (4, [None], lambda n: [1, 0, 2, 3]),
        (5, [None], lambda n: [0, 2, 1, 3]),
        (6, [1, 2, -1, -3], lambda n: [0, FAR, n, n + 1] if n > 0 else [1 - n, FAR, 1, 0]),
        (7, [1, 2], lambda n: [0, 2 * n + 1, n, n + 1]),
    ],
)
def test_res2dinv_arrays(code, factors, layout, is_middle):
    cases = [(first, a, n) for first in range(0, 12, 2) for a in (2, 4) for n in factors]
    x = np.array([first + a * np.array(layout(n), float) for first, a, n in cases])
    middles = (x.min(axis=1) + np.where(np.isfinite(x), x, 0).max(axis=1)) / 2
    rows = [
        [middle if is_middle else first, a, *[n] * (n is not None), RHO]
        for middle, (first, a, n) in zip(middles, cases, strict=True)
    ]
    assert_survey(read(["2024 line", 2, code, len(rows), is_middle, 0, *rows, 0, 0, 0, 0]), x)


def test_the_middle_of_a_pole_dipole_may_be_that_of_a_and_m():
    def saved(spacings):
        cases = [(first, a, n) for first in range(20, 30, 2) for a in spacings for n in (1, 2, -1, -2)]
        x = np.array([[first, FAR, first + n * a, first + (n + np.sign(n)) * a] for first, a, n in cases])
        return ["Title", 2, 6, len(x), 1, 0, *([first + n * a / 2, a, n, RHO] for first, a, n in cases), 0], x

    lines, x = saved([2, 4])
    assert_survey(read(lines), x)
    with pytest.warns(UserWarning, match="midway between A and M fits too"):
        read(saved([2])[0])


@pytest.mark.parametrize("code", [8, 10])
def test_res2dinv_arrays_on_two_lines(code):
    layout = [[0, 0], [0, 3], [2, 0], [2, 3]] if code == 8 else [[0, 3], [FAR, FAR], [4, 0], [6, 0]]
    points = np.array([np.add(layout, [first, 0]) for first in range(0, 12, 2)])
    rows = [[first, 2, *[2] * (code == 10), RHO] for first in range(0, 12, 2)]
    survey = read(["Title", 2, code, 3, len(rows), 0, 0, *rows, 0, 0])
    np.testing.assert_array_equal(electrodes(survey)[..., :2], points)
    np.testing.assert_allclose(survey.resistances, resistances(points))


@pytest.mark.parametrize("factor", ["Exact", "Approximate"])
def test_remote_electrodes_have_their_places(factor):
    remote = [
        "Remote electrodes included",
        "C2 remote electrode X, Y and Z location",
        "-250.0,10.0,0.0",
        "P2 remote electrode X, Y and Z location",
        "300,0,0",
    ]
    rows = [[first, 2, RHO] for first in range(0, 24, 2)]
    survey = read(["Title", 2, 2, *remote, f"{factor} Geometric factor used", len(rows), 0, 0, *rows, 0])
    assert electrodes(survey)[0].tolist() == [[0, 0, 0], [-250, 10, 0], [2, 0, 0], [300, 0, 0]]
    np.testing.assert_allclose(
        survey.resistances, resistances(electrodes(survey)) if factor == "Exact" else RHO / (4 * np.pi)
    )


def test_general_array_with_poles_resistances_polarisation_and_errors():
    x = np.vstack([DIPOLES, [[0, FAR, 4, 6], [2, FAR, 8, FAR]]])
    assert_survey(read(general(x)), x)
    lines = general(x, values=resistances(x), flag=1)
    extras = [
        1,
        "Chargeability",
        "mV/V",
        "0.12,1.0",
        "Error estimate for data present",
        "Type of error estimate (0=same unit as data)",
        0,
    ]
    survey = read([*lines[:8], *extras, *([*row, 7.5, 0.02 * abs(row[-1]), 0.3] for row in lines[9:-3]), 0, 0])
    assert_survey(survey, x)
    np.testing.assert_allclose(survey.errors, 0.02)


@pytest.mark.parametrize("is_along_ground", [False, True])
@pytest.mark.parametrize("place", ["list", "rows"])
def test_topography(place, is_along_ground):
    kind, horizontal = 1 + is_along_ground, np.sqrt(1 - 0.2**2) if is_along_ground else 1
    heights = ["Topography in separate list", kind, 2, [0, 50], [22, 54.4], 1]
    if place == "list":
        survey = read(general(WENNER, x_kind=kind, after=heights))
    else:
        survey = read(general(WENNER, 50 + 0.2 * WENNER, resistances(WENNER), flag=1, x_kind=kind))
    assert_survey(survey, horizontal * WENNER, resistances(WENNER))
    np.testing.assert_allclose(electrodes(survey)[..., 2], 50 + 0.2 * WENNER)


@pytest.mark.parametrize("code", [12, 13])
def test_res2dinv_boreholes_count_z_downwards(code):
    holes = [[[x, depth] for depth in range(1, 7)] for x in (0, 5)]
    points = np.array([[holes[0][k], holes[0][k + 1], holes[1][k], holes[1][k + 1]] for k in range(5)], float)
    images = points[:, :2] * [1, -1]
    inverse = sum(1 / np.linalg.norm(own[:, :, None] - points[:, None, 2:], axis=-1) for own in (points[:, :2], images))
    expected = RHO / (4 * np.pi) * np.einsum("nij,i,j->n", inverse, [1, -1], [1, -1])
    lists = [
        "Surface Electrodes",
        2,
        [0, 0],
        [5, 0],
        "Number of boreholes",
        2,
        "Borehole 1 Electrodes",
        6,
        *holes[0],
        "Borehole 2 Electrodes",
        6,
        *holes[1],
    ]
    rows = [[4, *own.ravel(), RHO if code == 12 else value] for own, value in zip(points, expected, strict=True)]
    with pytest.warns(UserWarning, match="no k") if code == 12 else np.errstate():
        survey = read(["Title", 1, code, 5, 2, 0, *lists, "Measured Data", *rows, 0, 0])
    assert_survey(survey, points[..., 0], expected)
    np.testing.assert_array_equal(electrodes(survey)[..., 2], -points[..., 1])


def syscal(header, x=DIPOLES, delimiter=","):
    values = resistances(np.where(x == 9999999, FAR, x))
    rows = [
        ["Dipole Dipole", *map(spelled, [*own, -RHO, 0.5, 3, 50 * value, 50])]
        for own, value in zip(x, values, strict=True)
    ]
    return [delimiter.join(row) for row in [header.split(","), *rows]]


PROSYS = "El-array,Spa.1,Spa.2,Spa.3,Spa.4,Rho ,Dev., M  ,Vp  ,In  "


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    "header",
    [
        PROSYS,
        "El-array,xA(m),xB(m),xM(m),xN(m),Rho (Ohm.m),Dev.,M (mV/V),VMN (mV),IAB (mA)",
        "EL-ARRAY,XA (M),XB (M),XM (M),XN (M),RHO (OHM.M),DEV.,M (MV/V),VMN (MV),IAB (MA)",
    ],
)
def test_syscal_tables_use_the_voltages_and_know_remote_electrodes(header, delimiter):
    x = np.vstack([DIPOLES, [[0, 9999999, 4, 6]]])
    survey = read(syscal(header, x, delimiter), "survey.csv")
    assert_survey(survey, np.where(x == 9999999, FAR, x))
    np.testing.assert_allclose(survey.errors, 0.005)


def abem():
    names = [
        "Time",
        "MeasID",
        *(f"{electrode}({axis})" for electrode in "ABMN" for axis in ("x", "y", "z", "adr")),
        "Note",
        "I(mA)",
        "U(V)",
        "R(Ohm)",
        "Var(%)",
    ]
    rows = [
        [
            "2024-05-01 12:00:00",
            "7",
            *(spelled(number) for x in own for number in (x, 0, 30, 1)),
            "",
            "200",
            spelled(0.2 * value),
            spelled(value),
            "0.1",
        ]
        for own, value in zip(WENNER, resistances(WENNER), strict=True)
    ]
    log = ["", "-" * 20, "2024-05-01 12:07:48\t\t53.5\t\t\t8.5\t\t\t\t3\t\t\tInstrument\t133\t\t\tMeasuring done"]
    return ["Filename: line.txt", "ArrayCode: 1", "\t- Acq_TimeSec: 0.6", "", *map("\t".join, [names, *rows]), *log]


def test_an_abem_table_between_its_preamble_and_its_log():
    survey = read(abem(), "survey.txt")
    assert_survey(survey, WENNER)
    assert (survey.sensors[:, 2] == 30).all() and "ABEM" in survey.notes[0]


def respelled(lines, delimiter, mark):
    return [
        spelled(line).replace(" ", delimiter).replace(".", mark) if not isinstance(line, str) else line
        for line in lines
    ]


@pytest.mark.parametrize(
    "change",
    [
        lambda lines: respelled(lines, ",", "."),
        lambda lines: respelled(lines, ", ", "."),
        lambda lines: respelled(lines, "\t", ","),
        lambda lines: respelled(lines, "  ", ","),
        lambda lines: [f"{line};;" for line in respelled(lines, ";", ",")],
        lambda lines: ["Süd-Hang", "", *(own for line in lines for own in (line, "")), "End of file"],
        lambda lines: [lines[0], "; a remark", *(f"{line} | a setting" for line in lines[1:4]), *lines[4:]],
        lambda lines: ["", *lines[1:]],
    ],
)
def test_res2dinv_files_as_people_save_them(change):
    assert_survey(read(change(general(DIPOLES + 0.5, values=100.25))), DIPOLES + 0.5, 1.0025 * resistances(DIPOLES))


@pytest.mark.parametrize(
    ("lines", "name", "message"),
    [
        (general(WENNER)[:-5], "a.dat", "It ends at line"),
        ([*general(WENNER)[:6], 3, *general(WENNER)[7:]], "a.dat", "one reading more than the 3"),
        ([*general(WENNER)[:10], "4 0 0 6 0 2 0 4", *general(WENNER)[11:]], "a.dat", "Line 11 has 8 numbers"),
        (["Title", 2, 9, 1, 0, 0, [0, 2, 100], 0], "a.dat", "code of the array is 9"),
        (["Grid", 7, 7, 1, 1, 2, 2, [0, 0, 1, 0, 100], [1, 0, 2, 0, 100]], "a.dat", "Res3DInv"),
        (
            [3, [1, 2, 3, 1, 4, 0.5], [2, 3, 4, 2, 5, 0.5], [3, 4, 5, 3, 6, 0.5]],
            "protocol.dat",
            "survey from R2.*Res2DInv",
        ),
        (["time,A,B,M,N,R [Ohm]", "0,1,4,2,3,0.5"], "a.csv", "numbers the electrodes.*Syscal and ABEM"),
        (["! DAS-1", "#elec_start", "1,1 0 0 0"], "a.data", "survey from ERTLab"),
        (["Advanced Geosciences, Inc."], "a.stg", "survey from AGI Sting"),
        (["nothing"], "a.ohm", "lodlearn reads surveys in"),
        ([*syscal(PROSYS)[:4], "Wenner,0,6,2", *syscal(PROSYS)[4:]], "a.csv", "Line 5 stands among the readings"),
        ([*syscal(PROSYS, WENNER[:4]), "Total,12,36,20,28,400,2,12,9,200"], "a.csv", "Line 6 holds the sums"),
        ([*syscal(PROSYS)[:4], "Wenner,0,6,2,4,1,0,5,0,7,3"], "a.csv", "Line 5 has 11 cells"),
    ],
)
def test_what_cannot_be_read_is_named(lines, name, message):
    with pytest.raises(InputError, match=message):
        read(lines, name)


def test_a_survey_in_a_workbook_is_no_picture():
    book = openpyxl.Workbook()
    for line in syscal(PROSYS):
        book.active.append(line.split(","))
    book.save("a.xlsx")
    with pytest.raises(InputError, match=r"resistivity survey. Save this sheet as a \.csv"):
        read_measurements("a.xlsx")


def unified(names="a b m n r", values=None, x=WENNER, sensors=None, first=1, axes="x z"):
    sensors = np.column_stack([np.arange(0, 24, 2), np.zeros(12)]) if sensors is None else sensors
    rows = np.column_stack([x / 2 + first, *np.broadcast_arrays(*(values or [resistances(x)]), x[:, 0])[:-1]])
    return [len(sensors), *[f"# {axes}"] * bool(axes), *sensors, len(rows), *[f"# {names}"] * bool(names), *rows]


R = resistances(WENNER)


@pytest.mark.parametrize(
    ("names", "values", "error"),
    [
        ("rho", [R], None),
        ("Z std/%", [R, 3], 0.03),
        ("V I", [0.1 * R, 0.1], None),
        ("r err/Ohm", [R, 0.03 * R], 0.03),
        ("r rho/Ohmm", [R, RHO], None),
    ],
)
def test_the_other_names_of_the_unified_format(names, values, error):
    survey = read(unified(f"a b m n {names}", values))
    assert_survey(survey, WENNER)
    assert survey.errors is None if error is None else np.allclose(survey.errors, error)


@pytest.mark.parametrize("axes", ["x z", ""])
def test_unified_columns_without_names(axes):
    with pytest.warns(UserWarning, match="no k"):
        survey = read(unified("", [RHO, 0.02], axes=axes))
    assert_survey(survey, WENNER)
    np.testing.assert_allclose(survey.errors, 0.02)


@pytest.mark.parametrize("cell", ['"{}"', "{},", "{};;", '"{}";'])
def test_files_that_a_spreadsheet_has_put_into_one_column(cell):
    for lines in (unified(), general(WENNER)):
        lines = [spelled(line).replace(",", "") for line in lines]
        assert_survey(read(map(cell.format, lines)), WENNER)


def test_heights_after_the_readings_are_along_the_tape():
    survey = read(
        [*unified("a b m n rhoa", [RHO]), "2# Number of topo points", "# x h for each topo point", [0, 50], [22, 54.4]]
    )
    assert_survey(survey, WENNER * np.sqrt(1 - 0.2**2), R)
    np.testing.assert_allclose(electrodes(survey)[..., 2], 50 + 0.2 * WENNER)


def test_sensors_counted_from_0():
    with pytest.warns(UserWarning, match="taken to count from 0"):
        assert_survey(read(unified(first=0)), WENNER)
    with pytest.warns(UserWarning, match="If they count from 0, add 1"):
        assert read(unified(first=0, x=DIPOLES[:, [1, 0, 2, 3]])).rows[0].tolist() == [1, 0, 2, 3]


def test_a_height_in_y_is_asked_about():
    x = np.arange(0, 24, 2)
    lines = unified(sensors=np.column_stack([x, 310 + 3 * np.sin(x / 6), 0 * x]), axes="x y z")
    with pytest.warns(UserWarning, match=r"If y is the height, set data\.variables\.z=y"):
        read(lines)
    assert not read(lines, variables={"y": "y"}).sensors[:, 2].any()
    grid = read_measurements("survey.dat", variables={"z": "y"}).grid
    assert grid.site.mirrors == 1 and grid.site.sensors[0].tolist() == [0, 0, 310]


def test_the_factors_of_a_tank_are_not_those_of_open_ground():
    with pytest.warns(UserWarning, match="typically 12 times the file's own. If this is a tank"):
        read(unified("a b m n r k", [12 * R, RHO / (12 * R)]))


def test_a_k_of_zeros_gives_no_rhoa_of_zeros():
    write_survey(Path("out.dat"), read(unified("a b m n r k", [R, 0])))
    assert "rhoa" not in Path("out.dat").read_text()


def test_a_folder_of_surveys_is_one_ground():
    read(unified(), "days/1.dat")
    read(general(WENNER + 4), "days/2.dat")
    Path("days/notes.txt").write_text("wet")
    for path in ("days", "days/*.dat"):
        survey = read_measurements(path).survey
        assert_survey(survey, np.vstack([WENNER, WENNER + 4]))
        assert len(survey.sensors) == 14
    read(unified(values=[2 * R]), "days/10.dat")
    with pytest.warns(UserWarning, match=r"between 1\.dat and 10\.dat, by 100\.0%"):
        read_measurements("days")
    read(general(WENNER + 0.03), "days/10.dat")
    with pytest.raises(InputError, match=r"10\.dat has a sensor .* only 0\.03 from"):
        read_measurements("days")
