"""The readings at sensors as one list, without the gaps of their (q, r) tables."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lodlearn.data.measurements import Measurements, require_values


@dataclass(frozen=True)
class ReadingList:
    """n readings: their `experiments`, the (n, k) `weights` of the sensors in each, and their `values`.

    `errors` are the relative errors that a survey file states, and 0 where it states none.
    """

    experiments: np.ndarray
    weights: sparse.csr_array
    values: np.ndarray
    errors: np.ndarray


def is_listed(data: Measurements) -> bool:
    """Whether the data are readings of an instrument that feeds currents or reads differences, and no more.

    Only steady ones count, as only they need no more than one solve per sensor.
    """
    has_instrument = data.injections is not None or data.pair_values is not None
    return has_instrument and data.is_steady and not data.shows_fields()


def list_readings(data: Measurements) -> ReadingList:
    tables = data.sensor_readings()
    require_values(data, [table for _, table in tables])
    parts = []
    for matrix, table in tables:
        experiments, columns = np.nonzero(~np.isnan(table))
        errors = np.zeros(len(columns))
        if table is data.pair_values and data.survey is not None and data.survey.errors is not None:
            layout = data.survey.layout
            stated = np.abs(np.nan_to_num(data.survey.errors[layout.kept], posinf=1.0, neginf=1.0))
            errors = sparse.csr_array((stated, layout.places), shape=table.shape)[experiments, columns]
        parts.append((experiments, matrix[columns], table[experiments, columns], errors))
    experiments_of, weights, values, errors_of = zip(*parts, strict=True)
    stacked = sparse.csr_array(sparse.vstack(weights, format="csr"))
    return ReadingList(np.concatenate(experiments_of), stacked, np.concatenate(values), np.concatenate(errors_of))
