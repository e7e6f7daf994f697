"""From cell matrices to PETSc, by one of two condensations.

Either the unknowns inside each cell are eliminated, which leaves a saddle point on the vertices and
edges, or a diagonal pressure block is, which leaves the displacements. Both cannot be: eliminating
the bubbles fills the pressure block in. Unknowns are scaled so that entries do not depend on units.
"""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from meshtailor.fields import Bools, Floats, Ints
from meshtailor.physics.elasticity.body import Body
from meshtailor.physics.elasticity.elements import DUAL_SLOPE
from meshtailor.physics.elasticity.space import Space
from meshtailor.physics.elasticity.supports import rigid_motions
from meshtailor.physics.linear import Kind, LinearSolver, petsc_matrix


class _Assembler:
    """A PETSc matrix over some of each cell's unknowns, with unit rows for the `fixed` ones.

    `mine` lists the unknowns of this rank's rows, in increasing order, so x and y stay in pairs.
    """

    def __init__(self, space: Space, places: Ints, fixed: Bools) -> None:
        dofs, comm = space.dofs[:, places], space.comm
        owners = np.full(space.size, comm.size)
        owners[dofs] = space.owners[:, None]
        order = np.argsort(owners, kind="stable")
        first, last, count = np.searchsorted(owners[order], [comm.rank, comm.rank + 1, comm.size])
        rows = np.empty(space.size, dtype=PETSc.IntType)
        rows[order] = np.arange(space.size)
        self.mine, self._cell_rows = order[first:last], np.ascontiguousarray(rows[dofs[space.cells]])
        self.rows, self._fixed = rows[self.mine], rows[self.mine[fixed[self.mine]]]
        near = rows[dofs[(owners[dofs] == comm.rank).any(axis=1)]]
        starts = np.arange(0, near.size + 1, len(places))
        incidence = csr_array((np.ones(near.size), near.ravel(), starts), shape=(len(near), count))
        self.matrix = petsc_matrix(incidence.T.tocsr()[first:last] @ incidence, comm)

    def fill(self, matrices: Floats) -> None:
        self.matrix.zeroEntries()
        if len(matrices):
            values = matrices.reshape(len(matrices), -1)
            self.matrix.setValuesRCV(self._cell_rows, self._cell_rows, values, PETSc.InsertMode.ADD_VALUES)
        self.matrix.assemble()
        self.matrix.zeroRowsColumns(self._fixed, 1.0)


class System(ABC):
    """Solves for the change of state that removes a residual, with the held unknowns kept still.

    Collective. Use it in a `with`, or call `close`.
    """

    eliminates: str

    def __init__(self, body: Body, places: Ints) -> None:
        space = body.space
        self._fixed = body.held.copy()
        self._fixed[[floating.dofs[0] for floating in body.floating]] = True
        self._assembler = _Assembler(space, places, self._fixed)
        self._owned = [self._assembler.matrix]
        self._solver: LinearSolver | None = None
        self._is_pressure = np.zeros(space.size, dtype=bool)
        self._is_pressure[space.pressures] = True
        self.scale = unknown_scales(body)

    def factorise(self, body: Body, matrices: Floats) -> None:
        """Take new cell matrices, of this body or of a moved or scaled copy of it."""
        self._factorise(self._scaled(body, matrices))

    def solve(self, residual: Floats) -> Floats:
        rhs = -residual
        for floating in self._body.floating:
            rhs[floating.dofs] -= rhs[floating.dofs].sum() / floating.weights.sum() * floating.weights
        change = self.scale * self._solve(self.scale * rhs)
        for floating in self._body.floating:
            change[floating.dofs] -= np.average(change[floating.dofs], weights=floating.weights)
        return change

    def size_of(self, state: Floats) -> float:
        """A norm of a state, in which displacements and pressures are comparable."""
        return float(np.linalg.norm(state / self.scale))

    @property
    def iterations(self) -> int:
        """Krylov iterations of the last solve, or 0 for a direct one."""
        return self._solver.iterations if self._solver and self._solver.iterative else 0

    def close(self) -> None:
        if self._solver:
            self._solver.close()
        while self._owned:
            self._owned.pop().destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abstractmethod
    def _factorise(self, matrices: Floats) -> None: ...

    @abstractmethod
    def _solve(self, rhs: Floats) -> Floats: ...

    def _scaled(self, body: Body, matrices: Floats) -> Floats:
        self._body, self.scale = body, unknown_scales(body)
        scale = self.scale[body.space.local_dofs]
        scaled = matrices * scale[:, :, None]
        scaled *= scale[:, None]
        return scaled

    def _gather(self, dofs: Ints, values: Floats) -> Floats:
        return self._body.space.summed(self._body.space.scatter(dofs, values))

    def _rigid_motions(self, dofs: Ints) -> Floats:
        """The rigid motions (3, dofs) in the scaled unknowns, for multigrid."""
        space = self._body.space
        motions = np.zeros((space.size, 3))
        centred = space.node_points - space.node_points.mean(axis=0)
        motions[: centred.size] = rigid_motions(centred / np.abs(centred).max()).reshape(-1, 3)
        return (motions[dofs] / self.scale[dofs, None]).T


class CellCondensed(System):
    """Eliminates what lies inside each cell. At small strain what is left is symmetric.

    That holds for the dual basis too. A linear displacement has a constant divergence, on which μᵢ
    and λᵢ agree, and the bubbles leave 4 times the pressure Laplacian that they leave in MINI.
    """

    eliminates = "cell interiors"

    def __init__(self, body: Body, reused: bool = False) -> None:
        element = body.space.element
        self._inner, self._outer = element.interior, np.delete(np.arange(element.size), element.interior)
        self._reused = reused
        super().__init__(body, self._outer)

    def unstable_modes(self, body: Body, matrices: Floats) -> int:
        """The negative eigenvalues of a symmetric tangent, beyond the one that each pressure brings."""
        self._condense(self._scaled(body, matrices))
        matrix, factor = self._assembler.matrix.copy(), PETSc.PC().create(body.space.comm)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        factor.setOperators(matrix)
        factor.setType("cholesky")
        factor.setFactorSolverType("mumps")
        factor.setFactorSetUpSolverType()
        factor.getFactorMatrix().setMumpsIcntl(13, 1)  # no ScaLAPACK, which does not count its pivots
        factor.getFactorMatrix().setMumpsIcntl(14, 200)
        factor.setUp()
        negative = factor.getFactorMatrix().getMumpsInfog(12)
        factor.destroy()
        matrix.destroy()
        pressures = (self._is_pressure & ~self._fixed).sum() if body.space.element.is_mixed else 0
        return max(negative - int(pressures), 0)

    def _condense(self, matrices: Floats) -> None:
        inner, outer = self._inner, self._outer
        self._inverse = _inverses(matrices[:, inner[:, None], inner])
        self._inward = self._inverse @ matrices[:, inner[:, None], outer]
        self._outward = matrices[:, outer[:, None], inner]
        count = len(outer)  # a slice, where that will do, saves a copy of every matrix
        kept = matrices[:, :count, :count] if outer[-1] == count - 1 else matrices[:, outer[:, None], outer]
        self._assembler.fill(kept - self._outward @ self._inward if len(inner) else kept)

    def _factorise(self, matrices: Floats) -> None:
        self._condense(matrices)
        if self._solver:
            self._solver.refactorise()
            return
        body, mine = self._body, self._assembler.mine
        is_mixed = body.space.element.is_mixed
        kind: Kind = "general" if body.problem.rubber else "symmetric" if is_mixed else "spd"
        # The scaling makes the lumped pressure mass over μ a constant.
        schur = self._is_pressure[mine] / 2 if is_mixed and not body.problem.rubber else None
        self._solver = LinearSolver(
            self._assembler.matrix,
            kind,
            body.problem.solver,
            reused=self._reused,
            near_nullspace=self._rigid_motions(mine),
            schur_diagonal=schur,
        )

    def _solve(self, rhs: Floats) -> Floats:
        assert self._solver
        dofs, mine = self._body.space.local_dofs, self._assembler.mine
        inner, outer = dofs[:, self._inner], dofs[:, self._outer]
        inside = np.einsum("cij,cj->ci", self._inverse, rhs[inner])
        rhs = rhs - self._gather(outer, np.einsum("cij,cj->ci", self._outward, inside))
        change = self._gather(mine, self._solver.solve(np.where(self._fixed, 0, rhs)[mine]))
        return change + self._gather(inner, inside - np.einsum("cij,cj->ci", self._inward, change[outer]))


class PressureCondensed(System):
    """Lamichhane's condensation: with a diagonal pressure block −D, solve (A + B₁D⁻¹B₂)u = f.

    At small strain the matrix is positive definite once the bubbles' equations are multiplied by 4.
    """

    eliminates = "pressure"

    def __init__(self, body: Body) -> None:
        space = body.space
        super().__init__(body, np.arange(space.element.size))
        self._is_p = self._is_pressure[self._assembler.mine]
        self._row_weights = np.where(np.arange(space.size) >= space.pressures.stop, DUAL_SLOPE, 1.0)
        self._u, self._p = (
            PETSc.IS().createGeneral(self._assembler.rows[part], space.comm)
            for part in (~self._is_p, self._is_p)
        )
        self._owned += [self._u, self._p]

    def _factorise(self, matrices: Floats) -> None:
        full, u, p = self._assembler.matrix, self._u, self._p
        self._assembler.fill(matrices * self._row_weights[self._body.space.local_dofs, None])
        stiffness, self._gradient, self._divergence = (
            full.createSubMatrix(*pair) for pair in [(u, u), (u, p), (p, u)]
        )
        diagonal = full.getDiagonal()
        self._compliance = -diagonal.array[self._is_p]
        self._us, self._ps = self._divergence.createVecs()
        self._ps.array[:] = 1 / self._compliance
        self._gradient.diagonalScale(R=self._ps)
        condensed = self._gradient.matMult(self._divergence)
        condensed.axpy(1.0, stiffness, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        self._owned += [stiffness, self._gradient, self._divergence, diagonal, self._us, self._ps, condensed]
        motions = self._rigid_motions(self._assembler.mine[~self._is_p])
        self._solver = LinearSolver(condensed, "spd", self._body.problem.solver, near_nullspace=motions)

    def _solve(self, rhs: Floats) -> Floats:
        assert self._solver
        mine, is_p = self._assembler.mine, self._is_p
        values = np.where(self._fixed, 0, self._row_weights * rhs)[mine]
        self._ps.array[:] = values[is_p]
        self._gradient.mult(self._ps, self._us)
        values[~is_p] = self._solver.solve(values[~is_p] + self._us.array_r)
        self._us.array[:] = values[~is_p]
        self._divergence.mult(self._us, self._ps)
        values[is_p] = (self._ps.array_r - values[is_p]) / self._compliance
        return self._gather(mine, values)


def unknown_scales(body: Body) -> Floats:
    """The size of each unknown that carries a unit of energy: 1/√μ, and √(μ/area) for the pressure."""
    space, mu = body.space, body.shear_moduli
    stiffness = np.repeat(mu[:, None], space.element.size, axis=1)
    pressures = stiffness[:, space.element.pressures]
    pressures[:] = (body.areas / mu / pressures.shape[1])[:, None]
    return space.summed(space.scatter(space.local_dofs, stiffness)) ** -0.5


def _inverses(blocks: Floats) -> Floats:
    """The inverse of each block, or NaN for the linear solver to report on every rank."""
    try:
        return np.linalg.inv(blocks)
    except np.linalg.LinAlgError:
        return np.full(blocks.shape, np.nan)
