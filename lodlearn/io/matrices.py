"""Reading a stiffness matrix, as `lodlearn export` and `lodlearn lod` write it."""

from pathlib import Path

from scipy import sparse
from scipy.io import loadmat, mminfo, mmread

from lodlearn.errors import require_choice
from lodlearn.io.paths import ending, reading, user_path
from lodlearn.io.writing import MATRIX_ENDINGS
from lodlearn.limits import require_array_size


def read_matrix(path: str | Path) -> sparse.coo_array:
    path = user_path(path)
    with reading(path):
        require_choice("The ending", ending(path), MATRIX_ENDINGS)
        if ending(path) == ".mtx":
            require_array_size("The matrix", [mminfo(path)[2]])
            return sparse.coo_array(mmread(path))
        return sparse.coo_array(sparse.load_npz(path) if ending(path) == ".npz" else loadmat(str(path))["S"])
