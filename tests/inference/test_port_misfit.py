"""The loads that a fit predicts, and their derivatives."""

import numpy as np
import pytest
import torch
from own_code import Cooling
from rigs import contacts, four_faces, medium_for
from support import changed, graded_axes

import lodlearn
from lodlearn.inference.share import Share
from lodlearn.optim.least_squares import flatten
from lodlearn.training.preparing.setup import set_up
from lodlearn.training.results.outcome import model_of
from lodlearn.training.stepping.fitting import begin

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WAVES = {"frequency": [1.0, 1.5, 2.0], "density": 1.0, "experiments": 2}
CASES = {
    "steady": (four_faces(), {}, {}),
    "graded": (four_faces(**graded_axes((6, 5))), {}, {"ell": 1, "log_stage": False}),
    "paper": (four_faces(), {}, {"edge_form": False, "log_stage": False, "ell": 1}),
    "losses": (contacts(), {"reaction": 3.0, "robin": 2.0}, {"reaction": True, "robin": True}),
    "own term": (contacts(), {"reaction": 3.0}, {"terms": [Cooling()]}),
    "oscillating": (contacts(), {"frequency": [0, 2, 6], "experiments": 2, "robin": 2.0}, {"robin": True}),
    "film": (four_faces(), {"time": np.linspace(0, 0.2, 12), "experiments": 2}, {}),
    "waves": (four_faces(), WAVES, {"equation": "wave", "dispersion": True}),
}


def started(name, share=Share()):
    """A fit at random weights."""
    grid, options, settings = CASES[name]
    data = lodlearn.generate(grid, medium_for(grid, contrast=4), **{"experiments": 4, "f": 5.0} | options)
    fitting, random = begin(set_up(data, lodlearn.Recipe(**settings), share)), torch.Generator().manual_seed(0)
    for weights in fitting.problem.misfit.parameters:
        weights.data += 0.05 * torch.randn(len(weights), generator=random)
    return fitting, random


@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_the_jacobian_is_that_of_finite_differences_and_has_its_transpose(name):
    fitting, random = started(name)
    ports, parameters = fitting.problem.ports, fitting.problem.misfit.parameters
    point = flatten(parameters).clone()
    direction, residuals = (torch.randn(own.shape, generator=random).double() for own in (point, ports.weights))
    jacobian = ports.jacobian()
    product, transposed, ends = jacobian.product(direction), jacobian.transposed_product(residuals), []
    for sign in (1, -1):
        torch.nn.utils.vector_to_parameters(point + sign * 1e-6 * direction, parameters)
        ends.append(ports.predictions())
    assert (product - (ends[0] - ends[1]) / 2e-6).norm() < 1e-6 * product.norm()
    assert float((product * residuals).sum()) == pytest.approx(float(transposed @ direction), rel=1e-10)


@pytest.mark.parametrize("name", [name for name in CASES if name != "film"])
@torch.no_grad()
def test_the_fit_and_its_model_predict_the_same_loads(name):
    fitting, _ = started(name)
    data, units = fitting.setup.data, fitting.setup.experiments.units
    model = lodlearn.Simulator(**vars(model_of(fitting, complete=False)))
    rows = fitting.problem.ports.predictions().numpy() * units.field * units.stiffness
    if not data.is_steady:
        rows = (rows[: len(rows) // 2] + 1j * rows[len(rows) // 2 :]) / np.sqrt(1 + (data.frequency > 0))
    np.testing.assert_allclose(model.predict(data).port_loads, rows.T, rtol=1e-8, atol=1e-10)


@torch.no_grad()
def test_the_gradients_of_two_shares_add_up():
    whole, *shares = (started("oscillating", own)[0].problem for own in (Share(), Share(0, 2), Share(1, 2)))
    point = flatten(whole.misfit.parameters)
    torch.testing.assert_close(sum(own.ports.gradient(point) for own in shares), whole.ports.gradient(point))


def test_the_loads_of_held_out_experiments_are_held_out_too():
    grid = contacts()
    data = lodlearn.generate(grid, medium_for(grid), experiments=20, f=0.0)
    loads = np.where(np.arange(4) == 2, np.nan, data.port_loads)
    fitting = begin(set_up(changed(data, port_loads=loads), lodlearn.Recipe()))
    mask, held_out = fitting.problem.port_mask(), fitting.setup.experiments.held_out
    assert held_out.sum() == 2 and not mask[:, held_out].any() and mask.sum() == 3 * 18
