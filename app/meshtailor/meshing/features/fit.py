"""A mesh that follows the switches of the data, and has cells that see their narrow peaks."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from meshtailor.errors import SolveError
from meshtailor.fields import Floats
from meshtailor.meshing.features.cut import cut_along
from meshtailor.meshing.features.search import spacings
from meshtailor.meshing.features.survey import DataSurvey, Miss, is_line
from meshtailor.meshing.mapping import cells_holding, locate, side_lengths
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.pinning import with_exact_vertices
from meshtailor.meshing.refine import bisect
from meshtailor.meshing.select import with_corners_at
from meshtailor.meshing.topology import by_value, marked_vertices

#: The cells at a peak are at most this many times its width, so that their quadrature meets it.
PEAK_CELL = 4.0
#: Fitting adds no more cells than about this, and no more corners, which are placed one by one.
MOST_CELLS, MOST_CORNERS = 100_000, 2000
#: Each further attempt halves the cells where the last one failed.
_ATTEMPTS = 4


@dataclass(frozen=True)
class FittedMesh:
    mesh: TriangleMesh
    #: The old label of each new one, where a label was split.
    origins: dict[int, int]
    #: What it still does not follow.
    misses: list[Miss]


def fitted(survey: DataSurvey) -> FittedMesh:
    """The surveyed mesh, fitted as far as it can be. Ridges without contours are left to adaptivity."""
    ends = np.vstack([survey.corners, survey.crossings.points])
    peaks = [
        (marks.points, np.where(is_line(marks, widths), np.inf, PEAK_CELL * widths))
        for _, marks, widths in survey.peaks
    ]
    # A level set that the mesh follows already only needs its labels.
    to_cut = survey.marks[np.isin(survey.marks.levels, survey.off_edges(survey.mesh).levels)]
    wanted = [
        (to_cut.points, 1.01 * to_cut.sizes),
        (ends, 1e3 * spacings(ends, survey.blur)),
        *peaks,
    ]
    points, sizes = (np.concatenate(each) for each in zip(*wanted, strict=True))
    if len(survey.corners) + len(survey.crossings) <= MOST_CORNERS:
        with suppress(SolveError):
            return _fitted(survey, points, sizes)
    return FittedMesh(survey.mesh, {}, survey.misses(1))


def _fitted(survey: DataSurvey, points: Floats, sizes: Floats) -> FittedMesh:
    most_cells = len(survey.mesh.cells) + MOST_CELLS
    crossings = survey.crossings
    start, stop = survey.mesh.edge_parameters[crossings.rows].T
    labels = survey.mesh.edge_labels[crossings.rows].tolist()
    on_edges = list(zip(labels, crossings.points, start + crossings.s * (stop - start), strict=True))
    results = []
    for _ in range(_ATTEMPTS):
        coarse = _refined(survey.mesh, points, sizes, most_cells)
        mesh, origins = with_corners_at(coarse, on_edges)
        mesh, pinned = with_exact_vertices(mesh, survey.corners)
        pinned, is_whole = np.append(pinned, marked_vertices(mesh)), True
        for index, _ in by_value(survey.marks.levels):
            try:
                mesh = cut_along(mesh, survey.levels[index], pinned, most_cells)
            except SolveError:
                is_whole = False
        off = survey.off_edges(mesh)
        results.append((len(off), mesh, origins))
        if not len(off) or (not is_whole and len(mesh.cells) > len(coarse.cells) + MOST_CELLS / 10):
            break
        points = np.vstack([points, off.points])
        sizes = np.append(sizes, side_lengths(coarse, locate(coarse, off.points)[0]).max(axis=1) / 2)
    count, mesh, origins = min(results, key=lambda result: result[0])
    return FittedMesh(mesh, origins, survey.patterns + (survey.jumps_off(mesh) if count else []))


def _refined(mesh: TriangleMesh, points: Floats, sizes: Floats, most_cells: int) -> TriangleMesh:
    """Bisected until no cell at one of the points (n, 2) is longer than its size."""
    while len(points):
        point, cells, _ = cells_holding(mesh, points, 1e-6)
        excess = side_lengths(mesh, cells).max(axis=1) / sizes[point]
        if len(mesh.cells) > most_cells:
            raise SolveError("the data need too many cells")
        rounds = np.zeros(len(mesh.cells), dtype=int)
        rounds[cells[excess > 1]] = 1
        mesh, waiting = bisect(mesh, rounds)[0], np.unique(point[excess > 1])
        points, sizes = points[waiting], sizes[waiting]
    return mesh
