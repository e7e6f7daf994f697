"""Whole runs, against closed forms and the published statistics of the random square."""

import csv
import tracemalloc

import numpy as np
import pytest

import meshtailor
from meshtailor.errors import InputError, MeshtailorWarning, SolveError
from meshtailor.study.sampling.models import FieldModel
from support_cases import BAR, RANDOM, SQUARE, changed

pytestmark = pytest.mark.filterwarnings("ignore:the mesh is too coarse")

PAPER = {
    "mesh": {"rectangle": [0, 0, 1, 1]},
    "diffusion": {"conductivity": 2, "source": "x**2 - 1/3"},
    "boundary": {"left": {"value": 0}, "right": {"value": 0}},
    "random": {"variance": 1, "covariance": "triangular", "length": 1 / 3},
    "sampling": {"tolerance": 1e-3},
    "outputs": {
        "energy": {"kind": "energy"},
        "flux": {"kind": "flux", "boundary": "right", "where": "y > 0.8"},
    },
}
PAPER_MEANS = {"energy": 8.9112e-4, "flux": -1.66194e-2}
#: With a flux of 1 through a bar of unit mean, u(1) = ∫1/a has the mean 1 + variance.
ROD = {
    "mesh": {"interval": [0, 1]},
    "diffusion": {},
    "boundary": {"left": {"value": 0}, "right": {"flux": 1}},
    "random": {"variance": 0.3, "length": 0.5},
    "outputs": {"end": {"kind": "point", "at": 1}},
}


def run(case, out=None, **changes):
    return meshtailor.run(changed(case, **changes), out, plots=False)


def columns(folder):
    with (folder / "samples.csv").open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def assert_means(summary, means, tolerance):
    assert summary["converged"]
    for name, mean in means.items():
        found = summary["statistics"][name]
        assert found["mean"] == pytest.approx(mean, rel=2.5 * tolerance)
        assert found["error"]["relative"] <= tolerance


def test_auto_meets_a_tolerance_on_the_random_square():
    summary = run(PAPER).summary
    assert_means(summary, PAPER_MEANS, 1e-3)
    assert summary["sampling"]["degree"] > 1 and summary["solves"] < 10_000
    assert summary["statistics"]["energy"]["standard_deviation"] == pytest.approx(1.975e-4, rel=0.05)


@pytest.mark.parametrize("method", ["auto", "mc", "qmc", "collocation", "mlmc", "mlqmc"])
def test_every_method_meets_a_tolerance_and_gives_the_mean_field(method):
    result = run(ROD, sampling__method=method, sampling__tolerance=0.01)
    assert_means(result.summary, {"end": 1.3}, 0.01)
    assert result.summary["sampling"]["method"] == method or method == "auto"
    x, found = np.array([[0.3, 1.0]]), result.summary["statistics"]["end"]
    assert result.field("mean")(x) == pytest.approx([1.3 * 0.3, found["mean"]], rel=0.04)
    assert result.field("deviation")(x)[1] == pytest.approx(found["standard_deviation"], rel=0.01)


def test_a_rough_field_gets_the_modes_that_it_needs():
    summary = run(ROD, random__covariance="exponential", random__length=0.2, sampling__tolerance=4e-3).summary
    assert_means(summary, {"end": 1.3}, 4e-3)
    assert summary["sampling"]["modes"] > 100
    with pytest.warns(MeshtailorWarning, match="fixes 2 modes"):
        summary = run(
            ROD, random__covariance="exponential", random__modes=2, sampling__tolerance=4e-3
        ).summary
    found = summary["statistics"]["end"]
    assert summary["sampling"]["modes"] == 2 and not summary["converged"]
    assert found["error"]["truncation"] == pytest.approx(1.3 - found["mean"], rel=0.7)


def test_what_the_user_fixed_is_kept():
    case = changed(PAPER, mesh__cells=[6, 6], sampling__tolerance=0.01)
    kept = run(case).summary["sampling"]
    assert kept["cells"] == 72 and kept["degree"] > 1
    refined = run(case, diffusion__degree=1, adapt__method="none").summary
    assert_means(refined, PAPER_MEANS, 0.01)
    assert refined["cells"] > 72 and (refined["sampling"]["degree"], refined["sampling"]["adapt"]) == (
        1,
        "none",
    )
    with pytest.warns(MeshtailorWarning, match=r"sampling\.refine"):
        stuck = run(case, diffusion__degree=1, sampling__refine=False).summary
    energy = stuck["statistics"]["energy"]
    assert stuck["cells"] == 72 and not stuck["converged"]
    assert energy["interval"][0] < PAPER_MEANS["energy"] < energy["interval"][1]


def test_a_corner_singularity_is_graded_and_its_bias_is_honest():
    corners = [[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]]
    case = PAPER | {"mesh": {"polygon": corners}, "diffusion": {"source": 1}, "outputs": {}}
    case |= {"boundary": {"all": {"value": 0}}, "random": {"variance": 0, "length": 1}}
    summary = run(case, sampling__tolerance=1e-4).summary
    energy = summary["statistics"]["energy"]
    assert abs(energy["mean"] - 0.2140758) <= energy["error"]["total"] <= 1e-4 * energy["mean"]
    assert summary["dofs"] < 5000


def test_a_narrow_source_is_not_stepped_over():
    peak = "exp(-((x - 0.37)**2 + (y - 0.61)**2) / 0.02**2)"
    case = changed(PAPER | {"outputs": {"out": {"kind": "flux", "boundary": ["left", "right"]}}})
    assert_means(
        run(case, diffusion__source=peak, sampling__tolerance=0.02).summary, {"out": -np.pi * 4e-4}, 0.02
    )


def test_means_of_zero_end_the_run_with_their_names():
    outputs = {"odd": {"kind": "integral"}, "none": {"kind": "flux", "boundary": ["left", "right"]}}
    case = changed(PAPER | {"outputs": outputs}, diffusion__source="x - 0.5", sampling__tolerance=0.01)
    with pytest.warns(MeshtailorWarning, match="'odd'.*too near zero"):
        assert run(case).summary["solves"] < 20_000
    assert run(case, sampling__absolute_tolerance=1e-5).summary["converged"]


@pytest.mark.parametrize("method", ["auto", "mc", "mlmc", "collocation"])
def test_the_rows_give_the_mean_back_and_one_can_be_run_alone(method, tmp_path):
    names = {"=a,b": {"kind": "energy"}, "weight": SQUARE["outputs"]["middle"]}
    case = changed(SQUARE | RANDOM | {"outputs": names}, sampling__method=method, sampling__samples=101)
    summary = run(case, tmp_path / "all").summary
    table = columns(tmp_path / "all")
    assert list(table)[:3] == ["sample", "'=a,b", "weight"]
    assert table["sample"].tolist() == list(range(summary["samples"]))
    assert summary["samples"] == 101 or (method == "collocation" and 80 < summary["samples"] < 101)
    values, levels = table["weight"] - table.get("coarse weight", 0), table.get("level", 0 * table["sample"])
    weights = table.get("weight_", 1 / np.bincount(levels.astype(int))[levels.astype(int)])
    assert weights @ values == pytest.approx(summary["statistics"]["weight"]["mean"], rel=1e-12)
    run(case, tmp_path / "alone", sampling__only=[7, 3])
    alone = columns(tmp_path / "alone")
    assert alone["sample"][:2].tolist() == [3, 7]
    assert alone["weight"][:2] == pytest.approx(table["weight"][[3, 7]], rel=1e-12)


def test_levels_on_meshes_that_do_not_nest_give_the_finest_field():
    case = changed(SQUARE | RANDOM, mesh__cells=[5, 5], sampling__method="collocation", sampling__samples=300)
    single, levels = run(case), run(case, sampling__method="mlqmc", sampling__samples=1024)
    x = np.array([[0.5, 0.23, 0.8], [0.4, 0.9, 0.1]])
    assert [level["cells"] for level in levels.summary["sampling"]["levels"]] == [8, 50]
    assert levels.field("mean")(x) == pytest.approx(single.field("mean")(x), rel=0.01)
    assert levels.field("deviation")(x) == pytest.approx(single.field("deviation")(x), rel=0.1)


def test_elasticity_scales_with_a_modulus_that_is_uniform_in_each_sample():
    case = {
        "mesh": {"rectangle": [0, 0, 1, 1], "cells": [2, 2]},
        "elasticity": {"young": 1, "poisson": 0},
        "boundary": {"left": {"displacement": [0, 0]}, "right": {"traction": [1, 0]}},
        "random": {"variance": 0.2, "length": 1e4},
        "sampling": {"method": "collocation", "level": 3},
        "outputs": {"tip": {"kind": "point", "at": [1, 0.5], "component": "x"}},
    }
    result = run(case)
    tip = result.summary["statistics"]["tip"]
    assert (tip["mean"], tip["variance"]) == pytest.approx((1.2, 1.2**2 * 0.2), rel=1e-4)
    assert result.field("deviation")(np.array([[1], [0.5]]))[0] == pytest.approx(
        tip["variance"] ** 0.5, rel=1e-4
    )


def test_each_sample_can_have_an_hp_mesh():
    case = changed(SQUARE | RANDOM, sampling__samples=2)
    fine, adapted = (
        run(case, diffusion__degree=4, mesh__cells=[6, 6]),
        run(case, adapt={"method": "hp", "tolerance": 2e-3}),
    )
    x = np.array([[0.3], [0.7]])
    assert adapted.samples == pytest.approx(fine.samples, rel=1e-3)
    assert adapted.field("mean")(x) == pytest.approx(fine.field("mean")(x), rel=2e-3)


def test_a_failed_sample_is_named_and_keeps_its_row(tmp_path, monkeypatch):
    solve = FieldModel.solve

    def failing(model, normals, fields):
        if (normals[:, 0] > 1).any():
            raise SolveError("no luck")
        return solve(model, normals, fields)

    monkeypatch.setattr(FieldModel, "solve", failing)
    with pytest.raises(SolveError, match=r"samples failed.*no luck.*sampling\.only") as error:
        run(BAR | RANDOM, tmp_path)
    failed = np.flatnonzero(np.isnan(columns(tmp_path)["total"]))
    assert f"{len(failed)} of 16 samples failed ({', '.join(map(str, failed))})" in str(error.value)
    with pytest.raises(SolveError, match="no luck"):
        run(BAR | RANDOM, sampling__only=[int(failed[0])])


@pytest.mark.parametrize(
    ("changes", "key"),
    [({"sampling__only": [16]}, "only"), ({"sampling__ranks_per_sample": 2}, "ranks_per_sample")],
)
def test_bad_input_names_its_key(changes, key):
    with pytest.raises(InputError, match=f"sampling.{key}"):
        run(SQUARE | RANDOM, **changes)


def test_memory_grows_by_no_more_than_the_outputs():
    def peak(samples):
        tracemalloc.start()
        run(SQUARE | RANDOM, sampling__samples=samples)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1)
    assert peak(10_000) - peak(1000) < 9000 * 100  # a field would take 400 bytes a sample
