import numpy as np
import pytest
from matplotlib.image import imread

import meshtailor
from meshtailor import MeshtailorWarning
from meshtailor.report.pictures import gallery, process
from support_cases import BAR, RANDOM, SQUARE, changed
from support_engineering import at_degree, geometry

CORNER = {
    "mesh": {"polygon": [[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]], "size": 1},
    "diffusion": {"source": 1},
    "boundary": {"all": {"value": 0}},
    "adapt": {"method": "hp", "tolerance": 2e-2},
}
BEAM = {
    "mesh": {"rectangle": [0, 0, 5, 1], "cells": [10, 2]},
    "elasticity": {"young": 1e4, "poisson": 0.5, "body_force": [0, -1]},
    "boundary": {"left": {"displacement": [0, 0]}},
}
ODD_NAME = {"outputs": {r"$\undefined{ é$": {"kind": "energy"}}}
SINGULAR = changed(BAR, diffusion={"exact": "x^0.8 - x"}, adapt={"method": "hp", "tolerance": 1e-2})


def drawn(folder):
    """The names of the pictures, none of which may be blank."""
    for path in folder.glob("*.png"):
        pixels = imread(path)[::4, ::4, :3]
        assert (np.ptp(pixels, axis=2) > 0.1).mean() > 1e-3, path
    return {path.stem for path in folder.glob("*.png")}


def test_a_run_draws_in_a_child_process_with_no_display(tmp_path, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    meshtailor.run(SQUARE | RANDOM | ODD_NAME | {"adapt": {"method": "r"}}, tmp_path)
    assert drawn(tmp_path) == {"material", "statistics", "histograms"}


@pytest.mark.parametrize(
    ("case", "names"),
    [
        (CORNER, {"solution", "degree", "error", "convergence", "output_errors"}),
        (BEAM, {"solution", "output_errors"}),
        (SINGULAR, {"solution", "degree", "convergence"}),
        (BAR | RANDOM, {"material", "statistics", "histograms"}),
        (changed(BAR | ODD_NAME, sweep={"diffusion.degree": [1, 2], "mesh.cells": [2, 4]}), {"sweep"}),
    ],
)
def test_each_kind_of_run_has_its_pictures(case, names, tmp_path):
    meshtailor.run(case, tmp_path, plots=False)
    gallery.save_all(tmp_path, "matplotlib")
    assert drawn(tmp_path) == names


def test_a_singular_corner_gets_a_zoom_on_its_smallest_cells(tmp_path):
    meshtailor.run(CORNER, tmp_path, plots=False)
    whole, zoom, *_ = dict(gallery.pictures(tmp_path))["degree"]
    assert "(0, 0)" in zoom.title and zoom.range == whole.range
    assert np.abs(zoom.grid.points).max(axis=1).min() == 0


def test_a_stress_map_marks_its_peak_and_says_where_its_scale_is_clipped(tmp_path):
    meshtailor.run(BEAM | {"adapt": {"method": "hp", "tolerance": 0.01}}, tmp_path, plots=False)
    displacement, stress, _ = dict(gallery.pictures(tmp_path))["solution"]
    assert "at (5, " in displacement.caption and displacement.clipped == (False, False)
    assert stress.clipped == (False, True) and stress.range[1] < stress.values.max() / 1.5
    assert (
        stress.caption.startswith(f"peak {stress.values.max():.4g} at (0, ")
        and "red is above" in stress.caption
    )


def test_rubber_beside_steel_has_a_scale_of_its_own_and_a_force_curve(tmp_path):
    case = {
        "mesh": {"file": geometry("pair"), "size": 1},
        "elasticity": {
            "material": {"soft": "mooney-rivlin", "hard": "linear"},
            "c10": 1,
            "young": 1e3,
            "poisson": 0,
            "load_steps": 3,
        },
        "boundary": {
            "left": {"displacement_x": 0},
            "bottom": {"displacement_y": 0},
            "top": {"displacement_y": -0.06},
        },
        "outputs": {"force": {"kind": "reaction", "boundary": "top", "component": "y"}},
    }
    force = meshtailor.run(changed(case, **at_degree(2)), tmp_path, plots=False).summary["outputs"]["force"]
    found = dict(gallery.pictures(tmp_path))
    _, whole, soft, _ = found["solution"]
    assert soft.range[1] < whole.range[1] / 50 and np.isnan(soft.values[soft.rest[:, 0] > 1]).all()
    curve = found["history"].axes[0].lines[0]
    assert curve.get_xdata() == pytest.approx([0, -0.02, -0.04, -0.06])
    assert curve.get_ydata()[-1] == pytest.approx(force)


def test_a_crash_while_drawing_costs_no_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "_attempt", lambda *_: "it crashed")
    with pytest.warns(MeshtailorWarning, match="could not be drawn"):
        result = meshtailor.run(BAR, tmp_path)
    assert result.summary["converged"] and (tmp_path / "summary.json").exists()
