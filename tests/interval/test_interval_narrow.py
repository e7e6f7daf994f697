"""Features of the data that no even sampling meets."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from meshtailor.errors import InputError, MeshtailorWarning
from meshtailor.fields import Checked
from meshtailor.interval.meshes import uniform_mesh
from meshtailor.interval.solve import solve_interval
from meshtailor.problem import Output
from support_interval import ENERGY, adapted, field, problem_of

AT, WIDTH = 0.3141592653, 1e-9
D = f"((x - {AT})/{WIDTH})"
MESH, HEAT = uniform_mesh((0.0, 1.0), 10), Output("heat", "flux")


@pytest.mark.parametrize(
    ("source", "heat"),
    [
        (f"where(0 < {D} < 1, 1, 0)", WIDTH),
        (f"max(0, 1 - abs({D}))", WIDTH),
        (f"6*x*(1 - x) + exp(-{D}^2)/{WIDTH}", 1 + np.sqrt(np.pi)),
    ],
)
def test_a_plain_solve_takes_in_a_narrow_source_and_warns_of_it(source, heat):
    with pytest.warns(MeshtailorWarning, match=r"diffusion.source has a feature .* at \(0.314159\)"):
        solution = solve_interval(MESH, 1, problem_of(f=source)[0])
    assert solution.outputs([HEAT])["heat"] == pytest.approx(-heat, rel=1e-6)


def test_a_thin_film_gets_its_nodes_and_needs_no_warning():
    with warnings.catch_warnings(action="error"):
        solution = solve_interval(MESH, 1, problem_of(a=f"where(0 < {D} < 1, {WIDTH}, 1)", right=1)[0])
    assert solution.outputs([ENERGY])["energy"] == pytest.approx(0.5, rel=1e-6)


def test_the_true_error_sees_a_narrow_peak():
    solution = solve_interval(MESH, 1, problem_of(right=1)[0])
    assert solution.errors(problem_of(f"x + exp(-{D}^2)")[1])["true_error"] == pytest.approx(1)


def test_the_search_passes_over_the_singular_point_of_a_checked_field():
    problem = replace(problem_of()[0], source=Checked(field("x^-0.5"), "diffusion.source"))
    assert solve_interval(MESH, 1, problem).outputs([HEAT])["heat"] == pytest.approx(-2)


def test_a_bad_value_in_a_narrow_stretch_is_refused():
    with pytest.raises(InputError, match=r"diffusion\.conductivity must be positive"):
        solve_interval(MESH, 1, problem_of(a=f"where(0 < {D} < 1, -1, 1)")[0])


def test_a_feature_that_floating_point_cannot_resolve_is_no_success():
    with pytest.warns(MeshtailorWarning, match="too narrow for floating point"):
        outcome, _ = adapted(problem_of(f=f"1 + where(0 < {D} < 1e-5, 1e14, 0)"), 1e-2)
    assert "diffusion.source has a feature at (0.314159)" in outcome.limit
