"""Outputs that need cells far smaller than the field does, as at the bore of Thiem's well."""

import numpy as np
import pytest

from support_engineering import output, summary

WELL = {
    "mesh": {"rectangle": [0.1, 0, 500, 5], "axisymmetric": True},
    "diffusion": {"conductivity": 1},
    "boundary": {"left": {"value": 1}, "right": {"value": 0}},
    "outputs": {"flow": output("flux", boundary="left")},
}
THIEM = 2 * np.pi * 5 / np.log(5000)
LAYERS = {"length": [1e8, 3]}


@pytest.mark.parametrize(
    ("changes", "mean"),
    [
        ({"random": LAYERS | {"log_variance": 0.5}}, 1),
        ({"random": LAYERS | {"distribution": "two-phase", "contrast": 0.5, "fraction": 0.4}}, 0.8),
        # Bisected flat cells that kept a corner on the bore would agree with their halves, 30 % too high.
        ({"random": LAYERS | {"log_variance": 0.1}, "mesh__cells": [4, 5], "diffusion__degree": 2}, 1),
    ],
)
def test_a_tolerance_is_met_at_a_narrow_bore(changes, mean):
    found = summary(WELL, sampling={"tolerance": 0.04}, **changes)
    assert found["converged"], found["limit"]
    assert found["statistics"]["flow"]["mean"] == pytest.approx(mean * THIEM, rel=0.06)


def test_the_bias_of_a_given_mesh_counts_a_bore_that_halving_does_not_reach():
    random = {"log_variance": 0.01, "length": 1e8}
    found = summary(WELL, mesh__cells=[20, 1], random=random, sampling={"samples": 32})
    flow = found["statistics"]["flow"]
    assert flow["error"]["discretisation"] == pytest.approx(flow["mean"] - THIEM, rel=0.4)
    assert any("too coarse for outputs.flow" in warning for warning in found["warnings"])
