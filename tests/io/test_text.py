from pathlib import Path

import numpy as np
import pytest

from lodlearn import InputError, read_measurements
from lodlearn.io.contents import TextOptions
from lodlearn.io.files.opening import read_contents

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
        GRID.replace(",,", ",NaN,").replace(",", " ").replace("\n", " \t\n"),
        "#\n" + GRID.replace(",,", ",NaN,").replace(",", " "),
        ",0,1,2\n" + "".join(f"{index},{line}\n" for index, line in enumerate(GRID.split())),
        "Frame 1," + GRID.replace("\n", "\n,"),
    ],
)
def test_grids_as_people_save_them(text, encoding):
    np.testing.assert_array_equal(read_contents(saved(text, encoding), TextOptions())["u"].values, VALUES)


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        "Lab export\n\n" + german(TABLE).upper(),
        TABLE.replace("x,u", " X (mm) ,U [K]\n,mm,K"),
        TABLE.replace("run2,0.5,\n", ""),
        TABLE.replace(",u", ",T"),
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
        (TABLE.replace(",u", ",T,p").replace(",1\n", ",1,7\n"), "T, p.*variables.u"),
        (GRID.replace("\n4", "\nsensor moved\n4"), "Line 2: 'sensor moved'"),
        ("Frame 1\n" + GRID + "Frame 2\n" + GRID + "1,2,3\n", "line 6 has 4 rows"),
        (TABLE.replace("run10,0,", ",0,"), "Line 6 names no experiment"),
        (TABLE + "Total,3,19.5\n", "Line 8 is the only row"),
        ("a," + GRID.replace("\n", "\nb,", 2) + "Total,1,2,3\n", "Line 4 is labelled 'Total'"),
        ("\n", "empty"),
    ],
)
def test_doubtful_text_is_refused_with_its_line_or_key(text, message):
    with pytest.raises(InputError, match=message):
        read_measurements(saved(text))


FILM = np.round(20 + np.random.default_rng(0).random((3, 5, 4)), 2)


def film(above=lambda frame: [], label=lambda frame, row: [], below=lambda frame: []):
    lines = []
    for frame, picture in enumerate(FILM, 1):
        rows = [",".join([*label(frame, index), *map(str, row)]) for index, row in enumerate(picture)]
        lines += [*above(frame), *rows, *below(frame)]
    return "\n".join(lines)


@pytest.mark.parametrize(
    "text",
    [
        film(label=lambda frame, row: [f"Frame {frame}" * (not row)], below=lambda frame: [""]),
        film(label=lambda frame, row: [f"Frame {frame}"]),
        film(label=lambda frame, row: [f"{frame}" * (not row)]),
        film(label=lambda frame, row: [f"Row {row}"]),
        "frame,row,a,b,c,d\n" + film(label=lambda frame, row: [str(frame), str(row)]),
        "Camera A\n" + film(above=lambda frame: [f"Frame {frame},,,", f"Time,{frame / 30}"]),
        film(above=lambda frame: [f"# t = {frame}.5 s"]),
        film(above=lambda frame: [("left hot", "right hot", "both")[frame - 1]]),
        film(above=lambda frame: [str(frame)]),
        film(above=lambda frame: [",0,1,2,3"], label=lambda frame, row: [str(row)]),
        film(below=lambda frame: ["# New slice"]),
        film(below=lambda frame: [""]),
    ],
)
def test_frames_in_one_file_are_experiments(text):
    for spelled in (text, german(text)):
        np.testing.assert_array_equal(read_measurements(saved(spelled)).u, FILM)


def test_two_unlabelled_blocks_stay_one_picture_with_a_warning():
    with pytest.warns(UserWarning, match="If they are frames"):
        assert read_measurements(saved(GRID.replace(",,", ",5,") + "\n" + GRID.replace(",,", ",5,"))).u.shape == (
            1,
            6,
            3,
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [("Pixel size: 0.2 mm\n" + GRID, "Line 1 is skipped"), (GRID.replace(",,", ",-9999,"), "holds -9999")],
)
def test_what_a_grid_says_in_no_standard_way_is_named(text, message):
    with pytest.warns(UserWarning, match=message):
        read_measurements(saved(text))
