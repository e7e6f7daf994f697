"""Element integrals added into arrays of lanes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numba import njit, types

from meshtailor.fem.batch.lanes import empty_lanes, gather, load, multiply_add, splat, store
from meshtailor.fem.terms import GRADIENT, VALUE
from meshtailor.fields import Floats, Ints

#: Entries summed together. Their accumulators take half of AVX2's registers.
_GROUP = 4
_ZERO = np.zeros((1, 1, 1))


class LaneIntegral:
    """Adds one term ∫ Dv·C Du, where each D is the value or the gradient, at slots[cell, entry].

    `table` (cells or 1, pairs, q, entries) holds the weights times the products of the reference shape
    functions, for each pair of components of the two `operators`. If there are three pairs, C is symmetric
    and the middle one stands for both mixed derivatives.
    """

    def __init__(self, slots: Ints, table: Floats, operators: tuple[int, int] = (VALUE, VALUE)) -> None:
        self._slots, self._operators = np.ascontiguousarray(slots, dtype=np.int64), operators
        self.table, (self._pairs, self._points) = table, table.shape[1:3]
        self._grouped = {self._points: _grouped(table), 1: _grouped(table.sum(axis=2, keepdims=True))}
        self._work = empty_lanes(1, self._pairs * self._points)

    def add_to(self, lanes: Floats, coefficients: Mapping[tuple[int, int], Any], jacobians: Floats) -> None:
        """`coefficients` are the entries of C that do not vanish, which broadcast to (batch, cells, q).

        `jacobians` are lanes (blocks or 1, cells·(q or 1)·4), or empty if the table has the measure in it.
        """
        cells = len(self._slots)
        parts = [np.asarray(coefficients.get(key, _ZERO), dtype=float) for key in np.ndindex(2, 2)]
        parts = [part.reshape((1,) * (3 - part.ndim) + part.shape) for part in parts]
        points = max(jacobians.shape[1] // (4 * cells), *(part.shape[2] for part in parts))
        xx, xy, yx, yy = (np.broadcast_to(part, (len(part), cells, points)) for part in parts)
        tables, work = self._grouped[points], self._work
        _add(lanes, self._slots, tables, xx, xy, yx, yy, jacobians, *self._operators, work)

    def frozen(self, metric: Floats) -> "LaneIntegral":
        """The same term as a multiple of one C, whose pull-back is `metric` (pairs, cells, q or 1)."""
        tables = np.broadcast_to(metric.T, (self._points, *metric.T.shape[1:])) @ self.table[0].swapaxes(0, 1)
        return LaneIntegral(self._slots, tables.swapaxes(0, 1)[:, None])


def _grouped(table: Floats) -> Floats:
    """(cells or 1, groups, pairs·q, _GROUP)"""
    entries = table.shape[-1]
    padded = np.zeros((*table.shape[:-1], entries + -entries % _GROUP))
    padded[..., :entries] = table
    return np.ascontiguousarray(
        padded.reshape(len(table), -1, padded.shape[-1] // _GROUP, _GROUP).swapaxes(1, 2)
    )


_LANES, _VALUES = types.float64[:, :, ::1], types.Array(types.float64, 3, "A", readonly=True)


@njit(inline="always")
def _read(values: Floats, block: int, cell: int, q: int) -> Any:
    return gather(values, block, (cell, q)) if len(values) > 1 else splat(values[0, cell, q])


@njit(
    (
        _LANES,
        types.int64[:, ::1],
        types.float64[:, :, :, ::1],
        *[_VALUES] * 4,
        _LANES,
        *[types.int64] * 2,
        _LANES,
    ),
    cache=True,
    error_model="numpy",
    no_cfunc_wrapper=True,
)
def _add(
    lanes: Floats,
    slots: Ints,
    tables: Floats,
    xx: Floats,
    xy: Floats,
    yx: Floats,
    yy: Floats,
    jacobians: Floats,
    test: int,
    trial: int,
    work: Floats,
) -> None:
    """C is pulled back to the reference cell: a gradient is adj(J)ᵀ/det J times the one there."""
    points, entries, length = xx.shape[2], slots.shape[1], tables.shape[2]
    maps = jacobians.shape[1] // (4 * len(slots))
    for block in range(len(lanes)):
        base, first_map = block * lanes.shape[1], min(block, len(jacobians) - 1) * jacobians.shape[1]
        for cell in range(len(slots)):
            a = b = c = d = scale = splat(1.0)
            for q in range(points):
                if q < maps:
                    at = first_map + 4 * (cell * maps + q)
                    a, b = load(jacobians, at), load(jacobians, at + 1)
                    c, d = load(jacobians, at + 2), load(jacobians, at + 3)
                    scale = a * d - b * c
                    if test == trial == GRADIENT:
                        scale = splat(1.0) / scale
                first = _read(xx, block, cell, q)
                if test == trial == VALUE:
                    store(work, q, first * scale)
                elif test != trial:
                    second = _read(yx, block, cell, q) if trial == VALUE else _read(xy, block, cell, q)
                    store(work, q, d * first - b * second)
                    store(work, points + q, a * second - c * first)
                else:
                    upper, lower = _read(xy, block, cell, q), _read(yx, block, cell, q)
                    last = _read(yy, block, cell, q)
                    sx, sy = (d * first - b * lower) * scale, (d * upper - b * last) * scale
                    tx, ty = (a * lower - c * first) * scale, (a * last - c * upper) * scale
                    store(work, q, sx * d - sy * b)
                    store(work, points + q, sy * a - sx * c)
                    store(work, 2 * points + q, tx * d - ty * b)
                    store(work, length - points + q, ty * a - tx * c)
            own = min(cell, len(tables) - 1)
            for group in range(tables.shape[1]):
                s0 = s1 = s2 = s3 = splat(0.0)
                for t in range(length):
                    weight = load(work, t)
                    s0 = multiply_add(splat(tables[own, group, t, 0]), weight, s0)
                    s1 = multiply_add(splat(tables[own, group, t, 1]), weight, s1)
                    s2 = multiply_add(splat(tables[own, group, t, 2]), weight, s2)
                    s3 = multiply_add(splat(tables[own, group, t, 3]), weight, s3)
                for entry in range(_GROUP * group, min(_GROUP * group + _GROUP, entries)):
                    at = base + slots[cell, entry]
                    store(lanes, at, load(lanes, at) + s0)
                    s0, s1, s2 = s1, s2, s3
