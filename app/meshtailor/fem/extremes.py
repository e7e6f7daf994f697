"""The largest or least value of a quantity, and its place.

Values at the nodes of each cell bound the quantity there. In the cells that may hold the extreme, their
polynomial is climbed on ever smaller grids, and the quantity itself is then read at the top.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from meshtailor.fem.basis import element_modes, lagrange_element, mode_values
from meshtailor.fem.equation import Equation
from meshtailor.fem.evaluation import Evaluator
from meshtailor.fem.functionals import Equilibrium, Functional, Integral
from meshtailor.fem.location import FittedPoints, needs_fit
from meshtailor.fem.lowering import Lowered
from meshtailor.fem.points import Points
from meshtailor.fem.subsets import Subset, Wedges
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mapping import barycentric
from meshtailor.meshing.mesh import CENTROID
from meshtailor.parallel import collectively, summed

#: Between its nodes, a polynomial rises at most about this many times its largest departure from a plane.
_OVERSHOOT = 2.0
#: The most cells that are climbed, and that get a fitted plane.
_MOST_CLIMBED, _MOST_FITTED = 64, 8
#: Values within this share of the largest are equal, and the cell that comes first wins.
_TIE = 1e-10
_MOST_GRIDS = 80
#: The difference of two solutions at the rim of a cell, over the largest at its quadrature points.
_RIM = 3.0


class _Spots(NamedTuple):
    """Points of cells, each for one state of a batch."""

    states: Ints
    cells: Ints
    reference: Floats


class Extreme(Functional):
    """Its derivative is that of the value at its place."""

    def __init__(self, equation: Equation, quantity: Lowered, subset: Subset) -> None:
        super().__init__(subset.space, equation)
        self._quantity, self._subset = quantity, subset
        self._sign = 1.0 if subset.output.kind == "maximum" else -1.0
        self._fitted = needs_fit(equation, quantity)
        self.takes_moved_batches = not self._fitted
        is_polynomial = equation.is_constant(quantity) and quantity.degree(lambda _: True) == 1
        self._spare = 0 if is_polynomial else 2
        self._top: list[Points] = []

    def value(self, solved: Equilibrium) -> Floats:
        return self._found(solved).reshape(solved.state.shape[:-1])

    def place(self, solved: Equilibrium) -> Floats:
        self._found(solved)
        x = summed(self.space.comm, sum((points.x[:, 0, 0] for points in self._top), np.zeros(2)))
        return np.where(np.abs(x) < _TIE * np.ptp(self.space.box, axis=0), 0.0, x)

    def derivative(self, solved: Equilibrium) -> Floats:
        self._found(solved)
        return super().derivative(solved)

    def integrals(self, solved: Equilibrium) -> Iterator[Integral]:
        return (Integral(self._quantity, points) for points in self._top)

    def rivals(self, solved: Equilibrium, rougher: Floats, value: float, change: float) -> Floats:
        """By how much each cell might pass the `value`, given how it differs in a rougher state.

        The adjoint speaks only of the place that leads now, and of the `change` in the value there, which the
        cells around share. All ranks must have the whole mesh.
        """
        excess = np.zeros(len(self.space.degrees))
        with collectively(self.space.comm):
            for points in self._subset.rules(self.space):
                own, other = (
                    self._values(solved, points)[0],
                    self._values(replace(solved, state=rougher), points)[0],
                )
                doubts = np.minimum(np.abs(own - other), np.abs(own - other - self._sign * change))
                highest = own.max(axis=-1) + _RIM * doubts.max(axis=-1)
                np.maximum.at(excess, points.cells, highest - self._sign * value)
        return summed(self.space.comm, excess)

    def _values(self, solved: Equilibrium, points: Points) -> Floats:
        """With the sign that makes the extreme a maximum: (states, cells, q)."""
        values = Evaluator(solved.equation, points, points.jets(solved.state)).scalar(self._quantity)
        shape = len(np.atleast_2d(solved.state)), *points.x.shape[-2:]
        return self._sign * np.broadcast_to(values, shape)

    def _found(self, solved: Equilibrium) -> Floats:
        """The extreme of each state. For one state, its owner keeps the point."""
        space, comm, count = solved.space, solved.space.comm, len(np.atleast_2d(solved.state))
        with collectively(comm):
            subset = self._subset
            (rest, rays), whole = subset.rest, Wedges.of_cells(space, subset.cells)
            lower, upper, spreads = self._bounds(solved, np.concatenate([whole.cells, rest.cells]))
        size = np.max(comm.allgather(np.abs(lower).max(axis=1, initial=0.0)), axis=0)
        ties = _TIE * size[:, None] / (1 + comm.allreduce(len(space.cells)))
        upper = upper - ties * space.global_cells[np.concatenate([whole.cells, rest.cells])]
        if self._fitted:
            chosen = upper >= self._threshold(upper, _MOST_FITTED)
        else:
            is_whole = np.arange(upper.shape[1]) < len(whole)
            chosen = upper >= self._threshold(np.where(is_whole, lower, -np.inf), 1) - _TIE * size[:, None]
            chosen &= ~is_whole | (
                upper >= self._threshold(np.where(is_whole, upper, -np.inf), _MOST_CLIMBED)
            )

        best, cells, reference = (
            np.full(count, -np.inf),
            np.zeros(count, dtype=np.int64),
            np.zeros((count, 2)),
        )
        values = best.copy()
        with collectively(comm):
            parts, first = [], 0
            for wedges, seeds in ((whole, np.full(len(whole), 0.5)), (rest, rays)):
                states, which = np.nonzero(chosen[:, first : first + len(wedges)])
                if len(which) and self._fitted:
                    parts.append(_ends(states, wedges[which], seeds[which]))
                elif len(which):
                    spread = spreads[states, first + which]
                    parts.append(
                        self._climbed(solved, states, wedges[which], seeds[which], spread, _TIE * size)
                    )
                first += len(wedges)
            if parts:
                spots = _Spots(*map(np.concatenate, zip(*parts, strict=True)))
                found = self._read(solved, spots)
                scores = found - ties[spots.states, 0] * space.global_cells[spots.cells]
                tops = _best_of_each(spots.states, scores)
                at = spots.states[tops]
                best[at], values[at], cells[at], reference[at] = (
                    scores[tops],
                    found[tops],
                    spots.cells[tops],
                    spots.reference[tops],
                )
        scores, values = np.swapaxes(comm.allgather((best, values)), 0, 1)
        owners = scores.argmax(axis=0)
        self._top = [self._points(solved, cells, reference)] if count == 1 and owners[0] == comm.rank else []
        for points in self._top:
            points.weights = np.ones((1, 1))
        return self._sign * values[owners, np.arange(count)]

    def _nodes(self, solved: Equilibrium, cells: Ints) -> tuple[int, Floats]:
        """The degree of the cells' polynomials, and their values at the nodes: (states, cells, nodes)."""
        space = solved.space
        degree = space.basis(int(space.degrees[cells].max())).degree + self._spare
        nodes = CENTROID if self._fitted else lagrange_element(degree).points
        return degree, self._values(solved, Points(space, cells, nodes, inset=bool(self._quantity.data)))

    def _bounds(self, solved: Equilibrium, cells: Ints) -> Floats:
        """Below and above the largest value in each cell, and the range there: (3, states, cells)."""
        space, count = solved.space, len(np.atleast_2d(solved.state))
        distinct, places = np.unique(cells, return_inverse=True)
        table = np.zeros((3, count, len(distinct)))
        for chunk in space.chunks(distinct, 10 * count) if len(cells) else ():
            degree, values = self._nodes(solved, chunk)
            top, slack = values.max(axis=-1), 0.0
            if not self._fitted:
                plane = values[..., :3] @ barycentric(lagrange_element(degree).points).T
                slack = _OVERSHOOT * np.abs(values - plane).max(axis=-1)
            table[..., np.searchsorted(distinct, chunk)] = top, top + slack, np.ptp(values, axis=-1) + slack
        return table[..., places]

    def _threshold(self, scores: Floats, count: int) -> Floats:
        """For each state, the score that `count` cells of all the ranks reach: (states, 1). Collective."""
        padded = np.pad(scores, ((0, 0), (count, 0)), constant_values=-np.inf)
        leading = np.hstack(self.space.comm.allgather(np.partition(padded, -count, axis=1)[:, -count:]))
        return np.sort(leading, axis=1)[:, -count, None]

    def _climbed(
        self, solved: Equilibrium, states: Ints, wedges: Wedges, t: Floats, spreads: Floats, enough: Floats
    ) -> _Spots:
        """The top of each wedge that keeps up with the others of its state."""
        distinct, places = np.unique(wedges.cells, return_inverse=True)
        degree, values = self._nodes(solved, distinct)
        modes = values[states, places] @ element_modes(lagrange_element(degree))
        t, s, reach, tops = t.copy(), np.full(len(t), 0.5), np.maximum(t, 1 - t), np.full(len(t), -np.inf)
        grid, active = np.linspace(-1, 1, 2 * degree + 5), np.arange(len(t))
        for _ in range(_MOST_GRIDS):
            # Rays lie closer together near their common corner.
            fans = np.minimum(reach / np.maximum(s, 1e-300), 1.0)
            rows = np.repeat(active, len(grid))
            rays = wedges.clipped((t[active, None] + fans[active, None] * grid).ravel())
            which, start, end = wedges[rows].segments(rays)
            rows, rays = rows[which], rays[which]
            along = (s[rows, None] + reach[rows, None] * grid).clip(start[:, None], end[:, None])
            along = np.column_stack([along, start, end])
            reference = wedges[rows].reference(rays, along)
            table = mode_values(degree, reference.reshape(-1, 2)).reshape(-1, *along.shape)
            heights = np.einsum("mrq,rm->rq", table, modes[rows])
            best = _best_of_each(rows, heights.max(axis=1))
            best = best[heights[best].max(axis=1) > tops[rows[best]]]
            risen, higher = rows[best], along[best, heights[best].argmax(axis=1)]
            is_far = np.zeros(len(t), dtype=bool)
            is_far[risen] = (np.abs(rays[best] - t[risen]) > 0.9 * fans[risen]) | (
                np.abs(higher - s[risen]) > 0.9 * reach[risen]
            )
            t[risen], s[risen], tops[risen] = rays[best], higher, heights[best].max(axis=1)
            reach[active] *= np.where(is_far[active] & (len(grid) == 5), 1.0, 2 / (len(grid) - 1))
            leaders = np.full(len(enough), -np.inf)
            np.maximum.at(leaders, states, tops)
            # On the rim of a cell the grid has points, but where a condition's switches meet it has none.
            gains = spreads * (2 * degree * reach) ** (1 if wedges.where else 2)
            keeps_up = tops + gains >= leaders[states] - enough[states]
            grid, active = np.linspace(-1, 1, 5), np.flatnonzero(keeps_up & (gains > enough[states] / 10))
            if not len(active):
                break
        kept = np.flatnonzero(keeps_up & np.isfinite(tops))
        return _Spots(states[kept], wedges.cells[kept], wedges[kept].reference(t[kept], s[kept, None])[:, 0])

    def _read(self, solved: Equilibrium, spots: _Spots) -> Floats:
        keys, places = np.unique(np.column_stack([spots.cells, spots.reference]), axis=0, return_inverse=True)
        points = self._points(solved, keys[:, 0].astype(np.int64), keys[:, 1:])
        return self._values(solved, points)[spots.states, places.ravel(), 0]

    def _points(self, solved: Equilibrium, cells: Ints, reference: Floats) -> Points:
        return (FittedPoints if self._fitted else Points)(solved.space, cells, reference[:, None], inset=True)


def _ends(states: Ints, wedges: Wedges, seeds: Floats) -> _Spots:
    """The corners of what counts of each wedge, which is where a plane is highest."""
    rays = wedges.clipped(np.column_stack([0 * seeds, 0 * seeds + 1, seeds][: 3 if wedges.where else 2]))
    rows = np.repeat(np.arange(len(seeds)), rays.shape[1])
    which, start, end = wedges[rows].segments(rays.ravel())
    reference = wedges[rows[which]].reference(rays.ravel()[which], np.column_stack([start, end]))
    return _Spots(
        np.repeat(states[rows[which]], 2), np.repeat(wedges.cells[rows[which]], 2), reference.reshape(-1, 2)
    )


def _best_of_each(groups: Ints, scores: Floats) -> Ints:
    """The place of the highest score in each group."""
    order = np.lexsort((-scores, groups))
    return order[np.unique(groups[order], return_index=True)[1]]
