from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import graded_axes, on_ground, small_survey, tank

import lodlearn
from lodlearn import InputError, read_measurements
from lodlearn.data.placement import survey_of
from lodlearn.io.surveys.unified import write_survey
from lodlearn.io.writing import write_measurements

SENSORS = "5# Number of sensors\n#x z\n0 10.5\n1.5 10.25\n3 10\n4.5 10\n6 9.75\n"
READINGS = "4\n# a b m n r\n1 4 2 3 0.25\n2 5 3 4 1250.5\n1 0 4 5 0.125\n1 4 2 3 0.26\n"
CLEAN = SENSORS + READINGS


def read(text, name="survey.dat", encoding="utf-8", **options):
    Path(name).write_bytes(text.encode(encoding))
    return read_measurements(name, **options)


def test_rows_become_experiments_with_a_sensor_at_infinity():
    data = read(CLEAN)
    assert data.injections.tolist() == [[1, 0, 0, -1, 0, 0]] * 2 + [[1, 0, 0, 0, 0, -1], [0, 1, 0, 0, -1, 0]]
    experiments, pairs = np.nonzero(np.isfinite(data.pair_values))
    assert data.sensor_pairs[pairs].tolist() == [[1, 2], [1, 2], [3, 4], [2, 3]]
    assert data.pair_values[experiments, pairs].tolist() == [0.25, 0.26, 0.125, 1250.5]
    assert data.grid.dirichlet.ravel()[data.sensor_matrix()[[5]].indices].all()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN.upper().replace("\n", "\r\n"), "utf-8-sig"),
        (CLEAN.replace(" ", "\t").replace("\n", "\r"), "utf-16"),
        (CLEAN.replace(" ", ";").replace(".", ",").replace("\n", ";;\n;;;\n"), "cp1252"),
        (CLEAN.replace(".", ",").replace(" ", "   "), "utf-8"),
        (CLEAN.replace(" ", ","), "utf-16-be"),
        (CLEAN.replace(" ", ", "), "utf-8"),
        (
            "Süd-Hang, Profil 2\n# positions in x and z\n" + CLEAN.replace("0.125", "1.25E-01 # wet") + "End of data",
            "cp1252",
        ),
        (CLEAN.replace("#x z\n", "#x z\n# z upwards\n").replace("9.75\n", "9.75\n# x in m\n"), "utf-8"),
        (CLEAN + "2\n#x z\n-5 11\n9 9\n", "utf-8"),
        (CLEAN.replace("a b m n r", "C1 C2 P1 P2 R/Ohm").replace("#x z", "# x [m] z [m]"), "utf-8"),
    ],
)
def test_surveys_as_people_save_them(text, encoding):
    found, clean = read(text, "other.ohm", encoding).survey, read(CLEAN).survey
    for name in ("sensors", "rows", "resistances"):
        np.testing.assert_array_equal(getattr(found, name), getattr(clean, name))


@pytest.mark.parametrize(
    ("columns", "values"),
    [("u i", "0.5 2"), ("u/mV i/A", "500 2"), ("i/mA u", "2000 0.5"), ("ip k rhoa", "7 8 2"), ("r rhoa k", "0 2 8")],
)
def test_the_resistance_comes_from_whichever_columns_have_it(columns, values):
    assert read(f"{SENSORS}1\n#a b m n {columns}\n1 4 2 3 {values}\n").survey.resistances == pytest.approx(0.25)


@pytest.mark.parametrize("slope", [0, 0.005, 0.3])
def test_rhoa_alone_is_divided_by_the_factor_of_the_true_distances(slope):
    sensors = "".join(f"{2 * k} {200 + 2 * slope * k}\n" for k in range(4))
    with pytest.warns(UserWarning, match="no k"):
        found = read(f"4\n#x z\n{sensors}1\n#a b m n k r rhoa\n1 4 2 3 0 0 100\n").survey
    assert found.resistances == pytest.approx(100 / (4 * np.pi * np.hypot(1, slope))) and "k" not in found.columns


def test_inspect_says_what_was_dropped_and_why(cli):
    rows = "1 4 2 3 1 1 7\n9 9 2 3 1 0 7\n1 5 2 3 NaN 1 7\n1 5 2 4 0 1 7\n1 5 1 3 2 1 7\n2 5 3 4 2 0 7\n"
    Path("s.shm").write_text(f"{SENSORS}6\n#a b m n r valid ip\n{rows}")
    printed = cli("inspect", "input=s.shm")
    assert "1 usable readings (5 of 6 dropped)" in printed and "not used: ip" in printed
    for reason in (
        "2 marked as not valid, the first on line 11",
        "1 without a finite",
        "1 with the value 0",
        "1 read at",
    ):
        assert f"Dropped {reason}" in printed


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 5 3 4", "2 6 3 4", "Line 11: sensor 6 in column b is out of range"),
        ("2 5 3 4", "2 5 -1 4", "Line 11: sensor -1 in column m"),
        ("2 5 3 4", "2 5 3.5 4", "Line 11: sensor 3.5"),
        ("2 5 3 4", "2 2 3 4", "Line 11: a equals b"),
        ("2 5 3 4", "2 5 4 4", "Line 11: m equals n"),
        ("2 5 3 4", "2 5 3", "Line 11 has 4 cells"),
        ("1250.5", "12x5", "Line 11: '12x5' is not a number"),
        ("5#", "6#", "Line 1 counts 6 sensors, but their table has 5"),
        ("5#", "4#", "Line 1 counts 4 sensors"),
        ("\n4\n", "\n3\n", "Line 8 counts 3 readings, but their table has 4"),
        ("\n4\n", "\n5\n", "Line 8 counts 5 readings"),
        ("\n4\n", "\n", "line 8 have no count"),
        ("\n4\n", "\n4000000000\n", "past the limit of 1,000,000"),
        ("5#", "99999999#", "past the limit of 10,000"),
        ("n r", "n ip", "Line 9 names no usable value column"),
        ("n r", "n r/furlong", "unit 'furlong'"),
        ("m n r", "m q r", "No line names the columns of the readings"),
        ("#x z", "#x depth", "no z"),
        ("3 10\n", "3 NaN\n", "Line 5: a coordinate"),
        ("3 10\n", "1.5 8\n", "surface is unclear"),
        ("0.26\n", "0.26\n" + READINGS, "second table"),
    ],
)
def test_a_bad_survey_is_refused_with_its_line(old, new, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN.replace(old, new))


@given(
    st.lists(st.tuples(st.integers(0, len(CLEAN) - 1), st.text("0159 .,;#-e\nxab", max_size=3)), min_size=1, max_size=3)
)
def test_a_damaged_survey_gives_a_result_or_a_clear_error(edits):
    characters = list(CLEAN)
    for place, text in edits:
        characters[place] = text
    try:
        assert len(read("".join(characters), "damaged.ohm")) > 0
    except InputError as error:
        assert "Cannot read" not in str(error)


@given(st.integers(0, 100))
def test_what_is_written_is_read_back(seed):
    survey, random = small_survey()[0], np.random.default_rng(seed)
    rows = survey.rows[random.integers(len(survey.rows), size=20)] * (random.uniform(size=(20, 4)) < [2, 0.8, 2, 0.8])
    values = random.normal(size=20) * 10.0 ** random.integers(-9, 9, 20)
    survey = replace(
        survey, sensors=survey.sensors + random.uniform(0, 1e6) * np.array([1, 0, 1]), rows=rows, resistances=values
    )
    write_survey(Path("again.data"), survey)
    found = survey_of(read_measurements("again.data"))
    for name in ("sensors", "rows", "resistances"):
        np.testing.assert_array_equal(getattr(found, name), getattr(survey, name))


@pytest.mark.parametrize("name", ["tank.npz", "tank.mat", "tank.h5"])
def test_currents_and_differences_survive_the_array_formats(name):
    data = tank()[0]
    write_measurements(Path(name), data)
    np.testing.assert_equal(read_measurements(name).arrays(), data.arrays())


@pytest.mark.parametrize("name", ["graded.npz", "graded.mat", "graded.csv", "graded.vtk"])
def test_a_graded_grid_keeps_its_coordinates(name):
    data = lodlearn.Measurements(np.random.default_rng(0).normal(size=(2, 5, 4)), **graded_axes((4, 3)))
    write_measurements(Path(name), data)
    if name.endswith("vtk"):
        mesh = meshio.read(name)
        np.testing.assert_array_equal(mesh.points[:, :2], data.grid.coordinates().T.reshape(-1, 2))
        np.testing.assert_array_equal(mesh.point_data["u_1"].ravel(), data.u[1].T.ravel())
    else:
        np.testing.assert_equal(read_measurements(name).arrays(), data.arrays())
    with pytest.raises(InputError, match="cannot hold a graded grid"):
        write_measurements(Path("graded.nii"), data)


@pytest.mark.parametrize(
    "others",
    [
        {"X": np.ones((5, 4)), "Y": np.ones((5, 4))},
        {"x": np.ones(7), "extent": [2, 3]},
        {"a/x": [1, 2], "b/x": [3, 4]},
        {"flux": np.ones(9)},
    ],
)
def test_variables_that_only_share_a_name_with_a_key_stay_unused(others):
    np.savez("plot.npz", u=np.random.default_rng(0).normal(size=(2, 5, 4)), **others)
    with pytest.warns(UserWarning, match="not used"):
        assert not read_measurements("plot.npz").grid.has_axes


def test_a_table_under_a_title_with_a_number_is_no_survey():
    assert read("2 experiments\nexperiment x u\n1 0 1\n1 1 2\n2 0 3\n2 1 4\n").u.tolist() == [[1, 2], [3, 4]]


def test_a_model_places_another_file_on_its_own_grid(surveyed):
    model, survey = lodlearn.load(surveyed[0] / "model.ckpt"), small_survey()[1]
    renumbered = replace(survey, sensors=survey.sensors[::-1], rows=17 - survey.rows)
    assert model.evaluate(on_ground(renumbered, 2))["median"] == pytest.approx(
        model.evaluate(on_ground(survey))["median"]
    )
    for shift in ([0, 5, 0], [0, 0, 5], [1e5, 0, 0]):
        with pytest.raises(InputError, match=r"Sensor \d+ at .* outside the grid"):
            model.predict(on_ground(replace(survey, sensors=survey.sensors + shift)))
    with pytest.warns(UserWarning, match="far from all"):
        model.predict(on_ground(replace(survey, sensors=survey.sensors + np.array([20, 0, 0]))))


def test_a_capital_m_before_ohm_is_not_taken_for_milli():
    Path("a.dat").write_text(CLEAN.replace("a b m n r", "a b m n R/MOhm"))
    with pytest.raises(InputError, match="milliohm or megaohm"):
        read_measurements("a.dat")
