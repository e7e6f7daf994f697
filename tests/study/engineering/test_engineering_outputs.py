"""Stresses, averages, extremes, moments, and fluxes through interior curves."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from meshtailor.report.grid import Grid
from support_cases import changed
from support_engineering import (
    assert_covered,
    at_degree,
    geometry,
    output,
    point,
    reaction,
    summary,
    to_tolerance,
    values,
)

#: u = 1 − (x − 0.37)² − 2(y − 0.58)², which degree 2 holds exactly.
HILL = {
    "mesh": {"rectangle": [0, 0, 1, 1], "cells": [3, 3]},
    "diffusion": {"exact": "1 - (x - 0.37)^2 - 2*(y - 0.58)^2", "degree": 2},
    "boundary": {"all": {"value": "exact"}},
}
SOILS = {
    "mesh": {"file": geometry("pair"), "size": 0.4},
    "diffusion": {"conductivity": {"soft": 1, "hard": 4}, "source": 2, "degree": 2},
    "boundary": {"left": {"value": 0}},
}
#: Pulled apart in y with no Poisson effect, so that only σyy is there, and jumps.
LAYERS = {
    "mesh": SOILS["mesh"],
    "elasticity": {"young": {"soft": 1, "hard": 10}, "poisson": 0},
    "boundary": {
        "left": {"displacement_x": 0},
        "bottom": {"displacement_y": 0},
        "top": {"displacement_y": 0.1},
    },
}
LSHAPE = {
    "mesh": {"polygon": [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]], "size": 0.7},
    "elasticity": {"young": 1, "poisson": 0.3},
    "boundary": {
        "side1": {"displacement_y": 0},
        "side6": {"displacement_x": 0},
        "side5": {"traction": [0, 1]},
    },
}


@pytest.mark.parametrize("changes", [{}, at_degree(2)])
def test_every_measure_of_a_uniform_stress(changes):
    xx, yy, xy, zz = 3.0, -1.0, 1.5, 0.5
    right = {
        "stress_xx": xx, "stress_yy": yy, "stress_xy": xy, "stress_zz": zz,
        "principal_max": 3.5, "principal_min": -1.5, "mean_stress": 2.5 / 3,
    }  # fmt: skip
    case = {
        "mesh": HILL["mesh"],
        "elasticity": {"lame_mu": 0.5, "lame_lambda": 0.5},
        "boundary": {"all": {"displacement": ["2.5*x + 3*y", "-1.5*y"]}},
    }
    for kind, place in (
        ("point", {"at": [1, 0.3]}),
        ("average", {"boundary": "top"}),
        ("maximum", {"where": "x < y"}),
    ):
        assert values(
            case, outputs={name: output(kind, name, **place) for name in right}, **changes
        ) == pytest.approx(right)


@settings(max_examples=4)
@given(st.floats(0.3, 0.7), st.floats(0.3, 0.7), st.floats(-3, -0.6))
def test_a_disc_is_integrated_and_searched_exactly_on_any_mesh(x, y, log_radius):
    radius = 10**log_radius
    where = f"(x - {x})^2 + (y - {y})^2 < {radius**2}"
    outputs = {
        "mean": output("average", where=where),
        "steepest": output("minimum", "gradient_y", where=where),
    }
    mean = 1 - (x - 0.37) ** 2 - 2 * (y - 0.58) ** 2 - 3 * radius**2 / 4
    assert values(HILL, outputs=outputs) == pytest.approx(
        {"mean": mean, "steepest": -4 * (y + radius - 0.58)}, abs=1e-6
    )


@pytest.mark.parametrize(
    ("where", "area", "top", "place"),
    [
        (None, 1, 1, [0.37, 0.58]),
        ("0.41 < x < 0.4101 and y < 0.2", 2e-5, 1 - 0.04**2 - 2 * 0.38**2, [0.41, 0.2]),
        ("x + y > 1.25", 0.75**2 / 2, 1 - 0.2**2 - 2 * 0.1**2, [0.57, 0.68]),
        ("x > 2/3", 1 / 3, 1 - (2 / 3 - 0.37) ** 2, [2 / 3, 0.58]),
        (lambda x: x[1] < 0.45, 0.45, 1 - 2 * 0.13**2, [0.37, 0.45]),
    ],
)
def test_an_extreme_has_its_place_and_an_average_its_area(where, area, top, place):
    outputs = {kind: output(kind, where=where) for kind in ("maximum", "integral", "average")}
    found = summary(HILL, outputs=outputs, adapt__estimate=False)
    assert found["outputs"]["integral"] / found["outputs"]["average"] == pytest.approx(area, rel=1e-8)
    assert found["outputs"]["maximum"] == pytest.approx(top, abs=1e-8)
    assert found["output_places"]["maximum"] == pytest.approx(place, abs=1e-4)


def test_a_flat_peak_is_reached_in_few_steps_from_linear_cells():
    case = {
        "mesh": {"rectangle": [0, 0, 1, 1]},
        "diffusion": {"source": 1},
        "boundary": {"all": {"value": 0}},
        "outputs": {"top": output("maximum"), "steepest": output("maximum", "gradient_x")},
    }
    found = summary(case)
    assert_covered(found, {"top": 0.0736713533, "steepest": 0.33765724}, 1e-2)
    assert found["solves"] <= 12


def test_a_gradient_with_two_values_on_an_interval_warns():
    places = {"well": 0.5, "joint": 1, "smooth": 0.7, "end": 2}
    case = {
        "mesh": {"interval": [0, 2]},
        "diffusion": {"conductivity": "where(x < 1, 1, 4)"},
        "boundary": {"all": {"value": 0}},
        "points": {"well": {"at": [0.5], "source": 1}},
        "outputs": {name: point([x], "gradient_x") for name, x in places.items()} | {"u": point([1])},
    }
    assert [text.split()[0] for text in summary(case)["warnings"]] == ["outputs.well", "outputs.joint"]


def test_outputs_along_a_boundary():
    outputs = {
        "highest": output("maximum", boundary="top"),
        "lowest": output("minimum", boundary="all", where="x < 0.5"),
        "slope": output("integral", "gradient_x", boundary="bottom", where="x > 0.5"),
    }
    right = {"highest": 1 - 2 * 0.42**2, "lowest": 1 - 0.37**2 - 2 * 0.58**2, "slope": 0.13**2 - 0.63**2}
    assert values(HILL, outputs=outputs) == pytest.approx(right)


def test_a_peak_that_the_first_mesh_takes_for_the_lower_one_is_found():
    exact = "exp(-10*((x - 0.3)^2 + (y - 0.3)^2)) + 1.2*exp(-900*((x - 0.83)^2 + (y - 0.79)^2))"
    found = to_tolerance(HILL, 1e-3, diffusion={"exact": exact}, outputs={"peak": output("maximum")})
    assert_covered(found, {"peak": 1.2054553}, 1e-3)


def test_an_interval_has_the_same_outputs():
    case = {
        "mesh": {"interval": [0, 3]},
        "diffusion": {"exact": "sin(x)"},
        "boundary": {"all": {"value": "exact"}},
        "outputs": {
            "peak": output("maximum"),
            "mean": output("average", where="x < 1 or x > 2"),
            "slope": point([0.7], "gradient_x"),
            "fall": output("minimum", "gradient_x", where="x < 2.5"),
        },
    }
    right = {
        "peak": 1,
        "mean": (1 - np.cos(1) + np.cos(2) - np.cos(3)) / 2,
        "slope": np.cos(0.7),
        "fall": np.cos(2.5),
    }
    found = to_tolerance(case, 1e-6)
    assert_covered(found, right, 1e-6)
    assert found["output_places"]["peak"] == pytest.approx([np.pi / 2], abs=1e-4)
    assert_covered(summary(case, mesh__cells=7), right)


@pytest.mark.parametrize("changes", [{}, {"adapt__method": "p", "adapt__steps": 0}])
def test_the_flux_through_an_interior_curve_has_the_side_that_it_names(changes):
    outputs = {
        "out": output("flux", boundary="contact", region="soft"),
        "back": output("flux", boundary="contact", region="hard"),
        "half": output("flux", boundary="contact", region="soft", where="y < 0.3"),
        "open": output("flux", boundary="gauge", direction=[-1, 0.5]),
        "closed": output("flux", boundary=["left", "top", "bottom", "contact"], region="soft"),
    }
    right = {"out": 2, "back": -2, "half": 0.6, "open": -1.5, "closed": -2}
    assert values(SOILS, outputs=outputs, **changes) == pytest.approx(right)


def test_a_section_conserves_the_flux_at_any_degree():
    outputs = {"out": output("flux", boundary="contact", region="soft")}
    assert values(SOILS, outputs=outputs, diffusion__degree=1, diffusion__source="3*x^2*y")[
        "out"
    ] == pytest.approx(3.5)


@pytest.mark.parametrize("changes", [{}, at_degree(2)])
def test_forces_and_moments_balance_the_load(changes):
    outputs = {
        "clamp": reaction("left", "moment", at=[0, 0.5]),
        "load": reaction("right", "moment", at=[0, 0.5]),
        "shear": reaction("contact", "y", region="soft"),
        "bending": reaction("contact", "moment", region="soft", at=[1, 0.5]),
    }
    case = LAYERS | {"boundary": {"left": {"displacement": [0, 0]}, "right": {"traction": [0, -3]}}}
    assert values(case, outputs=outputs, **changes) == pytest.approx(
        {"clamp": 6, "load": -6, "shear": -3, "bending": -3}
    )


def test_the_torque_of_a_rubber_bush_is_that_of_its_deformed_shape():
    turned = ["x*cos(0.5) - y*sin(0.5) - x", "x*sin(0.5) + y*cos(0.5) - y"]
    case = {
        "mesh": {"file": geometry("bush"), "size": 0.9},
        "elasticity": {"material": "mooney-rivlin", "c10": 0.5},
        "boundary": {"outer": {"displacement": [0, 0]}, "inner": {"displacement": turned}},
        "outputs": {"torque": reaction("inner", "moment", at=[0, 0])},
    }
    assert_covered(summary(case, **at_degree(3)), {"torque": 4 * np.pi * 4 / 3 * 0.5}, 0.02)


def test_a_point_on_an_interface_names_its_side_or_is_warned_of():
    outputs = {name: point([1, 0.4], "stress_yy", region=name) for name in ("soft", "hard")}
    outputs |= {
        "both": point([1, 0.4], "stress_yy"),
        "across": point([1, 0.4], "stress_xx"),
        "u": point([1, 0.4], "y"),
    }
    found = summary(LAYERS, outputs=outputs)
    assert found["outputs"] == pytest.approx(
        {"soft": 0.1, "hard": 1, "both": 0.55, "across": 0, "u": 0.04}, abs=1e-9
    )
    assert [text.split()[0] for text in found["warnings"]] == ["outputs.both"]


def test_a_point_on_a_slit_is_warned_of():
    case = {
        "mesh": {"polygon": [[-1, 0], [1, 0], [1, 1], [0, 1], [0, 0.5], [0, 1], [-1, 1]], "size": 0.3},
        "diffusion": {"degree": 2},
        "boundary": {"side3": {"value": 0}, "side6": {"value": 1}},
        "outputs": {"pile": point([0, 0.8]), "below": point([0, 0.3])},
    }
    assert [text.split()[0] for text in summary(case)["warnings"] if "jumps" in text] == ["outputs.pile"]


def test_an_extreme_at_a_singular_corner_has_no_finite_value():
    outputs = {
        "peak": output("maximum", "von_mises"),
        "tension": output("maximum", "principal_max", boundary="side4"),
        "least": output("minimum", "von_mises"),
        "away": output("maximum", "von_mises", where="y > 1.5"),
        "lift": output("maximum", "y"),
    }
    assert summary(LSHAPE, outputs=outputs)["unbounded"] == ["peak", "tension"]


def test_the_solution_file_holds_the_stress_or_the_flux(tmp_path):
    summary(LAYERS, tmp_path / "solid")
    grid = Grid.load(tmp_path / "solid" / "solution.vtu")
    hard = grid.cells[grid.points[grid.cells, 0].mean(axis=1) > 1].ravel()
    assert grid.point_data["stress"][hard] == pytest.approx(
        np.tile([0, 1, 0, 0, 0, 0], (len(hard), 1)), abs=1e-9
    )
    summary(SOILS, tmp_path / "soil")
    grid = Grid.load(tmp_path / "soil" / "solution.vtu")
    assert grid.point_data["flux"] == pytest.approx(np.outer(4 - 2 * grid.points[:, 0], [1, 0]), abs=1e-8)


@pytest.mark.parametrize("method", ["none", "r"])
def test_batches_of_samples_have_the_outputs_of_single_solves(method):
    outputs = {
        "patch": output("average", where="(x - 1.2)^2 + y^2 < 0.3"),
        "peak": output("maximum", "gradient_x", region="soft"),
        "low": output("minimum", where="x + y > 1.7"),
        "side": point([1, 0.4], "gradient_x", region="hard"),
        "through": output("flux", boundary="contact", region="soft"),
    }
    case = changed(
        SOILS, outputs=outputs, adapt={"method": method, "estimate": False}, mesh__axisymmetric=True
    )
    case |= {
        "boundary": {"right": {"value": 0}},
        "points": {"well": {"at": [1.5, 0.8], "source": 0.5}},
        "random": {"log_variance": 0.5, "length": 1.0},
        "sampling": {"method": "mc", "samples": 3},
    }
    batched, plain = (
        summary(case, **changes)["statistics"] for changes in ({}, {"solver__petsc": {"ksp_type": "preonly"}})
    )
    for name in outputs:
        assert batched[name]["mean"] == pytest.approx(plain[name]["mean"], rel=1e-7), name
    assert batched["through"]["mean"] == pytest.approx(-2 * np.pi)
