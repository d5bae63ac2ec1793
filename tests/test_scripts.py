import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.special import exp1

import lodlearn
from scripts import ablation, calibration, findings, flows, pumping
from scripts.paper.__main__ import main as reproduce_paper

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_quick_paper_draws_every_figure_with_its_numbers_and_resumes(capsys, monkeypatch):
    reproduce_paper(["--quick"])
    figures = list(Path("runs/paper/quick").glob("*.png"))
    assert len(figures) == 11 and all(figure.with_suffix(".csv").stat().st_size > 50 for figure in figures)
    capsys.readouterr()
    monkeypatch.setattr("scripts.paper.study.Study.save", lambda *arguments: None)
    Path("runs/paper/quick/models/example1-lod-1.ckpt").unlink()
    reproduce_paper(["--quick"])
    assert [line for line in capsys.readouterr().out.splitlines() if "computing" in line] == [
        "computing example1-lod-1"
    ]


def test_quick_ablation_scores_every_variant():
    ablation.main(["--quick"])
    rows = list(csv.DictReader(Path("runs/ablation.csv").read_text(encoding="utf-8").splitlines()))
    assert len(rows) == len(ablation.CASES) * len(ablation.VARIANTS) and all(float(row["linear"]) > 0 for row in rows)


def test_quick_calibration_compares_stated_and_true_errors():
    calibration.main(["--quick"])
    (row,) = csv.DictReader(Path("runs/calibration.csv").read_text(encoding="utf-8").splitlines())
    assert 0 < float(row["coverage"]) <= 1 and float(row["source stated/true"]) > 0


def test_quick_flows_compare_a_flow_and_a_tensor_with_the_fine_medium():
    flows.main(["--quick"])
    (row,) = csv.DictReader(Path("runs/flows.csv").read_text(encoding="utf-8").splitlines())
    assert float(row["flow %"].split()[0]) < 3 and 0 < float(row["field %"].split()[0]) < 3


def test_clean_problems_are_counted_for_false_alarms(capsys):
    findings.false_alarms(range(4, 6))
    assert "0 of 2 clean runs report a finding" in capsys.readouterr().out


def test_theis_fits_a_uniform_aquifer_and_the_pumping_script_compares_with_it():
    axis = np.sinh(np.linspace(-3, 3, 13))
    wells = {"sensor_positions": [[0, 0], [axis[8], 0], [0, axis[8]]], "injections": 0.01 * np.eye(3)}
    plan = {"x": axis, "y": axis, "time": np.linspace(0, 4, 6), **wells}
    drawdowns = pumping.theis(lodlearn.Measurements(**plan), np.log([0.02, 0.03]))
    assert drawdowns[0, -1, 1] == pytest.approx(0.01 / (4 * np.pi * 0.02) * exp1(axis[8] ** 2 * 0.03 / (4 * 0.02 * 4)))
    np.savez("tests.npz", **plan, sensor_values=np.where(np.eye(3)[:, None], np.nan, drawdowns))
    errors = pumping.errors_without(lodlearn.read_measurements("tests.npz"), 2)
    assert errors["Theis %"] < 0.01 and errors["lodlearn %"] < 15
