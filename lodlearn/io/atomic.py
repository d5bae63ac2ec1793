"""Writing files so that readers see the old version or the new one, never a part or a mixture."""

import glob
import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from lodlearn.errors import InputError
from lodlearn.limits import refuse_if_out_of_memory

PARTIAL_PREFIX = ".partial-"
Writer = Callable[[Path], object]


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A temporary path with the same ending, which replaces `path` once the block has written it."""
    with _naming(path), _temporary(path) as temporary:
        yield temporary
        _sync(temporary)
        temporary.replace(path)


def write_together(writers: Mapping[Path, Writer]) -> list[Path]:
    """Files that belong together. None is replaced before all are written, and the first is replaced last."""
    with ExitStack() as stack:
        written = {}
        for path, write in writers.items():
            with _naming(path):
                written[path] = stack.enter_context(_temporary(path))
                write(written[path])
                _sync(written[path])
        for path, temporary in reversed(written.items()):
            with _naming(path):
                temporary.replace(path)
    return list(writers)


def write_indexed(
    index: Path, write_index: Callable[[Path, Sequence[str]], object], folder: Path, writers: Mapping[str, Writer]
) -> None:
    """Files in a `folder` beside the `index` that lists them. The index always lists one whole version.

    The new files are written to a folder of their own, and the index turns to them in one step. Only then do they
    take the names of the old ones, and the index follows. `write_index` gets their paths as the index has them.
    """

    def list_files_in(place: Path) -> None:
        with atomic_path(index) as temporary:
            write_index(temporary, [(place / name).relative_to(index.parent).as_posix() for name in writers])

    with _naming(index):
        folder.mkdir(parents=True, exist_ok=True)
        earlier = list(folder.glob(f"{PARTIAL_PREFIX}*"))
        # Not by the number of the process alone: the index may list the files of a killed one with the same number.
        staged = folder / f"{PARTIAL_PREFIX}{os.urandom(4).hex()}"
        try:
            staged.mkdir()
            for name, write in writers.items():
                write(staged / name)
                _sync(staged / name)
            list_files_in(staged)
        except BaseException:
            if not _mentions(index, staged.name):
                _remove(staged)
                with suppress(OSError):
                    folder.rmdir()
            raise
    # From here on the new version stands, even where it cannot get the usual names, as on a disk without links.
    for path in earlier:
        _remove(path)
    with suppress(OSError, InputError):
        for name in writers:
            (folder / name).unlink(missing_ok=True)
            try:
                (folder / name).hardlink_to(staged / name)
            except OSError:
                shutil.copyfile(staged / name, folder / name)
        list_files_in(folder)
        _remove(staged)


def failure_to_write(name: object, error: OSError) -> InputError:
    return InputError(
        f"Cannot write {name}: {error.strerror or error}. Any earlier version is intact; "
        "free some space or choose another place."
    )


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        refuse_if_out_of_memory(error)
        raise failure_to_write(path, error) from error


@contextmanager
def _temporary(path: Path) -> Iterator[Path]:
    if path.is_dir():
        raise InputError(f"Cannot write {path}: a folder has that name. Choose another.")
    path.parent.mkdir(parents=True, exist_ok=True)
    for other in path.parent.glob(f"{PARTIAL_PREFIX}*-{glob.escape(path.name)}"):
        process = other.name.removeprefix(PARTIAL_PREFIX).removesuffix(f"-{path.name}")
        # What a killed process has left may be the reason why the disk is full.
        if process.isdecimal() and not psutil.pid_exists(int(process)):
            _remove(other)
    temporary = path.with_name(f"{PARTIAL_PREFIX}{os.getpid()}-{path.name}")
    try:
        yield temporary
    finally:
        _remove(temporary)


def _mentions(index: Path, name: str) -> bool:
    with suppress(OSError):
        return name.encode() in index.read_bytes()
    return False


def _sync(path: Path) -> None:
    with path.open("rb+") as written:
        os.fsync(written.fileno())


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()
