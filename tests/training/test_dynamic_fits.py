"""Fits of oscillating experiments and films, judged on experiments that they have not seen."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from lightning.pytorch import Callback
from support import changed, dynamic_data, small_data, tank

import lodlearn
from lodlearn import InputError
from lodlearn.inference.share import Share
from lodlearn.training.preparing.setup import set_up
from lodlearn.training.stepping.fitting import advance, begin

QUICK = {"signed_stage": False, "roughness": 0.5}
WAVE_CELLS = (16, 13)


def unseen(kind, **options):
    return dynamic_data(kind, noise=0, seed=5, **options)


def test_frequencies_with_the_other_sign_and_an_offset_predict_films_and_steady_fields():
    data, between = dynamic_data("harmonic"), unseen("harmonic", frequency=6)
    model = lodlearn.fit(changed(data, u=data.u.conj() + 293 * (data.frequency == 0)[:, None, None]), **QUICK)
    assert model.dynamics.sign == -1 and "other sign" in model.metrics["verdict"][-1]
    assert model.metrics["dynamics"]["capacity"] == pytest.approx(2, rel=0.1) and model.dynamics.capacity.min() > 0
    assert model.evaluate(changed(between, u=between.u.conj()))["error"] < 0.025 < model.metrics["constant_error"] / 3
    for other in (unseen("film"), unseen("harmonic", frequency=0)):
        assert model.evaluate(changed(other, u=other.u + 293))["error"] < 0.025
    with pytest.warns(UserWarning, match="other sign"):
        model.evaluate(between)


def test_films_in_kelvin_with_uneven_frames_gaps_and_faults_predict_a_frequency():
    random = np.random.default_rng(0)
    data = dynamic_data("film", time=100 + np.cumsum(random.uniform(0.002, 0.008, 40)))
    u = np.where((random.uniform(size=data.u.shape) < 0.15) & data.grid.free, np.nan, data.u + 293)
    u[:, 9], u[1, 30:], u[:, :, 4, 4], u[[0, 2, 3], [0, 20, -1], 6, 3] = np.nan, np.nan, 0.0, 350.0
    model, film = lodlearn.fit(changed(data, u=u), **QUICK), unseen("film")
    assert model.evaluate(changed(film, u=film.u + 293))["error"] < 0.02 < model.metrics["constant_error"] / 3
    assert model.evaluate(unseen("harmonic", frequency=5))["error"] < 0.04


def test_one_wave_per_frequency_finds_modulus_loss_and_sign_without_further_terms():
    # With the seed 0, the two trials differ by the very factor that decides on bulk motion, so rounding chooses.
    data = dynamic_data("wave", WAVE_CELLS, seed=2)
    between = unseen("wave", cells=WAVE_CELLS, frequency=1.8, experiments=3)
    model = lodlearn.fit(changed(data, u=1e-6 * data.u.conj(), density=1e3), equation="wave", **QUICK)
    assert (model.dynamics.sign, model.dynamics.bulk_motion, model.scale) == (-1, False, "data")
    assert model.dynamics.loss == pytest.approx(0.25, rel=0.15) and abs(model.dynamics.power) < 0.1
    error = model.evaluate(changed(between, u=between.u.conj(), density=1e3))["error"]
    assert error < 0.06 and error < model.metrics["constant_error"] / 2


def test_dispersion_and_bulk_motion_are_used_when_the_data_call_for_them():
    def scan(frequencies, **options):
        # A modulus that grows with the root of the frequency acts like a lower frequency.
        data = dynamic_data("wave", WAVE_CELLS, frequency=1.6 * (np.array(frequencies) / 1.6) ** 0.75, **options)
        x, y = data.grid.coordinates()
        return changed(data, u=data.u + 0.5j + x - 0.7 * x * y, frequency=frequencies)

    model = lodlearn.fit(scan([1.1, 1.6, 2.2]), equation="wave", **QUICK)
    assert model.dynamics.bulk_motion and model.dynamics.power == pytest.approx(0.5, abs=0.1)
    assert all(words in " ".join(model.metrics["verdict"]) for words in ("bulk motion", "to the power 0."))
    errors = model.evaluate(scan([1.9], noise=0, seed=5))
    assert errors["error"] < 0.05 and errors["error_without_bulk_motion"] > 0.3


def test_currents_and_differences_at_several_frequencies():
    steady, known = tank()
    capacity = 1 + 2 * (steady.grid.coordinates()[0] < -0.2)
    truth = lodlearn.Simulator(steady.grid, known.matrix, dynamics=lodlearn.Dynamics(capacity=capacity))

    def readings(frequencies, noise):
        setup = {key: array for key, array in steady.arrays().items() if key != "pair_values"}
        setup |= {"injections": np.tile(steady.injections, (len(frequencies), 1))}
        setup["frequency"] = np.repeat(frequencies, len(steady))
        values = truth.predict(lodlearn.Measurements(**setup)).pair_values
        return lodlearn.Measurements(
            **setup, pair_values=values * np.random.default_rng(0).normal(1, noise, values.shape)
        )

    model = lodlearn.fit(readings([0, 1, 4], 0.01))
    assert model.evaluate(readings([2], 0))["median"] < 0.01 < model.metrics["constant_error"] / 5


def test_films_at_sensors_with_half_batches_and_a_wider_pattern():
    data = dynamic_data("film", observe="sensors", sensors=50)
    model = lodlearn.fit(data, method="half_batch", ell=1, max_steps=12, tolerance=0.005)
    assert model.ell == 1 and not model.metrics["shows_nodes"]
    assert model.evaluate(unseen("film"))["error"] < 0.08 < model.metrics["constant_error"]


class StopAt(Callback):
    def __init__(self, steps):
        self.steps = steps

    def on_train_epoch_end(self, trainer, learner):
        trainer.should_stop |= learner.fitting.state.total_steps in self.steps


@pytest.mark.filterwarnings("ignore:Not converged", "ignore:At .* Hz")
@pytest.mark.parametrize(("kind", "settings"), [("film", {}), ("wave", {"equation": "wave", "bulk_motion": True})])
def test_a_stopped_run_resumes_to_the_same_model(kind, settings, monkeypatch):
    monkeypatch.setattr("lodlearn.report.page.report_page", lambda *arguments: "")
    monkeypatch.setattr("lodlearn.training.lightning.images.FieldImages.on_train_epoch_end", lambda *arguments: None)
    data, settings = dynamic_data(kind, (6, 5)), settings | {"ell": 1, "max_steps": 2, "roughness": 0.5, "width": 0.1}
    whole = lodlearn.fit(data, **settings)
    steps = [1, 4, whole.metrics["steps"] - 1]
    for _ in range(len(steps) + 1):
        resumed = lodlearn.fit(data, output_dir="run", resume=True, trainer={"callbacks": [StopAt(steps)]}, **settings)
    assert (resumed.matrix != whole.matrix).nnz == 0 and resumed.metrics["dynamics"] == whole.metrics["dynamics"]


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("steady", {"method": "half_batch"}),
        ("harmonic", {}),
        ("film", {"method": "half_batch"}),
        ("wave", {"equation": "wave", "bulk_motion": True}),
    ],
)
def test_two_shares_of_the_experiments_take_the_steps_of_one(kind, settings):
    data = small_data(experiments=15)[0] if kind == "steady" else dynamic_data(kind, (6, 5))
    recipe = lodlearn.Recipe(cg_tolerance=1e-8, cg_steps=12, **settings)
    barrier, parts = threading.Barrier(2, timeout=10), {}

    def course(share):
        fitting = begin(set_up(data, recipe, share))
        for _ in range(4):
            fitting = advance(fitting)
        return [record.functional for record in fitting.state.history]

    def share_of(index):
        def total(tensor):
            parts[index] = tensor.clone()
            barrier.wait()
            tensor.copy_(parts[0] + parts[1])
            barrier.wait()
            return tensor

        return Share(index, 2, total)

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(course, map(share_of, range(2)))
    assert first == second and first == pytest.approx(course(Share()), rel=1e-4) and first[-1] < first[0]


@pytest.mark.parametrize(
    ("kind", "arrays", "settings", "message"),
    [
        ("wave", {}, {}, "Are they waves"),
        ("film", {}, {"equation": "wave"}, "not from films"),
        ("harmonic", {"u": np.ones((9, 4, 4)), "frequency": None}, {"equation": "wave"}, "needs a frequency"),
        ("harmonic", {"u": np.ones((9, 4, 4))}, {}, "no phase"),
        ("wave", {"frequency": 1.0}, {"equation": "wave", "dispersion": True}, "two frequencies"),
        ("harmonic", {}, {"bulk_motion": True}, "belong to waves"),
        ("film", {"u": np.full((2, 25, 4, 4), 293.0)}, {}, "constant"),
        ("film", {"u": np.ones((2, 2, 4, 4)), "time": [0, 1]}, {}, "3 frames"),
    ],
)
def test_bad_input(kind, arrays, settings, message):
    with pytest.raises(InputError, match=message):
        lodlearn.fit(changed(dynamic_data(kind, (3, 3)), **arrays), **settings)
