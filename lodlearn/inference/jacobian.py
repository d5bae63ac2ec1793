"""The explicit Jacobian of listed readings, which costs no solve beyond one per sensor."""

import numpy as np
import torch
from torch import Tensor

from lodlearn.inference.misfit import Solution
from lodlearn.nn.correlated import CorrelatedField
from lodlearn.nn.operator import SteadyOperator

# Limits on the values of a Jacobian (0.7 GB) and on the products in its Gram matrix.
MAX_VALUES, _MAX_PRODUCTS = 180_000_000, 2e11
# Values per temporary array; larger ones fall out of the cache.
_CHUNK_VALUES = 2**21


def affordable_readings(weights: Tensor, parameters: int, most: int = 4000) -> np.ndarray:
    """The numbers of the readings with a weight, or a random part of them if their Jacobian would be too large."""
    limit = int(min(most, MAX_VALUES / parameters, (_MAX_PRODUCTS / parameters) ** 0.5))
    # One order for all steps, so that a resumed run chooses alike.
    order = np.random.default_rng(0).permutation(weights.numel())
    return np.sort(order[(weights.flatten() > 0).cpu().numpy()[order]][: max(limit, 1)])


def transposed_jacobian(
    solution: Solution, readings: np.ndarray, factors: Tensor, field: CorrelatedField | None
) -> Tensor:
    """(parameters, readings) derivatives, each column times its factor, in float32.

    The parameters are the weights of `field`, or without one those of `SteadyOperator.separate_gradients`.
    """
    operator = solution.operator
    assert isinstance(operator, SteadyOperator)
    result, step = None, max(16, _CHUNK_VALUES // len(operator.parameters))
    for start in range(0, len(readings), step):
        chunk = slice(start, start + step)
        adjoints, fields = solution.field_pairs(readings[chunk])
        columns = operator.separate_gradients(adjoints.mul_(-factors[chunk]).float(), fields.float())
        columns = columns if field is None else field.transposed(columns)
        result = columns.new_empty(len(columns), len(readings)) if result is None else result
        result[:, chunk] = columns
    return torch.zeros_like(operator.parameters)[:, None] if result is None else result
