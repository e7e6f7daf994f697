"""Finding where level sets lie in a mesh, however small they are, by subdividing with interval arithmetic."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.features.levels import Level
from meshtailor.meshing.features.pieces import Pieces
from meshtailor.meshing.mapping import edge_map, solve_two, within_circles
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.select import bisected
from meshtailor.meshing.topology import by_value, clusters

#: The most pieces that are divided at once for one level set. Beyond them it is too fine to follow.
MOST_PIECES = 20_000
#: An edge runs along a level set if it stays within this share of its length from it.
ALONG = 2e-6


@dataclass(frozen=True, eq=False)
class Marks:
    """Points on level sets."""

    points: Floats  # (n, 2)
    #: Each one's level set, as its place in a list.
    levels: Ints
    #: The size of a cell in which the level set is simple there.
    sizes: Floats
    #: For a point on a labelled edge, the row of `mesh.edges` and how far along it; else −1 and 0.
    rows: Ints
    s: Floats

    @classmethod
    def of(cls, x: Floats, level: int | Ints, sizes: Floats | float) -> Self:
        count = x.shape[1]
        return cls(x.T, np.full(count, level), np.full(count, sizes), np.full(count, -1), np.zeros(count))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        columns = (vars(part).values() for part in [cls.of(np.zeros((2, 0)), 0, 0.0), *parts])
        return cls(*map(np.concatenate, zip(*columns, strict=True)))

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, chosen: Ints | Bools) -> Self:
        return type(self)(*(values[chosen] for values in vars(self).values()))


def isolate(level: Level, pieces: Pieces) -> tuple[Pieces, Pieces]:
    """The pieces that the level set may cross: those in which it is simple, and those left unresolved.

    These are either tiny, at a point where it has no normal, or too many.
    """
    simple = []
    while True:
        pieces = pieces[level.may_cross(pieces)]
        done = level.is_simple(pieces)
        simple.append(pieces[done])
        pieces = pieces[~done]
        if not 0 < len(pieces) <= MOST_PIECES or pieces.sizes.max() < 4 * level.blur:
            items, corners = (
                np.concatenate([getattr(each, key) for each in simple]) for key in ("items", "corners")
            )
            return replace(pieces, items=items, corners=corners), pieces
        pieces = pieces.children()


def marks_in(level: Level, index: int, pieces: Pieces) -> Marks:
    """A point of the level set in or beside each of these triangles, in which it is simple."""
    start, end = pieces.vertices, np.roll(pieces.vertices, 1, axis=0)
    first, second = (level.function(each.swapaxes(0, 1)) for each in (start, end))
    crosses = (first < 0) != (second < 0)
    with np.errstate(all="ignore"):
        on_sides = np.where(
            crosses[:, None], start + (first / (first - second))[:, None] * (end - start), 0.0
        )
        seeds = on_sides.sum(axis=0) / crosses.sum(axis=0)
    seeds = np.where(np.isfinite(seeds).all(axis=0), seeds, pieces.centres)
    x = level.projected(seeds)
    return Marks.of(x, index, pieces.sizes)[np.hypot(*(x - seeds)) < pieces.sizes / 2]


def marks_on(level: Level, index: int, pieces: Pieces) -> Marks:
    """The points where the level set crosses or touches these parts of edges, in which it is simple."""
    mesh = pieces.mesh

    def read(rows: Ints, s: Floats) -> tuple[Floats, Floats]:
        """The distance from the level set, and its slope along the edge."""
        x, tangent = edge_map(mesh, s, rows)
        distance, normal = level.distances(x)
        return distance, (normal * tangent).sum(axis=0)

    def brackets(values: Floats, s: Floats, which: int) -> tuple[Ints, Ints, Floats]:
        at, step = np.nonzero(values[:, :-1] * values[:, 1:] < 0)
        rows = pieces.items[at]
        return at, step, bisected(lambda s: read(rows, s)[which] > 0, s[at, step], s[at, step + 1])

    s = np.linspace(pieces.corners[:, 0, 0], pieces.corners[:, 1, 0], 5, axis=1)
    distance, slope = read(pieces.items, s)
    apart = (np.abs(distance) > np.maximum(ALONG * pieces.sizes, level.blur)[:, None]).any(axis=1)
    pieces, s, slope = pieces[apart], s[apart], slope[apart]
    # With the turning points among the samples, no two crossings lie between two of them.
    at, step, turning = brackets(slope, s, 1)
    s = np.repeat(s, 2, axis=1)
    s[at, 2 * step + 1] = turning
    distance = read(pieces.items, s)[0]
    distance[np.abs(distance) <= level.blur] = 0
    at, _, roots = brackets(distance, s, 0)
    touching, sample = np.nonzero((distance == 0) & (np.diff(s, prepend=-1.0) != 0))
    at, roots = np.concatenate([at, touching]), np.concatenate([roots, s[touching, sample]])
    x = edge_map(mesh, roots[:, None], pieces.items[at])[0][..., 0]
    marks = replace(Marks.of(x, index, pieces.sizes[at]), rows=pieces.items[at], s=roots)
    return marks[np.abs(level.distances(x)[0]) <= 4 * level.blur]  # and not a pole


def tangents_at(mesh: TriangleMesh, marks: Marks) -> Floats:
    """Unit vectors (2, n) along the edges that the marks are on."""
    tangent = edge_map(mesh, marks.s[:, None], marks.rows)[1][..., 0]
    return tangent / np.hypot(*tangent)


def distances_from(levels: Sequence[Level], which: Ints, x: Floats) -> tuple[Floats, Floats]:
    """`Level.distances`, with a level set for each point."""
    distance, normal = np.empty(x.shape[1]), np.empty(x.shape)
    for index, rows in by_value(which):
        distance[rows], normal[:, rows] = levels[index].distances(x[:, rows])
    return distance, normal


def shifted(levels: Sequence[Level], marks: Marks, lengths: Floats) -> Marks:
    """The marks, moved along their level sets. Those that are lost have NaN for their points."""
    x = marks.points.T.copy()
    for index, rows in by_value(marks.levels):
        normal = levels[index].distances(x[:, rows])[1]
        x[:, rows] = levels[index].projected(x[:, rows] + lengths[rows] * normal[::-1] * [[-1], [1]])
    return Marks.of(x, marks.levels, marks.sizes)


def intersections(levels: Sequence[Level], marks: Marks) -> tuple[Marks, Ints]:
    """Where two level sets cross or touch, by Newton's method from the marks, and each one's other level."""
    blur = levels[0].blur
    seeds = Marks.joined([shifted(levels, marks, share * marks.sizes) for share in (-0.3, 0.4)])
    pairs = []
    for index, level in enumerate(levels):
        distance = np.abs(level.distances(seeds.points.T)[0])
        # A level set that is there already is the same curve.
        pairs.append(np.flatnonzero((seeds.levels != index) & (distance > blur) & (distance < seeds.sizes)))
    others = np.repeat(np.arange(len(levels)), list(map(len, pairs)))
    seeds = seeds[np.concatenate(pairs)]
    x, moving = seeds.points.T.copy(), np.arange(len(seeds))
    found, spread = np.zeros(len(seeds), dtype=bool), np.zeros(len(seeds))
    # Where the two only touch, each step halves the distance.
    for _ in range(40):
        (first, one), (second, two) = (
            distances_from(levels, each[moving], x[:, moving]) for each in (seeds.levels, others)
        )
        arrived = np.maximum(np.abs(first), np.abs(second)) <= blur / 8
        with np.errstate(all="ignore"):
            sine = np.abs(one[0] * two[1] - one[1] * two[0])
            found[moving], spread[moving] = (
                arrived,
                4 * np.fmin(blur / sine, np.sqrt(blur * seeds.sizes[moving])),
            )
            x[:, moving] -= np.where(arrived, 0.0, solve_two(np.array([one, two]), np.array([first, second])))
            moving = moving[~arrived & (np.hypot(*(x.T - seeds.points)[moving].T) < 2 * seeds.sizes[moving])]
        if not len(moving):
            break
    seeds, others = replace(seeds, points=x.T)[found], others[found]
    place = same_places(seeds.points, spread[found])
    kinds = np.column_stack([place, np.sort(np.column_stack([seeds.levels, others]), axis=1)])
    order = np.argsort(seeds.sizes, kind="stable")
    kept = order[np.unique(kinds[order], axis=0, return_index=True)[1]]
    return replace(seeds, points=seeds.points[np.unique(place, return_index=True)[1]][place])[kept], others[
        kept
    ]


def same_places(points: Floats, radii: Floats | float) -> Ints:
    """A number for each point (n, 2), shared by those within about its radius."""
    if not len(points):
        return np.zeros(0, dtype=int)
    # Thousands may have come to one place, so take one of each small box before forming pairs.
    sides = np.exp2(np.floor(np.log2(np.broadcast_to(radii, len(points))))) / 2
    boxes = np.column_stack([np.floor(points / sides[:, None]), sides])
    _, first, box = np.unique(boxes, axis=0, return_index=True, return_inverse=True)
    pairs = within_circles(points[first], points[first], 4 * sides[first])
    return clusters(len(first), np.column_stack(pairs))[box.ravel()]


def spacings(points: Floats, blur: float) -> Floats:
    """The distance from each point (n, 2) to the nearest that is elsewhere."""
    place = same_places(points, 100 * blur)
    distinct = points[np.unique(place, return_index=True)[1]]
    return KDTree(distinct).query(distinct, k=2)[0][place, 1] if len(points) else np.zeros(0)
