"""netCDF files. Those of version 4 are HDF5 files."""

import warnings
from collections.abc import Hashable
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from lodlearn.errors import InputError
from lodlearn.io.contents import Contents
from lodlearn.io.formats.cf_conventions import Stored, add_variables
from lodlearn.io.formats.hdf5 import read_hdf5


def read_netcdf(path: Path) -> Contents:
    with path.open("rb") as stream:
        signature = stream.read(4)
    if signature == b"CDF\x05":
        raise InputError("It is in the format CDF-5. Convert it with nccopy -k netCDF-4.")
    if not signature.startswith(b"CDF"):
        return read_hdf5(path, from_netcdf=True)
    contents, stored = Contents("a netCDF file"), {}
    with _opened(path) as file:
        for name, own in file.variables.items():
            if own.dtype.kind in "SUO":
                contents.ignored[str(name)] = "text"
            else:
                read, dimensions = partial(_numbers, path, name), tuple(map(str, own.dims))
                stored[str(name)] = Stored(own.shape, read, dict(own.attrs), dimensions, list(file.attrs))
    return add_variables(contents, stored)


def _numbers(path: Path, name: Hashable) -> np.ndarray:
    with _opened(path) as file:
        return np.array(file.variables[name].values)


def _opened(path: Path) -> xr.Dataset:
    # A matrix has one dimension twice, which xarray warns of even if nobody uses it.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate dimension names")
        return xr.open_dataset(path, engine="scipy", decode_cf=False)
