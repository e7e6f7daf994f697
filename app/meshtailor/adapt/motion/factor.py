"""A sparse matrix that every rank holds, factorised once for many back-substitutions."""

from typing import Any

import numpy as np
from scipy import sparse

from meshtailor.fields import Floats
from meshtailor.parallel import Comm
from meshtailor.physics.linear import Kind, LinearSolver, petsc_matrix
from meshtailor.problem import SolverOptions

#: Up to this size, substituting for eight samples at once is several times faster than MUMPS.
_LANES_UP_TO = 20_000


def factorise(
    matrix: Any, comm: Comm, batched: bool = False, kind: Kind = "spd", options: SolverOptions | None = None
) -> "Factor":
    """The factor that suits the matrix. `batched` says that many samples will follow. Collective."""
    if batched and comm.size == 1 and kind == "spd" and 0 < matrix.shape[0] <= _LANES_UP_TO:
        return LanesFactor(matrix)
    return PetscFactor(matrix, comm, kind, options)


class PetscFactor:
    """Each rank takes a block of rows. Loads and solutions (batch, size) are whole on every rank."""

    def __init__(self, matrix: Any, comm: Comm, kind: Kind, options: SolverOptions | None) -> None:
        size, self._comm = matrix.shape[0], comm
        self._rows = slice(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)
        self._matrix = petsc_matrix(matrix.tocsr()[self._rows], comm)
        self._solver = LinearSolver(self._matrix, kind, options, reused=True)

    def solve(self, loads: Floats) -> Floats:
        own = self._solver.solve(loads[:, self._rows])
        return own if self._comm.size == 1 else np.hstack(self._comm.allgather(own))

    def close(self) -> None:
        self._solver.close()
        self._matrix.destroy()


class LanesFactor:
    """The same for a small positive definite matrix on one rank, by the solver of the sample batches."""

    def __init__(self, matrix: Any) -> None:
        from meshtailor.physics.batch import lanes, solver  # importing them compiles their kernels

        lower, self._lanes = sparse.tril(matrix.tocsr(), format="coo"), lanes
        self._solver = solver.BatchSolver(lower.row, lower.col, np.zeros(matrix.shape[0], dtype=bool), True)
        self._solver.factorise(lanes.to_lanes(lower.data[None], 1))

    def solve(self, loads: Floats) -> Floats:
        solutions = self._solver.substitute(self._lanes.to_lanes(loads, len(loads)))
        return np.ascontiguousarray(self._lanes.from_lanes(solutions, len(loads)))

    def close(self) -> None:
        """There is nothing to free."""


type Factor = PetscFactor | LanesFactor
