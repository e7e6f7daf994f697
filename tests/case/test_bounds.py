"""Bounds of fields over boxes hold every value, and close in on it as the box shrinks."""

import numpy as np
import pytest

from meshtailor.case.expression import Scope, parse
from meshtailor.fields import ByRegion, Checked, Constant, FromCallable, Stack

EXPRESSIONS = [
    "sin(5*x) * cos(7*y) - tan(x*y)",
    "exp(-(x^2 + y^2)) / (x - y)",
    "sqrt(x) + log(y) + abs(x)^-0.5 + y^-3 + x^-2 + abs(x)^y",
    "asin(x) - acos(y) + atan(x) + atan2(y, x)",
    "sinh(x) + cosh(y) * tanh(x) + x^5 + y^17",
    "where(0 < x <= 0.5 or not y >= x, min(x, y), max(x, 2*y)) + (x > y) + (x == y)",
]


def formula(text):
    return parse(text, Scope())


def boxes(width):
    random = np.random.default_rng(0)
    low = random.uniform(-1, 1, (2, 400))
    return low, low + width, low[..., None] + width * random.random((2, 400, 30))


@pytest.mark.parametrize("text", EXPRESSIONS)
@pytest.mark.parametrize("axis", [None, 0])
def test_bounds_hold_the_values_and_converge(text, axis):
    field = formula(text) if axis is None else formula(text).derivative(axis)
    for width in (1.0, 0.1, 1e-9):
        low, high, x = boxes(width)
        (lower, upper), values = field.bounds(low, high), field(x)
        slack = 1e-12 * np.abs(values)
        holds = (lower[:, None] <= values + slack) & (values - slack <= upper[:, None])
        assert holds[np.isfinite(values)].all()
    defined = np.isfinite(values[:, 0])
    assert np.median(upper[defined] - lower[defined]) < 1e-5


def test_bounds_and_switches_pass_through_other_fields():
    a, b = formula("2 + abs(x - y)"), formula("where(x < 0.1, y, 3)")
    field = Checked(ByRegion({1: Stack([a, b]) / a, 2: Stack([a - b, Constant(1.0)])}), "key")
    low, high, x = boxes(0.1)
    regions = 1 + np.arange(400) % 2
    (lower, upper), values = field[0].bounds(low, high, regions), field(x, regions[:, None])[0]
    assert ((lower[:, None] <= values) & (values <= upper[:, None])).all()
    assert {(s.level(np.array([[0.5], [0.25]]))[0], s.jumps) for s in field.switches()} == {
        (0.25, False),
        (0.4, True),
    }
    assert (a * FromCallable(lambda x: x[0], (), 1.0)).bounds(low, high) is None
