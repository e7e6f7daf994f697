"""A few problems of the reliability benchmark: no false success, and stated errors that cover true ones."""

import importlib

import pytest

from support_cases import ROOT


@pytest.fixture
def reliability(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "benchmarks")
    return importlib.import_module("reliability")


# A film under the norm; a fin, a peak and a beam under outputs; a corner and an interval left to themselves.
@pytest.mark.parametrize("seed", [11, 18, 23, 24, 28, 35])
def test_a_known_answer_is_met(reliability, seed):
    run = reliability.run(seed)
    assert (run.findings, run.limit, run.uncovered) == ([], None, [])
    assert len(run.errors) >= 2


def test_a_wrong_output_counts_as_a_false_success(reliability):
    known = reliability.problem_for(35)
    summary = reliability.solved(known)
    summary["outputs"]["probe"] *= 1.03
    run = reliability.Run(35, "intervals", known.kind, "automatic")
    reliability.judge(run, known, summary)
    assert run.uncovered == ["probe"]
    assert len(run.false_outputs) == 1
