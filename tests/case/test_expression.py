import math
import re

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from meshtailor import InputError
from meshtailor.case.expression import Scope, parse

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (2, 7))


def value(text, x=0.3, y=0.7, **parameters):
    return parse(text, Scope(parameters))(np.array([[x], [y]]))[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2**2", -4),
        ("2^3^2", 512),
        ("2**-1*4", 2),
        ("1 + 2^2*3", 13),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("-x^2", -0.09),
        ("0 < x < 0.2", 0),
        ("0 < x < y <= 0.7", 1),
        ("not x > 1 and y > 1", 0),
        ("x > 1 or y < 1", 1),
        ("where(x < 1, 2, sqrt(-x))", 2),
        ("min(3, x, y)", 0.3),
        ("007 + .5 + 1.e1", 17.5),
        ("SIN(Pi/2) + X", 1.3),
        ("2 × π − 1", 2 * math.pi - 1),
        ("atan2(y, -y)", 0.75 * math.pi),
        ("x > 1 and log(x - 1) > 0", 0),
        ("+".join(["x"] * 5000), 1500),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


def test_parameters_may_be_python_keywords_and_differ_in_case():
    assert value("lambda*E + e", **{"lambda": 2, "E": 10, "e": 1}) == 21
    assert value("where(p > 0, 1/p, 5)", p=0) == 5


def test_an_undefined_condition_is_not_false():
    assert np.isnan(value("where(sqrt(-x) > 1, 1, 2)"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os')", "unknown function"),
        ("x.real", "unexpected '.'"),
        ("[1]", "unexpected '['"),
        ("9**9**9**9", "not finite"),
        ("x + 1/0", "not finite"),
        ("1e999", "not finite"),
        ("0,5", "decimal comma"),
        ("sin(0,5)", "decimal comma"),
        ("2x", "operator"),
        ("10²", "²"),
        ("sine(x)", "did you mean 'sin'"),
        ("x +", "missing"),
        ("", "missing"),
        ("(" * 500 + "x" + ")" * 500, "nesting"),
        ("-" * 9000 + "x", "nesting"),
        ("x" + "+x" * 60_000, "characters"),
        ("x = 1", "unexpected '='"),
        ("z", "unknown name"),
        ("max(1)", "2 or more"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_outside_the_grammar_is_refused(text, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        parse(text, Scope())


@pytest.mark.parametrize(
    "text",
    [
        "sin(x*y)/cos(x) + tan(y)**3",
        "asin(x*y) - acos(x/2)*atan(y/x)",
        "atan2(y - 1, x*x) + x**y + 2**x",
        "sinh(x)*cosh(y)*tanh(x*y)",
        "exp(-x/y)*log(x + y)*sqrt(x) + (x + y)**-3 + x**11",
    ],
)
def test_first_and_second_derivatives_match_sympy(text):
    x, y = sympy.symbols("x y")
    formula, reference = parse(text, Scope()), sympy.parse_expr(text)
    for ours, theirs in [
        (formula.gradient(POINTS)[0], reference.diff(x)),
        (formula.gradient(POINTS)[1], reference.diff(y)),
        (formula.derivative(0).derivative(1)(POINTS), reference.diff(x, y)),
    ]:
        np.testing.assert_allclose(ours, sympy.lambdify((x, y), theirs)(*POINTS), rtol=1e-11)


@pytest.mark.parametrize(
    "text", ["max(x, 0)**1.5", "where(x > 0, x**1.5, 0)", "(x > 0)*abs(x)**1.5", "sqrt(-min(0, -x))**3"]
)
def test_a_one_sided_power_has_zero_derivatives_on_its_flat_side(text):
    slope, x = parse(text, Scope()).derivative(0), np.array([[-4.0, 4.0]])
    np.testing.assert_allclose(slope(x), [0, 3])
    np.testing.assert_allclose(slope.derivative(0)(x), [0, 0.375])


def test_a_distance_from_a_singular_point_stays_exact():
    beside = np.nextafter(0.3, 1)
    assert value("3*(x - 0.3)", beside) == 3 * (beside - 0.3)


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "y", "2.0", "0.5", "3.0"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "**", "* -"]), inner).map(" ".join),
        inner.map("({})".format),
        inner.map("-{}".format),
    ),
    max_leaves=8,
)


@settings(max_examples=150)
@given(ARITHMETIC)
def test_arithmetic_binds_as_in_python(text):
    try:
        expected = eval(text, {"x": 0.3, "y": 0.7})
        ours = value(text)
    except (ArithmeticError, InputError):
        return
    assert (
        isinstance(expected, complex)
        or np.isnan(ours)
        or ours == pytest.approx(expected, rel=1e-9, abs=1e-12)
    )


WORDS = [*"xy()+-*/^,<>=.1 09e", "**", "sin", "where", "max", "not", "and", "pi", "1e308", "é", "\0"]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(WORDS), max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_is_a_formula_or_bad_input(text):
    try:
        formula = parse(text, Scope())
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert formula(POINTS).shape == formula.derivative(0).derivative(1)(POINTS).shape == (7,)
