from pathlib import Path

import pytest
from support import dynamic_data
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lodlearn


@pytest.mark.filterwarnings("ignore:Not converged", "ignore:At .* Hz")
@pytest.mark.parametrize(
    ("kind", "tags", "titles"),
    [
        ("film", {"capacity", "time_courses"}, ["Capacity", "Time courses"]),
        (
            "wave",
            {"shear_modulus", "amplitude_measured", "phase_predicted"},
            ["Shear modulus and loss", "Amplitude and"],
        ),
    ],
)
def test_report_and_tensorboard(kind, tags, titles):
    data = dynamic_data(kind, (5, 4), **{"observe": "sensors"} if kind == "wave" else {})
    settings = {"equation": "wave", "bulk_motion": True} if kind == "wave" else {}
    lodlearn.fit(data, output_dir="run", signed_stage=False, holdout=0, max_steps=1, **settings)
    assert {f"field/{tag}" for tag in tags} <= set(EventAccumulator("run").Reload().Tags()["images"])
    assert all(title in Path("run/report.html").read_text(encoding="utf-8") for title in [*titles, "their bands"])
