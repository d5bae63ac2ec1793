import copy
import errno
import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from own_code import Cooling, log_diagonal
from support import fit_with_interruptions, on_ground, small_data, small_survey, tank
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lodlearn
from lodlearn import InputError
from lodlearn.data.placement import survey_measurements
from lodlearn.mesh.ground import find_site
from lodlearn.mesh.halfspace import FAR_REACH, halfspace_grid

FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore:Not converged")


def test_a_fit_of_readings_resumes_to_the_same_model():
    data = tank(0.003)[0]
    model, interruptions = fit_with_interruptions(data, 2, ell=1)
    assert interruptions >= 4 and (model.matrix != lodlearn.fit(data, ell=1).matrix).nnz == 0


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "half_batch", "max_steps": 6},
        {"method": "adam", "max_steps": 2},
        {"method": "lbfgs", "max_steps": 2},
    ],
    ids=str,
)
def test_a_run_interrupted_again_and_again_ends_with_the_same_model(settings):
    data = small_data()[0]
    model, interruptions = fit_with_interruptions(data, 3, **settings)
    unbroken = lodlearn.fit(data, **settings)
    assert interruptions >= 4 and (model.matrix != unbroken.matrix).nnz == 0
    assert model.metrics["expected_error"] == unbroken.metrics["expected_error"]
    assert json.loads(Path("run/metrics.json").read_text())["functional"] == unbroken.metrics["functional"]


def test_a_run_with_own_code_and_a_start_resumes_to_the_same_model_and_only_with_them(trained):
    data, settings = small_data(experiments=4, seed=3)[0], {"start": trained[0] / "model.ckpt", "penalty": log_diagonal}
    model, interruptions = fit_with_interruptions(data, 4, terms=[Cooling()], **settings)
    assert interruptions >= 3 and (model.matrix != lodlearn.fit(data, terms=[Cooling()], **settings).matrix).nnz == 0
    for other in (
        {"terms": [Cooling(2.0)]},
        {"terms": []},
        {"penalty": partial(log_diagonal, weight=2)},
        {"start": model},
    ):
        with pytest.raises(InputError, match=f"started with {next(iter(other))} = "):
            lodlearn.fit(data, output_dir="run", resume=True, **settings | {"terms": [Cooling()]} | other)


def test_seed_zero_is_a_seed_and_others_differ():
    data = small_data()[0]
    first, second, other = (
        lodlearn.fit(data, recipe="paper", method="half_batch", max_steps=3, seed=seed) for seed in (0, 0, 1)
    )
    assert (first.matrix != second.matrix).nnz == 0 and (first.matrix != other.matrix).nnz > 0


def test_full_disk_leaves_the_previous_checkpoint_whole(monkeypatch):
    data, write, calls = small_data()[0], Path.write_bytes, []

    def fill_up(path, content):
        calls.append(write(path, content[: len(content) // 2] if len(calls) == 2 else content))
        if len(calls) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.raises(InputError, match="No space left"):
        lodlearn.fit(data, output_dir="run")
    with pytest.warns(UserWarning, match="has not finished"):
        assert lodlearn.load("run/model.ckpt").metrics["steps"] == 2
    assert not list(Path("run").glob(".partial*"))


def test_existing_run_is_only_replaced_on_request():
    data, quick = small_data()[0], {"recipe": "paper", "max_steps": 1, "output_dir": "run"}
    lodlearn.fit(data, ell=0, **quick)
    before = Path("run/model.ckpt").read_bytes()
    for source, options, message in [
        (data, {}, "already holds a run"),
        (data, {"resume": True, "ell": 1}, "ell = 0, not 1"),
        (small_data(seed=1)[0], {"resume": True, "ell": 0}, "other data"),
        (0 * data.u, {"overwrite": True}, "says nothing"),
    ]:
        with pytest.raises(InputError, match=message):
            lodlearn.fit(source, **quick, **options)
    assert lodlearn.fit(data, ell=0, resume=True, **quick).ell == 0
    assert Path("run/model.ckpt").read_bytes() == before
    lodlearn.fit(data, ell=1, overwrite=True, **quick)
    assert lodlearn.load("run/model.ckpt").ell == 1 and len(list(Path("run").glob("events.*"))) == 1


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_damaged_foreign_and_newer_checkpoints_are_refused(trained):
    whole = (trained[0] / "model.ckpt").read_bytes()
    stored = torch.load(trained[0] / "model.ckpt", weights_only=True)
    place = whole.index(stored["lodlearn"]["values"].numpy().tobytes())
    Path("truncated").write_bytes(whole[: len(whole) // 2])
    Path("flipped").write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
    torch.save({"state_dict": {}}, "foreign")
    torch.save({"lodlearn": Payload()}, "pickled")
    torch.save({"lodlearn": {"format_version": 1}}, "hollow")
    torch.save({"lodlearn": stored["lodlearn"] | {"format_version": 6}}, "newer")
    messages = {"foreign": "not a lodlearn", "newer": "Upgrade", "absent": "does not exist"}
    for name, message in (dict.fromkeys(["truncated", "flipped", "pickled", "hollow"], "damaged") | messages).items():
        with pytest.raises(InputError, match=message):
            lodlearn.load(name)
    assert not Path("unpickled").exists()


def test_files_of_format_version_1_still_open():
    expected = lodlearn.read_measurements(FIXTURES / "version1-prediction.npz")
    predicted = lodlearn.load(FIXTURES / "version1.ckpt").simulate(
        np.where(expected.grid.free, np.nan, expected.u), expected.f
    )
    np.testing.assert_allclose(predicted, expected.u, rtol=1e-10)


def test_files_of_format_version_2_still_open():
    model = lodlearn.load(FIXTURES / "version2.ckpt")
    assert model.evaluate(lodlearn.read_measurements(FIXTURES / "version2-prediction.dat"))["error"] < 1e-9


@pytest.mark.parametrize("name", ["version3", "version3-waves"])
def test_files_of_format_version_3_still_open(name):
    expected = lodlearn.read_measurements(FIXTURES / f"{name}-prediction.npz")
    np.testing.assert_allclose(lodlearn.load(FIXTURES / f"{name}.ckpt").predict(expected).u, expected.u, rtol=1e-10)


def test_readings_in_time_that_format_4_fitted_as_fields_keep_their_history_and_start_their_stages_again():
    data, saved = lodlearn.read_measurements(FIXTURES / "version4-pumping.npz"), FIXTURES / "version4-pumping.ckpt"
    history = torch.load(saved, weights_only=True)["lodlearn"]["metrics"]["history"]
    Path("run").mkdir()
    shutil.copy(saved, "run/model.ckpt")
    with pytest.warns(UserWarning, match="stages start again"):
        resumed = lodlearn.fit(data, output_dir="run", resume=True, posterior_samples=0)
    assert resumed.metrics["history"][: len(history)] == history
    assert resumed.metrics["converged"] and resumed.evaluate(data)["error"] < 0.03


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_an_unfinished_run_of_each_format_resumes(version):
    data, saved = (
        lodlearn.read_measurements(FIXTURES / f"version{min(version, 3)}-data.npz"),
        FIXTURES / f"version{version}-unfinished.ckpt",
    )
    before = torch.load(saved, weights_only=True)["lodlearn"]
    assert before["format_version"] == version and before["metrics"]["stages"]
    Path("run").mkdir()
    shutil.copy(saved, "run/model.ckpt")
    resumed, unbroken = lodlearn.fit(data, output_dir="run", resume=True), lodlearn.fit(data)
    history = before["metrics"]["history"]
    assert resumed.metrics["converged"] and resumed.metrics["history"][: len(history)] == history
    assert abs(resumed.evaluate(data)["error"] / unbroken.evaluate(data)["error"] - 1) < 0.05


@pytest.mark.parametrize("name", ["version4", "version4-waves"])
def test_files_of_format_version_4_still_give_their_error_bars(name):
    expected = lodlearn.read_measurements(FIXTURES / f"{name}-prediction.npz")
    predicted = lodlearn.load(FIXTURES / f"{name}.ckpt").predict(expected, uncertainty=True)
    np.testing.assert_allclose([predicted.u, predicted.u_std], [expected.u, expected.u_std], rtol=1e-8)


def test_a_survey_resumes_on_the_wider_grid_that_earlier_versions_made():
    survey = small_survey()[0]
    wide = survey_measurements(survey, halfspace_grid(find_site(survey.sensors), 1, FAR_REACH))
    assert wide.grid.num_nodes > on_ground(survey).grid.num_nodes
    lodlearn.fit(wide, output_dir="run", trainer={"max_steps": 2})
    with pytest.raises(InputError, match="other data"):
        lodlearn.fit(on_ground(survey, surface=3.0), output_dir="run", resume=True)
    unbroken = lodlearn.fit(wide)
    for _ in ("unfinished", "finished"):
        assert (lodlearn.fit(on_ground(survey), output_dir="run", resume=True).matrix != unbroken.matrix).nnz == 0


def test_own_lightning_loop_writes_checkpoints_that_resume_and_simulate(trained):
    folder, data, _ = trained
    module, quiet = (
        lodlearn.MeasurementsDataModule(data),
        {"logger": False, "enable_progress_bar": False, "accelerator": "cpu"},
    )
    saver, learner = ModelCheckpoint(".", monitor="J_H"), lodlearn.StiffnessLearner()
    Trainer(max_epochs=25, callbacks=[saver], **quiet).fit(learner, module)
    with pytest.warns(UserWarning, match="has not finished"):
        assert lodlearn.load(saver.best_model_path).metrics["functional"][-1] == pytest.approx(
            saver.best_model_score.item()
        )
    learner = lodlearn.StiffnessLearner()
    Trainer(max_epochs=-1, enable_checkpointing=False, **quiet).fit(learner, module, ckpt_path=saver.best_model_path)
    assert (learner.simulator().matrix != lodlearn.load(folder / "model.ckpt").matrix).nnz == 0


def test_each_score_belongs_to_the_weights_of_its_checkpoint():
    data, scores = small_data((5, 4), 12)[0], []

    class Scores(Callback):
        def on_train_batch_end(self, trainer, learner, *_):
            scores.append(float(trainer.callback_metrics["held_out_error"]))

    saver = ModelCheckpoint(".", monitor="J_H", every_n_train_steps=1, save_top_k=-1)
    options = {"max_epochs": -1, "accelerator": "cpu", "logger": False, "enable_progress_bar": False}
    learner = lodlearn.StiffnessLearner(ell=1, max_steps=2)
    Trainer(callbacks=[saver, Scores()], **options).fit(learner, lodlearn.MeasurementsDataModule(data))
    with pytest.warns(UserWarning, match="has not finished"):
        for path, score in saver.best_k_models.items():
            misfit = lodlearn.load(path).simulate(data.u, data.f) - data.u
            assert 0.5 * np.sum(misfit**2) / np.sum(data.u**2) == pytest.approx(float(score), rel=1e-5)
    metrics = learner.simulator().metrics
    expected = [step.get("held_out_error", metrics["held_out_error"]) for step in metrics["history"][1:]]
    np.testing.assert_allclose(scores, expected, rtol=1e-6)
    assert (copy.deepcopy(learner).simulator().matrix != learner.simulator().matrix).nnz == 0


def test_what_is_saved_opens_again():
    grid = lodlearn.Grid((3, 3))
    matrix, metrics = (
        lodlearn.SparseStiffness(grid).to_scipy(),
        {np.str_("a"): [np.float64(0.5), np.arange(2), np.True_]},
    )
    lodlearn.Simulator(grid, matrix, ell=np.int64(1), scale=np.str_("weak"), metrics=metrics).save("model.ckpt")
    with pytest.raises(InputError, match=r"metrics\['where'\] holds a"):
        lodlearn.Simulator(grid, matrix, metrics={"where": Path()}).save("model.ckpt")
    again = lodlearn.load("model.ckpt")
    assert (again.ell, again.scale, again.metrics) == (1, "weak", {"a": [0.5, [0, 1], True]})


def test_tensorboard_finds_the_scalars_and_images(trained):
    events, metrics = EventAccumulator(str(trained[0])).Reload(), json.loads((trained[0] / "metrics.json").read_text())
    assert {"J_H", "held_out_error", "step_size", "damping", "cg_steps"} <= set(events.Tags()["scalars"])
    assert set(events.Tags()["images"]) == {"field/measured", "field/predicted", "field/residual", "matrix/S"}
    np.testing.assert_allclose([event.value for event in events.Scalars("J_H")], metrics["functional"], rtol=1e-6)
