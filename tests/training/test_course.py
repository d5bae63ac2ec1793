import numpy as np
import pytest
from support import small_data, unseen_error

import lodlearn
from lodlearn.training.course import work_left, work_of_step
from lodlearn.training.fitting import advance, begin, next_stage
from lodlearn.training.setup import set_up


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


def test_a_costly_fit_takes_fewer_steps_for_nearly_the_same_model_and_resumes_to_it(monkeypatch):
    data, medium = small_data()
    careful = lodlearn.fit(data)
    monkeypatch.setattr("lodlearn.training.budget._COSTLY_PRODUCT", 0)
    hurried = lodlearn.fit(data)
    assert hurried.metrics["converged"] and hurried.metrics["steps"] < careful.metrics["steps"]
    assert unseen_error(hurried, medium) < 1.15 * unseen_error(careful, medium)
    with pytest.warns(UserWarning):
        lodlearn.fit(data, output_dir="run", trainer={"max_epochs": hurried.metrics["steps"] - 1})
    assert (lodlearn.fit(data, output_dir="run", resume=True).matrix != hurried.matrix).nnz == 0
