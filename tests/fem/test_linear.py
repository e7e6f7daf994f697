import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI

from meshtailor.errors import InputError, MeshtailorWarning, SolveError
from meshtailor.fem import linear
from meshtailor.fem.evaluation import OperatorKind
from meshtailor.fem.linear import LinearSolver
from meshtailor.problem import SolverOptions

SELF = MPI.COMM_SELF
SPD, SYMMETRIC, GENERAL = OperatorKind.SPD, OperatorKind.SYMMETRIC, OperatorKind.GENERAL


def laplacian(n, free_ends=False):
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n)).tolil()
    if free_ends:
        line[0, 0] = line[-1, -1] = 1
    return sp.kronsum(line, line).tocsr()


def saddle(n):
    constraint = sp.kron(sp.eye(n * n // 2), [[1.0, -1.0]])
    return sp.bmat([[laplacian(n), constraint.T], [constraint, 1e-300 * sp.eye(n * n // 2)]]).tocsr()


MATRICES = {
    SPD: laplacian(12),
    SYMMETRIC: saddle(12),
    GENERAL: (laplacian(12) + sp.diags([-0.3, 0.3], [-1, 1], shape=(144, 144))).tocsr(),
}


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize(
    ("kind", "method"), [(SPD, "iterative"), (GENERAL, "iterative"), *((kind, "direct") for kind in MATRICES)]
)
def test_solves_many_loads_in_any_units_and_refactorises(kind, method, scale):
    rows = scale * MATRICES[kind]
    x = np.random.default_rng(0).normal(size=(3, rows.shape[0]))
    x[1] = 0
    with LinearSolver(rows, SELF, kind, SolverOptions(method)) as solver:
        assert solver.solve((rows @ x.T).T) == pytest.approx(x, abs=1e-7)
        assert solver.solve_transposed(rows.T @ x[0]) == pytest.approx(x[0], abs=1e-7)
        solver.refactorise(2 * rows, kind)
        assert solver.solve(rows @ x[0]) == pytest.approx(x[0] / 2, abs=1e-7)
        assert (solver.iterations > 1) == (method == "iterative")


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("scale", [1e-12, 0.7, 1e12])
def test_singular_matrix_is_refused_whatever_the_load(kind, scale):
    with pytest.raises(SolveError, match="singular"):
        LinearSolver(scale * laplacian(20, free_ends=True), SELF, kind)


def test_ill_conditioned_matrix_is_solved():
    rows = laplacian(20, free_ends=True) + 1e-9 * sp.eye(400)
    with LinearSolver(rows, SELF) as solver:
        assert solver.solve(np.ones(400)) == pytest.approx(1e9, rel=1e-5)


def test_recovers_from_a_failed_factorisation():
    with LinearSolver(laplacian(5), SELF) as solver:
        with pytest.raises(SolveError, match="singular"):
            solver.refactorise(laplacian(5, free_ends=True), SPD)
            solver.solve(np.ones(25))
        solver.refactorise(laplacian(5), SPD)
        assert solver.solve(laplacian(5) @ np.ones(25)) == pytest.approx(1)


def test_grows_the_workspace_that_delayed_pivots_need():
    rows = (laplacian(40) - 3.9999 * sp.eye(1600)).tocsr()
    options = SolverOptions(petsc={"mat_mumps_icntl_14": "1", "mat_mumps_cntl_1": "0.5"})
    with LinearSolver(rows, SELF, GENERAL, options) as solver:
        assert solver.solve(rows @ np.ones(1600)) == pytest.approx(1)
        assert solver._ksp.getPC().getFactorMatrix().getMumpsIcntl(14) > 1


def test_options_are_passed_on_and_their_faults_reported():
    def solve(**petsc):
        with LinearSolver(laplacian(12), SELF, options=SolverOptions(petsc=petsc)) as solver:
            solver.solve(np.ones(144))
            return solver.iterations

    assert solve(pc_type="jacobi") > solve(pc_type="gamg") > 1
    with pytest.raises(InputError, match="nonsense"):
        solve(pc_type="nonsense")
    with pytest.warns(MeshtailorWarning, match="ksp_rtoll"):
        solve(ksp_rtoll="1e-3")
    with pytest.raises(SolveError, match="did not converge"):
        solve(pc_type="jacobi", ksp_max_it="2")
    with pytest.raises(SolveError, match="residual"):
        solve(pc_type="jacobi", ksp_type="preonly")


@pytest.mark.parametrize("packages", [{"superlu_dist"}, set()])
@pytest.mark.parametrize("kind", MATRICES)
def test_a_petsc_without_mumps_still_factorises(kind, packages, monkeypatch):
    monkeypatch.setattr(linear, "_has", packages.__contains__)
    rows = MATRICES[kind]
    x = np.random.default_rng(0).normal(size=rows.shape[0])
    with LinearSolver(rows, SELF, kind) as solver:
        assert solver._ksp.getPC().getFactorSolverType() != "mumps"
        assert solver.solve(rows @ x) == pytest.approx(x, abs=1e-7)
        assert solver.solve_transposed(rows.T @ x) == pytest.approx(x, abs=1e-7)
    with pytest.raises(SolveError, match="singular"):
        LinearSolver(laplacian(20, free_ends=True), SELF, kind)


def test_no_unknowns():
    with LinearSolver(sp.csr_array((0, 0)), SELF) as solver:
        assert solver.solve(np.zeros(0)).shape == (0,)


def test_a_rank_may_hold_no_rows(mpirun):
    result = mpirun(3, __file__, timeout=120)
    assert result.returncode == 0, result.stderr


if __name__ == "__main__":
    comm = MPI.COMM_WORLD
    for kind, method in [(SPD, "iterative"), *((kind, "direct") for kind in MATRICES)]:
        rows = MATRICES[kind].tocsr()
        mine = [slice(0, 0), slice(0, 50), slice(50, None)][comm.rank]
        x = np.random.default_rng(0).normal(size=(2, rows.shape[0]))
        for packages in ({"mumps", "metis"}, set()):
            linear._has = packages.__contains__
            with LinearSolver(rows[mine], comm, kind, SolverOptions(method)) as solver:
                np.testing.assert_allclose(solver.solve((rows @ x.T).T[:, mine]), x[:, mine], atol=1e-7)
            assert kind != SYMMETRIC or linear.negative_eigenvalues(rows[mine], comm) == 72
