from pathlib import Path

import numpy as np
import pytest

from lodlearn import Grid, InputError, read_measurements
from lodlearn.io.files import read_contents
from lodlearn.io.formats.contents import TextOptions
from lodlearn.io.formula import evaluate_formula

GRID = "1.5,-2,3000.25\n4,,0.006\n7,8.25,9\n"
VALUES = [[1.5, -2, 3000.25], [4, np.nan, 0.006], [7, 8.25, 9]]
TABLE = "experiment,x,u\nrun2,0,1\nrun2,0.5,\nrun2,1,3\nrun10,1,6.5\nrun10,0,4\nrun10,0.5,5\n"


def saved(text, encoding="utf-8"):
    Path("file.csv").write_bytes(text.encode(encoding))
    return "file.csv"


def german(text):
    return text.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850"])
@pytest.mark.parametrize(
    "text",
    [
        GRID,
        german(GRID).replace("3000", "3.000"),
        GRID.replace("3000.25", '"3,000.25"'),
        GRID.replace(",", "\t").replace(".", ",").replace("\n", "\r\n"),
        GRID.replace(",,", ",NaN,").replace(",", "   ").replace("0.006", "6D-3"),
        GRID.replace(",,", ", #N/A ,").replace("\n", ",\r"),
        "Température °C,,\nFrame,1,\n\n" + GRID.replace("\n4", "\n,,\n4") + "\nend of export\n",
        "sep=;\n" + german(GRID),
        ",0,1,2\n" + "".join(f"{index},{line}\n" for index, line in enumerate(GRID.split())),
        "Frame 1," + GRID.replace("\n", "\n,"),
    ],
)
def test_grids_as_people_save_them(text, encoding):
    np.testing.assert_array_equal(read_contents(saved(text, encoding), TextOptions()).arrays["u"], VALUES)


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        "Lab export\n\n" + german(TABLE).upper(),
        TABLE.replace("x,u", " X (mm) ,U [K]\n,mm,K"),
        TABLE.replace("run2,0.5,\n", ""),
        TABLE.replace("6.5", "６．５"),
        TABLE.replace("run2", '"run2\nrepeated"'),
        TABLE.replace("run10,1", "experiment,x,u\nRun10 ,1"),
    ],
)
def test_tables_as_people_save_them(text):
    np.testing.assert_array_equal(read_measurements(saved(text)).u, [[1, np.nan, 3], [4, 5, 6.5]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GRID.replace("8.25", "8.2x"), "Line 3: '8.2x'"),
        (GRID.replace("1.5", "l.5"), "Line 1: 'l.5'"),
        (GRID.replace(",9", ""), "Line 3 has 2 cells"),
        ("1,234\t2,345\n3,456\t4,567\n", "`decimal`"),
        ("0,1,2\n" + GRID, "`header`"),
        (TABLE + "run2,1,7\n", "Lines 4 and 8"),
        (TABLE.replace("0.5", "0.3", 1), "evenly spaced"),
        (TABLE.replace(",u", ",T"), "variables.u"),
        (TABLE.replace("run10,0,", ",0,"), "Line 6 names no experiment"),
        (TABLE + "Total,3,19.5\n", "Line 8 is the only row"),
        ("\n", "empty"),
    ],
)
def test_doubtful_text_is_refused_with_its_line_or_key(text, message):
    with pytest.raises(InputError, match=message):
        read_measurements(saved(text))


def test_formulas_match_numpy():
    x, y = coordinates = Grid((4, 3)).coordinates()
    for formula, expected in {
        "10*(x>=0.5)": 10 * (x >= 0.5),
        "-x^2 + sin(pi*y)": np.sin(np.pi * y) - x**2,
        "(x>0) - (0 < y < 0.5 and not x > 0.6)": 1.0 * (x > 0) - ((y > 0) & (y < 0.5) & (x <= 0.6)),
        "min(x, 1-x)": np.minimum(x, 1 - x),
    }.items():
        np.testing.assert_allclose(evaluate_formula(formula, coordinates), expected)


@pytest.mark.parametrize(
    "formula", ["__import__('os')", "x.real", "x[0]", "(lambda: 1)()", "'a'", "z", "sin(x, x)", "1 +"]
)
def test_formulas_outside_the_whitelist_are_refused(formula):
    with pytest.raises(InputError, match="Use numbers"):
        evaluate_formula(formula, Grid((4, 3)).coordinates())
