import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from meshtailor.adapt.interval.partition import best_partition
from meshtailor.errors import InputError
from support_interval import FRONT, adapted, problem_of

SCRIPTS = Path(__file__).parents[3] / "scripts"
METHODS = ["hp", "hp-design", "hp-feedback", "h", "p"]


@pytest.mark.parametrize(
    ("exact", "source", "tolerance", "unknowns"),
    [
        (FRONT.format(50), None, 1e-5, 70),
        (FRONT.format(200), None, 1e-5, 90),
        ("x^0.6", "0.24*x^-1.4", 3e-2, 60),
    ],
)
def test_hp_needs_few_unknowns_and_solves(exact, source, tolerance, unknowns):
    outcome, error = adapted(problem_of(exact, f=source), tolerance)
    assert outcome.limit is None
    assert error <= outcome.estimated_error <= tolerance
    assert outcome.solution.dofs <= unknowns
    assert len(outcome.history) < outcome.solves <= 8
    assert np.linalg.norm(outcome.cell_errors) == pytest.approx(outcome.estimated_error)


def test_singular_points_and_their_exponents_are_found():
    outcome, error = adapted(problem_of("x^0.8 + abs(x - 0.3)^1.4"), 1e-2)
    assert error <= 1e-2
    assert_array_equal(outcome.singular_points, [[0.0], [0.3]])
    assert_allclose(outcome.details["singular_exponents"], [0.8, 1.4], atol=0.005)


def test_the_search_finds_the_cheapest_of_all_partitions():
    gaps, degrees = 6, np.arange(1, 5)
    weights = np.random.default_rng(1).uniform(0.05, 0.3, gaps)
    errors = np.full((gaps, gaps, 4), np.inf)
    for first, last in itertools.combinations_with_replacement(range(gaps), 2):
        errors[last, last - first] = weights[first : last + 1].sum() ** (degrees + 0.5)
    fewest = np.inf
    for cuts in itertools.product([False, True], repeat=gaps - 1):
        nodes = np.flatnonzero([True, *cuts, True])
        squares = sum(np.ix_(*errors[nodes[1:] - 1, np.diff(nodes) - 1] ** 2))
        counts = sum(np.ix_(*[degrees] * (len(nodes) - 1)))
        fewest = min(fewest, counts[squares <= 0.02**2].min(initial=1000))
    found = best_partition(errors, 0.02, 1000)
    assert found.error <= 0.02
    assert found.degrees.sum() == fewest


def test_novotnys_steps_miss_the_tolerance_and_refinement_finishes():
    case = problem_of(FRONT.format(50))
    outcome, error = adapted(case, 1e-5, "hp-design", steps=4, steer_by=case[1])
    assert outcome.history[4]["estimated_error"] == pytest.approx(2.7e-5, rel=0.02)
    assert error <= 1e-5
    assert outcome.solves == len(outcome.history)


def test_feedback_takes_the_known_path():
    case = problem_of(FRONT.format(50))
    outcome, _ = adapted(case, 1e-5, "hp-feedback", cells=1, steer_by=case[1])
    assert (outcome.solves, outcome.solution.dofs) == (19, 87)


def test_gui_and_babuskas_rate_at_a_point_that_is_never_a_node():
    key = (0.7, 0.3)
    paper = runpy.run_path(str(SCRIPTS / "paper_gui_babuska.py"))
    rate = paper["rate"](paper["feedback"](paper["model_problem"](*key)))
    assert rate == pytest.approx(paper["TABLE_ONE"][key], rel=0.1)


@pytest.mark.parametrize(
    ("settings", "holds"),
    [
        ({"gamma": 0.0}, lambda degrees: degrees.max() == 1),
        ({"gamma": 2.0}, lambda degrees: len(degrees) == 10),
        ({"uniform_degree": True}, lambda degrees: degrees.min() == degrees.max() > 1),
        ({"indicator": "paper", "lower_degrees": True}, lambda degrees: degrees.min() < degrees.max()),
    ],
)
def test_variants_of_feedback(settings, holds):
    outcome, error = adapted(problem_of(FRONT.format(50), c="x"), 1e-2, "hp-feedback", **settings)
    assert outcome.limit is None
    assert error <= 1e-2
    assert holds(outcome.solution.degrees)


def test_degrees_are_lowered_where_the_error_is_small():
    case = problem_of("exp(-100*x)", degree=4)
    kept, lowered = (adapted(case, 1e-6, "hp-feedback", lower_degrees=flag)[0] for flag in (False, True))
    assert lowered.limit is None
    assert lowered.solution.dofs < kept.solution.dofs


@pytest.mark.parametrize("method", METHODS)
def test_the_mesh_does_not_depend_on_units_or_origin(method):
    meshes = []
    for start, length in ((0.0, 1.0), (0.0, 1e-9), (-7000.0, 3000.0)):
        case = problem_of(FRONT.format(50).replace("x", f"((x - {start})/{length})"), degree=2)
        solution = adapted(case, 1e-3, method, bounds=(start, start + length))[0].solution
        meshes.append(np.append((solution.mesh.nodes - start) / length, solution.degrees))
    assert_allclose(meshes[1:], [meshes[0]] * 2, atol=1e-8)


@pytest.mark.parametrize(
    "data",
    [
        {"exact": "x - exp((x - 1)/1e-9)", "a": 1e-9, "b": 1, "f": 1},
        {"exact": "1 - exp(-x/1e-6)", "a": 1e-12, "c": 1, "f": 1, "right": None},
        {"exact": "min(x, 0.37 + (x - 0.37)/100)^2", "a": "where(x < 0.37, 1, 100)", "left": ("flux", 0)},
        {"exact": "exp(x)", "f": "-exp(x)", "left": ("flux", -1), "right": ("robin", 2, "1.5*exp(1)")},
        {"exact": "sin(60*x)", "c": -3600, "f": 0},
        {"exact": "exp(50*x)", "a": 0.02, "b": 1, "f": 0, "left": ("flux", -1)},
    ],
    ids=["convection", "reaction", "materials", "robin", "waves", "inflow"],
)
def test_hard_problems_meet_the_tolerance(data):
    outcome, error = adapted(problem_of(**data), 1e-6)
    assert outcome.limit is None
    assert error <= 1e-6


@pytest.mark.parametrize("exact", ["0", "3", "1 - x"])
def test_a_solution_that_the_first_mesh_holds_ends_at_once(exact):
    outcome, error = adapted(problem_of(exact), 1e-10)
    assert (outcome.limit, len(outcome.history)) == (None, 1)
    assert error < 1e-14


def test_a_polynomial_gets_one_cell_of_its_degree():
    assert_array_equal(adapted(problem_of("x^5"), 1e-10)[0].solution.degrees, [5])


@pytest.mark.parametrize(
    ("exact", "tolerance", "settings", "limit"),
    [
        *[(FRONT.format(50), 1e-9, {"method": method, "max_dofs": 30}, "30 unknowns") for method in METHODS],
        (FRONT.format(50), 1e-9, {"method": "p", "max_degree": 6}, "degree 6"),
        (FRONT.format(50), 1e-9, {"method": "hp-feedback", "steps": 2}, "adapt.steps = 2"),
        ("max(x - 0.3, 0)^0.6", 1e-4, {}, "floating point allows no smaller cell at x = 0.3"),
        ("sin(x)", 1e-17, {}, "floating point"),
        ("1e8 + sin(x)", 1e-11, {}, "floating point"),
    ],
)
def test_a_missed_tolerance_names_its_limit_and_keeps_the_best(exact, tolerance, settings, limit):
    outcome, error = adapted(problem_of(exact), tolerance, **settings)
    assert limit in outcome.limit
    assert error <= outcome.estimated_error == min(entry["estimated_error"] for entry in outcome.history)
    assert outcome.solution.dofs <= settings.get("max_dofs", np.inf)


def test_a_resonance_is_no_success():
    assert "floating point" in adapted(problem_of(c="-pi^2", f=1), 1e-4)[0].limit


@pytest.mark.parametrize("method", METHODS)
def test_steps_without_a_tolerance_reduce_the_error(method):
    outcome, error = adapted(problem_of(FRONT.format(50)), None, method, steps=3)
    assert (outcome.limit, len(outcome.history)) == (None, 4)
    assert error < outcome.history[0]["estimated_error"] / 4


def test_bad_settings_are_refused():
    case = problem_of("x^3", f=1)
    with pytest.raises(InputError, match=r"adapt\.singular_points"):
        adapted(case, 1e-3, singular_points=((2.0,),))
    with pytest.raises(InputError, match="does not match"):
        adapted(case, 1e-3, steer_by=case[1])


def test_random_cases_give_no_false_success_on_two_ranks(mpirun):
    done = mpirun(2, SCRIPTS / "benchmarks" / "reliability_1d.py", "--cases", 12, "--seed", 7)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("| all | 12 |") == 1
