"""What holds for any shape, any order of rows, and any damage."""

import random
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import small_survey

from lodlearn import Grid, InputError, Measurements, read_measurements
from lodlearn.io.assembly.formula import evaluate_formula
from lodlearn.io.contents import TextOptions
from lodlearn.io.media import read_medium
from lodlearn.io.surveys.unified import write_survey
from lodlearn.io.writing import write_measurements

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@st.composite
def measurements(draw, spacings=("even", "graded", "nearly even", "doubling")):
    shape, spacing = draw(st.lists(st.integers(2, 7), min_size=1, max_size=3)), draw(st.sampled_from(spacings))
    generator, unit = np.random.default_rng(draw(st.integers(0, 999))), 10.0 ** draw(st.integers(-7, 5))
    steps = {
        "even": lambda count: np.full(count, generator.uniform(0.1, 1)),
        "graded": lambda count: generator.uniform(0.01, 1, count),
        "nearly even": lambda count: generator.uniform(0.99, 1, count),
        "doubling": lambda count: 2.0 ** generator.integers(0, 3, count),
    }[spacing]
    axes = {name: unit * np.append(0, np.cumsum(steps(count - 1))) for name, count in zip("xyz", shape, strict=False)}
    u, f = generator.normal(size=(2, draw(st.integers(1, 4)), *shape)) * 10.0 ** draw(st.integers(-9, 9))
    u[(generator.random(u.shape) < draw(st.sampled_from([0, 0.3, 1]))) & Grid(**axes).free] = np.nan
    return Measurements(
        u, draw(st.sampled_from([f, f[0], 2.5])), **axes, u_std=draw(st.sampled_from([None, np.abs(f)]))
    )


def assert_same(again, data, has_setup=True):
    np.testing.assert_array_equal(again.u, data.u)
    for found, axis in zip(again.grid.axes, data.grid.axes, strict=True):
        np.testing.assert_allclose(found, axis, rtol=1e-6)
    if has_setup:
        np.testing.assert_array_equal(*(np.broadcast_to(each.f, data.u.shape) for each in (again, data)))
        np.testing.assert_equal(again.u_std, data.u_std)


@pytest.mark.parametrize("ending", ["npz", "mat", "h5", "csv"])
@settings(max_examples=40)
@given(measurements())
def test_readers_return_what_writers_write(ending, data):
    write_measurements(Path(f"a.{ending}"), data)
    assert_same(read_measurements(f"a.{ending}"), data)


@given(measurements(spacings=["even"]))
def test_nifti_returns_the_fields_that_were_written(data):
    write_measurements(Path("a.nii.gz"), data)
    assert_same(read_measurements("a.nii.gz"), data, has_setup=False)


@settings(max_examples=40)
@given(measurements(), st.randoms(use_true_random=False))
def test_rows_and_columns_may_come_in_any_order(data, shuffler):
    write_measurements(Path("a.csv"), data)
    header, *rows = (line.split(",") for line in Path("a.csv").read_text().splitlines())
    order = shuffler.sample(range(len(header)), len(header))
    random.Random(shuffler.random()).shuffle(rows)
    Path("a.csv").write_text("\n".join(",".join(row[place] for place in order) for row in [header, *rows]))
    assert_same(read_measurements("a.csv"), data)


def damaged(text, generator):
    scraps = [
        "",
        "\n",
        ",",
        " ",
        '"',
        "#",
        "-",
        "e9",
        "e308",
        "999999999",
        "nan",
        "inf",
        "\0",
        "x",
        "*",
        "/",
        "(",
        "^",
        "&",
    ]
    for _ in range(generator.randint(1, 4)):
        start, other = generator.randrange(len(text) + 1), generator.randrange(len(text) + 1)
        scrap = generator.choice([*scraps, text[other : other + 40]])
        text = text[:start] + scrap + text[start + generator.choice([0, 0, 1, 5, 200]) :]
    return text


ROWS = [f"{x},{y / 2},{x * y + 0.5}" for x in range(4) for y in range(3)]
SAMPLES = {
    "grid.csv": "Title\n" + "1.5,2,3.25,4\n" * 5,
    "frames.csv": "".join(f"Frame {frame}\n" + "1,5;2;3,25\n" * 3 for frame in range(3)),
    "long.csv": "experiment,x,y,u\n" + "".join(f"{run},{row}\n" for run in "ab" for row in ROWS),
    "comsol.txt": "% x  y  T (K) @ p=1\n" + "\n".join(ROWS).replace(",", "  "),
    "comsol grid.txt": "% Grid\n0 1 2\n0 1 2\n% Data\n% T\n" + "1 2 3\n" * 3,
    "scattered.csv": "x,y,T\n" + "".join(f"{k * 0.37 % 1:.3f},{k * 0.61 % 1:.3f},{k}\n" for k in range(15)),
    "esri.asc": "ncols 3\nnrows 3\nxllcorner 0\nyllcorner 0\ncellsize 5\nNODATA_value -1\n" + "1 2 3\n" * 3,
    "deck.inc": "DIMENS\n2 2 1 /\nPERMX\n3*1 2 /\nDX\n4*2 /\nBOX\n1 2 1 1 1 1 /\nMULTIPLY\nPERMX 2 /\n/\n",
    "formula": "10*(x>=0.5 & y<0.3) + floor(4*x)%2 - where(x==1, 2^y, 1e-3)",
    "survey.dat": None,
}


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_text_ends_in_a_result_or_a_clear_error_within_bounded_memory(name):
    if name == "survey.dat":
        survey = small_survey()[1]
        write_survey(Path(name), survey)
    sample, generator, refusals = SAMPLES[name] or Path(name).read_text(), random.Random(0), []
    tracemalloc.start()
    try:
        for _ in range(25 if name == "survey.dat" else 80):
            Path(name).write_text(text := damaged(sample, generator))
            try:
                if name == "formula":
                    evaluate_formula(text, Grid((4, 3)).coordinates())
                else:
                    read_medium(name, TextOptions()) if name == "deck.inc" else read_measurements(name)
            except InputError as error:
                refusals.append(str(error))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # "Cannot read" is the message for a failure that no check foresaw.
    assert refusals and not [message for message in refusals if "Cannot read" in message]
    assert peak < 1e8
