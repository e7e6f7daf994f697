"""Rollers, rigid plates, points, thermal strain, materials by region, and load steps."""

import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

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

BLOCK = {
    "mesh": {"rectangle": [0, 0, 2, 1], "cells": [4, 2]},
    "elasticity": {"young": 100, "poisson": 0.25, "plane": "stress"},
}
RUBBER = {"material": "mooney-rivlin", "c10": 0.5}
#: A quarter of a tube in a smooth sleeve.
SLEEVE = {
    "mesh": {"file": geometry("ring"), "size": 0.5},
    "elasticity": {"young": 1, "poisson": 0.3},
    "boundary": {
        "bottom": {"displacement_y": 0},
        "left": {"displacement_x": 0},
        "outer": {"displacement_normal": 0},
        "bore": {"pressure": "x^2"},
    },
    "outputs": {"slide": point([2**0.5, 2**0.5], "x"), "hold": reaction("outer", "x")},
}
WELL = {
    "mesh": {"file": geometry("bush")},
    "diffusion": {"conductivity": 1},
    "boundary": {"all": {"value": "-log(sqrt((x - 1.5)^2 + y^2)) / (2*pi)"}},
    "points": {"well": {"at": [1.5, 0], "source": 1}},
    "outputs": {"head": point([1.5, 0.1]), "flow": output("flux", boundary="outer")},
}
BEAM = {
    "mesh": {"rectangle": [0, 0, 10, 1], "cells": [10, 2]},
    "elasticity": {"young": 1, "poisson": 0.3, "plane": "stress", "degree": 2},
    "boundary": {"top": {"pressure": 1}},
    "points": {"a": {"at": [0, 0.5], "displacement": [0, 0]}, "b": {"at": [10, 0.5], "displacement_y": 0}},
    "outputs": {
        "stress": point([5, 0], "stress_xx"),
        "sag": point([5, 0.5], "y"),
        "pin": output("reaction", "y", point="b"),
    },
}


@settings(max_examples=6)
@given(st.floats(0, 2 * np.pi), st.sampled_from([{}, {"elasticity__degree": 2}, at_degree(3)]))
def test_a_block_on_smooth_walls_is_the_same_at_any_angle(angle, changes):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    corners = np.array([[0, 0], [2, 0], [2, 1], [0, 1]]) @ turn
    case = BLOCK | {
        "mesh": {"polygon": corners.tolist(), "cells": [3, 2]},
        "boundary": {
            "side1": {"displacement_normal": 0.01},
            "side4": {"displacement_normal": 0},
            "side3": {"pressure": 4},
        },
        "outputs": {axis: point(corners[2].tolist(), axis) for axis in "xy"}
        | {f"f{axis}": reaction("side1", axis) for axis in "xy"},
    }
    right = [*[0.02, -0.05] @ turn, *[0, 8] @ turn]
    assert list(values(case, **changes).values()) == pytest.approx(right, abs=1e-9)


def test_a_curved_roller_slides_with_every_element_and_at_every_degree():
    exact = to_tolerance(SLEEVE, 1e-6)
    assert exact["converged"] and exact["dofs"] < 2500
    for changes, tolerance in (({}, 0.2), ({"elasticity__degree": 2}, 0.02)):
        assert_covered(summary(SLEEVE, mesh__size=0.25, **changes), exact["outputs"], tolerance)
    assert exact["outputs"]["slide"] < -0.01


@pytest.mark.parametrize("changes", [{}, {"elasticity__degree": 2}, at_degree(3)])
def test_nothing_leaks_through_curved_rollers(changes):
    """An incompressible body that is walled in carries its weight by pressure alone."""
    walls = {"all": {"displacement_normal": 0}}
    outputs = {
        "sag": point([1, 1], "y"),
        "low": point([1.5, 0], "pressure"),
        "high": point([0, 1.5], "pressure"),
    }
    found = values(
        SLEEVE,
        boundary=walls,
        outputs=outputs,
        elasticity={"young": 1, "poisson": 0.5, "body_force": [0, -1]},
        **changes,
    )
    assert abs(found["sag"]) < (1e-3 if changes else 5e-3) and found["high"] - found["low"] == pytest.approx(
        1.5, rel=0.02
    )


def test_a_polygon_that_stands_for_a_curve_still_slides(tmp_path):
    arc = [[2 * np.cos(t), 2 * np.sin(t)] for t in np.linspace(0, np.pi / 2, 17)]
    polygon = {"polygon": [[0, 0], *arc], "sides": ["bottom", *["outer"] * 16, "left"], "size": 0.3}
    case = changed(SLEEVE, mesh=polygon, boundary__bore=None, elasticity__body_force=["-y*x", "x*x"])
    cornered = summary(case, tmp_path)["outputs"]["slide"]
    smooth = values(case, mesh={"file": str(tmp_path / "mesh.msh")})["slide"]
    assert abs(cornered) < 1e-12 and smooth < -0.05


@pytest.mark.parametrize("changes", [{}, {"solver__method": "iterative"}, at_degree(3)])
def test_a_rigid_plate_carries_its_force_and_stays_flat(changes):
    case = BLOCK | {
        "boundary": {"bottom": {"displacement": [0, 0]}, "top": {"rigid": True, "force": [1, -3]}},
        "outputs": {
            f"{kind}_{axis}": output(kind, axis, boundary="top")
            for kind in ("maximum", "minimum", "reaction")
            for axis in "xy"
        },
    }
    found = values(case, **changes)
    assert [found["reaction_x"], found["reaction_y"]] == pytest.approx([1, -3])
    assert [found["maximum_x"], found["maximum_y"]] == pytest.approx([found["minimum_x"], found["minimum_y"]])
    driven = values(case, boundary__top={"displacement": [found["maximum_x"], found["maximum_y"]]}, **changes)
    assert driven == pytest.approx(found, rel=1e-6)


def test_a_piston_slides_in_a_slanted_channel():
    case = {
        "mesh": {"polygon": [[0, 0], [0.8, 0.6], [-0.4, 2.2], [-1.2, 1.6]], "cells": [2, 3]},
        "elasticity": {"lame_mu": 1, "lame_lambda": 2},
        "boundary": {"all": {"displacement_normal": 0}, "side3": {"rigid": True, "force": [0, -5]}},
        "outputs": {axis: point([-0.4, 2.2], axis) for axis in "xy"},
    }
    assert values(case) == pytest.approx({"x": 1.2, "y": -1.6})


def test_a_well_meets_a_tolerance_on_its_outputs():
    assert_covered(to_tolerance(WELL, 1e-5), {"head": np.log(10) / (2 * np.pi), "flow": -1}, 1e-5)


def test_what_a_point_load_makes_infinite_is_said_so():
    outputs = {
        "energy": output("energy"),
        "at": point([1.5, 0]),
        "top": output("maximum"),
        "low": output("minimum"),
    }
    found = summary(WELL, outputs=outputs, mesh__size=0.7)
    assert found["unbounded"] == ["energy", "at", "top"] and found["estimated_error"] is None


@pytest.mark.parametrize("method", ["r", "hp-design", "h"])
def test_every_change_of_the_mesh_keeps_its_points(method):
    adapt = {"method": method} | ({} if method == "r" else {"steps": 2})
    found = values(WELL, adapt=adapt, mesh__size=0.4, diffusion={"conductivity": 1, "degree": 2})
    assert found == pytest.approx({"head": np.log(10) / (2 * np.pi), "flow": -1}, rel=0.06)


def test_a_point_source_on_an_interval():
    case = {
        "mesh": {"interval": [0, 1], "cells": 4},
        "diffusion": {"conductivity": 2},
        "boundary": {"all": {"value": 0}},
        "points": {"heater": {"at": 0.3, "source": 4}},
        "outputs": {"peak": output("maximum"), "left": output("flux", boundary="left")},
    }
    assert values(case) == pytest.approx({"peak": 0.42, "left": -2.8})


def test_a_physical_point_takes_a_force(tmp_path):
    case = changed(SLEEVE, boundary={"left": {"displacement": [0, 0]}}, points={"foot": {"force": [2, -1]}})
    case["outputs"] = {"moment": reaction("left", "moment", at=[0, 1])}
    assert summary(case, tmp_path)["outputs"] == pytest.approx({"moment": 0}, abs=1e-10)
    case["outputs"] = {"moment": reaction("left", "moment", at=[0, 0])}
    assert values(case, mesh={"file": str(tmp_path / "mesh.msh")}) == pytest.approx({"moment": 2})


def test_a_beam_on_pins_has_its_stress_but_sinks_in_without_limit():
    found = summary(BEAM)
    assert found["outputs"]["pin"] == pytest.approx(5) and found["unbounded"] == ["sag"]
    assert found["outputs"]["stress"] == pytest.approx(75.2, abs=found["output_errors"]["stress"])
    assert "points.a carries a force" in summary(BEAM, adapt={"method": "hp", "tolerance": 0.01})[
        "limit"
    ].replace(".b", ".a")


def test_pins_that_only_stop_a_rigid_motion_leave_the_peak_finite():
    case = {
        "mesh": {"file": geometry("bush"), "size": 0.8},
        "elasticity": {"young": 1, "poisson": 0.3},
        "boundary": {"inner": {"pressure": 3}},
        "points": {"a": {"at": [2, 0], "displacement": [0, 0]}, "b": {"at": [0, 2], "displacement_x": 0}},
        "outputs": {"hoop": output("maximum", "principal_max")},
    }
    assert_covered(summary(case, **at_degree(4)), {"hoop": 5}, 0.1)


@pytest.mark.parametrize("changes", [{}, {"elasticity__element": "displacement"}, at_degree(2)])
@pytest.mark.parametrize(("plane", "poisson"), [("stress", 0.3), ("strain", 0.3), ("strain", -0.2)])
def test_a_heated_bar_between_walls(changes, plane, poisson):
    case = {
        "mesh": BLOCK["mesh"],
        "elasticity": {
            "young": 100,
            "poisson": poisson,
            "plane": plane,
            "thermal_expansion": 1e-3,
            "temperature_change": 10,
        },
        "boundary": {
            "left": {"displacement_x": 0},
            "right": {"displacement_x": 0},
            "bottom": {"displacement_y": 0},
        },
        "outputs": {
            "part": reaction("right", "x", where="y < 0.5"),
            "stress": point([1, 1], "stress_xx"),
            "energy": output("energy"),
        },
    }
    stress, axes = (-1, 1) if plane == "stress" else (-1 / (1 - poisson), 2)
    assert values(case, **changes) == pytest.approx(
        {"part": stress / 2, "stress": stress, "energy": -0.02 * axes * stress}
    )


def test_a_tube_with_a_temperature_gradient_meets_its_closed_form():
    # In plane strain, σθ = Eα (mean T − T) / (1 − ν) on a free face.
    case = {
        "mesh": {"rectangle": [1, 0, 2, 0.5], "axisymmetric": True},
        "elasticity": {"young": 1, "poisson": 0.5, "thermal_expansion": 1, "temperature_change": "log(2/x)"},
        "boundary": {"bottom": {"displacement_y": 0}, "top": {"displacement_y": 0}},
        "outputs": {"inner": point([1, 0.2], "stress_zz"), "outer": output("maximum", "stress_zz")},
    }
    mean = 0.5 - np.log(2) / 3
    assert_covered(to_tolerance(case, 1e-4), {"inner": 2 * (mean - np.log(2)), "outer": 2 * mean}, 1e-4)


def test_steel_beside_rubber_turns_freely_and_keeps_its_stiffness():
    case = {
        "mesh": {"file": geometry("pair"), "size": 0.7},
        "elasticity": {
            "material": {"soft": "mooney-rivlin", "hard": "linear"},
            "c10": 0.5,
            "young": {"hard": 2e4},
            "poisson": 0,
        },
        "boundary": {"left": {"displacement": ["-y", "-y"]}},
        "outputs": {
            "x": point([2, 0], "x"),
            "y": point([2, 0], "y"),
            "stress": output("maximum", "von_mises"),
        },
    }
    assert values(case, **at_degree(2)) == pytest.approx({"x": -2, "y": 2, "stress": 0}, abs=1e-6)
    pulled = {"left": {"displacement_x": 0}, "bottom": {"displacement_y": 0}, "top": {"displacement_y": 1e-4}}
    found = values(
        case,
        boundary=pulled,
        outputs={name: output("average", "stress_yy", region=name) for name in ("soft", "hard")},
        **at_degree(2),
    )
    assert found == pytest.approx({"soft": 4e-4, "hard": 2}, rel=1e-3)


@pytest.mark.parametrize("changes", [{"elasticity__degree": 2}, at_degree(2)])
def test_the_history_has_the_outputs_of_every_load_step(tmp_path, changes):
    case = {
        "mesh": BLOCK["mesh"],
        "elasticity": RUBBER | {"load_steps": 4},
        "boundary": {
            "left": {"displacement_x": 0},
            "bottom": {"displacement_y": 0},
            "right": {"displacement_x": 1},
        },
        "outputs": {"force": reaction("right", "x"), "cells": point([2, 1], "x")},
    }
    summary(case, tmp_path, **changes)
    with (tmp_path / "history.csv").open() as file:
        rows = np.array(
            [[row[key] for key in ("load_factor", "force", "outputs.cells")] for row in csv.DictReader(file)],
            dtype=float,
        )
    stretches = 1 + np.arange(1, 5) / 8
    assert rows == pytest.approx(
        np.column_stack([2 * stretches - 2, stretches - stretches**-3, 2 * stretches - 2])
    )
    assert (tmp_path / "refinement.csv").exists() == ("adapt__method" in changes)


def test_sliding_far_along_a_curved_roller_is_warned_of():
    def warnings(angle):
        turned = [f"x*cos({angle}) - y*sin({angle}) - x", f"x*sin({angle}) + y*cos({angle}) - y"]
        boundary = {"outer": {"displacement_normal": 0}, "inner": {"displacement": turned}}
        case = {
            "mesh": {"file": geometry("bush"), "size": 1.0},
            "elasticity": RUBBER | {"bulk": 1},
            "boundary": boundary,
        }
        return [
            text
            for text in summary(case, adapt__estimate=False, **at_degree(2))["warnings"]
            if "boundary.outer" in text
        ]

    assert warnings(0.3) and not warnings(0.003)


def test_a_displacement_that_a_support_holds_at_zero_is_not_pursued():
    washer = {
        "mesh": {"rectangle": [1, 0, 2, 0.5], "axisymmetric": True},
        "elasticity": {"young": 3, "poisson": 0.5},
        "boundary": {"bottom": {"displacement": [0, 0]}, "top": {"rigid": True, "force": [0, -1]}},
        "outputs": {"corner": point([1, 0.5], "x"), "side": point([1.37, 0.5], "x")},
    }
    found = summary(washer)
    assert (found["warnings"], found["solves"]) == ([], 2)
    assert found["outputs"] == pytest.approx({"corner": 0, "side": 0}, abs=1e-15)


def test_a_rigid_pin_in_an_incompressible_bush_has_its_radial_stiffness():
    shift = (np.log(2) - 3 / 5) / (4 * np.pi)
    bush = {
        "mesh": {"file": geometry("bush")},
        "elasticity": {"young": 3, "poisson": 0.5},
        "boundary": {"outer": {"displacement": [0, 0]}, "inner": {"rigid": True, "force": [0.6, 0.8]}},
        "outputs": {"x": point([1, 0], "x"), "y": point([1, 0], "y")},
    }
    assert_covered(summary(bush), {"x": 0.6 * shift, "y": 0.8 * shift}, 1e-2)


@pytest.mark.parametrize("poisson", [0.3, 0.5])
def test_a_key_that_slides_on_a_line_of_symmetry_moves_as_its_force_says(poisson):
    case = {
        "mesh": {
            "polygon": [[0, 0], [1, 0], [1.5, 0.5], [2, 0], [3, 0], [3, 1], [0, 1]],
            "sides": ["line", "key", "key", "line", "wall", "wall", "wall"],
            "size": 0.4,
        },
        "elasticity": {"young": 1, "poisson": poisson},
        "boundary": {"line": {"displacement_y": 0}, "wall": {"displacement": [0, 0]}},
        "outputs": {"force": reaction("key", "x"), "shift": point([1.5, 0.5], "x")},
    }
    force = values(case, boundary__key={"displacement": [0.01, 0]})["force"]
    assert values(case, boundary__key={"rigid": True, "force": [force, 0]})["shift"] == pytest.approx(0.01)


@pytest.mark.parametrize(
    "field", [{"log_variance": 1}, {"distribution": "two-phase", "contrast": 9, "fraction": 0.4}]
)
def test_moved_batches_slide_along_a_curved_roller_as_single_solves_do(field):
    case = SLEEVE | {"random": field | {"length": 0.7}, "sampling": {"method": "mc", "samples": 3}}
    case |= {"adapt": {"method": "r", "estimate": False}, "outputs": {"slip": point([2**0.5, 2**0.5], "x")}}
    batched, plain = (
        summary(case, **changes)["statistics"]["slip"]["mean"]
        for changes in ({}, {"solver__petsc": {"ksp_type": "preonly"}})
    )
    assert abs(plain) > 1e-3
    assert batched == pytest.approx(plain, rel=1e-7)
