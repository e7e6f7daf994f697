"""Folders that released versions wrote must keep opening. Add one for each new format, and edit none."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import meshtailor
from meshtailor.report.pictures.gallery import pictures


@pytest.mark.parametrize(
    "stored", sorted(Path(__file__).with_name("stored").iterdir()), ids=lambda path: path.name
)
def test_a_stored_run_is_drawn_and_extended(stored, tmp_path, capsys):
    folder = shutil.copytree(stored, tmp_path / "run")
    assert {"statistics", "histograms", "material"} <= set(dict(pictures(folder)))
    rows = np.loadtxt(folder / "samples.csv", delimiter=",", skiprows=1)[:, 1:]
    more = {"sampling.samples": 2 * len(rows)}
    extended = meshtailor.run(
        stored / "case.toml", folder, overrides=more, plots=False, resume=True, progress=True
    )
    assert f"resuming after {len(rows)} solves" in capsys.readouterr().err
    np.testing.assert_array_equal(extended.samples[: len(rows)], rows)
    afresh = meshtailor.run(
        stored / "case.toml", overrides=more | {"mesh.file": stored / "mesh.msh", "mesh.cells": None}
    )
    np.testing.assert_allclose(extended.samples, afresh.samples, rtol=1e-7)
