"""A fitted mesh has the exact shapes that an expression describes."""

from dataclasses import replace

import numpy as np
import pytest

from meshtailor.case.expression import Scope, parse
from meshtailor.meshing.features.fit import fitted
from meshtailor.meshing.features.levels import Expression
from meshtailor.meshing.features.screen import trimmed
from meshtailor.meshing.features.survey import DataSurvey
from meshtailor.meshing.mapping import cell_areas, cell_map
from meshtailor.meshing.mesh import CENTROID
from meshtailor.meshing.refine import refine_uniformly
from meshtailor.meshing.structured import rectangle_mesh
from meshtailor.meshing.untangle import folded_cells

PI = np.pi
#: Sums of indicators in the unit square, with their integrals.
SHAPES = {
    "speck": ("(x - 0.22)^2 + (y - 0.68)^2 < 1e-12", PI * 1e-12),
    "square": ("max(abs(x - 0.31), abs(y - 0.62)) < 1e-4", 4e-8),
    "film": ("(x + 0.3*y - 0.5)^2 < 1e-10", 2e-5),
    "ring": ("abs(sqrt((x - 0.5)^2 + (y - 0.45)^2) - 0.3) < 2e-3", 2 * PI * 0.3 * 4e-3),
    "crossing": ("((x - 0.4)^2 + (y - 0.5)^2 < 0.04) + (y > 0.2 + 0.5*x)", 0.04 * PI + 0.55),
    "checkerboard": ("sin(3*pi*x) * sin(3*pi*y) > 0", 5 / 9),
    "sector": ("0.3 < atan2(y - 0.4, x - 0.4) < 2 and (x - 0.4)^2 + (y - 0.4)^2 < 0.09", 0.045 * 1.7),
    "stadium": ("max(abs(x - 0.5) - 0.2, 0)^2 + (y - 0.5)^2 < 0.01", 0.08 + 0.01 * PI),
    "touching": ("(x - 0.3)^2 + (y - 0.3)^2 < 0.09", 0.09 * PI),
}


def survey_of(text, mesh):
    formula = parse(text, Scope())
    return formula, DataSurvey(mesh, [Expression("key", formula)])


def integral(formula, mesh):
    return formula(cell_map(mesh, CENTROID)[0])[:, 0] @ cell_areas(mesh)


@pytest.mark.parametrize("name", SHAPES)
def test_cells_fill_a_shape_exactly_and_so_do_their_children(name):
    formula, survey = survey_of(SHAPES[name][0], rectangle_mesh([0, 0, 1, 1], [3, 3]))
    assert survey.misses(1) or name == "checkerboard"
    result = fitted(survey)
    assert not result.misses and not len(folded_cells(result.mesh))
    assert cell_areas(result.mesh).sum() == pytest.approx(1, rel=1e-12)
    for mesh in (result.mesh, refine_uniformly(result.mesh)[0]):
        assert integral(formula, mesh) == pytest.approx(SHAPES[name][1], rel=1e-8)


def test_the_unit_and_the_origin_do_not_matter():
    mesh = rectangle_mesh([0, 0, 1, 1], [3, 3])
    text, area = SHAPES["crossing"]
    moved = text.replace("x", "(1e6*x - 300)").replace("y", "(1e6*y - 300)")
    formula, survey = survey_of(moved, replace(mesh, points=(mesh.points + 300) / 1e6))
    assert integral(formula, fitted(survey).mesh) == pytest.approx(area * 1e-12, rel=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        "exp(-((x - 0.4) / 1e-5)^2) * exp(-((y - 0.3) / 1e-5)^2)",
        "where(abs(y - 0.3) < 1e-4, exp(-((x - 0.4) / 1e-5)^2), 0)",
        "y + 1 / (1 + ((x - 0.4)^2 + (y - 0.3)^2) / 1e-10)",
        "exp(-(x^2 - 0.8*x + y^2 - 0.6*y + 0.25) / 1e-7)",
    ],
)
def test_a_peak_is_found_however_it_is_written_and_on_a_large_mesh(text):
    mesh, expressions = rectangle_mesh([0, 0, 1, 1], [101, 101]), [Expression("key", parse(text, Scope()))]
    part = trimmed(mesh, expressions)
    peaks = [miss.point for miss in DataSurvey(part, expressions).misses(1) if miss.kind == "peak"]
    assert peaks and np.abs(np.array(peaks) - [0.4, 0.3]).max() < 1e-3


def test_what_cannot_be_fitted_is_reported():
    survey = survey_of("sin(1e6*x*y) > 0", rectangle_mesh([0, 0, 1, 1], [3, 3]))[1]
    assert {miss.kind for miss in fitted(survey).misses} == {"pattern"}
