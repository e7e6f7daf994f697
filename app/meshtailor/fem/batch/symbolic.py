"""The ordering and the supernodal structure of a sparse factor, found once for all samples."""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numba import njit
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spilu

from meshtailor.fem.multigrid import petsc_matrix
from meshtailor.fields import Bools, Ints

#: The most columns in a supernode. A square block of lanes this wide fills half of a level-1 cache.
_WIDTH = 16
#: Unknowns above which nested dissection gives a cheaper factor than minimum degree.
_DISSECT_ABOVE = 10_000


class Structure(NamedTuple):
    """A lower triangular factor in supernodes: runs of columns that share their rows.

    Supernode s has the columns from `columns[s]` and the rows from `rows[row_starts[s]]`, its own
    columns first. Its entries are a dense panel, stored by rows from `offsets[s]`. The unknowns
    inside a cell form a supernode that is eliminated early, which is static condensation.
    """

    columns: Ints
    row_starts: Ints
    rows: Ints
    offsets: Ints
    #: How many of a supernode's columns, which come first, have positive pivots.
    positives: Ints
    #: (n, 3), by target from `update_starts`: a supernode, and the range in `rows` of its rows that are the
    #: target's columns.
    updates: Ints
    update_starts: Ints

    def diagonal(self) -> Ints:
        """Where the diagonal is stored."""
        widths = np.diff(self.columns)
        node = np.arange(len(widths)).repeat(widths)
        return self.offsets[node] + (np.arange(len(node)) - self.columns[node]) * (widths[node] + 1)

    def positions(self, rows: Ints, columns: Ints) -> Ints:
        """Where the entries of the lower triangle are stored."""
        size, widths = self.columns[-1], np.diff(self.columns)
        keys = np.arange(len(widths)).repeat(np.diff(self.row_starts)) * size + self.rows
        node = np.arange(len(widths)).repeat(widths)[columns]
        row = np.searchsorted(keys, node * size + rows) - self.row_starts[node]
        return self.offsets[node] + row * widths[node] + columns - self.columns[node]


def analyse(
    rows: Ints, columns: Ints, size: int, multipliers: Bools, shared: Ints | None, signed: bool
) -> tuple[Ints, Structure]:
    """The unknowns in order of elimination, and the factor's structure, for a symmetrised pattern.

    A saddle point gives the number of cells that each entry is `shared` by. If it is `signed`, its
    multipliers have negative pivots.
    """
    place = _ordering(rows, columns, size)
    if shared is not None:
        place = _multipliers_last(place, rows, columns, multipliers, shared)
    negative = multipliers & signed
    place = _postorder(_tree(place, rows, columns)[0])[place]
    counts, fresh = _supernodes(place, rows, columns)
    if negative.any():
        order = np.argsort(place)
        place = np.argsort(order[np.lexsort((negative[order], np.cumsum(fresh)))])
        counts, fresh = _supernodes(place, rows, columns)
    index, order = np.arange(size), np.argsort(place)
    fresh[1:] |= negative[order[:-1]] > negative[order[1:]]
    first = np.flatnonzero((index - np.maximum.accumulate(index * fresh)) % _WIDTH == 0)
    bounds, row_starts = np.append(first, size), _starts(counts[first])
    cursors, all_rows = np.full(size, -1), np.empty(row_starts[-1], dtype=np.int64)
    cursors[first] = row_starts[:-1]
    _eliminate(*_lower(place[rows], place[columns], size), cursors, all_rows)
    offsets, positives = _starts(counts[first] * np.diff(bounds)), np.diff(_starts(~negative[order])[bounds])
    updates = _updates(bounds, row_starts, all_rows)
    return order, Structure(bounds, row_starts, all_rows, offsets, positives, *updates)


def _tree(place: Ints, rows: Ints, columns: Ints) -> tuple[Ints, Ints]:
    size = len(place)
    return _eliminate(*_lower(place[rows], place[columns], size), np.full(size, -1), np.zeros(0, np.int64))


def _supernodes(place: Ints, rows: Ints, columns: Ints) -> tuple[Ints, Bools]:
    """Each column's number of rows, and whether those differ from the rows of the column before."""
    parents, counts = _tree(place, rows, columns)
    fresh = np.ones(len(place), dtype=bool)
    fresh[1:] = (parents[:-1] != np.arange(1, len(place))) | (counts[:-1] != counts[1:] + 1)
    return counts, fresh


def _multipliers_last(place: Ints, rows: Ints, columns: Ints, multipliers: Bools, shared: Ints) -> Ints:
    """Each multiplier after the unknowns whose cells are all among its own, which adds no fill.

    In a stable element those determine it, so its pivot is not zero even if its diagonal entry is.
    """
    cells, latest = np.zeros(len(place), dtype=np.int64), place.copy()
    cells[rows[rows == columns]] = shared[rows == columns]
    for inner, outer in ((rows, columns), (columns, rows)):
        within = (shared == cells[inner]) & multipliers[outer]
        np.minimum.at(latest, inner[within], place[outer[within]])
    return np.argsort(np.lexsort((place, cells, multipliers, latest)))


def _starts(counts: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(counts)])


def _lower(rows: Ints, columns: Ints, size: int) -> tuple[Ints, Ints]:
    high, low = np.maximum(rows, columns), np.minimum(rows, columns)
    return _starts(np.bincount(high, minlength=size)), low[np.argsort(high)]


def _ordering(rows: Ints, columns: Ints, size: int) -> Ints:
    """The place of each unknown in an order that keeps the factor sparse."""
    if size < 3:
        return np.arange(size)
    weights = np.where(rows == columns, 1.0, 1e-9)
    graph: Any = sparse.csc_array(
        (weights, (rows.astype(np.int32), columns.astype(np.int32))), shape=(size, size)
    )
    if size > _DISSECT_ABOVE and PETSc.Sys.hasExternalPackage("metis"):
        matrix = petsc_matrix(graph + graph.T, MPI.COMM_SELF)
        return np.argsort(matrix.getOrdering("metisnd")[0].indices)
    # SciPy offers minimum degree only with a factorisation, so ask for one that drops everything.
    factor = spilu(graph, drop_tol=0.5, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
    return factor.perm_c.astype(np.int64)


def _updates(bounds: Ints, row_starts: Ints, rows: Ints) -> tuple[Ints, Ints]:
    nodes = np.arange(len(bounds) - 1)
    sources, targets = nodes.repeat(np.diff(row_starts)), nodes.repeat(np.diff(bounds))[rows]
    begin = np.flatnonzero(np.diff(sources * len(nodes) + targets, prepend=-1))
    end, sources, targets = np.append(begin, len(rows))[1:], sources[begin], targets[begin]
    runs = np.column_stack([sources, begin, end])
    below = sources != targets
    order = np.argsort(targets[below], kind="stable")
    return runs[below][order], _starts(np.bincount(targets[below], minlength=len(nodes)))


@njit("UniTuple(i8[::1], 2)(i8[::1], i8[::1], i8[::1], i8[::1])", cache=True)
def _eliminate(starts: Ints, columns: Ints, cursors: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """The elimination tree and column counts, by row subtrees. Columns with a cursor list their rows."""
    parents, counts, seen = np.empty_like(cursors), np.empty_like(cursors), np.empty_like(cursors)
    for row in range(len(cursors)):
        parents[row], counts[row], seen[row] = -1, 0, -1
        for entry in range(starts[row] - 1, starts[row + 1]):
            column = row if entry < starts[row] else columns[entry]
            while seen[column] != row:
                seen[column] = row
                if cursors[column] >= 0:
                    rows[cursors[column] + counts[column]] = row
                counts[column] += 1
                if column < row:
                    if parents[column] < 0:
                        parents[column] = row
                    column = parents[column]
    return parents, counts


@njit("i8[::1](i8[::1])", cache=True)
def _postorder(parents: Ints) -> Ints:
    """A new place for each column, in which every subtree is a run that ends at its root."""
    sizes, places, free = np.empty_like(parents), np.empty_like(parents), np.empty_like(parents)
    for column in range(len(parents)):
        sizes[column] = 1
    for column in range(len(parents)):
        if parents[column] >= 0:
            sizes[parents[column]] += sizes[column]
    top = len(parents) - 1
    for column in range(len(parents) - 1, -1, -1):
        if parents[column] < 0:
            places[column] = top
            top -= sizes[column]
        else:
            places[column] = free[parents[column]]
            free[parents[column]] -= sizes[column]
        free[column] = places[column] - 1
    return places
