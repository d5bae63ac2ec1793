"""The checkpoint file: tensors and plain Python values under the key "lodlearn", as docs/results.md lays out."""

import io
import pickle
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse

from lodlearn.data.measurements import GRID_KEYS
from lodlearn.errors import InputError
from lodlearn.io.atomic import atomic_path
from lodlearn.limits import refuse_if_out_of_memory, require_memory
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.scan import Scan
from lodlearn.mesh.site import Site
from lodlearn.mesh.unstructured import Mesh
from lodlearn.model.dynamics import Dynamics
from lodlearn.model.migrations import MIGRATIONS, Content
from lodlearn.model.posterior import Posterior
from lodlearn.model.tabulated import TabulatedTerm

_DETAILS = ("ell", "offset", "scale", "metrics")
KEY = "lodlearn"
FORMAT_VERSION = 5


@dataclass(frozen=True)
class StoredModel:
    """The part of a checkpoint that simulation needs; see `Simulator` for the fields."""

    grid: Domain
    matrix: sparse.csr_array
    ell: int
    offset: float
    scale: str
    metrics: dict[str, Any]
    dynamics: Dynamics | None
    posterior: Posterior | None = None
    robin: float = 0.0

    def to_content(self) -> Content:
        upper = sparse.triu(self.matrix, format="coo")
        return {
            "format_version": FORMAT_VERSION,
            "cells": list(self.grid.cells),
            **{name: torch.tensor(array) for name, array in self.grid.arguments().items()},
            "groups": {name: torch.tensor(mask) for name, mask in self.grid.groups.items()},
            "site": _record_content(self.grid.site),
            "scan": _record_content(self.grid.scan),
            "dynamics": _record_content(self.dynamics),
            "posterior": _record_content(self.posterior),
            "robin": self.robin,
            "rows": torch.tensor(upper.row, dtype=torch.int32),
            "columns": torch.tensor(upper.col, dtype=torch.int32),
            "values": torch.tensor(upper.data),
            **{name: _plain(name, getattr(self, name)) for name in _DETAILS},
        }

    @classmethod
    def from_content(cls, content: Content) -> "StoredModel":
        arguments = {name: content[name].numpy() for name in GRID_KEYS if name in content}
        groups = {name: mask.numpy() for name, mask in content.get("groups", {}).items()}
        grid = Mesh(**arguments, groups=groups) if "points" in arguments else Grid(content["cells"], **arguments)
        if content["site"] is not None:
            grid.site = Site(**_record_fields(content["site"]))
        if content.get("scan") is not None:
            grid.scan = Scan(**_record_fields(content["scan"]))
        dynamics = None if content["dynamics"] is None else Dynamics(**_record_fields(content["dynamics"]))
        places = content["rows"].numpy(), content["columns"].numpy()
        upper = sparse.csr_array((content["values"].numpy(), places), shape=(grid.size,) * 2)
        posterior = None if content["posterior"] is None else Posterior(**_record_fields(content["posterior"]))
        details = {name: content[name] for name in _DETAILS} | {"robin": content.get("robin", 0.0)}
        return cls(grid, upper + sparse.triu(upper, 1).T, **details, dynamics=dynamics, posterior=posterior)


def _plain(name: str, value: Any) -> Any:
    """The value in the types that `torch.load(weights_only=True)` takes."""
    if value is None or type(value) in (bool, int, float, str, bytes, complex):
        return value
    if isinstance(value, np.generic | np.ndarray):
        return _plain(name, value.tolist() if value.dtype != np.longdouble else value.astype(float).tolist())
    if isinstance(value, Mapping):
        return {_plain(name, key): _plain(f"{name}[{key!r}]", member) for key, member in value.items()}
    if isinstance(value, list | tuple | set):
        members = [_plain(name, member) for member in value]
        return members if isinstance(value, list) else tuple(members) if isinstance(value, tuple) else set(members)
    if isinstance(value, torch.Tensor):
        return value.detach()
    raise InputError(f"{name} holds a {type(value).__name__}, which a checkpoint cannot. Give numbers, text or lists.")


def _record_content(record: Site | Scan | Dynamics | Posterior | TabulatedTerm | None) -> Content | None:
    def stored(name: str, part: Any) -> Any:
        if name == "terms":
            return [_record_content(term) for term in part]
        return torch.tensor(part) if isinstance(part, np.ndarray) else _plain(name, part)

    return None if record is None else {name: stored(name, part) for name, part in vars(record).items()}


def _record_fields(content: Content) -> Content:
    def restored(name: str, part: Any) -> Any:
        if name == "terms":
            return tuple(TabulatedTerm(**_record_fields(term)) for term in part)
        return part.numpy() if torch.is_tensor(part) else part

    return {name: restored(name, part) for name, part in content.items()}


@contextmanager
def decoding(name: object) -> Iterator[None]:
    """Makes content that lacks a key, or has a wrong value, an `InputError` that names the checkpoint."""
    try:
        yield
    except (KeyError, AttributeError, TypeError, ValueError) as error:
        raise InputError(f"The checkpoint {name} is damaged ({error}). Copy it again, or train again.") from error


def write_checkpoint(path: Path, content: Content, beside: Content | None = None) -> None:
    """`beside` are further keys, for other programs."""
    # Writing to a file, torch reports a full disk as an obscure RuntimeError.
    buffer = io.BytesIO()
    torch.save({KEY: content} | (beside or {}), buffer)
    with atomic_path(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def read_checkpoint(path: Path) -> Content:
    if not path.is_file():
        raise InputError(
            f"The checkpoint {path} does not exist. Training writes it to model.ckpt in its output folder."
        )
    damaged = f"{path} is truncated, damaged or not a lodlearn checkpoint. Copy it again, or train again."
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            require_memory(3 * size, f"The checkpoint {path}", "Load it on a larger machine.")
            if archive.testzip() is not None:
                raise InputError(damaged)
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, EOFError, NotImplementedError) as error:
        refuse_if_out_of_memory(error)
        raise InputError(damaged) from error
    return content_of(stored, str(path))


def content_of(stored: Any, name: str) -> Content:
    """The content of a loaded checkpoint, in today's format."""
    content = stored.get(KEY) if isinstance(stored, dict) else None
    if not isinstance(content, dict) or not isinstance(content.get("format_version"), int):
        raise InputError(f"{name} is not a lodlearn checkpoint. Give the model.ckpt of a training run.")
    if content["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {content['format_version']}, newer than the {FORMAT_VERSION} "
            "that this lodlearn reads. Upgrade lodlearn."
        )
    with decoding(name):
        for version in range(content["format_version"], FORMAT_VERSION):
            content = MIGRATIONS[version](content) | {"format_version": version + 1}
    return content
