"""Runs find the jumps and narrow peaks of their data, and either follow them or say so."""

import json

import numpy as np
import pytest

import meshtailor

pytestmark = pytest.mark.filterwarnings("ignore::meshtailor.errors.MeshtailorWarning")

SQUARE = {"rectangle": [0, 0, 1, 1]}
HELD = {"all": {"value": 0}}
HEAT = {"heat": {"kind": "flux", "boundary": "all"}}
HEATER = "where((x - 0.22)^2 + (y - 0.68)^2 < 0.003^2, 1, 0)"
PEAK = "exp(-((x - 0.37)^2 + (y - 0.61)^2) / 2e-4^2)"


def run(case, *folder, **options):
    return meshtailor.run(case, *folder, plots=False, **options).summary


def hp(tolerance):
    return {"method": "hp", "tolerance": tolerance}


@pytest.mark.parametrize(("source", "total"), [(HEATER, np.pi * 0.003**2), (PEAK, np.pi * 2e-4**2)])
def test_all_the_heat_of_a_tiny_source_leaves(source, total):
    case = {"mesh": SQUARE, "diffusion": {"source": source}, "boundary": HELD, "outputs": HEAT}
    summary = run(case | {"adapt": hp(1e-2)})
    assert summary["outputs"]["heat"] == pytest.approx(-total, rel=1e-3)
    assert not summary["warnings"]


def test_hp_converges_exponentially_round_a_circular_inclusion():
    r2 = "((x - 0.5)^2 + (y - 0.45)^2)"
    diffusion = {
        "conductivity": f"where({r2} < 0.09, 9, 1)",
        "source": 0,
        "exact": f"(x - 0.5) * where({r2} < 0.09, 0.2, 1 - 0.8 * 0.09 / {r2})",
    }
    summary = run(
        {"mesh": SQUARE, "diffusion": diffusion, "boundary": {"all": {"value": "exact"}}, "adapt": hp(1e-5)}
    )
    assert summary["true_error"] < 1e-5
    assert summary["dofs"] < 3000


def test_a_film_and_a_narrow_load_in_a_solid():
    case = {
        "mesh": SQUARE,
        "elasticity": {"young": "where(0.4 < x < 0.4001, 1e-4, 1)", "poisson": 0},
        "boundary": {"left": {"displacement": [0, 0]}, "right": {"traction": [1, 0]}},
        "outputs": {
            "tip": {"kind": "point", "at": [1, 0.5], "component": "x"},
            "force": {"kind": "reaction", "boundary": "left", "component": "x"},
        },
        "adapt": hp(0.1),
    }
    assert run(case)["outputs"]["tip"] == pytest.approx(0.9999 + 1, rel=1e-6)
    case["elasticity"]["young"] = 1
    case["boundary"]["right"]["traction"] = ["where(abs(y - 0.3) < 1e-5, 1, 0)", 0]
    assert run(case)["outputs"]["force"] == pytest.approx(-2e-5, rel=1e-6)


@pytest.mark.parametrize(
    ("diffusion", "value", "key"),
    [
        ({"source": HEATER}, 0, "diffusion.source jumps"),
        ({"source": f"1 + {PEAK}"}, 0, "diffusion.source has a peak"),
        ({"conductivity": "where(0.5 < x < 0.5 + 1e-7, 1e-7, 1)"}, "x", "diffusion.conductivity jumps"),
        ({}, "where(abs(x - 0.3) < 1e-4, 1, 0)", "boundary.all.value jumps"),
        ({"conductivity": "where(x < 0.5 and y > 0.25, 5, 1)"}, "x", None),
        ({"source": "exp(-10 * (x^2 + y^2)) + abs(x - 0.3) + where(x > 2, 1, 0)"}, 0, None),
        ({"source": 1}, "where(x < 1e-6, 1, 0)", None),
    ],
)
def test_a_plain_solve_keeps_its_mesh_and_warns_of_what_it_misses(diffusion, value, key):
    case = {"mesh": SQUARE | {"cells": [8, 8]}, "diffusion": diffusion, "boundary": {"all": {"value": value}}}
    summary = run(case)
    found = [text for text in summary["warnings"] if "may be far off" in text]
    assert summary["cells"] == 128
    assert [text[: len(key or "")] for text in found] == ([key] if key else [])


@pytest.mark.parametrize(
    ("bump", "energy"),
    [(PEAK, np.pi), ("max(0, 1 - ((x - 0.37)^2 + (y - 0.61)^2) / 1e-8)", 2 * np.pi)],
)
def test_the_true_error_sees_what_the_mesh_and_the_data_do_not(bump, energy):
    case = {
        "mesh": SQUARE,
        "diffusion": {"source": 0, "exact": f"x + {bump}"},
        "boundary": {"all": {"value": "x"}},
        "adapt": hp(1e-3),
    }
    summary = run(case)
    assert summary["cells"] < 60  # `exact` does not shape the mesh
    assert summary["true_error"] == pytest.approx(np.sqrt(energy / (1 + energy)), rel=1e-3)


SAMPLED = {
    "mesh": SQUARE,
    "diffusion": {"source": HEATER, "degree": 2},
    "boundary": HELD,
    "outputs": HEAT,
    "random": {"variance": 0.1, "length": 1.0},
}


def test_a_sampler_that_chooses_its_meshes_fits_them():
    summary = run(SAMPLED | {"sampling": {"tolerance": 0.05, "method": "mc"}})
    assert summary["statistics"]["heat"]["mean"] == pytest.approx(-np.pi * 0.003**2, rel=0.01)
    summary = run(SAMPLED | {"sampling": {"samples": 4, "method": "mc"}})
    assert any("diffusion.source jumps" in text for text in summary["warnings"])


def test_samples_that_were_saved_on_an_unfitted_mesh_are_kept(tmp_path, monkeypatch):
    case = SAMPLED | {"adapt": hp(0.3), "sampling": {"samples": 2, "method": "mc"}}
    case["diffusion"] = {"source": "where(x < 0.4, 1, 2)"}
    with monkeypatch.context() as patch:  # as the first release ran it, and wrote its checkpoint
        patch.setattr("meshtailor.study.sampling.run.fit", lambda setup, _: setup)
        first = run(case, tmp_path)
    state = dict(np.load(tmp_path / "checkpoint/state.npz"))
    header = json.loads(state["header"].tobytes())
    del header["fits_meshes"]
    np.savez(
        tmp_path / "checkpoint/state.npz",
        **state | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)},
    )
    resumed = run(case, tmp_path, overrides={"sampling.samples": 3}, resume=True)
    assert (resumed["solves"], resumed["cells"]) == (3, first["cells"])
    assert any("diffusion.source jumps" in text for text in resumed["warnings"])
