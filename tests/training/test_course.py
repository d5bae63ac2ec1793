import numpy as np
import pytest
from support import small_data, unseen_error

import lodlearn
from lodlearn.training.fitting import advance, begin, next_stage
from lodlearn.training.setup import set_up
from lodlearn.training.time_left import work_left, work_of_step


@pytest.mark.parametrize("settings", [{}, {"name": "paper", "max_steps": 3}], ids=["default", "paper"])
def test_the_work_left_is_estimated_within_a_factor_of_two(settings):
    fitting, done, expected = (
        begin(set_up(small_data()[0], lodlearn.Recipe.named(posterior_samples=0, **settings))),
        [],
        [],
    )
    while not fitting.problem.finished:
        expected.append(work_left(fitting.setup, fitting.state))
        fitting = advance(next_stage(fitting) if fitting.is_between_stages else fitting)
        done.append(work_of_step(fitting.setup, fitting.problem.stage))
    ratios = (expected / np.cumsum(done[::-1])[::-1])[: len(done) // 2]
    assert ratios.min() > 0.5 and ratios.max() < 2 and work_left(fitting.setup, fitting.state) == 0


def resumes_to(model, data, **settings):
    with pytest.warns(UserWarning):
        lodlearn.fit(data, output_dir="run", trainer={"max_epochs": model.metrics["steps"] - 1}, **settings)
    return (lodlearn.fit(data, output_dir="run", resume=True, **settings).matrix != model.matrix).nnz == 0


def test_a_costly_fit_takes_fewer_steps_for_nearly_the_same_model_and_resumes_to_it(monkeypatch):
    data, medium = small_data()
    careful = lodlearn.fit(data)
    monkeypatch.setattr("lodlearn.training.memory._COSTLY_PRODUCT", 0)
    hurried = lodlearn.fit(data)
    assert hurried.metrics["converged"] and hurried.metrics["steps"] < careful.metrics["steps"]
    assert unseen_error(hurried, medium) < 1.15 * unseen_error(careful, medium)
    assert resumes_to(hurried, data)


def rush(monkeypatch):
    monkeypatch.setattr("lodlearn.training.memory._COSTLY_PRODUCT", 0)
    monkeypatch.setattr("lodlearn.training.effort._RUSHED_PRODUCT", 0)


def test_a_rushed_fit_in_3d_gives_nearly_the_same_model_and_resumes_to_it(monkeypatch):
    (data, medium), settings = small_data((5, 5, 4)), {"ell": 1, "posterior_samples": 0}
    careful = lodlearn.fit(data, **settings)
    rush(monkeypatch)
    rushed = lodlearn.fit(data, **settings)
    assert rushed.metrics["converged"] and rushed.metrics["steps"] < careful.metrics["steps"]
    assert unseen_error(rushed, medium) < 1.15 * unseen_error(careful, medium)
    assert resumes_to(rushed, data, **settings)


def test_a_run_that_was_saved_without_rush_keeps_its_sequence_of_stages(monkeypatch):
    data, settings = small_data()[0], {"ell": 1, "posterior_samples": 0}
    stages = lodlearn.fit(data, **settings).metrics["stages"]
    with pytest.warns(UserWarning):
        lodlearn.fit(data, output_dir="run", trainer={"max_epochs": sum(s["steps"] for s in stages[:-2])}, **settings)
    rush(monkeypatch)
    resumed = lodlearn.fit(data, output_dir="run", resume=True, **settings).metrics["stages"]
    assert len(stages) > 6 and [s["width"] for s in resumed] == [s["width"] for s in stages]


def test_a_rushed_search_does_not_turn_to_narrower_priors(monkeypatch):
    def trials():
        stages = lodlearn.fit(small_data()[0], ell=1, posterior_samples=0).metrics["stages"]
        return [stage["width"] for stage in stages if not (stage["logarithmic"] or stage["all_data"])]

    careful = trials()
    rush(monkeypatch)
    assert careful == pytest.approx([0.15, 0.45, 0.05]) and trials() == careful[:2]


def test_a_hurried_first_trial_goes_on_while_its_held_out_error_falls(monkeypatch):
    rush(monkeypatch)
    monkeypatch.setattr("lodlearn.training.fitting.is_negligible", lambda *arguments: True)
    monkeypatch.setattr("lodlearn.inference.field_weighting._ANNEALING_STEPS", 2)
    history = lodlearn.fit(small_data(kind="channels")[0], ell=0, posterior_samples=0).metrics["history"]
    errors = [record["held_out_error"] for record in history if record["stage"] == 0]
    assert len(errors) > 5 and errors[-3] < 1.02 * errors[-1] and errors[-4] > 1.02 * errors[-2]
