"""From the words of a case to the right problem, judged by exact solutions."""

import re

import numpy as np
import pytest

import meshtailor
from meshtailor import InputError, MeshtailorWarning
from support_cases import BAR, ROOT, SQUARE, changed

PLATE = {"mesh": {"file": str(ROOT / "meshes" / "plate.geo"), "size": 0.3}, "boundary": {"all": {"value": 0}}}
BLOCK = {
    "mesh": {"rectangle": [0, 0, 2, 1], "cells": [3, 2]},
    "elasticity": {"young": 10, "poisson": 0.25},
    "boundary": {
        "left": {"displacement_x": 0},
        "bottom": {"displacement_y": 0},
        "right": {"traction": [1, 0]},
    },
    "outputs": {"stretch": {"kind": "point", "at": [2, 1], "component": "x"}},
}


def outputs(case, **changes):
    return meshtailor.run(changed(case, **changes)).summary["outputs"]


def test_the_summary_of_one_solve():
    summary = meshtailor.run(changed(SQUARE, diffusion__exact="2*x - x^2")).summary
    assert (summary["format"], summary["ranks"], summary["cells"], summary["dofs"]) == (1, 1, 18, 35)
    assert summary["converged"] and summary["solves"] == len(summary["history"]) == 1
    assert summary["outputs"] == pytest.approx({"middle": 0.75, "energy": 4 / 3})
    assert summary["true_error"] < 1e-10
    assert 0 < summary["seconds"]["solve"] <= summary["seconds"]["total"]


def test_the_load_is_derived_from_the_exact_solution_with_every_term():
    table = {"conductivity": [["2 + x", 0.5], [0.5, 1]], "velocity": [1, "x"], "reaction": "y", "degree": 2}
    case = SQUARE | {"diffusion": table | {"exact": "x*y + x^2"}, "boundary": {"all": {"value": "exact"}}}
    assert meshtailor.run(case).summary["true_error"] < 1e-10


def test_all_is_what_is_left_and_where_cuts_inside_an_edge():
    boundary = {"all": {"value": "2*x - x^2"}, "left": {"where": "y > 0.41", "flux": -2}}
    part = {"kind": "flux", "boundary": "left", "where": "0.1 < y < 0.8"}
    whole = {"kind": "flux", "boundary": "all"}
    found = outputs(SQUARE | {"boundary": boundary}, outputs__part=part, outputs__whole=whole)
    assert found == pytest.approx({"middle": 0.75, "energy": 4 / 3, "part": -1.4, "whole": -2})


def test_one_name_may_have_several_conditions():
    sides = [{"where": "x < 1e-9", "value": 0}, {"where": "x > 1 - 1e-9", "value": 1}]
    assert outputs(SQUARE | {"boundary": {"all": sides}}) == pytest.approx(outputs(SQUARE))


def test_regions_by_name_in_any_case_and_by_tag():
    case = PLATE | {
        "diffusion": {"reaction": {"MATRIX": 2, "2": 5}, "source": {"matrix": 2, "insert": 5}, "degree": 3}
    }
    found = outputs(case, boundary__all__value=1, outputs__area={"kind": "integral", "region": "insert"})
    assert found["area"] == pytest.approx(np.pi * 0.28**2, rel=1e-4)


@pytest.mark.parametrize(("plane", "stretch"), [("strain", 0.2 * (1 - 0.25**2)), ("stress", 0.2)])
def test_both_pairs_of_constants_give_the_same_block(plane, stretch):
    lame = BLOCK | {"elasticity": {"lame_lambda": 4, "lame_mu": 4}}
    for case in (BLOCK, lame):
        assert outputs(case, elasticity__plane=plane)["stretch"] == pytest.approx(stretch)


@pytest.mark.parametrize("poisson", [0.0, 0.3, 0.5])
def test_the_body_force_is_derived_from_the_exact_displacement(poisson):
    table = {"young": 3, "poisson": poisson, "exact": ["y^2 + x", "x^2 - y"], "element": "taylor-hood"}
    case = {"mesh": BLOCK["mesh"], "elasticity": table, "boundary": {"all": {"displacement": "exact"}}}
    summary = meshtailor.run(case).summary
    assert summary["true_error"] < 1e-9 and summary["pressure_error"] < 1e-9


@pytest.mark.parametrize(
    ("case", "key", "value", "message"),
    [
        (
            SQUARE,
            "boundary.rigth.value",
            0,
            "boundary.rigth: the mesh has no boundary 'rigth'; did you mean 'right'?",
        ),
        (SQUARE, "boundary.top", {"value": 0, "where": "x > 2"}, "boundary.top.where: holds on no part"),
        (SQUARE, "boundary.4.flux", 1, "boundary.left and boundary.4 overlap"),
        (SQUARE, "boundary.top.value", "log(x - 0.5)", "boundary.top.value must be finite"),
        (SQUARE, "boundary.top.robin.coefficient", -1, "robin.coefficient must be zero or positive"),
        (SQUARE, "diffusion.conductivity", "x - 0.001", "diffusion.conductivity must be positive"),
        (SQUARE, "diffusion.conductivity", [[1, 2], [2, 1]], "must be symmetric and positive definite"),
        (SQUARE, "diffusion.source", "sqrt(y - 0.5)", "diffusion.source must be finite"),
        (SQUARE, "outputs.middle.at", [1.5, 0], "outputs.middle.at: the point [1.5, 0.0] is outside"),
        (SQUARE, "mesh.cells", [10**6, 10**6], "the limit is"),
        (BAR, "mesh.size", 1e-30, "the limit is"),
        (BAR, "diffusion.source", "y", "an interval has no y"),
        (PLATE, "diffusion.conductivity", {"matrix": 1}, "has no value for region 'insert'"),
        (PLATE, "diffusion.source", {"hole": 1}, "no region 'hole'; that is a boundary"),
        (BLOCK, "elasticity.poisson", 0.6, "elasticity.poisson must be greater than -1 and at most 0.5"),
        (BLOCK, "elasticity", {"lame_lambda": -1, "lame_mu": 1}, "bulk modulus"),
    ],
    ids=lambda item: item[:24] if isinstance(item, str) else "",
)
def test_bad_input_is_refused_before_anything_is_written(case, key, value, message, tmp_path):
    with pytest.raises(InputError, match=re.escape(message)):
        meshtailor.run(case, tmp_path / "out", overrides={key: value})
    assert not (tmp_path / "out").exists()


def test_a_missed_tolerance_warns_and_keeps_the_best_result():
    adapt = {"method": "h", "tolerance": 1e-9, "max_dofs": 30}
    with pytest.warns(MeshtailorWarning, match="max_dofs"):
        summary = meshtailor.run(changed(BAR, adapt=adapt, diffusion__degree=1)).summary
    assert not summary["converged"] and summary["dofs"] <= 30
    assert summary["outputs"]["total"] == pytest.approx(1 / 6, rel=1e-2)
