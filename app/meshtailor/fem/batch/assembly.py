"""Element integrals added into arrays of lanes."""

from typing import Any

import numpy as np
from numba import njit, types

from meshtailor.fem.batch.lanes import empty_lanes, gather, load, multiply_add, splat, store
from meshtailor.fields import Floats, Ints

#: Entries summed together. Their accumulators take half of AVX2's registers.
_GROUP = 4
#: The most numbers that the tables of an unmoved integral may take.
_FROZEN_LIMIT = 4_000_000


class LaneIntegral:
    """Adds Σₘ Σ_q table[m, q, e] metric[sample, m, cell, q] scale[sample, cell, q] at slots[cell, e].

    The table holds the weights and products of reference basis functions; the metric, what the
    cell's map does to them; the scale, a scalar coefficient. A table may have a leading axis of cells.
    """

    def __init__(self, slots: Ints, table: Floats) -> None:
        self._slots, self._table = np.ascontiguousarray(slots, dtype=np.int64), table
        self._terms, self._points, entries = table.shape[-3:]
        padded = np.zeros((*table.shape[:-1], entries + -entries % _GROUP))
        padded[..., :entries] = table
        grouped = padded.reshape(-1, self._terms * self._points, padded.shape[-1] // _GROUP, _GROUP)
        self._grouped = np.ascontiguousarray(grouped.swapaxes(1, 2))
        self._work = empty_lanes(1, self._terms * self._points)

    def add_to(self, lanes: Floats, metric: Floats, scale: Floats) -> None:
        """`metric` and `scale` may have length 1 along any axis."""
        cells = len(self._slots)
        metric = np.broadcast_to(metric, (len(metric), self._terms, cells, self._points))
        scale = np.broadcast_to(scale, (len(scale), cells, self._points))
        _add(lanes, self._slots, self._grouped, metric, scale, self._work)

    def frozen(self, metric: Floats) -> tuple["LaneIntegral", Floats]:
        """The same integral for a metric that all samples share, summed over m beforehand if that fits."""
        if self._table[0].size * len(self._slots) > _FROZEN_LIMIT:
            return self, metric
        tables = metric[0].T @ self._table.swapaxes(0, 1)
        return LaneIntegral(self._slots, tables.swapaxes(0, 1)[:, None]), np.ones((1, 1, 1, 1))


def _strided(dimensions: int) -> Any:
    return types.Array(types.float64, dimensions, "A", readonly=True)


_LANES = types.float64[:, :, ::1]


@njit(
    (_LANES, types.int64[:, ::1], types.float64[:, :, :, ::1], _strided(4), _strided(3), _LANES), cache=True
)
def _add(lanes: Floats, slots: Ints, tables: Floats, metric: Floats, scale: Floats, work: Floats) -> None:
    terms, points, entries = metric.shape[1], metric.shape[3], slots.shape[1]
    for block in range(len(lanes)):
        base = block * lanes.shape[1]
        for cell in range(len(slots)):
            for q in range(points):
                store(work, (terms - 1) * points + q, gather(scale, block, (cell, q)))
            for m in range(terms):
                weight = gather(metric, block, (m, cell, 0))
                for q in range(points):
                    if metric.strides[3]:
                        weight = gather(metric, block, (m, cell, q))
                    store(work, m * points + q, weight * load(work, (terms - 1) * points + q))
            own = min(cell, len(tables) - 1)
            for group in range(tables.shape[1]):
                s0 = s1 = s2 = s3 = splat(0.0)
                for t in range(terms * points):
                    weight = load(work, t)
                    s0 = multiply_add(splat(tables[own, group, t, 0]), weight, s0)
                    s1 = multiply_add(splat(tables[own, group, t, 1]), weight, s1)
                    s2 = multiply_add(splat(tables[own, group, t, 2]), weight, s2)
                    s3 = multiply_add(splat(tables[own, group, t, 3]), weight, s3)
                for entry in range(_GROUP * group, min(_GROUP * group + _GROUP, entries)):
                    at = base + slots[cell, entry]
                    store(lanes, at, load(lanes, at) + s0)
                    s0, s1, s2 = s1, s2, s3
