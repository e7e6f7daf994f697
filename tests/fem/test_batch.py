from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from meshtailor.fem.batch import symbolic
from meshtailor.fem.batch.lanes import from_lanes, to_lanes
from meshtailor.fem.batch.solver import LaneSolver


def random_matrices(rng, batch, size, density, definite):
    dense = rng.normal(size=(batch, size, size)) * (rng.random((size, size)) < density)
    dense = dense + dense.swapaxes(1, 2) if definite else dense
    signs = 1 if definite else rng.choice([-1, 1], size)
    return dense + np.eye(size) * signs * (1 + np.abs(dense).sum(axis=2, keepdims=True) * 2)


def solve(dense, loads, held, fixed, definite):
    rows, columns = np.nonzero(np.tril(dense[0]) if definite else dense[0])
    solver, batch = LaneSolver(rows, columns, fixed, definite), len(dense)
    solver.factorise(to_lanes(dense[:, rows, columns], batch))
    answers = solver.solve(to_lanes(loads, batch), to_lanes(held * fixed, batch))
    return from_lanes(answers.solutions, batch), answers.passed.ravel()[:batch]


@given(
    st.integers(1, 70), st.integers(1, 19), st.sampled_from([0, 0.03, 0.1, 1]), st.booleans(), st.floats(0, 1)
)
def test_any_pattern_is_solved_without_refinement(size, batch, density, definite, share):
    rng = np.random.default_rng(size)
    dense, x = random_matrices(rng, batch, size, density, definite), rng.normal(size=(batch, size))
    fixed = rng.random(size) < share**3
    with patch("meshtailor.fem.batch.solver.REFINEMENT_STEPS", 0):
        found, passed = solve(dense, np.einsum("bij,bj->bi", dense, x), x, fixed, definite)
    assert passed.all()
    np.testing.assert_allclose(found, x, atol=1e-12)


@pytest.mark.parametrize("definite", [True, False])
def test_a_bad_sample_fails_alone(definite):
    rng = np.random.default_rng(1)
    dense, loads = random_matrices(rng, 10, 20, 0.2, definite), rng.normal(size=(10, 20))
    free = np.zeros(20, dtype=bool)
    good = solve(dense, loads, loads, free, definite)[0]
    dense[3, 5, 5], dense[9] = np.nan, (dense[0] != 0) * 0.0
    found, passed = solve(dense, loads, loads, free, definite)
    assert np.flatnonzero(~passed).tolist() == [3, 9]
    assert (found[passed] == good[passed]).all()


@pytest.mark.parametrize("dissect_above", [0, 10_000])
def test_both_orderings_give_a_factor_sparser_than_the_band(monkeypatch, dissect_above):
    monkeypatch.setattr(symbolic, "_DISSECT_ABOVE", dissect_above)
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(40, 40))
    matrix, x = sp.kronsum(line, line).tocsr(), np.random.default_rng(0).normal(size=(1, 1600))
    entries = sp.tril(matrix, format="coo")
    solver = LaneSolver(entries.row, entries.col, np.zeros(1600, dtype=bool), True)
    solver.factorise(to_lanes(entries.data[None], 1))
    np.testing.assert_allclose(from_lanes(solver.solve(to_lanes(x @ matrix, 1)).solutions, 1), x, atol=1e-10)
    assert solver.entries < 0.5 * 40 * 1600
