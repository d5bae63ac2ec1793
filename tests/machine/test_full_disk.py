"""Outputs are whole or absent when the disk fills or the process dies, and the earlier version stays."""

import errno
import json
import os
import re
import resource
import subprocess
import sys
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from support import changed, dynamic_data, on_ground, small_data, small_survey

import lodlearn
from lodlearn.io.writing import write_conductivity, write_matrices, write_measurements

pytestmark = pytest.mark.filterwarnings("ignore:A .* file holds only")


@contextmanager
def room_for(size):
    """Writing past this size fails in every file, as it does on a full disk."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def write(name, version):
    path, kind, data = Path(name), name.partition(".")[0], small_data(seed=version)[0]
    model = lodlearn.Simulator(data.grid, lodlearn.LOD(data.grid, np.full((8, 6), 1.0 + version), 1).stiffness())
    if kind == "matrix":
        write_matrices(path, data.grid, model.matrix, model.matrix)
    elif kind == "map":
        write_conductivity(path, data.grid, model.conductivity(), {"capacity": np.full((8, 6), 1.0 + version)})
    elif kind == "model":
        model.save(path)
    else:
        own = {
            "film": lambda: dynamic_data("film", (4, 3), seed=version),
            "survey": lambda: on_ground(small_survey()[version]),
        }
        write_measurements(path, own.get(kind, lambda: changed(data, u_std=0.1 + version))())


@pytest.mark.parametrize(
    "name",
    [
        *(f"fields.{ending}" for ending in ("npz", "mat", "h5", "csv", "nii", "nii.gz", "vtk", "vti")),
        *("film.pvd", "film.vtk", "film.vti", "survey.dat", "model.ckpt", "map.vtk", "map.nii"),
        *(f"matrix.{ending}" for ending in ("mtx", "npz", "mat")),
    ],
)
def test_a_full_disk_is_named_and_costs_no_earlier_output(name):
    write(name, 1)
    sizes = sorted(map(len, files().values()))
    write(name, 0)
    before = files()
    for size in (0, sizes[0] // 2, sizes[-1] * 9 // 10):
        with pytest.raises(lodlearn.InputError, match=rf"Cannot write {name.partition('.')[0]}\."), room_for(size):
            write(name, 1)
        assert files() == before
    Path("new").mkdir()
    os.chdir("new")
    with pytest.raises(lodlearn.InputError), room_for(0):
        write(name, 1)
    assert not list(Path().iterdir())


def frames_of(index):
    text = Path(index).read_text()
    names = re.findall('file="(.*?)"', text) or [each["name"] for each in json.loads(text)["files"]]
    return [Path(name).read_bytes() for name in names]


@pytest.mark.parametrize(("name", "index"), [("film.pvd", "film.pvd"), ("film.vtk", "film.vtk.series")])
def test_a_film_is_the_old_one_or_the_new_one_wherever_its_writer_dies(name, index):
    old, new = (dynamic_data("film", (2, 2), time=np.arange(frames) / 9, seed=frames) for frames in (3, 2))
    versions = [frames_of(write_measurements(Path(name), own)) for own in (new, old)]
    for last in count():
        write_measurements(Path(name), old)
        if not (child := os.fork()):
            events = count()
            is_fatal = lambda event: event.startswith(("open", "os.")) and next(events) == last  # noqa: B023, E731
            sys.addaudithook(lambda event, details: os._exit(1) if is_fatal(event) else None)  # noqa: B023
            write_measurements(Path(name), new)
            os._exit(0)
        has_ended = not os.waitpid(child, 0)[1]
        assert frames_of(index) in versions
        if has_ended:
            break
    assert last > 10 and frames_of(index) == versions[0] and not list(Path().rglob(".partial*"))


def test_a_film_needs_no_links(monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.EPERM, "no links")

    monkeypatch.setattr(Path, "hardlink_to", refuse)
    write("film.pvd", 0)
    assert len(frames_of("film.pvd")) == 25 and ".partial" not in Path("film.pvd").read_text()


def test_events_that_find_the_disk_full_name_their_folder():
    np.savez("data.npz", **small_data((4, 3), 5)[0].arrays())
    done = subprocess.run(
        [sys.executable, "-B", "-m", "lodlearn", "train", "data.path=data.npz", "output_dir=my-run", "progress=false"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (40, 40)),
    )
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert re.search("error: Cannot write .*events.* in my-run", done.stderr)
