"""Measurements that a fit is scored on after every step, and never fitted to."""

import warnings
from dataclasses import dataclass, replace
from functools import partial

from lodlearn.data.deformation import deformation
from lodlearn.data.measurements import Measurements
from lodlearn.data.placement import on_grid, without_ports
from lodlearn.diagnosis.later_use import level_of
from lodlearn.errors import InputError
from lodlearn.inference.layouts.preparation import usual_offset
from lodlearn.model.boundary import with_parts
from lodlearn.model.evaluation import evaluation
from lodlearn.model.simulator import Simulator
from lodlearn.training.preparing.setup import Setup
from lodlearn.training.results.outcome import model_of
from lodlearn.training.stepping.fitting import Fitting


@dataclass(frozen=True)
class Validation:
    """The error is relative to the values minus `level`.

    That is the offset of the default recipe, whatever the recipe is, so that the errors of runs can be compared.
    Data that lie apart from it have a level of their own.
    """

    data: Measurements
    level: float

    @classmethod
    def of(cls, data: Measurements, setup: Setup) -> "Validation":
        try:
            data = on_grid(data, setup.data.grid)
        except InputError as error:
            raise InputError(f"The validation data do not suit the training data. {error}") from error
        offset = 0.0 if data.grid.floating else usual_offset(setup.data, setup.patterns.stiffness(0).pattern)
        # Only the fields are scored.
        return cls(deformation(without_ports(data)), level_of(data, offset))

    def error(self, model: Simulator) -> float:
        shakes = model.dynamics is not None and model.dynamics.bulk_motion
        predict = partial(with_parts(model, grid=self.data.grid).predict, fields=not self.data.is_steady)
        try:
            # The doubts of a half-trained model would come again with every step.
            with warnings.catch_warnings(action="ignore"):
                scores, _ = evaluation(predict, self.data, self.level, None, model.simulate if shakes else None)
        except InputError as cause:
            raise InputError(f"The validation data cannot be scored. {cause}") from cause
        if (error := scores["error"]) is None:
            raise InputError("The validation data are constant, so they have no relative error. Give others.")
        return float(error)

    def recorded(self, fitting: Fitting) -> Fitting:
        """With the error in the record of its latest step. In a distributed run, every process has to call this."""
        *earlier, latest = fitting.state.history
        latest = replace(latest, validation_error=self.error(Simulator(**vars(model_of(fitting, complete=False)))))
        return replace(fitting, state=replace(fitting.state, history=(*earlier, latest)))
