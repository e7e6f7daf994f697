"""Stress intensity factors."""

import numpy as np
import pytest

from meshtailor.errors import InputError
from support_engineering import assert_covered, at_degree, output, summary, to_tolerance, values


def williams(angle, opening, sliding, kappa):
    """A slit along the direction `angle` − π that ends at (3, 2), under the field of its tip for μ = 1/2."""
    c, s = np.cos(angle), np.sin(angle)
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, 0], [0, 0], [-1, 0]]) @ [[c, s], [-s, c]] + [
        3,
        2,
    ]
    along, across = f"({c}*(x - 3) + {s}*(y - 2))", f"({-s}*(x - 3) + {c}*(y - 2))"
    root = f"sqrt(sqrt({along}^2 + {across}^2) / (2*pi))"

    def held(t):
        cos, sin, whole = f"cos({t}/2)", f"sin({t}/2)", f"cos({t})"
        first = f"{root} * ({opening}*{cos}*({kappa} - {whole}) + {sliding}*{sin}*({kappa} + 2 + {whole}))"
        second = f"{root} * ({opening}*{sin}*({kappa} - {whole}) - {sliding}*{cos}*({kappa} - 2 + {whole}))"
        return {"displacement": [f"{c}*{first} - {s}*{second}", f"{s}*{first} + {c}*{second}"]}

    return {
        "mesh": {
            "polygon": corners.tolist(),
            "sides": ["far", "far", "far", "above", "face", "face", "below"],
            "size": 0.5,
        },
        "boundary": {
            "far": held(f"atan2({across}, {along})"),
            "above": held(f"(pi - atan2({across}, -{along}))"),
            "below": held(f"(-pi - atan2({across}, -{along}))"),
        },
        "outputs": {mode: output("stress_intensity", mode, at=[3, 2]) for mode in ("opening", "sliding")},
    }


@pytest.mark.parametrize(("angle", "plane", "poisson"), [(0.0, "stress", 0.0), (2.2, "strain", 0.5)])
def test_both_modes_of_a_slit_in_any_direction(angle, plane, poisson):
    kappa = 3 - 4 * poisson if plane == "strain" else (3 - poisson) / (1 + poisson)
    case = williams(angle, 2, -0.7, kappa) | {
        "elasticity": {"young": 1 + poisson, "poisson": poisson, "plane": plane}
    }
    assert_covered(to_tolerance(case, 2e-3), {"opening": 2, "sliding": -0.7}, 2e-3)
    assert_covered(summary(case, mesh__size=0.15), {"opening": 2, "sliding": -0.7})


#: Half of a penny-shaped crack of radius 1, in a body 40 times as large.
PENNY = {
    "mesh": {
        "polygon": [[0, 0], [1, 0], [40, 0], [40, 40], [0, 40]],
        "sides": ["face", "ligament", "rim", "end", "axis"],
        "axisymmetric": True,
    },
    "elasticity": {"young": 1, "poisson": 0.3},
    "boundary": {"ligament": {"displacement_y": 0.5}, "face": {"pressure": 1}},
    "outputs": {"K": output("stress_intensity", "opening", at=[1, 0])},
}


def test_a_penny_crack_under_pressure_has_sneddons_factor():
    found = to_tolerance(PENNY, 1e-3)
    assert found["outputs"]["K"] == pytest.approx(2 / np.sqrt(np.pi), rel=1e-3) and found["converged"]


def notched(degrees, mode):
    """An edge crack of 0.3 in a strip of width 1, drawn as a V."""
    gap = 0.3 * np.tan(np.radians(degrees / 2))
    corners = [[0, -3], [1, -3], [1, 3], [0, 3], [0, gap], [0.3, 0], [0, -gap]]
    return {
        "mesh": {"polygon": corners},
        "elasticity": {"young": 1, "poisson": 0.3},
        "boundary": {"side1": {"displacement_y": 0}, "side3": {"traction": [0, 1]}},
        "points": {"pin": {"at": [1, -3], "displacement_x": 0}},
        "outputs": {"K": output("stress_intensity", mode, at=[0.3, 0])},
    }


def test_a_thin_notch_has_the_factor_of_a_crack_and_a_wider_one_is_refused():
    assert_covered(summary(notched(1.9, "opening")), {"K": 1.660 * np.sqrt(0.3 * np.pi)}, 1e-2)
    for degrees, mode in ((2.1, "opening"), (0.2, "sliding")):
        with pytest.raises(InputError, match=f"opens by {degrees}°"):
            summary(notched(degrees, mode))


def test_a_thermal_stress_a_weight_and_a_pressure_open_a_crack_alike():
    """Each gives the uncracked strip a stress of 1 across the crack."""
    case = {
        "mesh": {"rectangle": [0, 0, 1, 1], "cells": [8, 6]},
        "elasticity": {"young": 1, "poisson": 0, "plane": "stress"},
        "outputs": {mode: output("stress_intensity", mode, at=[0.5, 0]) for mode in ("opening", "sliding")},
    }
    held = {
        "top": {"displacement_y": 0},
        "right": {"displacement_x": 0},
        "bottom": {"where": "x > 0.5", "displacement_y": 0},
    }
    pushed = held | {"bottom": [held["bottom"], {"where": "x < 0.5", "pressure": 1}]}
    right = values(case, boundary=pushed, **at_degree(5))
    assert right["sliding"] == 0 and right["opening"] > 0.5
    for changes in ({"thermal_expansion": -1, "temperature_change": 1}, {"body_force": [0, 2]}):
        found = values(case, boundary=held, elasticity=case["elasticity"] | changes, **at_degree(5))
        assert found == pytest.approx(right, rel=2e-3)


def test_the_factor_does_not_depend_on_how_far_its_integral_reaches_into_a_graded_material():
    case = williams(0.0, 1, 0.5, 1.8) | {"elasticity": {"young": "exp(x - 3 + (y - 2)/2)", "poisson": 0.3}}
    wide = to_tolerance(case, 2e-3)
    # A point with no force shortens the reach.
    assert_covered(
        to_tolerance(case, 2e-3, points={"near": {"at": [3.3, 2.1], "force": [0, 0]}}), wide["outputs"], 2e-3
    )
