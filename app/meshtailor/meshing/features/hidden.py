"""Where quadrature on a mesh that was not fitted to some fields has to look closer."""

from collections.abc import Sequence

import numpy as np

from meshtailor.fields import Bools, Field, Floats
from meshtailor.meshing.features.fit import PEAK_CELL
from meshtailor.meshing.features.levels import Level, expressions_in
from meshtailor.meshing.features.pieces import Pieces
from meshtailor.meshing.features.screen import trimmed
from meshtailor.meshing.features.survey import DataSurvey
from meshtailor.meshing.mapping import within_circles
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import by_value

#: Pieces along one line are cut while they are no more than this.
_MOST_ON_A_LINE = 2000


class HiddenFeatures:
    def __init__(self, mesh: TriangleMesh, fields: Sequence[Field]) -> None:
        expressions = list(dict.fromkeys(each for field in fields for each in expressions_in(field, "")))
        #: Level sets with points (n, 2) on them, how far each of those speaks for it, and the size to cut to.
        self._features: dict[Field, tuple[Level, Floats, Floats, Floats]] = {}
        if not expressions:
            return
        survey = DataSurvey(trimmed(mesh, expressions), expressions)
        for level, marks, widths in survey.peaks:
            self._features[level.function] = level, marks.points, marks.sizes, PEAK_CELL * widths
        off = survey.off_edges(mesh)
        for index, at in by_value(off.levels):
            level, marks = survey.levels[index], off[at]
            self._features[level.function] = level, marks.points, marks.sizes, marks.sizes / 100

    def are_in(self, pieces: Pieces) -> Bools:
        """Whether each piece is too large for a feature that passes through it."""
        found = np.zeros(len(pieces), dtype=bool)
        for level, points, reaches, sizes in self._features.values():
            if sizes.min() < pieces.sizes.max() and len(near := np.flatnonzero(level.may_cross(pieces))):
                point, piece = within_circles(
                    points, pieces.centres.T[near], pieces.sizes[near] + reaches.max()
                )
                large = np.unique(near[piece][pieces.sizes[near[piece]] > sizes[point]])
                found[large] |= len(large) <= _MOST_ON_A_LINE
        return found
