"""Errors of outputs on an interval, against closed forms."""

import numpy as np
import pytest

from meshtailor.adapt.interval.goals import output_errors
from meshtailor.errors import MeshtailorWarning
from meshtailor.interval.meshes import uniform_mesh
from meshtailor.interval.solve import solve_interval
from meshtailor.problem import Output
from support_interval import ENERGY, FRONT, LEFT, RIGHT, adapted, problem_of

POINT, INTEGRAL = Output("point", "point", at=(0.37,)), Output("integral", "integral")
IN, OUT = Output("in", "flux", labels=LEFT), Output("out", "flux", labels=RIGHT)
K = 7.001 * np.pi
#: Problems, each with the true values of some outputs.
KNOWN = {
    "fin": (
        problem_of(c=9, left=1, right=("robin", 3, 0)),
        {POINT: np.exp(-1.11), INTEGRAL: -np.expm1(-3) / 3, IN: 3, OUT: -3 * np.exp(-3), ENERGY: 3},
    ),
    "tiny": (problem_of(c=1e4, left=1, right=None), {POINT: np.exp(-37), IN: 100}),
    "outflow layer": (
        problem_of(a=1e-4, b=1, f=1),
        {POINT: 0.37, INTEGRAL: 0.5 - 1e-4, IN: -1e-4, OUT: 1e-4 - 1, ENERGY: 0.5 - 1e-4},
    ),
    "resonance": (
        problem_of(c=-(K**2), right=1),
        {POINT: np.sin(0.37 * K) / np.sin(K), OUT: K / np.tan(K), INTEGRAL: np.tan(K / 2) / K},
    ),
    "short wave": (
        problem_of("x + 0.002*sin(900*x)", c=-(900**2), f="-900^2*x"),
        {POINT: 0.37 + 0.002 * np.sin(333), IN: -2.8},
    ),
    "oscillating": (
        problem_of(a="1/(1 + 0.9*cos(44*pi*x))", right=1),
        {POINT: 0.37 + 0.9 * np.sin(16.28 * np.pi) / (44 * np.pi), OUT: 1, ENERGY: 1},
    ),
    "singular": (problem_of(f="0.24*x^-1.4", right=1), {POINT: 0.37**0.6, INTEGRAL: 0.625, ENERGY: 1.8}),
    "floating": (
        problem_of(f="cos(pi*x)", left=None, right=None),
        {POINT: np.cos(0.37 * np.pi) / np.pi**2, ENERGY: 0.5 / np.pi**2},
    ),
}


def estimated(problem, outputs, cells=8, degree=1):
    solution = solve_interval(uniform_mesh((0.0, 1.0), cells), degree, problem)
    return output_errors(solution, problem, list(outputs))


@pytest.mark.parametrize("name", KNOWN)
def test_the_stated_error_is_just_above_the_true_one(name):
    (problem, _), known = KNOWN[name]
    errors = estimated(problem, known, degree=2)
    for output, value in known.items():
        stated = errors[output.name]
        true = abs(stated.value - value)
        assert true <= stated.error <= 1.1 * true + 1e-8 * abs(value)
        assert stated.cells.sum() == pytest.approx(stated.error)


def test_the_error_of_a_point_arises_in_its_own_cell():
    # For −u″ = f the adjoint is linear on either side of the point.
    stated = estimated(problem_of(f="exp(x)")[0], [POINT])["point"]
    assert stated.cells[2] == pytest.approx(stated.error)


def test_an_output_that_is_zero_is_known_to_be():
    stated = estimated(problem_of(f="sin(2*pi*x)")[0], [INTEGRAL])["integral"]
    assert stated.relative() == 0


def test_an_output_with_no_finite_value_has_an_infinite_error():
    # u = −log x
    outputs = [Output("end", "point", at=(0.0,)), INTEGRAL]
    errors = estimated(problem_of(a="x^2", f=1, left=None)[0], outputs)
    assert errors["end"].error == np.inf
    assert abs(errors["integral"].value - 1) <= errors["integral"].error < 0.1


def reached(problem, known, tolerance, method="hp", **settings):
    """The outcome, after a check that each output is within the tolerance and within its stated error."""
    outcome, _ = adapted((problem, None), tolerance, method, goals=tuple(known), **settings)
    assert outcome.limit is None
    assert outcome.estimated_error <= tolerance
    for output, value in known.items():
        stated = outcome.output_errors[output.name]
        assert abs(stated.value - value) <= stated.error <= (tolerance * abs(value) or 1e-13)
    return outcome


@pytest.mark.parametrize(("name", "unknowns"), [("tiny", 80), ("resonance", 40), ("oscillating", 130)])
def test_hp_meets_a_tolerance_on_the_outputs(name, unknowns):
    (problem, _), known = KNOWN[name]
    assert reached(problem, known, 1e-6).solution.dofs <= unknowns


@pytest.mark.parametrize("method", ["hp", "hp-design", "hp-feedback", "h", "p"])
def test_every_method_finds_outputs_where_the_energy_is_infinite(method):
    # u = x^0.3
    reached(problem_of(f="0.21*x^-1.7", right=1)[0], {POINT: 0.37**0.3, INTEGRAL: 1 / 1.3}, 1e-3, method)


def test_an_infinite_goal_is_named_and_the_others_are_met():
    with pytest.warns(MeshtailorWarning, match="no true error"):
        outcome, _ = adapted(problem_of("x^0.4", c=1), 1e-5, goals=(POINT, ENERGY))
    assert "outputs.energy has no finite value" in outcome.limit
    assert outcome.output_errors["point"].value == pytest.approx(0.37**0.4, rel=1e-5)


def test_goals_that_are_zero_or_underflow_are_met():
    reached(problem_of("(x - 0.37)*exp(x)", a="1 + x", c=3)[0], {POINT: 0}, 1e-3)
    reached(problem_of(c=1e6, left=1, right=0)[0], {POINT: 0}, 1e-3)
    reached(problem_of(a="1 + x", left=3, right=3)[0], {POINT: 3, ENERGY: 0, IN: 0}, 1e-3)


def test_an_absolute_tolerance_spares_the_digits_of_a_small_output():
    case, settings = KNOWN["tiny"][0], {"goals": (POINT,), "absolute_tolerance": 1e-6}
    outcome, _ = adapted(case, 1e-6, **settings)
    assert outcome.limit is None
    assert 1e-12 < outcome.output_errors["point"].error <= 1e-6


def test_an_output_at_a_resonance_is_not_taken_for_zero():
    outcome, _ = adapted(problem_of(c="-pi^2", f=1), 1e-2, goals=(POINT,))
    assert outcome.limit is not None


def test_automatic_accuracy_designs_a_mesh_that_is_fit_to_draw():
    outcome, error = adapted(
        problem_of(FRONT.format(50)), 1e-2, goals=(INTEGRAL,), cells=2, is_automatic=True
    )
    assert outcome.limit is None
    assert error <= 1e-2
