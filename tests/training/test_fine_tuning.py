"""A fit that starts from an earlier model."""

from pathlib import Path

import numpy as np
import pytest
from drawn import paints
from support import changed, dynamic_data, on_ground, small_data, small_survey, tank

import lodlearn
from lodlearn import InputError
from lodlearn.mesh.assembly import stiffness_matrix

pytestmark = pytest.mark.filterwarnings("ignore:Not converged")


def damaged(medium):
    x, y = np.indices(medium.shape) / np.reshape(medium.shape, (2, 1, 1))
    return medium * np.where(np.hypot(x - 0.6, y - 0.45) < 0.2, 0.1, 1)


def measured(grid, medium, experiments, seed, **options):
    return lodlearn.generate(grid, medium, experiments=experiments, seed=seed, **{"f": 20.0, "noise": 0.02} | options)


def test_the_fit_starts_at_the_model_and_the_report_shows_the_damage(trained, figures):
    (folder, data, medium), earlier = trained, lodlearn.load(trained[0] / "model.ckpt")
    new, unseen = measured(data.grid, damaged(medium), 3, 5), measured(data.grid, damaged(medium), 8, 6, noise=0)
    model = lodlearn.fit(new, start=folder / "model.ckpt", output_dir="run")
    first = 0.5 * np.sum((earlier.simulate(new.u, new.f) - new.u) ** 2) / np.sum(new.u**2)
    assert model.metrics["functional"][0] == pytest.approx(first, rel=1e-6) and model.ell == earlier.ell
    errors = [each.evaluate(unseen) for each in (model, earlier, lodlearn.fit(new))]
    assert errors[0]["error"] < min(0.5 * errors[1]["error"], 0.8 * errors[2]["error"])
    (change, deviations), found = model.change_from(earlier), model.metrics["change"]
    assert np.hypot(*np.subtract(found["place"], [0.6, 0.36])) < 0.15 and 0.05 < found["factor"] < 0.4
    assert paints(figures[0], change) and paints(figures[0], deviations)
    assert "Where the sample has changed" in Path("run/report.html").read_text(encoding="utf-8")


def test_the_data_choose_a_narrow_prior_for_a_sample_that_has_not_changed(trained):
    (_, data, medium), earlier = trained, lodlearn.load(trained[0] / "model.ckpt")
    models = [lodlearn.fit(measured(data.grid, own, 3, 5), start=earlier) for own in (medium, damaged(medium))]
    same, other = ([s["width"] for s in model.metrics["stages"] if s["question"] == "final log"] for model in models)
    assert same < other and models[0].metrics["change"]["share"] == 0
    unseen = measured(data.grid, medium, 8, 6, noise=0)
    assert models[0].evaluate(unseen)["error"] < 1.1 * earlier.evaluate(unseen)["error"]
    # Three experiments cannot take away the doubts that sixteen have left.
    before, after = (np.linalg.norm(each.uncertainty(unseen.u, unseen.f)) for each in (earlier, models[0]))
    assert 0.7 * before < after < 2 * before


def test_the_scale_comes_from_whichever_data_have_a_source(trained):
    (_, data, medium), earlier = trained, lodlearn.load(trained[0] / "model.ckpt")
    unloaded, unseen = measured(data.grid, medium, 12, 5, f=0.0), measured(data.grid, medium, 4, 6, noise=0, f=200.0)
    kept = lodlearn.fit(unloaded, start=earlier)
    assert kept.scale == "reference" and any("comes from the start" in line for line in kept.metrics["verdict"])
    unscaled = lodlearn.fit(unloaded)
    found = lodlearn.fit(changed(data, f=1e6 * data.f), start=unscaled)
    assert (unscaled.scale, found.scale) == ("unknown", "data") and abs(
        np.nanmedian(found.change_from(unscaled)[0])
    ) < 1e-9
    assert kept.evaluate(unseen)["error"] < 0.03 and found.evaluate(changed(unseen, f=2e8))["error"] < 0.03


def test_a_reaction_and_its_ambient_level_are_taken_over():
    data, new, unseen = (small_data(experiments=count, reaction=25.0, seed=count)[0] for count in (16, 2, 8))
    earlier = lodlearn.fit(data.u + 293.15, data.f, data.grid.extent, reaction=True, ambient=293.15, ell=0)
    model, unseen = lodlearn.fit(changed(new, u=new.u + 293.15), start=earlier), changed(unseen, u=unseen.u + 293.15)
    assert model.offset == 293.15 and model.evaluate(unseen)["error"] < 1.3 * earlier.evaluate(unseen)["error"]
    assert model.matrix.sum() == pytest.approx(earlier.matrix.sum(), rel=0.05)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["harmonic", "film", "wave"])
def test_dynamics_are_taken_over(kind):
    data, unseen = dynamic_data(kind, (8, 6)), dynamic_data(kind, (8, 6), seed=9, noise=0)
    equation = {"equation": "wave"} if kind == "wave" else {}
    earlier = lodlearn.fit(data, ell=0, dispersion=True if equation else None, **equation)
    new = dynamic_data(
        kind, (8, 6), seed=4, experiments=1, **{} if kind == "film" else {"frequency": data.frequency[-1]}
    )
    model, alone = lodlearn.fit(changed(new, density=None), start=earlier), lodlearn.fit(new, **equation)
    assert model.dynamics.power == earlier.dynamics.power and model.dynamics.band[0] == earlier.dynamics.band[0]
    assert model.evaluate(unseen)["error"] < 0.8 * alone.evaluate(unseen)["error"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_readings_go_on_from_a_survey_and_from_any_matrix(surveyed):
    earlier, unseen = lodlearn.load(surveyed[0] / "model.ckpt"), on_ground(small_survey()[1])
    model = lodlearn.fit(unseen, start=earlier, output_dir="run")
    assert model.evaluate(unseen)["median"] < earlier.evaluate(unseen)["median"]
    assert model.evaluate(surveyed[1])["median"] < 2 * earlier.evaluate(surveyed[1])["median"]
    data = tank(0.003)[0]
    uniform = lodlearn.Simulator(data.grid, stiffness_matrix(data.grid, 3.0))
    assert np.hypot(*np.subtract(lodlearn.fit(data, start=uniform).metrics["change"]["place"], [0.3, 0])) < 0.35


def test_a_start_that_does_not_suit_is_refused(trained):
    earlier, data = lodlearn.load(trained[0] / "model.ckpt"), trained[1]
    wide = lodlearn.Simulator(data.grid, earlier.matrix, ell=3)
    for measurements, settings, message in [
        (small_data((4, 3))[0], {"start": earlier}, r"start does not suit.*\(5, 4\) nodes"),
        (changed(data, extent=[2, 1]), {"start": earlier}, "start does not suit.*extent"),
        (data, {"start": wide, "ell": 1}, "would cut it"),
        (data, {"start": earlier, "reaction": True}, "has no reaction term"),
        (data, {"start": "absent.ckpt"}, "does not exist"),
        (data, {"start": "constnat"}, "choose one of constant"),
    ]:
        with pytest.raises(InputError, match=message):
            lodlearn.fit(measurements, **settings)


def test_a_fitted_matrix_is_taken_up_whole_and_a_rough_guess_is_cut_with_a_warning(trained):
    _, data, medium = trained
    first = lodlearn.fit(data, ell=2, width=0.15, posterior_samples=0)
    again = lodlearn.fit(data, start=first.matrix, posterior_samples=0)
    assert again.metrics["functional"][0] == pytest.approx(first.metrics["functional"][-1]) and again.ell == 2
    with pytest.warns(UserWarning, match="only its entries within ℓ = 0"):
        guessed = lodlearn.fit(data, start=lodlearn.LOD(data.grid, np.ones_like(medium), 1).stiffness())
    assert guessed.metrics["held_out_error"] < 1.2 * first.metrics["held_out_error"]
