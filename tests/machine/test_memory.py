"""The limits that a process has, and what is said when an allocation fails all the same."""

import resource
from pathlib import Path

import numpy as np
import pytest
import torch
from support import small_data

import lodlearn
from lodlearn import limits
from lodlearn.training.planning.memory import affordable_ell


@pytest.mark.parametrize(
    "files",
    [
        {"proc/self/cgroup": "0::/jobs/7/step\n", "sys/fs/cgroup/jobs/7/memory.max": "200000000\n"},
        {"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/memory.max": "200000000\n"},
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/jobs/7\n0::/\n",
            "sys/fs/cgroup/memory/jobs/7/memory.limit_in_bytes": "200000000\n",
            "sys/fs/cgroup/memory/other/memory.limit_in_bytes": "1000\n",
        },
    ],
)
def test_the_limit_of_the_own_cgroup_or_one_above_it_counts(files, monkeypatch):
    for name, text in (files | {"sys/fs/cgroup/jobs/7/step/memory.max": "max\n"}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.setattr(limits, "Path", lambda *parts: Path(str(Path(*parts)).lstrip("/")))
    with pytest.raises(lodlearn.InputError, match=r"0\.32 GB of memory, and the cgroup .* allows 0\.2 GB"):
        limits.require_array_size("u", (20, 1000, 1000))


def test_the_limit_on_the_address_space_counts(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"total": 10**15}))
    monkeypatch.setattr(limits, "_cgroup_limits", list)
    usual = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (10**12, usual[1]))
    try:
        with pytest.raises(lodlearn.InputError, match=r"ulimit -v\) is 1e\+03 GB"):
            limits.require_memory(2e12, "This", "")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, usual)


def test_the_samples_of_the_posterior_count(monkeypatch):
    data = small_data((24, 24), 2)[0]
    with pytest.raises(lodlearn.InputError, match=r"Lower recipe\.posterior_samples"):
        lodlearn.fit(data, posterior_samples=10**9)
    for module in ("limits", "training.planning.memory"):
        monkeypatch.setattr(f"lodlearn.{module}.machine_memory", lambda: 1e9)
    widest = [affordable_ell(data, lodlearn.Recipe(posterior_samples=count), False, 1) for count in ("auto", 500)]
    assert widest == [3, 1]


def too_much(kind):
    def allocate(*arguments, **options):
        return (np if kind == "numpy" else torch).empty(2**57)

    return allocate


@pytest.mark.parametrize("kind", ["numpy", "torch"])
def test_a_failed_allocation_says_so_and_never_blames_the_file(kind, trained, cli, monkeypatch):
    np.savez("data.npz", **trained[1].arrays())
    with monkeypatch.context() as patch:
        patch.setattr("lodlearn.training.preparing.setup.fit_steady", too_much(kind))
        assert "error: Out of memory" in cli("train", "data.path=data.npz", "output_dir=run", fails=True)
    monkeypatch.setattr(torch, "load", too_much("torch"))
    monkeypatch.setattr(np.lib.format, "read_array", too_much(kind))
    for read, path in ((lodlearn.read_measurements, "data.npz"), (lodlearn.load, trained[0] / "model.ckpt")):
        with pytest.raises(lodlearn.InputError, match="Out of memory") as caught:
            read(path)
        assert "again" not in str(caught.value)
