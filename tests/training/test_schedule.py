import numpy as np
import pytest
import torch
from support import small_data, unseen_error

import lodlearn
from lodlearn.training.planning.effort import effort_for
from lodlearn.training.planning.schedule import following_stage
from lodlearn.training.planning.stages import Result
from lodlearn.training.preparing.setup import set_up
from lodlearn.training.stepping.fitting import advance, begin, next_stage
from lodlearn.training.stepping.time_left import work_left, work_of_step


@pytest.mark.parametrize("settings", [{}, {"name": "paper", "max_steps": 3}], ids=["default", "paper"])
def test_the_work_left_is_estimated_within_a_factor_of_two(settings):
    fitting = advance(begin(set_up(small_data()[0], lodlearn.Recipe.named(**settings))))
    done, expected = [], []
    while not fitting.problem.finished:
        expected.append(work_left(fitting.setup, fitting.state))
        fitting = advance(next_stage(fitting) if fitting.is_between_stages else fitting)
        done.append(work_of_step(fitting.setup, fitting.problem.stage, fitting.state.history[-1].cg_steps))
    of_posterior = work_left(fitting.setup, fitting.state)
    ratios = expected / (of_posterior + np.cumsum(done[::-1])[::-1])
    assert ratios.min() > 0.5 and ratios.max() < 2 and (of_posterior > 0) == fitting.setup.recipe.prior


def resumes_to(model, data, **settings):
    with pytest.warns(UserWarning):
        lodlearn.fit(data, output_dir="run", trainer={"max_epochs": model.metrics["steps"] - 1}, **settings)
    return (lodlearn.fit(data, output_dir="run", resume=True, **settings).matrix != model.matrix).nnz == 0


@pytest.mark.parametrize("cells", [(8, 6), (5, 5, 4)])
def test_a_quick_fit_takes_fewer_steps_for_nearly_the_same_model_says_so_and_resumes_to_it(cells):
    (data, medium), settings = small_data(cells), {"posterior_samples": 0, "max_ell": 1}
    thorough, quick = lodlearn.fit(data, **settings), lodlearn.fit(data, effort="quick", **settings)
    assert [model.metrics["effort"]["name"] for model in (thorough, quick)] == ["thorough", "quick"]
    assert quick.metrics["converged"] and quick.metrics["steps"] < thorough.metrics["steps"]
    assert unseen_error(quick, medium) < 1.25 * unseen_error(thorough, medium)
    assert ["quick fit" in " ".join(model.metrics["verdict"]) for model in (thorough, quick)] == [False, True]
    assert resumes_to(quick, data, effort="quick", **settings)


def test_the_effort_follows_the_size_unless_it_is_given(monkeypatch):
    monkeypatch.setattr("lodlearn.training.planning.memory.machine_memory", lambda: 64e9)
    large = lodlearn.Measurements(np.zeros((8, 301, 301)))
    automatic, thorough, paper = (
        effort_for(large, recipe, False, 1)
        for recipe in (lodlearn.Recipe(), lodlearn.Recipe(effort="thorough"), lodlearn.Recipe.named("paper"))
    )
    assert (automatic.name, automatic.max_ell) == ("quick", 1)
    assert thorough == paper == effort_for(small_data()[0], lodlearn.Recipe(), False, 1)
    with pytest.raises(lodlearn.InputError, match="thorough"):
        lodlearn.Recipe(effort="fast")


def test_a_resumed_run_takes_its_stage_and_effort_from_the_checkpoint():
    data, settings = small_data()[0], {"output_dir": "run", "posterior_samples": 0}
    stages = lodlearn.fit(data, posterior_samples=0).metrics["stages"]
    done = [stage["question"] for stage in stages].index("signed")
    with pytest.warns(UserWarning):
        lodlearn.fit(data, trainer={"max_epochs": sum(stage["steps"] for stage in stages[:done])}, **settings)
    stored = torch.load("run/model.ckpt", weights_only=True)
    stored["lodlearn"]["training"]["stage"]["width"] = 0.123
    stored["lodlearn"]["training"]["effort"]["max_ell"] = 1
    torch.save(stored, "run/model.ckpt")
    resumed = lodlearn.fit(data, resume=True, **settings).metrics["stages"]
    assert resumed[:done] == stages[:done] and resumed[done]["width"] == 0.123
    assert max(stage["ell"] for stage in resumed) == 1 < max(stage["ell"] for stage in stages)


@pytest.mark.parametrize(("roughness", "width", "ell"), [(1.4, 0.15, 1), (0.47, 0.45, 3), (0.16, 0.05, 0)])
def test_the_searches_find_the_lowest_point_of_a_known_score(roughness, width, ell):
    setup, done = set_up(small_data()[0], lodlearn.Recipe()), []
    while stage := following_stage(setup.plan, setup.first_effort, done):
        distance = float(np.log(stage.width / (roughness if stage.logarithmic else width))) ** 2
        done.append(Result(stage, 20 + distance if stage.logarithmic else 1 + distance + abs(stage.ell - ell)))
    log, signed = (result.stage for result in done if result.stage.all_data)
    assert log.width == pytest.approx(roughness, rel=0.05) and signed.is_last and signed.centre == len(done) - 2
    # The final prior is half as wide again as the best trial's.
    assert signed.ell == ell and signed.width == pytest.approx(1.5 * width)


def test_the_first_trial_goes_on_while_its_held_out_error_falls(monkeypatch):
    monkeypatch.setattr("lodlearn.training.stepping.fitting.is_negligible", lambda *arguments: True)
    monkeypatch.setattr("lodlearn.inference.weights.field_weighting._ANNEALING_STEPS", 2)
    history = lodlearn.fit(small_data(kind="channels")[0], ell=0, posterior_samples=0).metrics["history"]
    errors = [record["held_out_error"] for record in history if record["stage"] == 0]
    assert len(errors) > 5 and errors[-3] < 1.02 * errors[-1] and errors[-4] > 1.02 * errors[-2]
