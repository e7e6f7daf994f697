import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from meshtailor.errors import SolveError
from meshtailor.physics.batch import symbolic
from meshtailor.physics.batch.lanes import from_lanes, to_lanes
from meshtailor.physics.batch.solver import BatchSolver, FixedMatrix


def random_matrices(rng, batch, size, density, definite):
    dense = rng.normal(size=(batch, size, size)) * (rng.random((size, size)) < density)
    dense = dense + dense.swapaxes(1, 2) if definite else dense
    signs = 1 if definite else rng.choice([-1, 1], size)
    return dense + np.eye(size) * signs * (1 + np.abs(dense).sum(axis=2, keepdims=True) * 2)


def solve(dense, loads, held, fixed, definite):
    rows, columns = np.nonzero(np.tril(dense[0]) if definite else dense[0])
    solver, batch = BatchSolver(rows, columns, fixed, definite), len(dense)
    solver.factorise(to_lanes(dense[:, rows, columns], batch))
    answers = solver.solve(to_lanes(loads, batch), to_lanes(held * fixed, batch))
    return from_lanes(answers.solutions, batch), answers.passed.ravel()[:batch], solver


@given(
    st.integers(1, 70), st.integers(1, 19), st.sampled_from([0, 0.03, 0.1, 1]), st.booleans(), st.floats(0, 1)
)
def test_any_pattern_is_solved_at_the_first_substitution(size, batch, density, definite, share):
    rng = np.random.default_rng(size)
    dense, x = random_matrices(rng, batch, size, density, definite), rng.normal(size=(batch, size))
    fixed = rng.random(size) < share**3
    found, passed, solver = solve(dense, np.einsum("bij,bj->bi", dense, x), x, fixed, definite)
    assert passed.all()
    np.testing.assert_allclose(found, x, atol=1e-12)
    once = solver.substitute(to_lanes(np.einsum("bij,bj->bi", dense, x * ~fixed), batch))
    np.testing.assert_allclose(from_lanes(once, batch), x * ~fixed, atol=1e-12)


@pytest.mark.parametrize("definite", [True, False])
def test_a_bad_sample_fails_alone(definite):
    rng = np.random.default_rng(1)
    dense, loads = random_matrices(rng, 10, 20, 0.2, definite), rng.normal(size=(10, 20))
    free = np.zeros(20, dtype=bool)
    good = solve(dense, loads, loads, free, definite)[0]
    dense[3, 5, 5], dense[9] = np.nan, (dense[0] != 0) * 0.0
    found, passed, _ = solve(dense, loads, loads, free, definite)
    assert np.flatnonzero(~passed).tolist() == [3, 9]
    assert (found[passed] == good[passed]).all()


@pytest.mark.parametrize("dissect_above", [0, 10_000])
def test_one_matrix_serves_many_loads_and_keeps_a_sparse_factor(monkeypatch, dissect_above):
    monkeypatch.setattr(symbolic, "_DISSECT_ABOVE", dissect_above)
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(40, 40))
    matrix, free = sp.kronsum(line, line).tocsr(), np.zeros(1600, dtype=bool)
    x = np.random.default_rng(0).normal(size=(21, 1600))
    np.testing.assert_allclose(FixedMatrix(matrix, free, True).solve(x @ matrix), x, atol=1e-10)
    entries = sp.tril(matrix, format="coo")
    assert BatchSolver(entries.row, entries.col, free, True).entries < 0.5 * 40 * 1600
    with pytest.raises(SolveError):
        FixedMatrix(matrix - sp.diags_array(matrix.sum(axis=1)), free, True)
