"""The checkpoint file: tensors and plain Python values under the key "lodlearn", as docs/formats.md lays out."""

import io
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from lodlearn.errors import InputError
from lodlearn.io.atomic import atomic_path
from lodlearn.limits import require_memory

KEY = "lodlearn"
FORMAT_VERSION = 1


def write_checkpoint(path: Path, content: dict[str, Any]) -> None:
    # Writing to a file, torch reports a full disk as an obscure RuntimeError.
    buffer = io.BytesIO()
    torch.save({KEY: content}, buffer)
    with atomic_path(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def read_checkpoint(path: Path) -> dict[str, Any]:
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
        raise InputError(damaged) from error
    return content_of(stored, str(path))


def content_of(stored: Any, name: str) -> dict[str, Any]:
    content = stored.get(KEY) if isinstance(stored, dict) else None
    if not isinstance(content, dict) or not isinstance(content.get("format_version"), int):
        raise InputError(f"{name} is not a lodlearn checkpoint. Give the model.ckpt of a training run.")
    if content["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {content['format_version']}, newer than the {FORMAT_VERSION} "
            "that this lodlearn reads. Upgrade lodlearn."
        )
    return content
