"""The scripts in examples/, at a small size."""

import ast
from pathlib import Path

import numpy as np
import pytest

from examples import damage, heat_sink, heaters, network, total_variation

SCRIPTS = sorted(Path(__file__).parents[1].glob("examples/[a-z]*.py"))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_each_is_short_public_and_explained(script):
    text = script.read_text(encoding="utf-8")
    imports = [ast.unparse(node) for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert [line for line in imports if "lodlearn" in line] == ["import lodlearn"] and len(text.splitlines()) <= 60
    assert f"examples/{script.name}" in (script.parents[1] / "docs/extending.md").read_text(encoding="utf-8")


def test_the_sink_is_found():
    assert abs(heat_sink.main(cells=12, experiments=16)[0]) < 0.1


@pytest.mark.filterwarnings("ignore:The training data fix the scale")
def test_total_variation_helps_a_sample_of_uniform_parts():
    errors = total_variation.main(cells=8)
    assert errors["with"] < 0.9 * errors["without"]


def test_the_network_beats_the_best_constant():
    learned, constant = network.main(cells=4, media=16, epochs=25)
    assert learned < 0.8 * constant


def test_the_heaters_reach_their_aim_on_the_true_plate():
    before, after = heaters.main(cells=8, experiments=16)
    assert after < min(3, 0.3 * before)


def test_the_damage_is_found():
    (earlier, alone, tuned), weakened = damage.main(cells=10, experiments=24)
    assert tuned < 0.7 * min(earlier, alone) and np.hypot(*(weakened.mean(axis=1) - [0.6, 0.4])) < 0.1
