"""Formulas in x, y, z and t, such as ``10*(x>=0.5)``, evaluated by walking a whitelisted syntax tree.

Each value carries a bound on its rounding error. Comparisons and steps take values within that bound as equal, so
x == 0.3 holds at the node that is meant, wherever rounding has put it.
"""

import ast
import itertools
import re
import warnings
from collections.abc import Mapping
from decimal import Decimal
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from lodlearn.errors import InputError
from lodlearn.limits import refuse_if_out_of_memory

_MAX_LENGTH = 1000
_ROUNDING = 4 * np.finfo(float).eps
_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt")},
    **{"abs": np.abs, "sign": np.sign, "floor": np.floor, "atan2": np.arctan2, "hypot": np.hypot},
    **{"min": np.minimum, "max": np.maximum, "minimum": np.minimum, "maximum": np.maximum, "where": np.where},
}
_OPERATORS: dict[type, Any] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power},
    **{ast.Mod: np.mod, ast.USub: np.negative, ast.UAdd: np.positive, ast.Not: np.logical_not},
    **{ast.And: np.logical_and, ast.Or: np.logical_or},
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
    **{ast.Eq: np.equal, ast.NotEq: np.not_equal},
}
_ANALYTIC = (
    *(np.add, np.subtract, np.multiply, np.divide, np.power, np.negative, np.positive, np.abs, np.where),
    *(np.sin, np.cos, np.tan, np.sinh, np.cosh, np.tanh, np.exp, np.log, np.sqrt),
)
# Python binds & and | tighter than comparisons, which nobody means here.
_SPELLINGS = {r"&&?": " and ", r"\|\|?": " or ", r"\^": "**", "≤": "<=", "≥": ">=", "≠|~=": "!=", "−": "-", "π": "pi"}


class _Rounded(NamedTuple):
    value: np.ndarray
    error: np.ndarray | float = 0.0


def evaluate_formula(
    formula: str,
    coordinates: np.ndarray,
    time: np.ndarray | None = None,
    masks: Mapping[str, np.ndarray] | None = None,
    step: float | None = None,
) -> np.ndarray:
    """The values at (d, …) `coordinates`; if the formula uses t, in (1, T, …) frames at these times.

    Comparisons give 0 or 1, and what is undefined is NaN or infinite. Numbers such as 2j make it complex.
    It may name the `masks`. `step` is the least distance between the places, if their coordinates do not show it.
    """
    axes = {name: axis for axis in range(len(coordinates)) for name in ("xyz"[axis], f"x{axis + 1}")}
    variables = list(coordinates)
    if time is not None:
        axes["t"] = len(variables)
        variables.append(time.reshape(1, -1, *[1] * (coordinates.ndim - 1)))
    constants, masks = {"pi": np.pi, "e": np.e}, masks or {}
    allowed = (
        f"Use numbers, {', '.join([*sorted(axes), *constants, *masks])}, + - * / ** %, comparisons, and, or, not, "
        f"and {', '.join(_FUNCTIONS)}."
    )

    def evaluate(node: ast.expr) -> _Rounded:
        match node:
            case ast.Constant(value=int() | float() as number):
                return _Rounded(np.asarray(number, float), _ROUNDING * abs(number))
            case ast.Constant(value=complex() as imaginary):
                return _Rounded(np.asarray(imaginary))
            case ast.Name(id="t") if time is None:
                raise InputError(f"The formula {formula!r} uses t, but there are no frames here. Give their times.")
            case ast.Name(id=name) if name in constants:
                return _Rounded(np.asarray(constants[name]), _ROUNDING * constants[name])
            case ast.Name(id=name) if name in axes:
                return _Rounded(variables[axes[name]], errors[axes[name]])
            case ast.Name(id=name) if name in masks:
                return _exact(masks[name])
            case ast.UnaryOp(op=ast.Invert(), operand=ast.Compare() | ast.BoolOp() as operand):
                return _applied(np.logical_not, evaluate(operand))
            case ast.UnaryOp(op=operator, operand=operand) if type(operator) in _OPERATORS:
                return _applied(_OPERATORS[type(operator)], evaluate(operand))
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
                return _applied(_OPERATORS[type(operator)], evaluate(left), evaluate(right))
            case ast.BoolOp(op=connective, values=operands):
                return _exact(reduce(_OPERATORS[type(connective)], map(condition, operands)))
            case ast.Compare(left=left, ops=signs, comparators=rest) if all(type(s) in _OPERATORS for s in signs):
                pairs = zip(signs, itertools.pairwise(map(evaluate, [left, *rest])), strict=True)
                truths = (_OPERATORS[type(sign)](_snapped(a, b), b.value) for sign, (a, b) in pairs)
                return _exact(reduce(np.logical_and, truths))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in _FUNCTIONS:
                # NumPy would take one argument too many as the place to write the result.
                if len(arguments) == getattr(_FUNCTIONS[name], "nin", 3):
                    return _applied(_FUNCTIONS[name], *map(evaluate, arguments))
        raise InputError(f"{ast.unparse(node)!r} is not allowed in the formula {formula!r}. {allowed}")

    def condition(node: ast.expr) -> np.ndarray:
        value = evaluate(node).value
        is_scaled = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div) and _comparisons(node)
        if (isinstance(node, ast.Constant) and not isinstance(node.value, bool)) or (
            is_scaled and not np.isin(value, (0, 1)).all()
        ):
            raise InputError(
                f"{ast.unparse(node)!r} in the formula {formula!r} is a number, but stands for a condition. "
                "Write each comparison out, and bracket them all, as in 10*(x==0 or x==1)."
            )
        return value

    if len(formula) > _MAX_LENGTH:
        raise InputError(f"A formula may have {_MAX_LENGTH} characters. Give longer data as a file.")
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            text = reduce(lambda text, pair: re.sub(pair[0], pair[1], text), _SPELLINGS.items(), formula)
            tree = ast.parse(text.strip(), mode="eval").body
            finest_digit = _finest_digit(tree)
            errors = [_coordinate_error(values, finest_digit, step) for values in coordinates]
            errors += [_coordinate_error(values, finest_digit, None) for values in variables[len(coordinates) :]]
            result = evaluate(tree).value
    except InputError:
        raise
    except (SyntaxError, ValueError, RecursionError, OverflowError, MemoryError) as error:
        # Python's parser reports too many brackets as a bare MemoryError. NumPy has a subclass of its own.
        if type(error) is not MemoryError:
            refuse_if_out_of_memory(error)
        raise InputError(f"{formula!r} is neither a formula nor an existing file. {allowed}") from None
    return np.broadcast_to(result, np.broadcast_shapes(result.shape, coordinates.shape[1:])).copy()


def _applied(function: Any, *arguments: _Rounded) -> _Rounded:
    values = [argument.value for argument in arguments]
    if any(map(np.iscomplexobj, values)):
        if function not in _ANALYTIC:
            raise InputError(f"A formula cannot take {function.__name__} of a complex number. Use abs first.")
        return _Rounded(np.asarray(function(*values)))
    if function in (np.floor, np.sign, np.logical_not):
        step = values[0].round() if function is np.floor else np.zeros(())
        return _exact(function(_snapped(arguments[0], _Rounded(step))))
    if function is np.mod:
        quotient = _applied(np.divide, *arguments)
        is_whole = np.abs(quotient.value - quotient.value.round()) <= quotient.error
        return _Rounded(np.where(is_whole, 0.0, np.mod(*values)), quotient.error * np.abs(values[1]))
    result = np.asarray(function(*values), float)
    error = _ROUNDING * np.abs(result)
    for index, (value, bound) in enumerate(arguments):
        moved = (function(*values[:index], value + shift, *values[index + 1 :]) for shift in (bound, -bound))
        # The smaller change is that on the smooth side of a jump.
        error = error + np.nan_to_num(np.fmin(*(np.abs(other - result) for other in moved)), posinf=0)
    return _Rounded(result, np.nan_to_num(error, posinf=0))


def _snapped(first: _Rounded, second: _Rounded) -> np.ndarray:
    """The first value, or the second where the two differ by rounding alone."""
    if np.iscomplexobj(first.value) or np.iscomplexobj(second.value):
        raise InputError("A formula cannot compare complex numbers. Use abs first.")
    return np.where(np.abs(first.value - second.value) <= first.error + second.error, second.value, first.value)


def _exact(values: np.ndarray) -> _Rounded:
    return _Rounded(np.asarray(values, float))


def _comparisons(node: ast.AST) -> list[ast.Compare]:
    return [part for part in ast.walk(node) if isinstance(part, ast.Compare)]


def _finest_digit(tree: ast.AST) -> float:
    """The last decimal place in any comparison. Whoever writes x > 1 - 1e-9 has seen to the rounding already."""
    text = re.sub(r"10(?:\.0)? \*\* \(?-", "1e-", " ".join(map(ast.unparse, _comparisons(tree))))
    exponents = [int(Decimal(number).as_tuple().exponent) for number in re.findall(r"\d+\.?\d*(?:e-\d{1,3})?", text)]
    return 10.0 ** min(exponents, default=0)


def _coordinate_error(values: np.ndarray, finest_digit: float, step: float | None) -> float:
    """Files keep coordinates in single precision or with six digits, but never so few that nodes would merge."""
    levels = np.unique(values)
    largest, step = np.abs(levels).max(), step or np.diff(levels).min(initial=np.inf)
    return float(max(_ROUNDING * largest, min(2e-6 * largest, 1e-3 * step, 0.1 * finest_digit)))
