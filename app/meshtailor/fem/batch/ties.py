"""Lanes in which some unknowns follow others, as on rollers and rigid plates."""

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from meshtailor.fem.batch.lanes import LANES, empty_lanes, repeated
from meshtailor.fem.batch.solver import Answers, LaneMatrices, LaneSolver, Saddle
from meshtailor.fem.condensation import Pattern
from meshtailor.fem.constraints import Ties
from meshtailor.fields import Bools, Floats, Ints


class TiedLaneSolver:
    """A `LaneSolver` for u = held + T v, where T spreads the free unknowns. It factorises Tᵀ A T."""

    def __init__(self, pattern: Pattern, fixed: Bools, ties: Ties, multipliers: Bools | None) -> None:
        size, symmetric, present = pattern.size, pattern.symmetric, np.flatnonzero(ties.leaders >= 0)
        leaders = csr_array(
            (np.ones(len(present)), (present, ties.leaders[present])), shape=(len(ties.leaders), size)
        )
        follow = ties.matrix[:, :size] + ties.matrix[:, size:] @ leaders
        self._spread = csr_array((eye_array(size) + follow) @ diags_array(~fixed * 1.0))
        self._collect = self._spread.T.tocsr()
        self._whole = LaneMatrices(pattern.rows, pattern.columns, size, symmetric)
        rows, columns, shared = _tied_pattern(pattern, abs(self._spread) + diags_array(fixed * 1.0))
        self._reduce = self._reduction(rows * size + columns, symmetric)
        saddle = None if multipliers is None else Saddle(multipliers, shared)
        self._tied = LaneSolver(rows, columns, fixed, symmetric, saddle)
        self.entries = self._tied.entries

    def factorise(self, values: Floats) -> None:
        self._whole.values = values
        self._tied.factorise(_applied(self._reduce, values))

    def solve(self, loads: Floats, held: Floats | None = None) -> Answers:
        given = None if held is None else repeated(held, LANES * len(self._whole.values))
        lifted = loads if given is None else loads - self.multiply(given)
        free, _, passed = self._tied.solve(_applied(self._collect, lifted))
        solutions = _applied(self._spread, free)
        if given is not None:
            solutions += given
        return Answers(solutions, self.multiply(solutions), passed)

    def multiply(self, x: Floats) -> Floats:
        return self._whole.multiply(x)

    def _reduction(self, keys: Ints, symmetric: bool) -> csr_array:
        """Takes the entries of A to those of Tᵀ A T, which have these rising keys."""
        (starts, columns, entries), spread = self._whole.by_rows, self._spread
        left = spread[np.arange(len(starts) - 1).repeat(np.diff(starts))].tocoo()
        right = spread[columns[left.row]].tocoo()
        row, column = left.col[right.row].astype(np.int64), right.col
        kept = (row >= column) | (not symmetric)
        targets = np.searchsorted(keys, (row * spread.shape[1] + column)[kept])
        weights, sources = left.data[right.row] * right.data, entries[left.row[right.row]]
        return csr_array((weights[kept], (targets, sources[kept])), shape=(len(keys), entries.max() + 1))


def _tied_pattern(pattern: Pattern, reach: csr_array) -> tuple[Ints, Ints, Ints]:
    """Rows, columns and the cells that share each entry, once each dof stands for those in its `reach`."""
    slots = pattern.cell_slots
    cells = np.arange(len(slots)).repeat(slots.shape[1])
    dofs = csr_array((np.ones(slots.size), (cells, pattern.rows[slots].ravel())))
    incidence = (dofs @ reach > 0).astype(np.int64)
    shared = (incidence.T @ incidence).tocoo()
    shared.sum_duplicates()
    kept = (shared.row >= shared.col) | (not pattern.symmetric)
    return shared.row[kept].astype(np.int64), shared.col[kept].astype(np.int64), shared.data[kept]


def _applied(matrix: csr_array, lanes: Floats) -> Floats:
    products = empty_lanes(len(lanes), matrix.shape[0])
    for product, block in zip(products, lanes, strict=True):
        product[:] = matrix @ block
    return products
