"""A sparse matrix that every rank holds, factorised once for many back-substitutions."""

from typing import Any

import numpy as np
from numba import njit
from scipy import sparse
from scipy.sparse.linalg import splu

from meshtailor.fem.batch.lanes import from_lanes, load, multiply_add, splat, store, to_lanes
from meshtailor.fem.evaluation import OperatorKind
from meshtailor.fem.linear import LinearSolver
from meshtailor.fields import Floats, Ints
from meshtailor.parallel import Comm
from meshtailor.problem import SolverOptions

#: Beyond this size MUMPS factorises much sooner than SuperLU, and in less memory.
_LANES_UP_TO = 100_000


def factorise(
    matrix: Any,
    comm: Comm,
    batched: bool = False,
    kind: OperatorKind = OperatorKind.SPD,
    options: SolverOptions | None = None,
) -> "Factor":
    """The factor that suits the matrix. `batched` says that many samples will follow. Collective."""
    if batched and comm.size == 1 and kind <= OperatorKind.SPD and 0 < matrix.shape[0] <= _LANES_UP_TO:
        return LanesFactor(matrix)
    return PetscFactor(matrix, comm, kind, options)


class PetscFactor:
    """Each rank takes a block of rows. Loads and solutions (batch, size) are whole on every rank."""

    def __init__(self, matrix: Any, comm: Comm, kind: OperatorKind, options: SolverOptions | None) -> None:
        size, self._comm = matrix.shape[0], comm
        self._rows = slice(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)
        self._solver = LinearSolver(matrix.tocsr()[self._rows], comm, kind, options, reused=True)

    def solve(self, loads: Floats) -> Floats:
        own = self._solver.solve(loads[:, self._rows])
        return own if self._comm.size == 1 else np.hstack(self._comm.allgather(own))

    def close(self) -> None:
        self._solver.close()


class LanesFactor:
    """The same for a positive definite matrix on one rank: LDLᵀ, applied to eight loads at once."""

    def __init__(self, matrix: Any) -> None:
        lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        lower = -sparse.tril(lu.L, -1, format="csc")
        order, indices = np.argsort(lu.perm_c).astype(np.uint32), lower.indices
        self._parts = order, lower.indptr.astype(np.uint32), order[indices], lower.data, 1 / lu.U.diagonal()

    def solve(self, loads: Floats) -> Floats:
        x = to_lanes(loads, len(loads))
        _substitute(x, *self._parts)
        return np.ascontiguousarray(from_lanes(x, len(loads)))

    def close(self) -> None:
        """There is nothing to free."""


type Factor = PetscFactor | LanesFactor


@njit(cache=True)
def _substitute(x: Floats, order: Ints, starts: Ints, rows: Ints, entries: Floats, inverses: Floats) -> None:
    """Overwrite loads with solutions. Column j of −L belongs to unknown order[j]; `inverses` is 1/D."""
    for base in range(0, len(x) * len(order), len(order)):
        for j in range(len(order)):
            known = load(x, base + order[j])
            for k in range(starts[j], starts[j + 1]):
                store(x, base + rows[k], multiply_add(splat(entries[k]), known, load(x, base + rows[k])))
        for j in range(len(order) - 1, -1, -1):
            total = splat(inverses[j]) * load(x, base + order[j])
            for k in range(starts[j], starts[j + 1]):
                total = multiply_add(splat(entries[k]), load(x, base + rows[k]), total)
            store(x, base + order[j], total)
