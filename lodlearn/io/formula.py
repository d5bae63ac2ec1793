"""Formulas in x, y and z, such as ``10*(x>=0.5)``, evaluated by walking a whitelisted syntax tree."""

import ast
import itertools
from functools import reduce
from typing import Any

import numpy as np

from lodlearn.errors import InputError

_MAX_LENGTH = 1000
_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt")},
    **{"abs": np.abs, "sign": np.sign, "floor": np.floor, "atan2": np.arctan2, "hypot": np.hypot},
    **{"min": np.minimum, "max": np.maximum, "minimum": np.minimum, "maximum": np.maximum, "where": np.where},
}
_OPERATORS: dict[type, Any] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power},
    **{ast.Mod: np.mod, ast.USub: np.negative, ast.UAdd: np.positive, ast.Not: np.logical_not},
    **{ast.And: np.logical_and, ast.Or: np.logical_or, ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or},
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
    **{ast.Eq: np.equal, ast.NotEq: np.not_equal},
}


def evaluate_formula(formula: str, coordinates: np.ndarray) -> np.ndarray:
    """The values at (d, …) `coordinates`. Comparisons give 0 or 1; what is undefined is NaN or infinite."""
    names = dict(zip("xyz", coordinates, strict=False)) | {"pi": np.pi, "e": np.e}
    names |= {f"x{axis + 1}": values for axis, values in enumerate(coordinates)}
    allowed = f"Use numbers, {', '.join(names)}, + - * / ** %, comparisons, and, or, not, and {', '.join(_FUNCTIONS)}."

    def value(node: ast.expr) -> np.ndarray:
        return np.asarray(untyped_value(node), float)

    def untyped_value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return number
            case ast.Name(id=name) if name in names:
                return names[name]
            case ast.UnaryOp(op=operator, operand=operand) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](value(operand))
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](value(left), value(right))
            case ast.BoolOp(op=connective, values=operands):
                return reduce(_OPERATORS[type(connective)], map(value, operands))
            case ast.Compare(left=left, ops=signs, comparators=rest) if all(type(s) in _OPERATORS for s in signs):
                pairs = zip(signs, itertools.pairwise(map(value, [left, *rest])), strict=True)
                return reduce(np.logical_and, [_OPERATORS[type(sign)](*pair) for sign, pair in pairs])
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in _FUNCTIONS:
                # NumPy would take one argument too many as the place to write the result.
                if len(arguments) == getattr(_FUNCTIONS[name], "nin", 3):
                    return _FUNCTIONS[name](*map(value, arguments))
        raise InputError(f"{ast.unparse(node)!r} is not allowed in the formula {formula!r}. {allowed}")

    if len(formula) > _MAX_LENGTH:
        raise InputError(f"A formula may have {_MAX_LENGTH} characters. Give longer data as a file.")
    try:
        with np.errstate(all="ignore"):
            result = value(ast.parse(formula.strip().replace("^", "**"), mode="eval").body)
    except (SyntaxError, RecursionError, OverflowError, MemoryError) as error:
        raise InputError(f"{formula!r} is neither a formula nor an existing file. {allowed}") from error
    return np.broadcast_to(result, coordinates.shape[1:]).copy()
