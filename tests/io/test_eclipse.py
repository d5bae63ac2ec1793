from pathlib import Path

import numpy as np
import pytest

from lodlearn import InputError
from lodlearn.io.contents import TextOptions
from lodlearn.io.media import read_medium

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HEAD = "TITLE\nPERMX study\nSPECGRID\n 3 2 1 1 F /\nPERMX\n 1 2 3 3*4 / the rest is a comment\n"


def read(text):
    Path("deck.data").write_text(text)
    return read_medium("deck.data", TextOptions())


@pytest.mark.parametrize(
    ("tail", "expected"),
    {
        "RPTGRID\n PERMX PORO /\nPORO\n 6*0.2 /": [1, 2, 3, 4, 4, 4],
        "MULTIPLY\n 'PERMX' 2 /\n PORO 9 /\n/": [2, 4, 6, 8, 8, 8],
        "equals\n permx 7 2 3 1 1 1 1 /\n/\nADD\n PERMX 1 1 1 4* /\n PERMX 10 /\n/": [12, 7, 7, 15, 4, 4],
        "BOX\n 1 2 2 2 1 1 /\nPERMX\n 8 1* /\nMULTIPLY\n PERMX 2 /\n/\nENDBOX\nMAXVALUE\n PERMX 9 /\n/": [
            1,
            2,
            3,
            9,
            8,
            4,
        ],
        "PERMY\n 6*5 /\nCOPY\n PERMY PERMX /\n/": [5] * 6,
        "INCLUDE\n 'more/my perm.inc' /\nMINVALUE\n PERMX 2 /\n/": [6, 6, 6, 6, 6, 2],
        "SKIP\nPERMX\n 6*9 /\nENDSKIP\nEND\nPERMX\n 6*9 /": [1, 2, 3, 4, 4, 4],
    }.items(),
)
def test_keywords_that_set_or_change_the_permeability(tail, expected):
    Path("more").mkdir()
    Path("more/my perm.inc").write_text("PERMX -- new\n5*6 1D0/\n")
    np.testing.assert_array_equal(read(HEAD + tail)[0].ravel(order="F"), expected)


def test_cell_sizes_give_the_extent():
    np.testing.assert_array_equal(read(HEAD + "DX\n 6*20 /\nDYV\n 2*10 /\nEQUALS\n DZ 2 /\n/")[1], [60, 20])


@pytest.mark.parametrize(
    ("tail", "name"),
    [
        ("PERMY\n 6*1 /", "PERMY, which differs"),
        ("MULTX\n 6*0.1 /", "MULTX"),
        ("EQUALS\n ACTNUM 0 1 1 /\n/", "ACTNUM"),
        ("OPERATE\n PERMX 6* MULTA PORO 1 2 /\n/", "OPERATE"),
        ("MULTIREG\n PERMX 2 1 M /\n/", "MULTIREG"),
        ("INCLUDE\n gone.inc /", "gone.inc, which is missing"),
        ("CARFIN\n L 1 1 1 1 1 1 2 2 1 /\nPERMX\n 4*9 /\nENDFIN", "local grid"),
    ],
)
def test_what_is_not_applied_is_named(tail, name):
    with pytest.warns(UserWarning, match=name):
        assert read(HEAD + tail)[0].sum() == 18


@pytest.mark.parametrize(
    ("tail", "message"),
    [
        ("INCLUDE\n deck.data /", "include itself"),
        ("BOX\n 1 4 1 1 1 1 /", "not within"),
        ("PERMX\n 99999999999*1 /", "need 6"),
        ("PERMX\n 6*1", "no closing slash"),
    ],
)
def test_broken_decks_are_refused(tail, message):
    with pytest.raises(InputError, match=message):
        read(HEAD + tail)
