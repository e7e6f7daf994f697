"""The share that each of two phases has in each cell, and the direction of the interface there.

The level set is taken as linear between the centroid and each side. So a cell whose vertices all lie on
the interface has the phase of its centroid, and one with a side on it has that of its third vertex.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.solution import Sites, SmoothSamples

#: A vertex whose level is below this may be on the interface. The level set has a variance of 1.
_NEAR = 1e-2
_OPTIONS = {"cache": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class Mixtures(NamedTuple):
    #: (batch, cells): whether the level is positive, in the cells that hold one phase.
    is_above: Bools
    #: The samples and cells that may hold both.
    places: tuple[Ints, Ints]
    #: There, the share in which the level is positive, and the interface's unit normal (2, n).
    shares: Floats
    normals: Floats


class CellShares:
    """Finds the `Mixtures` in a mesh, or in moved copies of it."""

    def __init__(self, mesh: TriangleMesh) -> None:
        self._cells, self._points = (
            np.array(mesh.cells, np.int64, order="C"),
            np.array(mesh.points, order="C"),
        )
        self._sites = Sites(self._points.T, np.ones(len(mesh.points), dtype=np.int64))

    def __call__(self, level_set: SmoothSamples, moved: tuple[Floats, Floats] | None = None) -> Mixtures:
        """`moved` copies are given by their points (batch, vertices, 2) and the levels there."""
        given = moved or (self._points[None], level_set.at(self._sites))
        points, levels = (np.require(each, float, ["C", "W"]) for each in given)
        batch = len(levels)
        is_above, cells = (
            np.empty((batch, len(self._cells)), bool),
            np.zeros((batch, len(self._cells)), np.int64),
        )
        counts = np.zeros(batch, np.int64)
        _screen(is_above, cells, counts, levels, self._cells)
        cells = np.ascontiguousarray(cells[:, : counts.max(initial=0)])
        centroids, found = np.empty((batch, 2, cells.shape[1])), np.zeros((3, *cells.shape))
        _centroids(centroids, cells, points, self._cells)
        _measure(found, cells, levels, np.ascontiguousarray(level_set.values(centroids)), points, self._cells)
        used = np.nonzero(np.arange(cells.shape[1]) < counts[:, None])  # the rest fill the rows
        return Mixtures(is_above, (used[0], cells[used]), found[0][used], found[1:, used[0], used[1]])


@njit("void(b1[:, ::1], i8[:, ::1], i8[::1], f8[:, ::1], i8[:, ::1])", **_OPTIONS)
def _screen(is_above: Bools, doubtful: Ints, counts: Ints, levels: Floats, corners: Ints) -> None:
    for sample in range(len(levels)):
        own, count = levels[sample], 0
        for cell in range(len(corners)):
            a, b, c = (
                own[np.uint64(corners[cell, 0])],
                own[np.uint64(corners[cell, 1])],
                own[np.uint64(corners[cell, 2])],
            )
            low, high = min(a, b, c), max(a, b, c)
            is_above[sample, cell] = high > 0
            if (low < 0 and high > 0) or (low > -_NEAR and high < _NEAR):
                doubtful[sample, count] = cell
                count += 1
        counts[sample] = count


@njit("void(f8[:, :, ::1], i8[:, ::1], f8[:, :, ::1], i8[:, ::1])", **_OPTIONS)
def _centroids(x: Floats, cells: Ints, points: Floats, corners: Ints) -> None:
    for sample in range(len(cells)):
        own = points[min(sample, len(points) - 1)]
        for place in range(cells.shape[1]):
            cell = cells[sample, place]
            for axis in range(2):
                total = (
                    own[corners[cell, 0], axis] + own[corners[cell, 1], axis] + own[corners[cell, 2], axis]
                )
                x[sample, axis, place] = total / 3


@njit("f8(f8, f8, f8)", **_OPTIONS)
def _share(a: float, b: float, c: float) -> float:
    """Of a triangle, where the plane with these values at its corners is positive."""
    low, middle, high = min(a, b, c), max(min(a, b), min(max(a, b), c)), max(a, b, c)
    if low > 0 or high <= 0:
        return 1.0 if low > 0 else 0.0
    if middle > 0:
        return 1 - low / (middle - low) * low / (high - low)
    return high / (high - middle) * high / (high - low)


@njit("void(f8[:, :, ::1], i8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], i8[:, ::1])", **_OPTIONS)
def _measure(
    found: Floats, cells: Ints, levels: Floats, middles: Floats, points: Floats, corners: Ints
) -> None:
    """The share, and the unit normal of the plane through the levels at the vertices."""
    for sample in range(len(cells)):
        own = points[min(sample, len(points) - 1)]
        for place in range(cells.shape[1]):
            cell, middle = cells[sample, place], middles[sample, place]
            i, j, k = corners[cell, 0], corners[cell, 1], corners[cell, 2]
            a, b, c = levels[sample, i], levels[sample, j], levels[sample, k]
            found[0, sample, place] = (_share(a, b, middle) + _share(b, c, middle) + _share(c, a, middle)) / 3
            x = (b - a) * (own[k, 1] - own[i, 1]) - (c - a) * (own[j, 1] - own[i, 1])
            y = (c - a) * (own[j, 0] - own[i, 0]) - (b - a) * (own[k, 0] - own[i, 0])
            size = np.sqrt(x * x + y * y)
            found[1, sample, place], found[2, sample, place] = (x / size, y / size) if size else (1.0, 0.0)
