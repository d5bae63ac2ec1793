"""From the samples of a posterior to the variances of a prediction, to first order."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
from scipy import sparse

from lodlearn.data.measurements import Measurements
from lodlearn.limits import require_array_size
from lodlearn.mesh.variation import neighbour_means, squared_variation
from lodlearn.model.dynamics import Dynamics
from lodlearn.model.flows import Flows
from lodlearn.model.oscillation import Layer, amplitude_changes
from lodlearn.model.posterior import Change, Posterior, degrees_of_freedom
from lodlearn.model.prediction import Response, Values, levels_of, reader
from lodlearn.model.transient import Transient

# Values of the fields that are solved for together.
_BATCH_VALUES = 4_000_000


@dataclass(frozen=True)
class Propagation:
    """One prediction, with the parts of the model that made it. `transient` is needed for films only."""

    data: Measurements
    response: Response
    load_factor: float
    stiffness: sparse.csr_array
    offset: float
    dynamics: Dynamics | None
    layer: Layer
    transient: Transient | None
    robin: float = 0.0

    @property
    def size(self) -> int:
        """The number of values that each sample has to solve for."""
        parts = 1 if self.transient is None or self.data.time is None else self.transient.parts(self.data.time)
        return parts * self.response.fields.size + (0 if self.response.units is None else self.response.units.size)

    def variances(self, posterior: Posterior, changes: Iterator[Change], keys: Collection[str]) -> Values:
        """Of the true values of these keys, and of the loads at any ports, about the predicted ones."""
        read, respond, count = reader(self.data, keys), self._sensitivity(), 0
        sums = dict.fromkeys([*keys, *["port_loads"] * (self.data.ports is not None)], np.zeros(()))
        while batch := list(islice(changes, max(1, _BATCH_VALUES // self.size))):
            for change, response in zip(batch, respond(batch), strict=True):
                own = read(response)
                if self.data.ports is not None:
                    own["port_loads"] = self._by_port(self._flows.change(self._centred, change, response))
                sums = {key: sums[key] + np.abs(values) ** 2 for key, values in own.items()}
            count += len(batch)
        variances = {key: total / degrees_of_freedom(count) for key, total in sums.items()}
        if not (posterior.detail or posterior.load_detail or posterior.scale_detail):
            return variances
        details = reader(self.data, keys, signed=False)(Response(self._detail(posterior)))
        if self.data.ports is not None:
            details["port_loads"] = self._by_port(self._flows.detail(self._centred, self.robin, posterior))
        return {key: own + details[key] for key, own in variances.items()}

    def port_loads(self) -> np.ndarray:
        return self._by_port(self._flows.of(self._centred))

    def _by_port(self, loads: np.ndarray) -> np.ndarray:
        return loads.reshape(*loads.shape[:-1], -1, *self.data.grid.value_shape)

    @cached_property
    def _flows(self) -> Flows:
        return Flows(self.data, self.stiffness, self.dynamics, self.load_factor)

    @cached_property
    def _centred(self) -> Response:
        return replace(self.response, fields=self._about_levels(self.response.fields))

    def _about_levels(self, fields: np.ndarray) -> np.ndarray:
        """(q, frames, m), with 0 outside the sample."""
        levels = levels_of(self.data, None, self.offset)[: len(fields), None, None]
        return np.nan_to_num(fields.reshape(len(fields), -1, self.data.grid.size) - levels)

    def _sensitivity(self) -> Callable[[Sequence[Change]], Iterator[Response]]:
        data, response, dynamics = self.data, self.response, self.dynamics
        fields = self._centred.fields
        if self.transient is not None:
            of_films = self.transient.sensitivity(data, fields, self.load_factor)
            return lambda changes: map(Response, of_films(changes))
        if dynamics is not None and not data.is_steady:
            given = data, fields[:, 0], self.stiffness, dynamics, self.layer
            return lambda changes: map(Response, amplitude_changes(*given, changes))
        assert response.units is not None
        columns = np.vstack([fields[:, 0], response.units]).T

        def steady(changes: Sequence[Change]) -> Iterator[Response]:
            loads = -np.stack([(change.stiffness @ columns).T for change in changes])
            for solved in self.layer(load=loads.reshape(-1, *data.grid.field_shape)).reshape(loads.shape):
                yield replace(response, fields=solved[: len(fields)], units=solved[len(fields) :])

        return steady

    def _detail(self, posterior: Posterior) -> np.ndarray:
        """The variances of the errors that each node has on its own, shaped like `u`."""
        data, grid = self.data, self.data.grid
        require_array_size("The fields that the error bars need", (4, *data.u.shape))
        fields = self._about_levels(reader(data, ["u"])(self.response)["u"]).reshape(-1, grid.size).T
        diagonal = np.where(grid.free.ravel(), self.stiffness.diagonal(), np.inf)[:, None]
        variances = posterior.detail**2 * squared_variation(neighbour_means(grid), fields)
        variances += (posterior.load_detail * np.abs(self.stiffness @ fields) / diagonal) ** 2
        result = np.where(grid.in_sample, variances.T.reshape(data.u.shape), np.nan)
        if data.time is not None:
            # The initial state is given.
            result[:, 0] *= 0
        return result
