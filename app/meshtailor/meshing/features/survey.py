"""The features of some expressions on a mesh, and which of them that mesh misses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.spatial import KDTree

from meshtailor.fields import Bools, Floats
from meshtailor.meshing.features import search
from meshtailor.meshing.features.levels import Expression, Level, blur_of, switches_of
from meshtailor.meshing.features.peaks import peaks_of
from meshtailor.meshing.features.pieces import Pieces
from meshtailor.meshing.features.search import Marks
from meshtailor.meshing.mapping import barycentric, locate, side_lengths
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.select import margin_at_corners
from meshtailor.meshing.topology import by_value, corner_vertices, labelled_sides

#: A jump lies on a side, or at a vertex, if it is within this share of the cell. Files round coordinates.
_ON = 1e-4
#: Unless the sliver between them has values this many times beyond all that the mesh sees.
_EXTRAORDINARY = 10.0
#: A peak is narrow below this share of the domain, and counts if it bends the data by this share.
_NARROW, _NOTICEABLE = 1 / 20, 1e-5


@dataclass(frozen=True)
class Miss:
    """A feature that a mesh does not follow."""

    key: str
    kind: Literal["jump", "peak", "pattern"]
    point: Floats
    #: Of a peak.
    width: float = 0.0


class DataSurvey:
    """Points on all the switches and narrow peaks of the expressions, within the mesh.

    With `thinnest`, a ridge or a front below that width is given contours, which count as switches.
    """

    def __init__(self, mesh: TriangleMesh, expressions: Sequence[Expression], thinnest: float = 0.0) -> None:
        self.mesh, self.blur = mesh, blur_of(mesh)
        self._pieces: dict[tuple[frozenset[int] | None, ...], Pieces] = {}
        #: Where a level set is too fine to follow.
        self.patterns: list[Miss] = []
        self.levels = [level for each in expressions for level in switches_of(each, self.blur)]
        #: Points at half height of the narrow peaks, with the size of each, its width, and its level set.
        self.peaks: list[tuple[Level, Marks, Floats]] = []
        for expression in expressions:
            self._add_peaks(expression, thinnest)
        inside, singular, on_edges = [], [], []
        for index, level in enumerate(self.levels):
            marks, unresolved = self._marks(level, index, self._whole(level.expression))
            if level.expression.labels is None:
                inside.append(marks)
                singular.append(
                    Marks.of(unresolved.centres, index, Pieces.of_cells(mesh, unresolved.items).sizes)
                )
                marks = self._marks(level, index, self._edges_in(level.expression))[0]
            on_edges.append(marks)
        #: Points where a switch is in use, and where one that is in use meets a labelled edge.
        self.marks, self.crossings = self._in_use(Marks.joined(inside)), Marks.joined(on_edges)
        #: Points (n, 2) where switches meet or end.
        self.corners = np.zeros((0, 2))
        if self.levels:
            self._add_corners(Marks.joined(inside), Marks.joined(singular))

    @property
    def is_empty(self) -> bool:
        return not (len(self.marks) or len(self.crossings) or self.peaks or self.patterns)

    def misses(self, degree: int) -> list[Miss]:
        """What elements of this degree miss on the surveyed mesh."""
        found = self.patterns + self.jumps_off(self.mesh) + self._as_jumps(self._off_vertices())
        for level, marks, widths in self.peaks:
            excess = self.sizes_at(marks) / widths
            # Quadrature then has about one point in a width.
            if excess[worst := excess.argmax()] > degree + 2:
                found.append(Miss(level.expression.key, "peak", marks.points[worst], widths[worst]))
        return found

    def jumps_off(self, mesh: TriangleMesh) -> list[Miss]:
        """The jumps inside the cells of a mesh of the same domain, and the contours of ridges."""
        off = self.off_edges(mesh)
        is_contour = np.array([self.levels[index].profile is not None for index in off.levels], dtype=bool)
        return self._as_jumps(off[self._changes(off)[1] | is_contour])

    def _as_jumps(self, marks: Marks) -> list[Miss]:
        return [
            Miss(self.levels[i].expression.key, "jump", marks.points[at[0]])
            for i, at in by_value(marks.levels)
        ]

    def sizes_at(self, marks: Marks) -> Floats:
        """Of the edges that the marks are on, or else of their cells."""
        if (marks.rows >= 0).all():
            return Pieces.of_edges(self.mesh, marks.rows).sizes
        return side_lengths(self.mesh, locate(self.mesh, marks.points)[0]).max(axis=1)

    def off_edges(self, mesh: TriangleMesh) -> Marks:
        """The marks that lie inside the cells of a mesh of the same domain, and not on their sides."""
        marks = self.marks
        if not len(marks):
            return marks
        cells, reference = locate(mesh, marks.points)
        shares = barycentric(reference).min(axis=1)
        heights = 2 * mesh.areas[cells] / side_lengths(mesh, cells).max(axis=1)
        is_off = (shares > _ON) & (shares * heights > 100 * self.blur)
        slivers = np.flatnonzero(~is_off & (shares * heights > 100 * self.blur))
        is_off[slivers] = self._are_extraordinary(marks[slivers])
        return marks[is_off & (cells >= 0)]

    def _off_vertices(self) -> Marks:
        """The points where boundary data jump inside an edge."""
        marks = self.crossings
        marks = marks[
            np.array([self.levels[i].expression.labels is not None for i in marks.levels], dtype=bool)
        ]
        return marks[self._changes(marks)[1] & ~self._is_near_vertex(marks, _ON)]

    def _is_near_vertex(self, marks: Marks, share: float) -> Bools:
        """Within this share of the edge, or within a margin such as that of x < 1e-6 from a corner."""
        lengths = Pieces.of_edges(self.mesh, marks.rows).sizes
        gaps = np.minimum(marks.s, 1 - marks.s) * lengths
        vertices = self.mesh.edges[marks.rows, np.rint(marks.s).astype(int)]
        at_corner = np.isin(vertices, corner_vertices(self.mesh))
        near = gaps <= np.where(at_corner, margin_at_corners(self.mesh, lengths), share * lengths)
        slivers = np.flatnonzero(near & (gaps > 100 * self.blur))
        near[slivers] = ~self._are_extraordinary(marks[slivers])
        return near

    def _are_extraordinary(self, marks: Marks) -> Bools:
        found = np.zeros(len(marks), dtype=bool)
        for index, at in by_value(marks.levels):
            level, x = self.levels[index], marks.points[at].T
            formula = level.expression.formula
            seen = np.abs(formula(self._whole(level.expression).centres))
            beside = np.abs(formula(level.sides(x, self._across(level, marks[at]))))
            found[at] = ((beside > _EXTRAORDINARY * seen.max()) | (beside < seen.min() / _EXTRAORDINARY)).any(
                axis=0
            )
        return found

    def _whole(self, expression: Expression) -> Pieces:
        if (key := (expression.labels, expression.regions)) not in self._pieces:
            self._pieces[key] = expression.pieces(self.mesh)
        return self._pieces[key]

    def _edges_in(self, expression: Expression) -> Pieces:
        sides = labelled_sides(self.mesh)
        return Pieces.of_edges(self.mesh, np.unique(sides.rows[expression.covers(self.mesh, sides.cells)]))

    def _marks(self, level: Level, index: int, pieces: Pieces) -> tuple[Marks, Pieces]:
        """Points of the level set, and the tiny pieces in which it has no normal."""
        simple, unresolved = search.isolate(level, pieces)
        if len(unresolved) > search.MOST_PIECES:
            self.patterns.append(Miss(level.expression.key, "pattern", unresolved.centres[:, 0]))
            simple = unresolved = unresolved[np.arange(0)]
        if not len(simple):
            return Marks.joined([]), unresolved
        return (search.marks_on if pieces.corners.shape[1] == 2 else search.marks_in)(
            level, index, simple
        ), unresolved

    def _across(self, level: Level, marks: Marks) -> Floats:
        if level.expression.labels is None:
            return level.distances(marks.points.T)[1]
        return search.tangents_at(self.mesh, marks)

    def _changes(self, marks: Marks) -> Bools:
        """`Level.changes` at each mark: (2, marks)."""
        found = np.zeros((2, len(marks)), dtype=bool)
        for index, at in by_value(marks.levels):
            level = self.levels[index]
            found[:, at] = level.changes(marks.points[at].T, marks.sizes[at], self._across(level, marks[at]))
        return found

    def _is_in_use(self, marks: Marks) -> Bools:
        used = self._changes(marks)[0]
        if used.any():
            cells = np.full(len(marks), -1)
            cells[used] = locate(self.mesh, marks.points[used])[0]
            for index, at in by_value(marks.levels):
                used[at] &= (cells[at] >= 0) & self.levels[index].expression.covers(self.mesh, cells[at])
        return used

    def _in_use(self, marks: Marks) -> Marks:
        return marks[self._is_in_use(marks)]

    def _add_peaks(self, expression: Expression, thinnest: float) -> None:
        contours = list(peaks_of(expression, self.mesh, self.blur))
        if not contours:
            return
        whole = self._whole(expression)
        marks = Marks.joined([self._marks(level, index, whole)[0] for index, level in enumerate(contours)])
        if expression.labels is None and len(marks):
            # A ridge may show only where it crosses another, or a window.
            levels = contours + switches_of(expression, self.blur)
            met, others = search.intersections(levels, marks)
            met = Marks.joined([met, replace(met, levels=others)])
            for index, at in by_value(met.levels):
                if index < len(contours):
                    room = np.minimum(search.spacings(met.points[at], self.blur), met.sizes[at])
                    beside = [
                        search.shifted(levels, replace(met[at], sizes=room), s * room) for s in (-0.3, 0.3)
                    ]
                    marks = Marks.joined([marks, *beside])
        typical = np.nanmean(np.abs(expression.formula(whole.centres)))
        for index, at in by_value(marks.levels):
            self._add_peak(contours[index], marks[at], typical, thinnest)

    def _add_peak(self, level: Level, marks: Marks, typical: float, thinnest: float) -> None:
        """Keep the part of a contour at half height where the peak is narrow, and shows in the data."""
        assert level.profile
        expression, profile = level.expression, level.profile
        x, across = marks.points.T, self._across(level, marks)
        widths = profile.widths(x, across)
        narrow = np.flatnonzero(widths < _NARROW * self.extent)
        if expression.labels is None and len(narrow):
            cells = locate(self.mesh, marks.points[narrow])[0]
            narrow = narrow[(cells >= 0) & expression.covers(self.mesh, cells)]
        offsets = np.linspace(-1, 1, 5)[:, None] * widths[narrow]
        values = expression.formula(x[:, None, narrow] + offsets * across[:, None, narrow])
        with np.errstate(invalid="ignore"):
            bends = np.nan_to_num(np.fmax.reduce(np.abs(np.diff(values, 2, axis=0))), posinf=0.0)
        shows = narrow[bends > _NOTICEABLE * bends.max(initial=typical)]
        marks, widths = marks[shows], widths[shows]
        if (is_line(marks, widths) & (widths < thinnest)).any():
            known = {each.function for each in self.levels}
            feet = [function for height in profile.feet for function in profile.function.contours(height)]
            self.levels += [
                replace(level, function=each) for each in [level.function, *feet] if each not in known
            ]
        elif len(marks):
            self.peaks.append((level, marks, widths))

    @cached_property
    def extent(self) -> float:
        return float(np.ptp(self.mesh.points, axis=0).max())

    def _add_corners(self, inside: Marks, singular: Marks) -> None:
        """Keep the corners and crossings at which a switch is in use. Marks beside them show short pieces."""
        crossings, levels = self.crossings, self.levels
        of_boundary = np.array(
            [levels[i].expression.labels is not None for i in crossings.levels], dtype=bool
        )
        on_boundary, crossings = crossings[of_boundary], crossings[~of_boundary]
        on_boundary = on_boundary[self._changes(on_boundary)[0]]
        on_boundary = on_boundary[~self._is_near_vertex(on_boundary, search.ALONG)]

        met, others = search.intersections(levels, inside)
        ends = Marks.joined([met, replace(met, levels=others), crossings])
        room = search.spacings(np.vstack([ends.points, singular.points]), self.blur)[: len(ends)]
        beside = [search.shifted(levels, ends, side * np.minimum(room, ends.sizes)) for side in (-0.3, 0.3)]
        used = self._is_in_use(Marks.joined(beside)).reshape(2, -1)
        first, second, crossing = np.split(used, [len(met), 2 * len(met)], axis=1)
        is_corner = (
            (first.any(axis=0) & second.any(axis=0)) | (first[0] != first[1]) | (second[0] != second[1])
        )
        self.crossings = Marks.joined([crossings[crossing.any(axis=0)], on_boundary])
        self.marks = Marks.joined([self.marks, Marks.joined(beside)[used.ravel()]])

        if len(singular) and len(self.marks):
            singular = singular[KDTree(self.marks.points).query(singular.points)[0] < singular.sizes]
            singular = singular[
                np.unique(search.same_places(singular.points, 100 * self.blur), return_index=True)[1]
            ]
        if len(singular) and len(self.marks):
            # The pieces shrink towards such a point, but the cells at a vertex there need not.
            gaps, nearest = KDTree(singular.points).query(self.marks.points)
            is_near = (gaps < singular.sizes[nearest]) & (self.marks.sizes > gaps / 20)
            self.marks = replace(
                self.marks, sizes=np.where(is_near, singular.sizes[nearest], self.marks.sizes)
            )
            self.corners = singular.points
        corners = np.vstack([met.points[is_corner], self.corners])
        corners = corners[np.unique(search.same_places(corners, 100 * self.blur), return_index=True)[1]]
        self.corners = corners[locate(self.mesh, corners)[0] >= 0] if len(corners) else corners


def is_line(marks: Marks, widths: Floats) -> Bools:
    """Whether a peak is a ridge or a front: its contour runs straight for many widths."""
    return (marks.sizes > 8 * widths) & (marks.rows < 0)
