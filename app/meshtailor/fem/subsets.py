"""The part of the body that an output covers: cells, sides, and the parts of cells where a condition holds.

A cell that the condition cuts is swept by rays from one corner. The condition's switches are found exactly on
each ray, so the rule has the order of Gauss's.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize.elementwise import find_root

from meshtailor.fem.basis import quadrature_rule
from meshtailor.fem.points import Points, SidePoints
from meshtailor.fem.space import CHUNK_POINTS, Space
from meshtailor.fields import Bools, Field, Floats, Ints
from meshtailor.meshing.features.levels import blur_of, expressions_in, switches_of
from meshtailor.meshing.features.pieces import Pieces
from meshtailor.meshing.mapping import barycentric, cell_map, cross, determinant
from meshtailor.meshing.mesh import CORNERS, TriangleMesh
from meshtailor.meshing.nodes import reference_nodes
from meshtailor.meshing.topology import Sides, labelled_sides
from meshtailor.problem import Output

#: A switch is looked for between this many points of a ray.
_SAMPLES = 17
#: The share of a wedge that is lost in rounding, and that to which the rays must settle its area.
_NOTHING, _ACCURACY = 1e-9, 1e-11
#: Cells are quartered until the switches in them are gently bent arcs, within these limits.
_DEEPEST, _MOST_PIECES = 20, 20_000
#: A Python function has no bounds, so it is tried in pieces of this share of the domain.
_PROBED = 1 / 32

type CellMap = Callable[[Floats, Ints], tuple[Floats, Floats]]
type LevelFunction = Callable[[Floats], Floats]


def cell_rules(space: Space, cells: Ints, spare: int) -> Iterator[Points]:
    """Rules of degree 2p + spare."""
    for chunk in space.chunks(cells, 12 * space.nodes[0, ..., 0].size if space.nodes.size else 1):
        yield Points.of_rule(space, chunk, 2 * int(space.degrees[chunk[0]]) + spare)


def gauss(count: int) -> tuple[Floats, Floats]:
    """Points and weights (count,) on [0, 1]."""
    points, weights = quadrature_rule(2 * count - 1, 1)
    return points[:, 0], weights


@dataclass(frozen=True, eq=False)
class Wedges:
    """Triangles in cells. The ray t runs from the first corner at s = 0 to the opposite side at s = 1."""

    map: CellMap
    cells: Ints
    #: In the reference cell: (wedges, 3, 2).
    corners: Floats
    #: Only the part where this is not zero counts. It switches only where one of the `levels` does.
    where: Field | None = None
    levels: Sequence[LevelFunction] = ()
    #: Whether only the opposite side counts.
    is_side: bool = False

    @classmethod
    def of_cells(cls, space: Space, cells: Ints) -> Self:
        return cls(space.map, cells, np.broadcast_to(CORNERS, (len(cells), 3, 2)))

    @classmethod
    def of_sides(cls, space: Space, sides: Sides) -> Self:
        return cls(space.map, sides.cells, CORNERS[(sides.sides[:, None] + np.arange(3)) % 3], is_side=True)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: Ints | Bools) -> Self:
        return replace(self, cells=self.cells[chosen], corners=self.corners[chosen])

    @property
    def shares(self) -> Floats:
        """Each one's area over its cell's."""
        return np.abs(cross(*(self.corners[:, 1:] - self.corners[:, :1]).swapaxes(0, 1)))

    def reference(self, t: Floats, s: Floats) -> Floats:
        """The points s (wedges, q) of one ray t (wedges,) in each: (wedges, q, 2)."""
        apex, first, last = self.corners.swapaxes(0, 1)
        return apex[:, None] + s[..., None] * (first + t[:, None] * (last - first) - apex)[:, None]

    def clipped(self, t: Floats) -> Floats:
        """Rays within the wedge, and off its rim if the condition might switch along that."""
        margin = 0.0 if self.where is None else _NOTHING
        return t.clip(margin, 1 - margin)

    def segments(self, t: Floats) -> tuple[Ints, Floats, Floats]:
        """The parts that count of one ray t in each wedge: their wedges, and s at their two ends."""
        if self.where is None:
            return np.arange(len(t)), np.full(len(t), float(self.is_side)), np.ones(len(t))
        which, low, high = self._between_switches(*self.reference(t, np.array([[0.0, 1.0]])).swapaxes(0, 1))
        middles = self[which].reference(t[which], (low + high)[:, None] / 2)
        inside = self.where(self.map(middles, self.cells[which])[0])[:, 0] != 0
        return which[inside], low[inside], high[inside]

    def sweeps(self) -> tuple[Ints, Floats, Floats, Floats]:
        """Ranges of t in which the segments change smoothly: their wedges, ends, and shares of the wedges."""
        which, low, high = self._between_switches(self.corners[:, 1], self.corners[:, 2])
        shares, found = self[which]._swept(low, high), []
        for rounds in range(_DEEPEST, -1, -1):
            breaks = np.linspace(low, high, 5, axis=1)
            parts = np.repeat(which, 4), breaks[:, :-1].ravel(), breaks[:, 1:].ravel()
            finer = self[parts[0]]._swept(*parts[1:])
            is_rough = np.abs(finer.reshape(-1, 4).sum(axis=1) - shares) > _ACCURACY
            is_rough &= bool(rounds) and len(which) < _MOST_PIECES
            found.append([each[~is_rough & (shares > 0)] for each in (which, low, high, shares)])
            again = np.repeat(is_rough, 4)
            which, low, high, shares = parts[0][again], parts[1][again], parts[2][again], finer[again]
            if not len(which):
                break
        which, low, high, shares = map(np.concatenate, zip(*found, strict=True))
        return which, low, high, shares

    def rules(self, low: Floats, high: Floats, count: int) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Cells, reference points and weights: `count` each way between the rays `low` and `high`."""
        nodes, weights = gauss(count)
        rays = self[np.repeat(np.arange(len(self)), count)]
        t, widths = (
            (low[:, None] + np.outer(high - low, nodes)).ravel(),
            np.outer(high - low, weights).ravel(),
        )
        which, start, end = rays.segments(t)
        for part in np.array_split(np.arange(len(which)), len(which) * count**2 // CHUNK_POINTS + 1):
            some, lengths = rays[which[part]], (end - start)[part, None]
            s = start[part, None] + lengths * nodes
            areas = (some.shares * widths[which[part]])[:, None] * lengths * weights * s
            yield some.cells, some.reference(t[which[part]], s), areas

    def _swept(self, low: Floats, high: Floats) -> Floats:
        nodes, weights = gauss(5)
        t = low[:, None] + np.outer(high - low, nodes)
        which, start, end = self[np.repeat(np.arange(len(self)), len(nodes))].segments(t.ravel())
        return np.bincount(which, end**2 - start**2, t.size).reshape(t.shape) @ weights * (high - low)

    def _between_switches(self, start: Floats, end: Floats) -> tuple[Ints, Floats, Floats]:
        """One line in each wedge, cut where a level changes sign: each part's wedge, and its two ends."""

        def at(s: Floats, rows: Ints) -> Floats:
            return self.map(start[rows, None] + s[..., None] * (end - start)[rows, None], self.cells[rows])[0]

        every, s = np.arange(len(self)), np.linspace(0, 1, _SAMPLES)
        x, rows, cuts = at(s[None], every), [every, every], [np.zeros(len(self)), np.ones(len(self))]
        for level in self.levels:
            row, step = np.nonzero(np.diff(level(x) < 0))
            if len(row):
                found = find_root(
                    lambda s, row, level=level: level(at(s[:, None], row.astype(int)))[:, 0],
                    (s[step], s[step + 1]),
                    args=(row,),
                    tolerances={"xatol": 1e-14},
                )
                # Rounding may spoil a bracket that has its root at one end.
                nearer = np.where(np.less(*np.abs(found.f_bracket)), *found.bracket)
                rows.append(row)
                cuts.append(np.where(found.success, found.x, nearer))
        row, cut = np.concatenate(rows), np.concatenate(cuts)
        order = np.lexsort((cut, row))
        row, cut = row[order], cut[order]
        parts = np.flatnonzero((row[1:] == row[:-1]) & (np.diff(cut) > 1e-13))
        return row[parts], cut[parts], cut[parts + 1]


class Subset:
    """This rank's part of what an output is taken over."""

    def __init__(self, space: Space, output: Output) -> None:
        self.space, self.output = space, output

    def rules(self, space: Space) -> Iterator[Points]:
        """Quadrature points. An interior curve takes the mean of those of its sides that count.

        The space may have moved, but for the `rim_vertices`.
        """
        if self.output.labels is not None:
            if len(self.sides):
                points = SidePoints(space, self.sides, inset=True)
                points.weights = points.weights / np.bincount(self._all_sides.rows)[self.sides.rows, None]
                yield points
            return
        yield from cell_rules(space, self._parts.cells, 2)
        for cells, reference, weights in self._cut_rules:
            cut = Points(space, cells, reference)
            cut.weights = determinant(cut.jacobian) * weights
            yield cut

    @property
    def cells(self) -> Ints:
        """Those that count whole."""
        return self._parts.cells if self.output.labels is None else self.space.cells[:0]

    @cached_property
    def rest(self) -> tuple[Wedges, Floats]:
        """The sides or the parts of cells, and for each a ray that meets what counts."""
        if self.output.labels is not None:
            return Wedges.of_sides(self.space, self.sides), np.full(len(self.sides), 0.5)
        _, wedges, low, high = self._parts
        order = np.argsort(low - high, kind="stable")
        keys = np.column_stack([wedges.cells, wedges.corners.reshape(-1, 6)])[order]
        widest = order[np.unique(keys, axis=0, return_index=True)[1]]
        return wedges[widest], (low + high)[widest] / 2

    @cached_property
    def sides(self) -> Sides:
        return self._all_sides[self.space.is_mine[self._all_sides.cells]]

    @cached_property
    def _all_sides(self) -> Sides:
        sides = labelled_sides(self.space.mesh, self.output.labels)
        return sides[_in_regions(self.space.mesh, self.output, sides.cells)]

    @cached_property
    def _cut_rules(self) -> list[tuple[Ints, Floats, Floats]]:
        _, wedges, low, high = self._parts
        return [
            rule
            for basis, places in (self.space.groups(wedges.cells) if len(wedges) else ())
            for rule in wedges[places].rules(low[places], high[places], max(basis.degree + 2, 5))
        ]

    @cached_property
    def _parts(self) -> "Covered":
        space, where = self.space, self.output.where
        cells = space.cells[_in_regions(space.mesh, self.output, space.cells)]
        if where is None or not len(cells):
            return Covered(cells, Wedges.of_cells(space, cells[:0]), np.zeros(0), np.zeros(0))
        return _parts_where(space.mesh, space.map, cells, where, float(np.ptp(space.box, axis=0).max()))


class Covered(NamedTuple):
    """Whole cells, and a wedge for each of the `sweeps` of other cells, with its two ends."""

    cells: Ints
    wedges: Wedges
    low: Floats
    high: Floats


def covered_by(mesh: TriangleMesh, output: Output) -> Covered:
    """What an output with a `where` covers of the whole mesh."""
    assert output.where
    cells = np.flatnonzero(_in_regions(mesh, output, np.arange(len(mesh.cells))))
    extent = float(np.ptp(mesh.points, axis=0).max())
    return _parts_where(mesh, partial(cell_map, mesh), cells, output.where, extent)


def rim_vertices(mesh: TriangleMesh, outputs: Sequence[Output]) -> Bools:
    """While these stay put, a moved mesh has the same cells and parts of cells in each output's `where`."""
    rim = np.zeros(len(mesh.points), dtype=bool)
    for output in outputs:
        if output.where is not None and output.labels is None:
            covered = covered_by(mesh, output)
            is_left = _in_regions(mesh, output, np.arange(len(mesh.cells)))
            is_left[covered.cells] = False
            rim[np.intersect1d(mesh.cells[covered.cells], mesh.cells[is_left])] = True
            rim[mesh.cells[covered.wedges.cells]] = True
    return rim


def _in_regions(mesh: TriangleMesh, output: Output, cells: Ints) -> Bools:
    if output.regions is None:
        return np.ones(len(cells), dtype=bool)
    return np.isin(mesh.regions[cells], list(output.regions))


def _parts_where(mesh: TriangleMesh, mapping: CellMap, cells: Ints, where: Field, extent: float) -> Covered:
    """Of some cells of a domain with this extent."""
    levels, pieces, is_cut = _pieces(mesh, cells, where, extent)
    wedges, inner = Wedges(mapping, *pieces, where, levels), np.flatnonzero(~is_cut)
    found = [(inner, np.zeros(len(inner)), np.ones(len(inner)), np.ones(len(inner)))]
    if is_cut.any():
        which, low, high, shares = wedges[is_cut].sweeps()
        found.append((np.flatnonzero(is_cut)[which], low, high, shares))
    which, low, high, shares = map(np.concatenate, zip(*found, strict=True))
    totals = np.bincount(wedges.cells[which], shares * wedges.shares[which], len(mesh.cells))
    kept = (np.bincount(which, shares)[which] > _NOTHING) & (totals[wedges.cells[which]] < 1 - _NOTHING)
    return Covered(cells[totals[cells] >= 1 - _NOTHING], wedges[which[kept]], low[kept], high[kept])


def _pieces(
    mesh: TriangleMesh, cells: Ints, where: Field, extent: float
) -> tuple[list[LevelFunction], tuple[Ints, Floats], Bools]:
    """A condition's levels; the cells and corners of pieces that cover where it holds; which are cut."""
    switches = [
        level for each in expressions_in(where, "where") for level in switches_of(each, blur_of(mesh))
    ]
    is_opaque = where.bounds(mesh.points[:1].T, mesh.points[:1].T) is None
    levels: list[LevelFunction] = (
        [lambda x: (where(x) != 0) - 0.5] if is_opaque else [each.function for each in switches]
    )
    pieces, found = Pieces.of_cells(mesh, cells), []
    while len(pieces):
        is_cut, is_hard, apexes = np.zeros((3, len(pieces)), dtype=int)
        if is_opaque:
            holds = where(pieces.at(barycentric(reference_nodes(2, 4)))) != 0
            is_hard = pieces.sizes > _PROBED * extent
            is_cut = is_hard | (holds.any(axis=1) & ~holds.all(axis=1))
        for level in switches:
            crossed = np.flatnonzero(level.may_cross(pieces))
            is_cut[crossed] = True
            is_hard[crossed] |= ~level.is_simple(pieces[crossed])
            # Rays from the corner that stands apart cross the level squarely.
            heights = np.nan_to_num(level.function(pieces.vertices[..., crossed].swapaxes(0, 1)))
            apexes[crossed] = np.abs(heights - np.median(heights, axis=0)).argmax(axis=0)
        is_cut, is_hard = is_cut > 0, is_hard > 0
        is_hard &= pieces.depth < _DEEPEST and is_hard.sum() < _MOST_PIECES
        kept = np.flatnonzero(~is_hard & (is_cut | (where(pieces.centres) != 0)))
        corners = pieces.corners[kept[:, None], (apexes[kept, None] + np.arange(3)) % 3]
        found.append((pieces.items[kept], corners, is_cut[kept]))
        pieces = pieces[is_hard].children()
    items, corners, is_cut = map(np.concatenate, zip(*found, strict=True))
    return levels, (items, corners), is_cut
