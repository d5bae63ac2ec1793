from dataclasses import replace

import numpy as np
import pytest
from support import on_ground, small_survey, tank

from lodlearn import Recipe
from lodlearn.data.readings import list_readings
from lodlearn.training.preparing.setup import set_up


def with_reciprocals_repeats_and_twins():
    """Every row twice more: reciprocal, and through a second number for the same sensors."""
    survey = small_survey()[0]
    rows = np.vstack([survey.rows, survey.rows[:, [3, 2, 1, 0]], survey.rows + 16])
    return on_ground(
        replace(survey, sensors=np.tile(survey.sensors, (2, 1)), rows=rows, resistances=np.tile(survey.resistances, 3))
    )


@pytest.mark.parametrize("make", [lambda: tank()[0], with_reciprocals_repeats_and_twins])
@pytest.mark.parametrize("seed", [0, 1])
def test_no_held_out_reading_is_a_combination_of_fitted_ones(make, seed):
    data = make()
    listed, held = list_readings(data), set_up(data, Recipe(seed=seed)).experiments.scored[0].numpy()
    places = np.unique(data.sensor_positions, axis=0, return_inverse=True)[1]
    merge = np.eye(places.max() + 1)[places]
    forms = np.einsum("ni,nj->nij", listed.weights @ merge, data.injections[listed.experiments] @ merge)
    forms = (forms + forms.swapaxes(1, 2)).reshape(len(held), -1)
    explained = np.linalg.lstsq(forms[~held].T, forms[held].T)[0].T @ forms[~held]
    assert 0.1 <= held.mean() <= 0.3 and np.linalg.norm(forms[held] - explained, axis=1).min() > 0.5
