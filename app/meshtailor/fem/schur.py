"""Lamichhane's elimination of a multiplier whose own block is diagonal."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from meshtailor.errors import SolveError
from meshtailor.fem.evaluation import OperatorKind
from meshtailor.fem.linear import LinearSolver, csr_rows
from meshtailor.fem.multigrid import CoarseSpace, petsc_matrix, split
from meshtailor.fields import Bools, Floats
from meshtailor.parallel import Comm
from meshtailor.problem import SolverOptions

#: The answer stands if a step of refinement on the whole system changes it by less than this share.
_ACCURACY = 1e-6


class DiagonalSchurSolver:
    """Solves the symmetric [[A, Bᵀ], [B, −D]] through the definite A + BᵀD⁻¹B, as `LinearSolver` would.

    That multiplies rounding errors by the size of D⁻¹, so SolveError asks for the saddle point instead.
    """

    def __init__(
        self,
        rows: csr_array,
        is_multiplier: Bools,
        comm: Comm,
        options: SolverOptions,
        levels: Callable[[], CoarseSpace],
    ) -> None:
        self._matrix, self._is_p, self._comm = petsc_matrix(rows, comm), is_multiplier, comm
        u, p = split(self._matrix, is_multiplier)
        stiffness, self._gradient, self._divergence = (
            self._matrix.createSubMatrix(*pair) for pair in [(u, u), (u, p), (p, u)]
        )
        diagonal = self._matrix.getDiagonal()
        self._compliance = -diagonal.array[is_multiplier]
        (self._us, self._ps), (self._x, self._y) = self._divergence.createVecs(), self._matrix.createVecs()
        self._ps.array[:] = 1 / self._compliance
        self._gradient.diagonalScale(R=self._ps)
        schur = self._gradient.matMult(self._divergence)
        schur.axpy(1.0, stiffness, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        rows = csr_rows(schur)
        for item in (u, p, stiffness, diagonal, schur):
            item.destroy()
        self._inner = LinearSolver(rows, comm, OperatorKind.SPD, options, levels=lambda: levels().primal())

    @property
    def iterations(self) -> int:
        return self._inner.iterations

    def solve(self, load: Floats) -> Floats:
        self._x.array[:] = solution = self._apply(load)
        self._matrix.mult(self._x, self._y)
        correction = self._apply(load - self._y.array_r)
        change, size = self._comm.allreduce(np.array([correction @ correction, solution @ solution]))
        if not change <= _ACCURACY**2 * size:
            raise SolveError("eliminating the multiplier lost too many digits")
        return solution + correction

    solve_transposed = solve

    def close(self) -> None:
        self._inner.close()
        for item in (self._matrix, self._gradient, self._divergence, self._us, self._ps, self._x, self._y):
            item.destroy()

    def _apply(self, load: Floats) -> Floats:
        solution, is_p = np.empty(len(load)), self._is_p
        self._ps.array[:] = load[is_p]
        self._gradient.mult(self._ps, self._us)
        self._us.array[:] = solution[~is_p] = self._inner.solve(load[~is_p] + self._us.array_r)
        self._divergence.mult(self._us, self._ps)
        solution[is_p] = (self._ps.array_r - load[is_p]) / self._compliance
        return solution
