"""What Lightning's users expect of a module, and what a run tells its loggers."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from support import changed, small_data
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import lodlearn
from lodlearn import InputError, MeasurementsDataModule, StiffnessLearner

pytestmark = pytest.mark.filterwarnings("ignore:Not converged")
FIXTURES = Path(__file__).parents[1] / "fixtures"


def quiet_trainer(**options):
    usual = {"max_epochs": -1, "accelerator": "cpu", "logger": False, "enable_progress_bar": False}
    return Trainer(**usual | {"enable_checkpointing": False, "enable_model_summary": False} | options)


def test_a_finished_checkpoint_loads_predicts_and_is_not_trained_again(trained):
    path, data = trained[0] / "model.ckpt", trained[1]
    model, module = lodlearn.load(path), MeasurementsDataModule(data)
    np.testing.assert_array_equal(StiffnessLearner.load_from_checkpoint(path)(data).u, model.predict(data).u)
    (predicted,) = quiet_trainer().predict(StiffnessLearner(), module, ckpt_path=path)
    np.testing.assert_array_equal(predicted.u, model.predict(data).u)
    trainer, learner = quiet_trainer(), StiffnessLearner()
    trainer.fit(learner, module, ckpt_path=path)
    assert trainer.global_step == model.metrics["steps"] and (learner.simulator().matrix != model.matrix).nnz == 0
    old = StiffnessLearner.load_from_checkpoint(FIXTURES / "version1.ckpt").simulator()
    assert (old.matrix != lodlearn.load(FIXTURES / "version1.ckpt").matrix).nnz == 0


def test_a_loaded_module_resumes_with_its_recipe_or_is_fine_tuned():
    data, settings = small_data((5, 4), 12)[0], {"ell": 0, "max_steps": 4, "seed": 3}
    lodlearn.fit(data, output_dir="run", trainer={"max_steps": 6}, **settings)
    trainer, learner = quiet_trainer(), StiffnessLearner.load_from_checkpoint("run/model.ckpt")
    stopped, unbroken = learner.simulator(), lodlearn.fit(data, **settings)
    trainer.fit(learner, MeasurementsDataModule(data), ckpt_path="run/model.ckpt")
    assert (learner.simulator().matrix != unbroken.matrix).nnz == 0 and trainer.global_step == unbroken.metrics["steps"]
    learner = StiffnessLearner.load_from_checkpoint("run/model.ckpt")
    quiet_trainer().fit(learner, MeasurementsDataModule(data))
    assert learner.simulator().metrics["functional"][0] == pytest.approx(stopped.metrics["functional"][-1])


@pytest.mark.parametrize("method", ["gauss_newton", "adam", "lbfgs"])
def test_lightning_counts_each_step_once_and_sees_no_nan(method):
    seen, stopper = [], EarlyStopping("held_out_error", patience=1000)

    class Watch(Callback):
        def on_train_batch_end(self, trainer, *_):
            seen.append((trainer.global_step, *trainer.callback_metrics.values()))

    options = {"callbacks": [Watch(), stopper, ModelCheckpoint("best", monitor="held_out_error")]}
    model = lodlearn.fit(small_data((4, 3), 12)[0], method=method, max_steps=2, ell=0, trainer=options)
    assert [row[0] for row in seen] == list(range(1, model.metrics["steps"] + 1))
    assert all(np.isfinite(row).all() for row in seen) and len(list(Path("best").iterdir())) == 1


def test_a_fit_on_one_process_ignores_the_tasks_of_a_slurm_job(monkeypatch, cli):
    for name, value in {"JOB_ID": 7, "JOB_NAME": "fit", "NTASKS": 4, "PROCID": 2, "LOCALID": 2, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert "Results are in" in cli("train", "coarse_cells=[3,3]", "recipe.max_steps=1", "output_dir=run")
    assert Path("run/report.html").exists()


def test_the_model_is_complete_before_lightning_takes_the_module_off_its_device():
    class Leave(Callback):
        def on_fit_end(self, trainer, learner):
            learner.to("meta")

    data, settings = small_data((4, 3), 4)[0], {"ell": 0, "max_steps": 2}
    left = lodlearn.fit(data, trainer={"callbacks": Leave()}, **settings)
    assert left.metrics["expected_error"] == lodlearn.fit(data, **settings).metrics["expected_error"]


def test_data_may_be_tensors_of_a_graph():
    u = small_data((4, 3), 2)[0].u
    np.testing.assert_array_equal(lodlearn.Measurements(torch.tensor(u, requires_grad=True)).u, u)


def test_validation_data_are_scored_at_every_step_and_never_fitted(trained):
    (folder, data, _), validation = trained, small_data(experiments=5, seed=7)[0]
    model = lodlearn.fit(data, validation=validation, output_dir="run")
    assert (model.matrix != lodlearn.load(folder / "model.ckpt").matrix).nnz == 0
    assert model.metrics["validation_error"] == pytest.approx(model.evaluate(validation)["error"], rel=1e-9)
    events = EventAccumulator("run").Reload()
    errors = [event.value for event in events.Scalars("validation_error")]
    assert len(errors) == model.metrics["steps"] + 1 and errors[-1] < 0.3 * errors[0]
    start = metadata.parse_session_start_info_plugin_data(
        events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    )
    assert start.hparams["model.ell"].string_value == "auto" and start.hparams["recipe.holdout"].number_value == 0.1
    expected = {"final/validation_error": errors[-1], "expected_error/rough": model.metrics["expected_error"]["rough"]}
    assert {tag: events.Scalars(tag)[-1].value for tag in expected} == pytest.approx(expected)


def test_the_validation_error_does_not_depend_on_the_offset_that_a_recipe_has():
    data, validation = (changed(own, u=own.u + 293.15) for own in (small_data((4, 3), 6, seed=k)[0] for k in (0, 1)))
    paper = lodlearn.fit(data, recipe="paper", max_steps=2, validation=validation, trainer={"logger": CSVLogger("log")})
    assert paper.metrics["validation_error"] > 100 * paper.evaluate(validation)["error"]
    *_, last = csv.DictReader(next(Path("log").rglob("metrics.csv")).read_text().splitlines())
    assert float(last["final/validation_error"]) == pytest.approx(paper.metrics["validation_error"])


def test_validation_data_that_cannot_be_scored_are_refused_before_the_first_step():
    data = small_data((4, 3), 6, f=0.0)[0]
    for validation, message in [
        (small_data((5, 3))[0], "do not suit the training data"),
        (small_data((4, 3))[0], "cannot be scored.*source"),
        (data.u, "validation must be Measurements"),
    ]:
        with pytest.raises(InputError, match=message):
            lodlearn.fit(data, validation=validation, output_dir="run")
    assert not Path("run/model.ckpt").exists()
