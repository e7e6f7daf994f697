"""Sparse linear systems on PETSc: factorise once, solve many times, and check every answer."""

import itertools
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, Self

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from meshtailor.errors import InputError, SolveError, warn
from meshtailor.fields import Bools, Floats
from meshtailor.parallel import Comm
from meshtailor.problem import SolverOptions

type Kind = Literal["spd", "symmetric", "general"]

#: A solution is accepted at once if its residual, with rows scaled to unit size, is this small.
RESIDUAL_TOLERANCE = 1e-9
#: Rounding can hold the residual above that. Then a step of refinement must change it less than this.
CORRECTION_TOLERANCE = 1e-5
#: Corrections that stay above that and below this earn a warning. Beyond it the matrix is singular.
_USABLE_TOLERANCE = 1e-2
REFINEMENT_STEPS = 3
#: Matrix entries a rank above which `auto` iterates. The factor of a 2D problem is then about 8 GB.
DIRECT_ENTRIES = 100_000_000

_AMF, _METIS = 2, 5
_OUT_OF_WORKSPACE = {-8, -9, -11, -12, -14, -15, -17, -20}
_OUT_OF_MEMORY = {-5, -7, -13, -19}
_WORKSPACE_PERCENTS = (100, 400, 2000)
_SINGULAR = (
    "the linear system is singular, or too ill-conditioned for double precision: check that the "
    "boundary conditions fix the solution and that the coefficients are not too many orders apart"
)
_prefixes = (f"meshtailor{count}_" for count in itertools.count())


def accepted(residuals: Floats, loads: Floats, corrections: Floats | float, solutions: Floats) -> Bools:
    """The check on every solve, from norms. Rows of the residual and the load are scaled to unit size."""
    settled = (corrections <= CORRECTION_TOLERANCE * solutions) & (
        residuals <= RESIDUAL_TOLERANCE * solutions
    )
    return np.isfinite(solutions) & (settled | (residuals <= RESIDUAL_TOLERANCE * loads))


def petsc_matrix(rows: Any, comm: Comm = MPI.COMM_SELF, block_size: int = 1) -> PETSc.Mat:
    """A square PETSc matrix from this rank's rows, a SciPy sparse matrix with global columns.

    Collective. The ranks hold consecutive rows, in rank order, and may hold none.
    """
    rows = rows.tocsr()
    rows.sum_duplicates()
    sizes = (rows.shape[0], rows.shape[1])
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ((sizes, sizes), bsize=block_size, csr=csr, comm=comm)


class LinearSolver:
    """Solves A x = b for an assembled PETSc matrix, by MUMPS or by a Krylov method with GAMG.

    Every method is collective over the matrix's communicator and fails on all of its ranks
    together. Arrays hold this rank's rows. Call `close`, or use `with`: PETSc frees parallel
    objects only when told to. The matrix stays the caller's.

    Args:
        kind: "spd", "symmetric" (indefinite) or "general".
        reused: spend longer on the ordering, because many factorisations or solves will follow.
        near_nullspace: (k, rows), motions of low energy such as the rigid ones, for GAMG.
        schur_diagonal: (rows,), for iterating on a saddle point. It is zero in the primal rows, and
            approximates B A⁻¹ Bᵀ in those of the multiplier, as the lumped pressure mass over μ does.
            The blocks' options have the prefixes `fieldsplit_u_` and `fieldsplit_p_`.
        tuning: PETSc options that suit the caller's matrix. The user's options win over them.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        kind: Kind = "spd",
        options: SolverOptions | None = None,
        *,
        reused: bool = False,
        near_nullspace: Floats | None = None,
        schur_diagonal: Floats | None = None,
        tuning: Mapping[str, Any] | None = None,
    ) -> None:
        self.matrix, self.kind, self.options = matrix, kind, options or SolverOptions()
        self._comm = matrix.comm.tompi4py()
        self._reused, self._near_nullspace, self._schur_diagonal = reused, near_nullspace, schur_diagonal
        self._x, self._b = matrix.createVecs()
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._prefix = next(_prefixes)
        self._owned: list[Any] = [self._ksp, self._x, self._b]
        self._unreported = set(self.options.petsc)
        self._ill_conditioned = False
        self._empty = matrix.size[0] == 0
        self.iterative = self._should_iterate()
        #: Krylov iterations of the last solve.
        self.iterations = 0
        settings = {**self._defaults(), **(tuning or {}), **self.options.petsc}
        for name, value in settings.items():
            PETSc.Options(self._prefix).setValue(name, value if value != "" else None)
        names = [*settings, "mat_mumps_icntl_14"]
        self._forget_options = weakref.finalize(self, _forget_options, self._prefix, names)
        self._forget_options.atexit = False
        try:
            self.refactorise()
            if not self.iterative:
                self._probe()
        except (InputError, SolveError):
            self.close()
            raise

    def refactorise(self) -> None:
        """Take up new values in the matrix. The pattern is the same, so the analysis is reused."""
        if self._empty:
            return
        self._row_sizes = _row_sizes(self.matrix)
        smallest, total = self._row_sizes.min(initial=np.inf), self._row_sizes.sum()
        unfit, empty = self._summed(np.array([not np.isfinite(total), smallest == 0], dtype=float))
        if unfit or empty:
            raise SolveError("the matrix has entries that are not finite" if unfit else _SINGULAR)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.kind != "general")
        if self.kind == "spd":
            self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        with self._petsc_errors():
            self._configure()
            self._set_up()

    def solve(self, rhs: Floats) -> Floats:
        """x for a load (rows,), or for several loads (k, rows). SolveError if any fails its check."""
        loads = np.ascontiguousarray(np.atleast_2d(rhs), dtype=float)
        if self._empty or not len(loads):
            return np.zeros(rhs.shape)
        with self._petsc_errors():
            solutions, uncertainty = self._refined(loads)
        if uncertainty > CORRECTION_TOLERANCE:
            warn(
                "the linear system is so ill-conditioned that rounding leaves only about "
                f"{int(-np.log10(uncertainty))} correct digits: the coefficients may be too many orders apart"
            )
        self._report_unused_options()
        return solutions.reshape(rhs.shape)

    def close(self) -> None:
        while self._owned:
            self._owned.pop().destroy()
        self._forget_options()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _should_iterate(self) -> bool:
        if "pc_type" in self.options.petsc:
            return self.options.petsc["pc_type"] not in ("lu", "cholesky")
        if self.options.method != "auto":
            return self.options.method == "iterative"
        if self.kind == "symmetric" and self._schur_diagonal is None:
            return False
        return bool(self.matrix.getInfo()["nz_used"] > DIRECT_ENTRIES * self._comm.size)

    @property
    def _split(self) -> bool:
        return self.iterative and self._schur_diagonal is not None and "pc_type" not in self.options.petsc

    def _defaults(self) -> dict[str, Any]:
        if not self.iterative:
            # Minimum fill orders three times sooner than nested dissection, whose factor is
            # a third cheaper on large meshes.
            rows = self.matrix.size[0]
            dissect = rows > (10_000 if self._reused else 3_000_000) and PETSc.Sys.hasExternalPackage("metis")
            return {
                "ksp_type": "preonly",
                "pc_type": "lu" if self.kind == "general" else "cholesky",
                "pc_factor_mat_solver_type": "mumps",
                "mat_mumps_icntl_7": _METIS if dissect else _AMF,
            }
        krylov = {
            "ksp_type": "cg" if self.kind == "spd" else "gmres",
            "ksp_norm_type": "unpreconditioned",
            "ksp_rtol": RESIDUAL_TOLERANCE / 100,
            "ksp_atol": 0,
            "ksp_max_it": 2000,
            "ksp_gmres_restart": 100,
        }
        if "ksp_type" in self.options.petsc:
            del krylov["ksp_norm_type"]  # not every method can measure it
        if self._split:
            return krylov | {
                "pc_type": "fieldsplit",
                "pc_fieldsplit_type": "multiplicative",
                "fieldsplit_u_pc_type": "gamg",
                "fieldsplit_p_pc_type": "jacobi",
            }
        if self.kind == "general":  # Chebyshev smoothing needs a real spectrum
            krylov |= {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
        return krylov | {"pc_type": "gamg"}

    def _configure(self) -> None:
        first = self._ksp.getType() is None
        self._ksp.setOperators(self.matrix, self._shifted() if self._split else self.matrix)
        if not first:
            return
        self._ksp.setOptionsPrefix(self._prefix)
        self._ksp.setFromOptions()
        if self._split:
            self._split_fields()
        elif self.iterative and self._near_nullspace is not None:
            self.matrix.setNearNullSpace(self._orthonormal(self._near_nullspace))

    def _shifted(self) -> PETSc.Mat:
        """The matrix with the Schur complement's estimate taken off its diagonal, to precondition with."""
        if self._ksp.getType() is None:
            shifted = self.matrix.copy()
            shifted.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            self._owned.append(shifted)
        else:
            shifted = self._ksp.getOperators()[1]
            self.matrix.copy(shifted, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        self._b.array[:] = -np.asarray(self._schur_diagonal)
        shifted.setDiagonal(self._b, PETSc.InsertMode.ADD_VALUES)
        return shifted

    def _split_fields(self) -> None:
        rows = np.arange(*self.matrix.getOwnershipRange(), dtype=PETSc.IntType)
        primal = np.asarray(self._schur_diagonal) == 0
        u, p = (PETSc.IS().createGeneral(rows[part], self.matrix.comm) for part in (primal, ~primal))
        self._owned += [u, p]
        if self._near_nullspace is not None:
            u.compose("nearnullspace", self._orthonormal(self._near_nullspace[:, primal]))
        self._ksp.getPC().setFieldSplitIS(("p", p), ("u", u))

    def _orthonormal(self, vectors: Floats) -> PETSc.NullSpace:
        basis: list[PETSc.Vec] = []
        for vector in vectors:
            column = PETSc.Vec().createWithArray(np.array(vector, dtype=float), comm=self.matrix.comm)
            for earlier in 2 * basis:
                column.axpy(-column.dot(earlier), earlier)
            if column.normalize() > 0:
                basis.append(column)
        space = PETSc.NullSpace().create(vectors=basis, comm=self.matrix.comm)
        self._owned += [*basis, space]
        return space

    def _set_up(self) -> None:
        """Factorise, with more workspace whenever pivoting outgrows the analysis's estimate."""
        pc = self._ksp.getPC()
        for percent in (*_WORKSPACE_PERCENTS, None):
            pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            self._ksp.setUp()
            if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
                return
            status = pc.getFactorMatrix().getMumpsInfog(1)
            if status >= 0:
                return
            if status not in _OUT_OF_WORKSPACE or percent is None:
                break
            PETSc.Options(self._prefix).setValue("mat_mumps_icntl_14", percent)
            self._ksp.reset()  # the workspace is sized in the analysis
            self._ksp.setOperators(self.matrix)
        if status in _OUT_OF_WORKSPACE | _OUT_OF_MEMORY:
            raise SolveError(
                f"MUMPS ran out of memory on {self.matrix.size[0]:,} unknowns (error {status}): "
                "use more ranks or the iterative solver"
            )
        raise SolveError(f"{_SINGULAR} (MUMPS error {status})")

    def _probe(self) -> None:
        """Solve for a random load, which shows the weak modes that the user's load may hide.

        A singular matrix fails. After an ill-conditioned one, a small residual alone proves nothing.
        """
        if not self._empty:
            noise = np.random.default_rng(self._comm.rank).uniform(-1, 1, (1, len(self._row_sizes)))
            with self._petsc_errors():
                self._ill_conditioned = self._refined(noise * self._row_sizes)[1] > 0

    def _refined(self, loads: Floats) -> tuple[Floats, float]:
        """The solutions, refined until they are `accepted`, and the largest relative correction."""
        sizes = self._norms(loads / self._row_sizes)
        if not np.isfinite(sizes).all():
            raise SolveError("the load of the linear system is not finite")
        self.iterations, sizes = 0, 0 * sizes if self._ill_conditioned else sizes
        solutions, history = self._apply(loads), [0.0]
        pending, changes = np.arange(len(loads)), np.full(len(loads), np.inf)
        for step in range(REFINEMENT_STEPS + 1):
            residuals = loads[pending] - self._multiply(solutions[pending])
            misfits, lengths = self._norms(residuals / self._row_sizes), self._norms(solutions[pending])
            if not np.isfinite(lengths).all():
                break
            history += [float((changes / lengths).max())] if step and lengths.all() else []
            failing = ~accepted(misfits, sizes[pending], changes, lengths)
            if not failing.any():
                return solutions, min(history[-1], CORRECTION_TOLERANCE)
            if step < REFINEMENT_STEPS:
                pending, corrections = pending[failing], self._apply(residuals[failing])
                solutions[pending] += corrections
                changes = self._norms(corrections)
            elif max(history) <= _USABLE_TOLERANCE and (misfits <= RESIDUAL_TOLERANCE * lengths).all():
                return solutions, max(history)
        if self.iterative:
            raise SolveError(
                "the iterative solver left a large residual: tighten it or use the direct solver"
            )
        raise SolveError(_SINGULAR)

    def _apply(self, loads: Floats) -> Floats:
        solutions = np.empty_like(loads)
        if len(loads) > 1 and self._comm.size == 1 and self._ksp.getType() == "preonly":
            b, x = (
                PETSc.Mat().createDense(loads.shape[::-1], array=block.ravel(), comm=self.matrix.comm)
                for block in (loads, solutions)
            )
            self._ksp.matSolve(b, x)
            b.destroy()
            x.destroy()
            return solutions
        for load, solution in zip(loads, solutions, strict=True):
            self._b.array[:] = load
            self._ksp.solve(self._b, self._x)
            self.iterations += self._ksp.getIterationNumber()
            if self._ksp.getConvergedReason() < 0:
                raise SolveError(self._divergence())
            solution[:] = self._x.array_r
        return solutions

    def _divergence(self) -> str:
        if not self.iterative:
            return _SINGULAR
        names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
        return (
            f"the iterative solver did not converge ({names[self._ksp.getConvergedReason()]} after "
            f"{self._ksp.getIterationNumber()} iterations): change its PETSc options or use the direct solver"
        )

    def _multiply(self, vectors: Floats) -> Floats:
        products = np.empty_like(vectors)
        for vector, product in zip(vectors, products, strict=True):
            self._x.array[:] = vector
            self.matrix.mult(self._x, self._b)
            product[:] = self._b.array_r
        return products

    def _norms(self, vectors: Floats) -> Floats:
        return np.sqrt(self._summed(np.einsum("ki,ki->k", vectors, vectors)))

    def _summed(self, values: Floats) -> Floats:
        return values if self._comm.size == 1 else self._comm.allreduce(values)

    def _report_unused_options(self) -> None:
        for name in sorted(self._unreported):
            if self._comm.rank == 0 and not PETSc.Options().used(self._prefix + name):
                warn(f"the PETSc option {name} was not used: it is misspelt, or belongs to another method")
        self._unreported.clear()

    @contextmanager
    def _petsc_errors(self) -> Iterator[None]:
        try:
            yield
        except PETSc.Error as error:
            lines = [line.split("] ", 1)[-1].strip() for line in str(error).splitlines()[1:]]
            cause = "; ".join(line for line in lines if line and "() at " not in line) or str(error)
            if self.options.petsc:
                given = ", ".join(f"{name} = {value}" for name, value in self.options.petsc.items())
                raise InputError(f"PETSc refused the solver options ({given}): {cause}") from None
            raise SolveError(f"PETSc failed to solve the linear system: {cause}") from None


def _row_sizes(matrix: PETSc.Mat) -> Floats:
    """The sum of magnitudes in each row. Divided by it, a residual has the units of the solution."""
    starts, _, values = matrix.getValuesCSR()
    sums = np.add.reduceat(np.append(np.abs(values), 0.0), starts[:-1]) if len(starts) > 1 else np.zeros(0)
    return np.where(np.diff(starts) > 0, sums, 0.0)


def _forget_options(prefix: str, names: list[str]) -> None:
    for name in names:
        PETSc.Options(prefix).delValue(name)
