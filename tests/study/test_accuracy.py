"""Errors of outputs, tolerances on them, and automatic accuracy. As a program, it prints `answers`."""

import json
import warnings

import numpy as np
import pytest

import meshtailor
from meshtailor.errors import MeshtailorWarning
from meshtailor.report.grid import Grid

#: By Timoshenko's formula, less what the clamp takes.
TIP = -19.05
CANTILEVER = {
    "mesh": {"rectangle": [0, 0, 1000, 10]},
    "elasticity": {"young": 210000, "poisson": 0.3, "plane": "stress"},
    "boundary": {"left": {"displacement": [0, 0]}, "right": {"traction": [0, -0.1]}},
    "outputs": {"tip": {"kind": "point", "at": [1000, 5], "component": "y"}},
}
#: Two sides at 1 and at 0 meet, so the energy is infinite. By symmetry the centre is at 1/4.
LID = {
    "mesh": {"rectangle": [0, 0, 1, 1]},
    "diffusion": {"source": 0},
    "boundary": {"top": {"value": 1}, "all": {"value": 0}},
    "outputs": {"centre": {"kind": "point", "at": [0.5, 0.5]}},
}
SMOOTH = {
    "mesh": {"rectangle": [0, 0, 1, 1], "cells": [4, 4]},
    "diffusion": {"exact": "exp(x) * sin(2*y)"},
    "boundary": {"all": {"value": "exact"}},
    "outputs": {
        "at": {"kind": "point", "at": [0.3, 0.6]},
        "total": {"kind": "integral"},
        "flux": {"kind": "flux", "boundary": "right"},
    },
}
SMOOTH_VALUES = {
    "at": np.exp(0.3) * np.sin(1.2),
    "total": (np.e - 1) * (1 - np.cos(2)) / 2,
    "flux": np.e * (1 - np.cos(2)) / 2,
}
HEATER = {
    "mesh": {"rectangle": [0, 0, 1, 1], "cells": [4, 4]},
    "diffusion": {"source": "where((x - 0.41)^2 + (y - 0.62)^2 < 1e-4, 1, 0)"},
    "boundary": {"all": {"value": 0}},
    "outputs": {"heat": {"kind": "flux", "boundary": "all"}},
}
COOK = {
    "mesh": {"polygon": [[0, 0], [48, 44], [48, 60], [0, 44]], "sides": ["a", "loaded", "b", "clamped"]},
    "elasticity": {"material": "mooney-rivlin", "c10": 40.0969, "bulk": 400942},
    "boundary": {"clamped": {"displacement": [0, 0]}, "loaded": {"traction": [0, 6.25]}},
    "outputs": {"tip": {"kind": "point", "at": [48, 60], "component": "y"}},
}


def run(case, out=None, **changes):
    overrides = {key.replace("__", "."): value for key, value in changes.items()}
    with warnings.catch_warnings(action="ignore", category=MeshtailorWarning):
        return meshtailor.run(case, out, overrides=overrides, plots=False).summary


def to_tolerance(case, tolerance, method="hp", **changes):
    return run(case, adapt__method=method, adapt__goal="outputs", adapt__tolerance=tolerance, **changes)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_stated_error_of_a_plain_solve_covers_the_true_one(degree):
    summary = run(SMOOTH, diffusion__degree=degree)
    for name, right in SMOOTH_VALUES.items():
        true = abs(abs(summary["outputs"][name]) - right)
        assert true <= summary["output_errors"][name] <= 10 * true + 1e-4 * right, name


@pytest.mark.parametrize(
    ("method", "tolerance"), [("h", 3e-3), ("p", 1e-7), ("hp", 1e-7), ("hp-design", 1e-4)]
)
def test_every_output_meets_the_tolerance(method, tolerance):
    summary = to_tolerance(SMOOTH, tolerance, method)
    assert summary["converged"]
    for name, right in SMOOTH_VALUES.items():
        assert abs(summary["outputs"][name]) == pytest.approx(right, rel=tolerance)


def test_a_mesh_that_was_given_is_kept_and_warned_of():
    summary = run(CANTILEVER, mesh__cells=[16, 1])
    assert summary["cells"] == 32 and summary["converged"]
    assert summary["output_errors"]["tip"] >= abs(summary["outputs"]["tip"] - TIP) > 10
    assert "outputs.tip" in summary["warnings"][0] and "goal = 'outputs'" in summary["warnings"][0]
    assert run(CANTILEVER, mesh__cells=[16, 1], adapt__estimate=False)["output_errors"] == {"tip": None}


def test_the_error_covers_a_source_that_the_mesh_misses():
    summary = run(HEATER)
    assert "diffusion.source" in summary["warnings"][0] and summary["outputs"]["heat"] == 0
    assert 1 <= summary["output_errors"]["heat"] / (np.pi * 1e-4) < 2


def test_a_case_that_chooses_nothing_gets_one_percent():
    summary = run(CANTILEVER)
    assert summary["outputs"]["tip"] == pytest.approx(TIP, rel=0.01) and summary["warnings"] == []


def test_flat_cells_do_not_hide_the_ends_of_a_bonded_strip():
    case = {
        "mesh": {"rectangle": [-50, 0, 50, 5]},
        "elasticity": {"young": 3, "poisson": 0.5},
        "boundary": {"bottom": {"displacement": [0, 0]}, "top": {"displacement": [0, -0.01]}},
        "outputs": {"force": {"kind": "reaction", "boundary": "top", "component": "y"}},
    }
    assert run(case)["outputs"]["force"] == pytest.approx(-79.715, rel=0.01)


def test_an_output_converges_where_the_energy_is_infinite():
    summary = to_tolerance(LID, 1e-5)
    assert summary["converged"] and summary["outputs"]["centre"] == pytest.approx(0.25, rel=1e-5)
    assert "jump" in run(LID, adapt__method="hp", adapt__tolerance=0.01)["limit"]


def test_a_flux_that_ends_at_a_jump_has_no_finite_value():
    summary = run(LID, outputs__heat={"kind": "flux", "boundary": "top"})
    assert summary["unbounded"] == ["heat"] and "outputs.heat has no finite value" in summary["warnings"][0]
    assert summary["outputs"]["centre"] == pytest.approx(0.25, rel=0.01)


def test_a_stress_at_a_singular_corner_has_no_finite_value():
    stresses = {
        f"outputs__{name}": {"kind": "point", "at": at, "component": "von_mises"}
        for name, at in (("clamp", [0, 10]), ("free_end", [40, 10]), ("side", [20, 10]))
    }
    block = {**CANTILEVER, "mesh": {"rectangle": [0, 0, 40, 10], "cells": [8, 2]}, "outputs": {}}
    held = run(block, boundary__right={"traction": [1, 0]}, elasticity__degree=2, **stresses)
    assert held["unbounded"] == ["clamp"] and held["output_errors"]["clamp"] is None


def test_an_output_that_is_zero_needs_an_absolute_tolerance():
    odd = {
        **SMOOTH,
        "diffusion": {"exact": "exp(x) * sin(2*y - 1.2)"},
        "outputs": {"at": SMOOTH["outputs"]["at"]},
    }
    assert "absolute_tolerance" in to_tolerance(odd, 1e-3, "h", adapt__max_dofs=300)["limit"]
    summary = to_tolerance(odd, 1e-3, adapt__absolute_tolerance=1e-6)
    assert summary["converged"] and abs(summary["outputs"]["at"]) <= 1e-6


def test_hp_at_finite_strain():
    summary = to_tolerance(COOK, 5e-3)
    assert summary["converged"] and summary["load_factor"] == 1
    assert summary["outputs"]["tip"] == pytest.approx(6.936, rel=5e-3)


def test_a_corner_that_would_fold_does_not_fail_the_load():
    summary = run(COOK, elasticity__degree=2, adapt__method="h", adapt__tolerance=0.01)
    assert summary["converged"] and summary["outputs"]["tip"] == pytest.approx(6.936, rel=2e-3)


def test_h_refines_a_beam_where_it_is_strained(tmp_path):
    short = {**CANTILEVER, "mesh": {"rectangle": [0, 0, 200, 10]}, "outputs": {}}
    run(short, tmp_path, adapt__method="h", adapt__tolerance=0.05, adapt__estimate=False)
    grid = Grid.load(tmp_path / "solution.vtu")
    assert (grid.points[grid.cells[:, 0], 0] < 100).mean() > 0.6


@pytest.mark.parametrize(
    "case",
    [
        {
            "mesh": {"rectangle": [0, -5e-4, 1, 5e-4]},
            "diffusion": {"source": 0, "exact": "cos(4*y) * cosh(4*(1 - x)) / cosh(4)"},
            "boundary": {
                "left": {"value": "cos(4*y)"},
                "right": {"flux": 0},
                "all": {"robin": {"coefficient": "4*tan(2e-3)", "ambient": 0}},
            },
        },
        {
            "mesh": {"rectangle": [0, 0, 1, 1]},
            "diffusion": {"reaction": "-32.003*pi^2", "exact": "x*y + 0.1*sin(4*pi*x)*sin(4*pi*y)"},
            "boundary": {"all": {"value": "x*y"}},
        },
    ],
    ids=["thin fin", "near a resonance"],
)
def test_no_false_success_in_the_norm(case):
    summary = run(case, adapt__method="hp", adapt__tolerance=0.01)
    assert summary["converged"] and summary["true_error"] <= 0.01


def test_the_shares_of_each_error_are_stored(tmp_path):
    errors, grid = run(SMOOTH, tmp_path)["output_errors"], Grid.load(tmp_path / "solution.vtu")
    for number, (name, error) in enumerate(errors.items(), 1):
        assert grid.cell_data[f"error_{number}_{name}"].sum() == pytest.approx(error)


def test_a_folder_is_known_by_the_mesh_that_its_case_describes(tmp_path):
    """So that one made without automatic accuracy can be resumed."""
    marks = []
    for name, changes in (("automatic", {}), ("plain", {"adapt__method": "none"})):
        run(LID, tmp_path / name, **changes)
        marks.append((tmp_path / name / "case.toml").read_text().splitlines()[1])
    assert marks[0] == marks[1] and "fingerprint" in marks[0]


def answers():
    summaries = [run(SMOOTH), run(HEATER), run(CANTILEVER, mesh__cells=[16, 1]), to_tolerance(LID, 1e-3)]
    return [[each["dofs"], *each["outputs"].values(), *each["output_errors"].values()] for each in summaries]


@pytest.mark.parametrize("ranks", [2, 3])
def test_errors_are_the_same_on_any_number_of_ranks(mpirun, ranks):
    ended = mpirun(ranks, __file__)
    assert ended.returncode == 0, ended.stderr
    for found, right in zip(json.loads(ended.stdout), answers(), strict=True):
        assert found == pytest.approx(right, rel=1e-4)


if __name__ == "__main__":
    from mpi4py import MPI

    found = answers()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
