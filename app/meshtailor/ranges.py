"""Interval arithmetic: the range of each operation, given the ranges of its operands.

A range is a pair (lower, upper) of arrays. It holds every value that is defined, up to rounding, and
may be wider than needed where a variable occurs twice. Call with NumPy's warnings off.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

type Range = tuple[Any, Any]


def add(a: Range, b: Range) -> Range:
    # ∞ − ∞ may be anything.
    return np.fmax(a[0] + b[0], -np.inf), np.fmin(a[1] + b[1], np.inf)


def negative(a: Range) -> Range:
    return -a[1], -a[0]


def subtract(a: Range, b: Range) -> Range:
    return add(a, negative(b))


def multiply(a: Range, b: Range) -> Range:
    lower, upper = _hull(*(first * second for first in a for second in b))
    vanishes = np.isnan(lower)  # 0 × ∞ at all four corners
    return np.where(vanishes, 0.0, lower), np.where(vanishes, 0.0, upper)


def absolute(a: Range) -> Range:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def square(a: Range) -> Range:
    lower, upper = absolute(a)
    return lower * lower, upper * upper


def reciprocal(a: Range) -> Range:
    positive, negative = (a[0] >= 0) & (a[1] > 0), (a[0] < 0) & (a[1] <= 0)
    near, far = absolute(a)
    return (
        np.where(positive, 1 / far, np.where(negative, -1 / near, -np.inf)),
        np.where(positive, 1 / near, np.where(negative, -1 / far, np.inf)),
    )


def power(a: Range, b: Range) -> Range:
    if np.ndim(b[0]) == 0 and b[0] == b[1] and float(b[0]).is_integer():
        n = abs(b[0])
        lower, upper = a if n % 2 else absolute(a)
        whole = np.power(lower, n), np.power(upper, n)
        return reciprocal(whole) if b[0] < 0 else whole
    return _hull(*(np.power(np.maximum(base, 0.0), exponent) for base in a for exponent in b))


def _hull(*values: Any) -> Range:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _rising(function: Callable[..., Any], low: float = -np.inf, high: float = np.inf) -> Callable[..., Range]:
    """Of an increasing function that is defined from `low` to `high`."""
    return lambda a: (function(np.clip(a[0], low, high)), function(np.clip(a[1], low, high)))


def _holds(a: Range, point: float, period: float) -> Any:
    """Whether the range holds point + k × period for some whole k."""
    return np.floor((a[1] - point) / period) >= np.ceil((a[0] - point) / period)


def _wave(function: Callable[..., Any], crest: float) -> Callable[..., Range]:
    def wave(a: Range) -> Range:
        lower, upper = _hull(function(a[0]), function(a[1]))
        return (
            np.where(_holds(a, crest + np.pi, 2 * np.pi), -1.0, lower),
            np.where(_holds(a, crest, 2 * np.pi), 1.0, upper),
        )

    return wave


def _tan(a: Range) -> Range:
    pole = _holds(a, np.pi / 2, np.pi)
    return np.where(pole, -np.inf, np.tan(a[0])), np.where(pole, np.inf, np.tan(a[1]))


def _atan2(y: Range, x: Range) -> Range:
    lower, upper = _hull(*(np.arctan2(first, second) for first in y for second in x))
    on_cut = (x[0] <= 0) & (y[0] <= 0) & (y[1] >= 0)
    return np.where(on_cut, -np.pi, lower), np.where(on_cut, np.pi, upper)


def _truth(always: Any, ever: Any) -> Range:
    return np.asarray(always, dtype=float), np.asarray(ever, dtype=float)


def _equal(a: Range, b: Range) -> Range:
    return _truth((a[0] == b[1]) & (a[1] == b[0]), (a[0] <= b[1]) & (b[0] <= a[1]))


def _where(condition: Range, a: Range, b: Range) -> Range:
    never, not_always = _equal(condition, (0.0, 0.0))
    return (
        np.minimum(np.where(never, np.inf, a[0]), np.where(not_always, b[0], np.inf)),
        np.maximum(np.where(never, -np.inf, a[1]), np.where(not_always, b[1], -np.inf)),
    )


#: By the names that `program.py` gives its operations.
RULES: dict[str, Callable[..., Range]] = {
    "+": add, "-": subtract, "*": multiply, "chain": multiply, "**": power, "neg": negative,
    "/": lambda a, b: multiply(a, reciprocal(b)),
    "abs": absolute, "sign": _rising(np.sign), "where": _where,
    "min": lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    "max": lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    "exp": _rising(np.exp), "log": _rising(np.log, 0), "sqrt": _rising(np.sqrt, 0),
    "sin": _wave(np.sin, np.pi / 2), "cos": _wave(np.cos, 0.0), "tan": _tan,
    "asin": _rising(np.arcsin, -1, 1), "acos": lambda a: _rising(np.arccos, -1, 1)(a)[::-1],
    "atan": _rising(np.arctan), "atan2": _atan2,
    "sinh": _rising(np.sinh), "cosh": lambda a: _rising(np.cosh)(absolute(a)), "tanh": _rising(np.tanh),
    "<": lambda a, b: _truth(a[1] < b[0], a[0] < b[1]),
    "<=": lambda a, b: _truth(a[1] <= b[0], a[0] <= b[1]),
    ">": lambda a, b: _truth(a[0] > b[1], a[1] > b[0]),
    ">=": lambda a, b: _truth(a[0] >= b[1], a[1] >= b[0]),
    "==": _equal, "!=": lambda a, b: subtract((1.0, 1.0), _equal(a, b)),
    "not": lambda a: _equal(a, (0.0, 0.0)),
}  # fmt: skip
