"""The compiled stages of moving vertices onto the zeros of a level set: which ones, and how far."""

import numpy as np
from numba import njit

from meshtailor.fields import Bools, Floats, Ints

#: A move that flattens a cell is shortened by this factor at a time, and given up after so many.
_SHORTENING, _MOST_SHORTENINGS = 0.9, 12
#: A fitted plane is trusted if it misses a crossing by less than this share of the vertex's level.
#: Its step may then be lengthened by this factor.
_MISFIT, _LONGEST = 0.3, 2.0
#: The longest step, in the same measure. That of a whole side of an equilateral cell is 2/3.
_FARTHEST = 1.5
#: That of a slide along the interface, of which a vertex may take so many, each to this multiple of a
#: cell's least area.
_SLIDE, _MOST_SLIDES, _ROOM = 0.1, 3, 4.0
#: The cosine by which a step may point away from an edge that it is to clear.
_BACKWARD = 0.2
#: For each vertex: a guess (dx, dy) of its step, the largest multiple of that which may hold the zero, and
#: xx, xy and yy of (Σeeᵀ)⁻¹ over its edges e, which measures a step by the vertex's own cells.
#: Then the longest slide along the interface that it may take at once, which is zero if it may take none.
COLUMNS = 8
_I1, _I2, _F2 = "i8[::1]", "i8[:, ::1]", "f8[:, ::1]"
_OPTIONS = {"cache": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@njit(inline="always")
def _guess(
    v: int, levels: Floats, points: Floats, starts: Ints, neighbours: Ints, is_free: bool, steps: Floats
) -> float:
    """Set a vertex's step to the interface, and return its squared length over that of its cells' heights.

    Flat cells therefore let it move only across them. A move along them would open angles of nearly 180°.
    """
    xx = xy = yy = 0.0
    for k in range(starts[v], starts[v + 1]):
        ex, ey = points[neighbours[k, 0], 0] - points[v, 0], points[neighbours[k, 0], 1] - points[v, 1]
        xx, xy, yy = xx + ey * ey, xy - ex * ey, yy + ex * ex
    scale = 1 / (xx * yy - xy * xy)
    steps[v, 3], steps[v, 4], steps[v, 5] = xx, xy, yy = xx * scale, xy * scale, yy * scale
    x, y, nearest, dx, dy, longest, level = 0.0, 0.0, np.inf, 0.0, 0.0, 0.0, levels[v]
    for k in range(starts[v], starts[v + 1]):
        other = neighbours[k, 0]
        ex, ey, rise = points[other, 0] - points[v, 0], points[other, 1] - points[v, 1], levels[other] - level
        x, y = x + ex * rise, y + ey * rise
        if neighbours[k, 1] and (levels[other] > 0) != (level > 0):
            share = -level / rise
            size = share**2 * (ex * ex + ey * ey)
            if size < nearest:
                nearest, dx, dy, longest = size, share * ex, share * ey, 1 / max(share, 1e-9)
    # The nearest zero of the plane that fits the neighbours, if that also knows the crossing on the edge.
    x, y = xx * x + xy * y, xy * x + yy * y
    if is_free and abs(level + x * dx + y * dy) < _MISFIT * abs(level):
        along = -level / (x * x + y * y)
        nearest, dx, dy, longest = -level * along, along * x, along * y, _LONGEST
        along = np.sqrt(_SLIDE / ((xx + yy) * (x * x + y * y)))
        steps[v, 6], steps[v, 7] = -along * y, along * x
    nearest *= xx + yy
    steps[v, 0], steps[v, 1], steps[v, 2] = dx, dy, longest * (nearest < _FARTHEST)
    return nearest


@njit(inline="always")
def _clears(v: int, other: int, points: Floats, steps: Floats) -> bool:
    """Whether v's step leaves a cut edge whole. In a thin layer it may go to the opposite interface."""
    ex, ey = points[other, 0] - points[v, 0], points[other, 1] - points[v, 1]
    xx, xy, yy = steps[v, 3], steps[v, 4], steps[v, 5]
    dx, dy = steps[v, 0], steps[v, 1]
    along = dx * (xx * ex + xy * ey) + dy * (xy * ex + yy * ey)
    sizes = (xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy) * (
        xx * ex * ex + 2 * xy * ex * ey + yy * ey * ey
    )
    return bool(steps[v, 2] > 0 and along >= -_BACKWARD * np.sqrt(sizes))


@njit(f"i8({_I1}, {_F2}, f8[::1], {_F2}, {_I2}, {_I1}, {_I2}, b1[::1], {_I2}, {_I1})", **_OPTIONS)
def choose(
    chosen: Ints,
    steps: Floats,
    levels: Floats,
    points: Floats,
    edges: Ints,
    starts: Ints,
    neighbours: Ints,
    is_free: Bools,
    rims: Ints,
    rim_starts: Ints,
) -> int:
    """List vertices that leave no edge cut once they are on the interface, and return their number.

    `steps` get their `COLUMNS`. The vertex v has the `neighbours` from starts[v], each with 1 if v may move
    along that edge. One that `is_free` may move in any direction. From rim_starts[v], `rims` are the
    sides opposite v in its cells.
    """
    reach, named, count = np.full(len(points), -1.0), np.zeros(len(points), np.bool_), 0
    for edge in range(len(edges)):
        a, b = np.uint64(edges[edge, 0]), np.uint64(edges[edge, 1])
        if (levels[a] > 0) == (levels[b] > 0):
            continue
        best, least = -1, np.inf
        for end in range(2):
            v = edges[edge, end]
            if reach[v] < 0:
                reach[v] = _guess(v, levels, points, starts, neighbours, is_free[v], steps)
                crossings = 0
                for k in range(rim_starts[v], rim_starts[v + 1]):
                    crossings += (levels[rims[k, 0]] > 0) != (levels[rims[k, 1]] > 0)
                if crossings > 2:  # on the interface, a vertex at a saddle would join both phases at once
                    steps[v, 2] = 0
            if reach[v] < least and _clears(v, edges[edge, 1 - end], points, steps):
                best, least = v, reach[v]
        if best >= 0 and not named[best]:
            named[best], chosen[count] = True, best
            count += 1
    # Farthest first, drop each vertex whose cut edges are all cleared by their other ends.
    for v in chosen[:count][np.argsort(-reach[chosen[:count]])]:
        named[v] = False
        for k in range(starts[v], starts[v + 1]):
            other = neighbours[k, 0]
            if (levels[other] > 0) != (levels[v] > 0) and _clears(v, other, points, steps):
                named[v] |= not (named[other] and _clears(other, v, points, steps))
    kept = 0
    for i in range(count):
        chosen[kept] = chosen[i]
        kept += named[chosen[i]]
    return kept


@njit(f"void({_F2}, {_F2}, {_F2}, {_I1}, {_I2}, {_I1}, {_I1}, {_F2})", **_OPTIONS)
def settle(
    steps: Floats,
    guesses: Floats,
    points: Floats,
    chosen: Ints,
    cells: Ints,
    starts: Ints,
    around: Ints,
    limits: Floats,
) -> None:
    """Change `steps` (vertices, 2) until twice the area of each cell is within its `limits`.

    The vertex v lies in the cells `around` from starts[v]. A flat cell is opened by the shortest slide
    that the `guesses` allow. If there is none, the vertex that does it most harm shortens its step.
    """
    changes, settled = np.zeros(len(points), np.int64), False
    while not settled:
        settled = True
        for v in chosen:
            for k in range(starts[v], starts[v + 1]):
                cell = around[k]
                worst, most, slider, slide, area = -1, -np.inf, -1, 1.0, 0.0
                for turn in range(3):
                    a, b, c = cells[cell, turn], cells[cell, (turn + 1) % 3], cells[cell, (turn + 2) % 3]
                    bx, by = points[b, 0] + steps[b, 0], points[b, 1] + steps[b, 1]
                    ex, ey = points[c, 0] + steps[c, 0] - bx, points[c, 1] + steps[c, 1] - by
                    if not turn:
                        area = ex * (points[a, 1] + steps[a, 1] - by) - ey * (points[a, 0] + steps[a, 0] - bx)
                        if limits[cell, 0] <= area <= limits[cell, 1]:
                            break
                    if not (steps[a, 0] or steps[a, 1]):
                        continue
                    harm = (ex * steps[a, 1] - ey * steps[a, 0]) * (1 if area > limits[cell, 1] else -1)
                    if harm > most:
                        worst, most = a, harm
                    needed = (_ROOM * limits[cell, 0] - area) / (ex * guesses[a, 7] - ey * guesses[a, 6])
                    if area < limits[cell, 0] and changes[a] < _MOST_SLIDES and abs(needed) < abs(slide):
                        slider, slide = a, needed
                if slider >= 0:
                    changes[slider] += 1
                    steps[slider, 0] += slide * guesses[slider, 6]
                    steps[slider, 1] += slide * guesses[slider, 7]
                elif worst >= 0:
                    changes[worst] = max(changes[worst], _MOST_SLIDES) + 1
                    keep = _SHORTENING if changes[worst] <= _MOST_SLIDES + _MOST_SHORTENINGS else 0.0
                    steps[worst, 0], steps[worst, 1] = keep * steps[worst, 0], keep * steps[worst, 1]
                settled &= worst < 0
