import os

import pytest
import torch
from hypothesis import settings
from matplotlib.figure import Figure
from support import on_ground, small_data, small_survey

import lodlearn
from lodlearn.cli.main import main

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# The problems are tiny, and the tests already run in parallel.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def figures(monkeypatch):
    """All figures that are saved from now on, so that a test can look at what they show."""
    saved, save = [], Figure.savefig

    def record(figure, *arguments, **options):
        saved.append(figure)
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", record)
    return saved


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """The output folder, the data and the medium of one default run."""
    folder, (data, medium) = tmp_path_factory.mktemp("runs") / "<b>é & co", small_data()
    lodlearn.fit(data, output_dir=folder)
    return folder, data, medium


@pytest.fixture(scope="session")
def surveyed(tmp_path_factory):
    """The output folder and the data of a default run on a survey."""
    folder, data = tmp_path_factory.mktemp("surveys") / "run", on_ground(small_survey()[0])
    lodlearn.fit(data, output_dir=folder)
    return folder, data


@pytest.fixture
def cli(capsys):
    """Runs a command and returns its output, or its error message if it is meant to fail."""

    def run(*words, fails=False):
        status, printed = main([str(word) for word in words]), capsys.readouterr()
        assert (status != 0) == fails, printed.err
        return printed.err if fails else printed.out

    return run
