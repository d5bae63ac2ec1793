"""HDF5 files, with their links and attributes."""

import io
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from lodlearn.errors import InputError
from lodlearn.io.contents import Contents, optional_module
from lodlearn.io.formats.cf_conventions import Stored, add_variables
from lodlearn.io.formats.matlab import add_stored_variable
from lodlearn.limits import refuse_if_out_of_memory

_PURPOSE = "HDF5, netCDF-4 and MATLAB v7.3 files"


def read_hdf5(path: Path, from_matlab: bool = False, from_netcdf: bool = False) -> Contents:
    h5py = optional_module("h5py", _PURPOSE)
    contents = Contents("a MATLAB file" if from_matlab else "a netCDF file" if from_netcdf else "an HDF5 file")
    stored: dict[str, Stored] = {}
    seen: dict[Any, Stored] = {}
    with h5py.File(path, "r") as file:
        for name, item, inherited in _members(h5py, file, "", [file.id], list(file.attrs), {}):
            # One variable of an exotic type must not hide the others.
            try:
                if item is None:
                    raise OSError("a link that leads nowhere")
                if from_matlab or "MATLAB_class" in item.attrs:
                    add_stored_variable(contents, name, item, partial(_numbers, path))
                elif not isinstance(item, h5py.Dataset) or item.shape is None or h5py.check_string_dtype(item.dtype):
                    contents.ignored[name] = "no numbers"
                elif item.dtype.kind not in "biufcV":
                    raise TypeError("references, or rows of unequal length")
                elif "netCDF dimension but not" not in str(item.attrs.get("NAME")):
                    seen[item.id] = seen.get(item.id) or _stored(path, name, item, inherited, from_netcdf)
                    stored[name] = seen[item.id]
            except (OSError, TypeError, KeyError, ValueError, RuntimeError) as error:
                refuse_if_out_of_memory(error)
                contents.unreadable[name] = str(error)
                contents.unlikely.add(name)
    return add_variables(contents, stored)


def _members(
    h5py: Any, group: Any, prefix: str, ancestors: list[Any], inherited: list[str], visits: dict[Any, int]
) -> Iterator[tuple[str, Any, list[str]]]:
    """Every name below `group` that is not a plain group itself, with the attribute names above it."""
    for name in group:
        try:
            item = group[name]
        except (KeyError, OSError, RuntimeError):
            item = None
        if name.startswith("#"):
            continue
        if not isinstance(item, h5py.Group) or "MATLAB_class" in item.attrs:
            yield prefix + name, item, inherited
        # Links can form circles, and can double the number of names on every level.
        elif item.id not in ancestors and visits.get(item.id, 0) < 8:
            visits[item.id] = visits.get(item.id, 0) + 1
            yield from _members(
                h5py, item, f"{prefix}{name}/", [*ancestors, item.id], [*inherited, *item.attrs], visits
            )


def _stored(path: Path, name: str, dataset: Any, inherited: list[str], from_netcdf: bool) -> Stored:
    if dataset.is_scale and dataset.ndim == 1:
        dimensions: tuple[str, ...] = (name,)
    else:
        dimensions = tuple(axis[0].name.lstrip("/") if len(axis) else axis.label for axis in dataset.dims)
    fill = None if from_netcdf else float(dataset.fillvalue) if dataset.dtype.kind in "iuf" else 0.0
    return Stored(
        dataset.shape, partial(_written_numbers, path, name), dict(dataset.attrs), dimensions, inherited, fill
    )


def _numbers(path: Path, name: str) -> np.ndarray:
    h5py = optional_module("h5py", _PURPOSE)
    with h5py.File(path, "r") as file:
        dataset = file[name]
        properties = dataset.id.get_create_plist()
        filters = [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]
        if not all(map(h5py.h5z.filter_avail, filters)):
            with suppress(ImportError):
                import_module("hdf5plugin")
        try:
            return np.asarray(dataset[()])
        except OSError as error:
            if lacking := [code for code in filters if not h5py.h5z.filter_avail(code)]:
                raise InputError(
                    f"The variable {name} is compressed with the HDF5 filter {lacking[0]}, which h5py does not bring "
                    "along. Run: pip install hdf5plugin"
                ) from error
            raise


def _written_numbers(path: Path, name: str) -> np.ndarray:
    """HDF5 returns the fill value, usually 0, for the parts that hold no data. They are masked here."""
    h5py, values = optional_module("h5py", _PURPOSE), _numbers(path, name)
    with h5py.File(path, "r") as file:
        dataset = file[name]
        if values.dtype.kind == "V" or not values.size or dataset.external:
            return values
        written = _mapped_places(h5py, dataset, name) if dataset.is_virtual else _stored_places(dataset)
    return values if written.all() else np.ma.masked_array(values, ~np.broadcast_to(written, values.shape))


def _stored_places(dataset: Any) -> np.ndarray:
    if dataset.chunks is None:
        return np.array(dataset.id.get_storage_size() > 0)
    written = np.zeros(dataset.shape, bool)

    def mark(chunk: Any) -> None:
        written[tuple(slice(a, a + n) for a, n in zip(chunk.chunk_offset, dataset.chunks, strict=True))] = True

    dataset.id.chunk_iter(mark)
    return written


def _mapped_places(h5py: Any, dataset: Any, name: str) -> np.ndarray:
    """Where a virtual dataset has a source that exists."""
    own = Path(dataset.file.filename)
    # Writing through each source's selection is HDF5's way to turn that into a mask.
    with h5py.File(io.BytesIO(), "w") as scratch:
        mapped = scratch.create_dataset("mapped", data=np.zeros(dataset.shape, np.uint8))
        for source in dataset.virtual_sources():
            places = [own] if source.file_name == "." else [own.parent / source.file_name, Path(source.file_name)]
            if (found := next((place for place in places if place.is_file()), None)) is None:
                raise InputError(
                    f"The variable {name} is a virtual dataset whose source {source.file_name} is missing. "
                    "Copy that file too."
                )
            with h5py.File(found, "r") as file:
                if source.dset_name not in file:
                    continue
            if _grows(h5py, source.vspace):
                return np.array(True)
            ones = np.ones(source.vspace.get_select_npoints(), np.uint8)
            mapped.id.write(h5py.h5s.create_simple(ones.shape), source.vspace, ones)
        return mapped[()] > 0


def _grows(h5py: Any, selection: Any) -> bool:
    """Whether a source has no fixed end, so that the dataset is as long as its data."""
    is_regular = selection.get_select_type() == h5py.h5s.SEL_HYPERSLABS and selection.is_regular_hyperslab()
    return is_regular and any(h5py.h5s.UNLIMITED in numbers for numbers in selection.get_regular_hyperslab())


def write_hdf5(path: Path, arrays: dict[str, Any]) -> None:
    # Once a write to a file has failed, HDF5 can neither close it nor let go of it, and crashes the process.
    buffer = io.BytesIO()
    with optional_module("h5py", _PURPOSE).File(buffer, "w") as file:
        file.update(arrays)
    path.write_bytes(buffer.getbuffer())
