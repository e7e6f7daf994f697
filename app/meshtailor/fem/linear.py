"""Sparse linear systems on PETSc: factorise once, solve many times, and check every answer."""

import itertools
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from meshtailor.errors import InputError, SolveError, warn
from meshtailor.fem import multigrid
from meshtailor.fem.evaluation import OperatorKind
from meshtailor.fem.multigrid import CoarseSpace, Multigrid, orthonormal, petsc_matrix
from meshtailor.fields import Bools, Floats
from meshtailor.parallel import Comm, summed
from meshtailor.problem import SolverOptions

#: A solution is accepted at once if its residual, with rows scaled to unit size, is this small.
RESIDUAL_TOLERANCE = 1e-9
#: Rounding can hold the residual above that. Then a step of refinement must change it less than this.
CORRECTION_TOLERANCE = 1e-5
#: Corrections that stay above that and below this earn a warning. Beyond it the matrix is singular.
_USABLE_TOLERANCE = 1e-2
REFINEMENT_STEPS = 3
#: Matrix entries a rank above which `auto` iterates. The factor of a 2D problem is then about 8 GB.
DIRECT_ENTRIES = 100_000_000

#: The factorisations of PETSc's that are tried, best first. Its own is serial, and does not pivot.
_PACKAGES = {"mumps": "mumps", "superlu_dist": "superlu_dist", "superlu": "superlu", "suitesparse": "umfpack"}
_AMF, _METIS = 2, 5
_OUT_OF_WORKSPACE = {-8, -9, -11, -12, -14, -15, -17, -20}
_OUT_OF_MEMORY = {-5, -7, -13, -19}
#: A row this small holds nothing but the place of its diagonal.
_NEGLIGIBLE = 1e-300
_WORKSPACE_PERCENTS = (100, 400, 2000)
_SINGULAR = (
    "the linear system is singular, or too ill-conditioned for double precision: check that the "
    "boundary conditions fix the solution and that the coefficients are not too many orders apart"
)
_prefixes = (f"meshtailor{count}_" for count in itertools.count())


class _NotConverged(SolveError):
    """The iterative solver failed, where a factorisation may still succeed."""


def accepted(residuals: Floats, loads: Floats, corrections: Floats | float, solutions: Floats) -> Bools:
    """The check on every solve, from norms. Rows of the residual and the load are scaled to unit size."""
    settled = (corrections <= CORRECTION_TOLERANCE * solutions) & (
        residuals <= RESIDUAL_TOLERANCE * solutions
    )
    return np.isfinite(solutions) & (settled | (residuals <= RESIDUAL_TOLERANCE * loads))


class LinearSolver:
    """Solves A x = b by a factorisation, or by a Krylov method with multigrid.

    Every method is collective and fails on all ranks together. Matrices are this rank's `rows`, as for
    `petsc_matrix`, and arrays hold the same rows. Call `close`, or use `with`: PETSc frees parallel
    objects only when told to.

    Args:
        reused: spend longer on the ordering, because many factorisations or solves will follow.
        levels: what multigrid needs beyond the matrix. It is called only to iterate.
    """

    def __init__(
        self,
        rows: csr_array,
        comm: Comm,
        kind: OperatorKind = OperatorKind.SPD,
        options: SolverOptions | None = None,
        reused: bool = False,
        levels: Callable[[], CoarseSpace] | None = None,
    ) -> None:
        self.kind, self.options, self._comm = kind, options or SolverOptions(), comm
        self._reused, self._levels = reused, levels
        self._prefix, self._names = next(_prefixes), ["mat_mumps_icntl_14"]
        self._forget_options = weakref.finalize(self, _forget_options, self._prefix, self._names)
        self._forget_options.atexit = False
        self._unreported = set(self.options.petsc)
        self._ill_conditioned, self._empty = False, rows.shape[1] == 0
        #: Krylov iterations of the last solve, or 0 for a direct one.
        self.iterations = 0
        self._matrix, self._row_sizes = petsc_matrix(rows, comm), _row_sizes(rows)
        self._x, self._b = self._matrix.createVecs()
        self._ksp: Any = None
        self._helpers: list[Multigrid | LinearSolver] = []
        self._fits = bool(summed(comm, rows.nnz) <= DIRECT_ENTRIES * comm.size)
        self.iterative = self._should_iterate()
        try:
            self._factorise()
            if not self.iterative:
                self._probe()
        except (InputError, SolveError):
            self.close()
            raise

    def refactorise(self, rows: csr_array, kind: OperatorKind) -> None:
        """Take new values in the same pattern, so that the analysis is reused."""
        rows.sum_duplicates()
        self._matrix.setValuesCSR(
            rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        )
        self._matrix.assemble()
        if self._helpers or self.iterative or max(kind, OperatorKind.SPD) > max(self.kind, OperatorKind.SPD):
            self._drop_method()
        self._row_sizes, self.kind = _row_sizes(rows), max(kind, self.kind)
        self._factorise()

    def solve(self, rhs: Floats, transposed: bool = False) -> Floats:
        """x for a load (rows,), or for several loads (k, rows). SolveError if any fails its check."""
        loads = np.ascontiguousarray(np.atleast_2d(rhs), dtype=float)
        if self._empty or not len(loads):
            return np.zeros(rhs.shape)
        try:
            with self._petsc_errors():
                solutions, uncertainty = self._refined(loads, transposed)
        except _NotConverged as failure:
            if self.options.petsc or not self._fits:
                raise SolveError(f"{failure}: change its PETSc options or use the direct solver") from None
            warn(f"{failure}, so the system was factorised instead")
            self._drop_method()
            self.iterative = False
            self._factorise()
            self._probe()
            return self.solve(rhs, transposed)
        if uncertainty > CORRECTION_TOLERANCE:
            warn(
                "the linear system is so ill-conditioned that rounding leaves only about "
                f"{int(-np.log10(uncertainty))} correct digits: the coefficients may be too many orders apart"
            )
        self._report_unused_options()
        return solutions.reshape(rhs.shape)

    def solve_transposed(self, rhs: Floats) -> Floats:
        """The same for Aᵀ, with the same factor."""
        if self.kind < OperatorKind.GENERAL or (_has("mumps") and not self.iterative):
            return self.solve(rhs, transposed=self.kind == OperatorKind.GENERAL)
        # Multigrid's smoothers have no transposes, and nor has every other factorisation.
        if not (self._helpers and isinstance(self._helpers[-1], LinearSolver)):
            transpose = self._matrix.transpose(PETSc.Mat())
            rows = csr_rows(transpose)
            transpose.destroy()
            self._helpers.append(LinearSolver(rows, self._comm, self.kind, self.options, levels=self._levels))
        assert isinstance(self._helpers[-1], LinearSolver)
        return self._helpers[-1].solve(rhs)

    def close(self) -> None:
        self._drop_method()
        for item in (self._x, self._b, self._matrix):
            item.destroy()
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
        return not self._fits and (self.kind != OperatorKind.SYMMETRIC or self._levels is not None)

    def _drop_method(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        while self._helpers:
            self._helpers.pop().close()
        self._ksp = None
        _forget_options(self._prefix, self._names)

    def _factorise(self) -> None:
        if self._empty:
            return
        smallest, total = self._row_sizes.min(initial=np.inf), self._row_sizes.sum()
        unfit, empty = summed(
            self._comm, np.array([not np.isfinite(total), smallest < _NEGLIGIBLE], dtype=float)
        )
        if unfit or empty:
            raise SolveError("the matrix has entries that are not finite" if unfit else _SINGULAR)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.kind < OperatorKind.GENERAL)
        if self.kind < OperatorKind.GENERAL:
            self._matrix.setOption(PETSc.Mat.Option.SPD, self.kind <= OperatorKind.SPD)
        with self._petsc_errors():
            if self._ksp is None:
                self._choose_method()
            self._ksp.setOperators(self._matrix)
            self._set_up()

    def _choose_method(self) -> None:
        levels = self._levels() if self.iterative and self._levels else None
        is_ours = levels and levels.prolongation is not None and "pc_type" not in self.options.petsc
        defaults = self._krylov(bool(is_ours)) if self.iterative else self._direct()
        for name, value in {**defaults, **self.options.petsc}.items():
            PETSc.Options(self._prefix).setValue(name, value if value != "" else None)
            self._names.append(name)
        self._ksp = PETSc.KSP().create(self._matrix.comm)
        self._ksp.setOptionsPrefix(self._prefix)
        self._ksp.setOperators(self._matrix)
        self._ksp.setFromOptions()
        if levels and is_ours:
            self._helpers.append(Multigrid(self._matrix, levels, self._prefix))
            self._ksp.getPC().setPythonContext(self._helpers[-1])
        elif levels and levels.motions is not None:
            motions = orthonormal(levels.motions, self._comm)
            self._matrix.setNearNullSpace(motions)
            motions.destroy()

    def _direct(self) -> dict[str, Any]:
        package = _direct_package(self._comm.size)
        if package != "mumps":
            own: dict[str, Any] = {"pc_type": "lu", "pc_factor_mat_solver_type": package or "petsc"}
            if package == "superlu_dist":
                # A build without MC64 cannot pivot round a saddle's zeros. Refinement undoes the change.
                own["mat_superlu_dist_replacetinypivot"] = True
            elif not package:
                own |= {"pc_factor_shift_type": "nonzero", "pc_factor_nonzeros_along_diagonal": 1e-8}
            if self._comm.size > 1 and not package:
                own = {"pc_type": "redundant"} | {f"redundant_{name}": value for name, value in own.items()}
            return {"ksp_type": "preonly"} | own
        # Minimum fill orders three times sooner than nested dissection, whose factor is
        # a third cheaper on large meshes.
        dissect = self._matrix.size[0] > (10_000 if self._reused else 3_000_000) and _has("metis")
        return {
            "ksp_type": "preonly",
            "pc_type": "lu" if self.kind == OperatorKind.GENERAL else "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": _METIS if dissect else _AMF,
        }

    def _krylov(self, is_ours: bool) -> dict[str, Any]:
        krylov: dict[str, Any] = {
            "ksp_type": "cg" if self.kind <= OperatorKind.SPD else "gmres",
            "ksp_norm_type": "unpreconditioned",
            "ksp_rtol": RESIDUAL_TOLERANCE / 10,
            "ksp_atol": 0,
            "ksp_max_it": 2000,
            "ksp_gmres_restart": 60,
            "ksp_gmres_breakdown_tolerance": 1e30,  # a restart may correct the residual by any factor
        }
        if "ksp_type" in self.options.petsc:
            del krylov["ksp_norm_type"]  # not every method can measure it
        if self.kind == OperatorKind.GENERAL:  # Chebyshev smoothing needs a real spectrum
            for prefix in ("mg_levels", "fieldsplit_u_mg_levels"):
                krylov |= {f"{prefix}_ksp_type": "richardson", f"{prefix}_pc_type": "sor"}
        return krylov | ({"pc_type": "python"} | multigrid.OPTIONS if is_ours else {"pc_type": "gamg"})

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
            self._ksp.setOperators(self._matrix)
        if status in _OUT_OF_WORKSPACE | _OUT_OF_MEMORY:
            raise SolveError(
                f"MUMPS ran out of memory on {self._matrix.size[0]:,} unknowns (error {status}): "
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

    def _refined(self, loads: Floats, transposed: bool = False) -> tuple[Floats, float]:
        """The solutions, refined until they are `accepted`, and the largest relative correction."""
        sizes = self._norms(loads / self._row_sizes)
        if not np.isfinite(sizes).all():
            raise SolveError("the load of the linear system is not finite")
        self.iterations, sizes = 0, 0 * sizes if self._ill_conditioned else sizes
        solutions, history = self._apply(loads, transposed), [0.0]
        pending, changes = np.arange(len(loads)), np.full(len(loads), np.inf)
        for step in range(REFINEMENT_STEPS + 1):
            residuals = loads[pending] - self._multiply(solutions[pending], transposed)
            misfits, lengths = self._norms(residuals / self._row_sizes), self._norms(solutions[pending])
            if not np.isfinite(lengths).all():
                break
            history += [float((changes / lengths).max())] if step and lengths.all() else []
            failing = ~accepted(misfits, sizes[pending], changes, lengths)
            if not failing.any():
                return solutions, min(history[-1], CORRECTION_TOLERANCE)
            if step < REFINEMENT_STEPS:
                pending, corrections = pending[failing], self._apply(residuals[failing], transposed)
                solutions[pending] += corrections
                changes = self._norms(corrections)
            elif max(history) <= _USABLE_TOLERANCE and (misfits <= RESIDUAL_TOLERANCE * lengths).all():
                return solutions, max(history)
        if self.iterative:
            raise _NotConverged("the iterative solver left a large residual")
        raise SolveError(_SINGULAR)

    def _apply(self, loads: Floats, transposed: bool) -> Floats:
        solutions = np.empty_like(loads)
        if len(loads) > 1 and self._comm.size == 1 and not transposed and self._ksp.getType() == "preonly":
            b, x = (
                PETSc.Mat().createDense(loads.shape[::-1], array=block.ravel(), comm=self._matrix.comm)
                for block in (loads, solutions)
            )
            self._ksp.matSolve(b, x)
            b.destroy()
            x.destroy()
            return solutions
        for load, solution in zip(loads, solutions, strict=True):
            self._b.array[:] = load
            (self._ksp.solveTranspose if transposed else self._ksp.solve)(self._b, self._x)
            self.iterations += self.iterative * self._ksp.getIterationNumber()
            if self._ksp.getConvergedReason() < 0:
                raise self._divergence()
            solution[:] = self._x.array_r
        return solutions

    def _divergence(self) -> SolveError:
        if not self.iterative:
            return SolveError(_SINGULAR)
        names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
        return _NotConverged(
            f"the iterative solver did not converge ({names[self._ksp.getConvergedReason()]} after "
            f"{self._ksp.getIterationNumber()} iterations)"
        )

    def _multiply(self, vectors: Floats, transposed: bool) -> Floats:
        products = np.empty_like(vectors)
        for vector, product in zip(vectors, products, strict=True):
            self._x.array[:] = vector
            (self._matrix.multTranspose if transposed else self._matrix.mult)(self._x, self._b)
            product[:] = self._b.array_r
        return products

    def _norms(self, vectors: Floats) -> Floats:
        return np.sqrt(summed(self._comm, np.einsum("ki,ki->k", vectors, vectors)))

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


def negative_eigenvalues(rows: csr_array, comm: Comm) -> int:
    """Of a symmetric matrix, by the signs of the pivots of LDLᵀ. Collective."""
    owned = [petsc_matrix(rows, comm)]
    if comm.size > 1 and not _has("mumps"):
        owned.append(owned[0].getRedundantMatrix(comm.size))
    matrix, factor = owned[-1], PETSc.PC().create(owned[-1].comm)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    factor.setOperators(matrix)
    factor.setType("cholesky")
    if _has("mumps"):
        factor.setFactorSolverType("mumps")
        factor.setFactorSetUpSolverType()
        factor.getFactorMatrix().setMumpsIcntl(13, 1)  # no ScaLAPACK, which does not count its pivots
        factor.getFactorMatrix().setMumpsIcntl(14, 200)
    else:  # without pivoting, each multiplier has to come after u
        factor.setFactorOrdering("natural")
    factor.setUp()
    factors = factor.getFactorMatrix()
    count = factors.getMumpsInfog(12) if _has("mumps") else factors.getInertia()[0]
    for item in (factor, *owned):
        item.destroy()
    return count


def csr_rows(matrix: PETSc.Mat) -> csr_array:
    """The inverse of `petsc_matrix`."""
    return csr_array(matrix.getValuesCSR()[::-1], shape=(matrix.local_size[0], matrix.size[1]))


def _has(package: str) -> bool:
    return PETSc.Sys.hasExternalPackage(package)


def _direct_package(ranks: int) -> str | None:
    usable = list(_PACKAGES)[: 2 if ranks > 1 else None]
    return next((_PACKAGES[name] for name in usable if _has(name)), None)


def _row_sizes(rows: csr_array) -> Floats:
    """The sum of magnitudes in each row. Divided by it, a residual has the units of the solution."""
    sums = (
        np.add.reduceat(np.append(np.abs(rows.data), 0.0), rows.indptr[:-1]) if rows.shape[0] else np.zeros(0)
    )
    return np.where(np.diff(rows.indptr) > 0, sums, 0.0)


def _forget_options(prefix: str, names: list[str]) -> None:
    for name in names:
        PETSc.Options(prefix).delValue(name)
