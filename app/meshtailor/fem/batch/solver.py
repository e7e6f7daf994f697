"""Many sparse systems of one pattern: values in, checked solutions out."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from meshtailor.fem.batch import kernels
from meshtailor.fem.batch.lanes import LANES, empty_lanes, repeated
from meshtailor.fem.batch.symbolic import analyse
from meshtailor.fem.linear import REFINEMENT_STEPS, accepted
from meshtailor.fields import Bools, Floats, Ints

#: Where a pivot is this much smaller than its diagonal entry, a small residual alone proves nothing.
_CANCELLATION = 1e6
#: Beyond this, a small correction may be luck too. The sample is left to the solver that counts its digits.
_LOST = 1e10


class Answers(NamedTuple):
    solutions: Floats  # lanes (blocks, size, LANES)
    products: Floats  # A x, in the fixed rows too
    passed: Bools  # (blocks, LANES): whether each sample met the residual check


class Saddle(NamedTuple):
    multipliers: Bools  # for each unknown
    shared: Ints  # for each entry of the pattern, the number of cells that add to it


class LaneMatrices:
    """Matrices whose pattern lists each entry once, or one of each pair of entries if they are symmetric."""

    def __init__(self, rows: Ints, columns: Ints, size: int, symmetric: bool) -> None:
        self._pattern, self._size, self._symmetric = (rows, columns), size, symmetric
        #: Lanes (blocks, pattern, LANES).
        self.values = empty_lanes(0, len(rows))

    @cached_property
    def by_rows(self) -> tuple[Ints, Ints, Ints]:
        """The whole matrix in compressed rows: their starts, the columns, and the entries in the pattern."""
        rows, columns = self._pattern
        mirrored = np.flatnonzero(self._symmetric & (rows != columns))
        entries = np.concatenate([np.arange(len(rows)), mirrored])
        rows, columns = np.concatenate([rows, columns[mirrored]]), np.concatenate([columns, rows[mirrored]])
        order = np.argsort(rows, kind="stable")
        return np.searchsorted(rows[order], np.arange(self._size + 1)), columns[order], entries[order]

    def multiply(self, x: Floats) -> Floats:
        product = empty_lanes(*x.shape[:2])
        kernels.multiply(product, self.values, x, *self.by_rows)
        return product


class LaneSolver(LaneMatrices):
    """Factorises and solves in arrays of lanes, on one rank.

    The pattern holds the whole diagonal. If `symmetric`, the matrices are positive definite or a `saddle`
    point. The `fixed` unknowns keep given values. There is no pivoting: a sample that needs it does not pass.
    """

    def __init__(
        self, rows: Ints, columns: Ints, fixed: Bools, symmetric: bool, saddle: Saddle | None = None
    ) -> None:
        rows, columns, free = rows.astype(np.int64), columns.astype(np.int64), np.flatnonzero(~fixed)
        super().__init__(rows, columns, len(fixed), symmetric)
        self._fixed, self._inner = np.flatnonzero(fixed), np.flatnonzero(~(fixed[rows] | fixed[columns]))
        among_free = np.cumsum(~fixed) - 1
        multipliers = saddle.multipliers[free] if saddle else np.zeros(len(free), dtype=bool)
        inner = among_free[rows[self._inner]], among_free[columns[self._inner]]
        shared = saddle.shared[self._inner] if saddle else None
        order, self._structure = analyse(*inner, len(free), multipliers, shared, symmetric)
        self._multipliers = np.flatnonzero(multipliers[order])
        #: The free unknowns in the order of elimination, and each unknown's place in it.
        self._order, self._places = free[order], np.zeros(self._size, dtype=np.int64)
        self._places[self._order] = np.arange(len(free))
        diagonal = np.flatnonzero(rows == columns)
        self._diagonal = diagonal[np.argsort(rows[diagonal])][self._order]
        self._pivots = self._structure.diagonal()
        #: Entries in the factors of one sample. Memory is 8 × LANES bytes for each, in every block.
        self.entries = int(self._structure.offsets[-1]) * (1 if symmetric else 2)
        self._factors = self._weights = empty_lanes(0, self.entries)
        self._cancellation = np.zeros(0)
        self._units: Floats | float = 1.0

    @cached_property
    def _sources(self) -> Ints:
        """For each entry of the factors, its entry in the pattern, or −1 for fill."""
        rows, columns = (self._places[index[self._inner]] for index in self._pattern)
        positions = self._structure.positions(np.maximum(rows, columns), np.minimum(rows, columns))
        sources = np.full(self.entries, -1)
        sources[positions + (rows < columns) * (self.entries - self._structure.offsets[-1])] = self._inner
        return sources

    def factorise(self, values: Floats) -> None:
        """Take matrices as lanes (blocks, pattern, LANES), which must stay unchanged while in use."""
        if len(values) > len(self._factors):
            self._factors = empty_lanes(len(values), self.entries)
        self.values, places = values, np.empty(len(self._order), dtype=np.int64)
        kernels.factorise(self._factors[: len(values)], values, self._sources, *self._structure, places)
        with np.errstate(all="ignore"):
            diagonal = values.take(self._diagonal, axis=1)
            reciprocals = self._factors[: len(values)].take(self._pivots, axis=1)
            if self._symmetric:
                reciprocals *= reciprocals
            self._cancellation = _norms(diagonal * reciprocals)
            self._weights, self._units = 1 / diagonal, 1.0
            if len(self._multipliers):  # all are measured by their energy, since their units differ
                self._weights[:, self._multipliers] = reciprocals[:, self._multipliers]
                self._weights = np.sqrt(np.abs(self._weights))
                self._units = 1 / self._weights

    def solve(self, loads: Floats, held: Floats | None = None) -> Answers:
        """Solutions, checked as `LinearSolver` checks. One block of `loads` or `held` may serve all.

        `held` has the values of the fixed unknowns, and is zero at the others.
        """
        batch = LANES * len(self.values)
        with np.errstate(all="ignore"):
            lifted = loads if held is None else loads - self.multiply(repeated(held, batch))
            free = repeated(lifted.take(self._order, axis=1), batch)
            sizes = _norms(free * self._weights) * (self._cancellation < _CANCELLATION)
            changes: Floats = np.full(sizes.shape, np.inf)
            self._substituted(free)
            for step in range(REFINEMENT_STEPS + 1):
                solutions = self._spread(free) if held is None else self._spread(free) + held
                products = self.multiply(solutions)
                residuals = (loads - products).take(self._order, axis=1)
                passed = accepted(_norms(residuals * self._weights), sizes, changes, self._size_of(free))
                if passed.all() or step == REFINEMENT_STEPS:
                    break
                corrections = self._substituted(residuals) * ~passed[:, None]
                free, changes = free + corrections, self._size_of(corrections)
        return Answers(solutions, products, passed & (self._cancellation < _LOST))

    def _size_of(self, free: Floats) -> Floats:
        return _norms(free * self._units if len(self._multipliers) else free)

    def _substituted(self, loads: Floats) -> Floats:
        kernels.substitute(self._factors[: len(self.values)], loads, *self._structure[:5])
        return loads

    def _spread(self, free: Floats) -> Floats:
        """All unknowns in their own order, from the free ones in the order of elimination."""
        if not free.size:
            return np.zeros((len(free), self._size, LANES))
        whole = free.take(self._places, axis=1)
        whole[:, self._fixed] = 0
        return whole


def _norms(lanes: Floats) -> Floats:
    return np.sqrt(np.ones(lanes.shape[1]) @ (lanes * lanes))
