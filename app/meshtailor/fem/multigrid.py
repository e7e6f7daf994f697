"""The preconditioner of the iterative solver: algebraic multigrid under the piecewise linear fields.

For u, the higher degrees are smoothed, and the piecewise linear part goes to GAMG with its rigid motions.
GAMG alone does badly on high degrees, and cannot see the components of a vector once some are held.
A saddle point [[A, Bᵀ], [B, −C]] takes the block triangle with C + M for its Schur complement, where M is
the multiplier's mass over the stiffness, as is usual for Stokes flow.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_array

from meshtailor.fields import Bools, Floats
from meshtailor.parallel import Comm

SMOOTHER = {"ksp_type": "richardson", "ksp_max_it": 2, "ksp_norm_type": "none", "pc_type": "sor"}
COARSE = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_max_it": 1,
}
SCHUR = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "icc"}
#: The defaults of the three inner solvers, under the prefixes by which a case may change them. They, and the
#: restart of GMRES, were tuned on Cook's membrane, a bonded bearing and a slender beam, at ν up to 0.5.
OPTIONS = {
    f"{prefix}_{name}": value
    for prefix, options in (("smoother", SMOOTHER), ("fieldsplit_u", COARSE), ("fieldsplit_p", SCHUR))
    for name, value in options.items()
}


@dataclass(frozen=True, eq=False)
class CoarseSpace:
    """What the preconditioner knows of this rank's rows. With no `prolongation`, GAMG needs nothing."""

    is_multiplier: Bools
    #: From the piecewise linear fields, in blocks of `components`, with global columns.
    prolongation: csr_array | None = None
    components: int = 1
    #: The motions of low energy (k, n), among this rank's linear fields and among its rows.
    coarse_motions: Floats | None = None
    motions: Floats | None = None
    #: M, in all rows and columns.
    mass: csr_array | None = None
    has_higher_degrees: bool = False

    def primal(self) -> "CoarseSpace":
        """For the system that is left when the multiplier is eliminated."""
        assert self.prolongation is not None and self.motions is not None
        rows = ~self.is_multiplier
        kept = {"prolongation": self.prolongation[rows], "motions": self.motions[:, rows]}
        return replace(self, is_multiplier=self.is_multiplier[rows], has_higher_degrees=True, **kept)


class Multigrid:
    """A Python preconditioner for PETSc. Everything is collective."""

    def __init__(self, matrix: PETSc.Mat, levels: CoarseSpace, prefix: str) -> None:
        assert levels.prolongation is not None and levels.coarse_motions is not None
        self._owned: list[Any] = []
        self._is_p, self._prefix, comm = levels.is_multiplier, prefix, matrix.comm.tompi4py()
        self._stiffness, self._schur, self._smoother = matrix, None, None
        if levels.mass is not None:
            u, p = map(self._keep, split(matrix, self._is_p))
            self._stiffness, self._gradient, compliance, mass = (
                self._keep(whole.createSubMatrix(*pair))
                for whole, pair in zip(
                    [matrix, matrix, matrix, self._keep(petsc_matrix(levels.mass, comm))],
                    [(u, u), (u, p), (p, p), (p, p)],
                    strict=True,
                )
            )
            mass.axpy(-1.0, compliance, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            self._schur, self._ps = self._solver(mass, "fieldsplit_p"), self._vectors(mass)
        columns = levels.coarse_motions.shape[1]
        self._prolongation = self._keep(
            petsc_matrix(levels.prolongation[~self._is_p], comm, columns, levels.components)
        )
        coarse = self._keep(self._stiffness.ptap(self._prolongation))
        # A held vertex keeps its place in the blocks, with a row that is only a diagonal.
        diagonal = self._keep(coarse.getDiagonal())
        diagonal.array[diagonal.array == 0] = diagonal.max()[1] or 1.0
        coarse.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        coarse.setDiagonal(diagonal)
        coarse.setOption(PETSc.Mat.Option.SYMMETRIC, matrix.isSymmetricKnown()[1])
        coarse.setNearNullSpace(self._keep(orthonormal(levels.coarse_motions, comm)))
        self._coarse = self._solver(coarse, "fieldsplit_u")
        self._cs = self._vectors(coarse)
        self._us = self._vectors(self._stiffness)
        self._residual = self._keep(self._stiffness.createVecLeft())
        if levels.has_higher_degrees:
            self._smoother = self._solver(self._stiffness, "smoother")
            self._smoother.setInitialGuessNonzero(True)

    def apply(self, _: Any, load: PETSc.Vec, result: PETSc.Vec) -> None:
        (b, x), residual, is_p = self._us, self._residual, self._is_p
        b.array[:] = load.array_r[~is_p]
        if self._schur is not None:
            self._ps[0].array[:] = load.array_r[is_p]
            self._schur.solve(*self._ps)
            self._gradient.multAdd(self._ps[1], b, b)
            result.array[is_p] = -self._ps[1].array_r
        x.set(0.0)
        b.copy(residual)
        if self._smoother is not None:
            self._smoother.solve(b, x)
            self._stiffness.mult(x, residual)
            residual.aypx(-1.0, b)
        self._prolongation.multTranspose(residual, self._cs[0])
        self._coarse.solve(*self._cs)
        self._prolongation.multAdd(self._cs[1], x, x)
        if self._smoother is not None:
            self._smoother.solve(b, x)
        result.array[~is_p] = x.array_r

    def close(self) -> None:
        while self._owned:
            self._owned.pop().destroy()

    def _keep[T](self, item: T) -> T:
        self._owned.append(item)
        return item

    def _vectors(self, matrix: PETSc.Mat) -> tuple[PETSc.Vec, ...]:
        return tuple(map(self._keep, matrix.createVecs()))

    def _solver(self, matrix: PETSc.Mat, name: str) -> PETSc.KSP:
        solver = self._keep(PETSc.KSP().create(matrix.comm))
        solver.setOperators(matrix)
        solver.setOptionsPrefix(f"{self._prefix}{name}_")
        solver.setFromOptions()
        return solver


def petsc_matrix(
    rows: Any, comm: Comm = MPI.COMM_SELF, columns: int | None = None, block: int = 1
) -> PETSc.Mat:
    """A PETSc matrix from this rank's rows, a SciPy sparse matrix with global columns. Collective.

    The ranks hold consecutive rows, in rank order, and may hold none. If it is not square, this rank's
    share of the `columns` is given, which come in blocks of `block`.
    """
    rows = rows.tocsr()
    rows.sum_duplicates()
    sizes = (rows.shape[0], None), (rows.shape[0] if columns is None else columns, rows.shape[1])
    csr = (
        rows.indptr.astype(PETSc.IntType, copy=False),
        rows.indices.astype(PETSc.IntType, copy=False),
        rows.data,
    )
    return PETSc.Mat().createAIJ(sizes, bsize=(1, block), csr=csr, comm=comm)


def split(matrix: PETSc.Mat, is_multiplier: Bools) -> list[PETSc.IS]:
    """The rows of u, and those of the multiplier."""
    rows = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
    return [PETSc.IS().createGeneral(rows[part], matrix.comm) for part in (~is_multiplier, is_multiplier)]


def orthonormal(vectors: Floats, comm: Comm) -> PETSc.NullSpace:
    """The span of vectors (k, this rank's rows), as PETSc wants it."""
    basis: list[PETSc.Vec] = []
    for vector in vectors:
        column = PETSc.Vec().createWithArray(np.array(vector, dtype=float), comm=comm)
        for earlier in 2 * basis:
            column.axpy(-column.dot(earlier), earlier)
        if column.normalize() > 0:
            basis.append(column)
    space = PETSc.NullSpace().create(vectors=basis, comm=comm)
    for column in basis:
        column.destroy()
    return space
