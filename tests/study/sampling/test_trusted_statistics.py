"""Runs that once gave a wrong number in silence, against closed forms for layers and against duality."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import meshtailor
from meshtailor.errors import InputError, MeshtailorWarning
from meshtailor.report.text import summary_lines
from support_cases import changed

#: With a unit flux across layers, the energy ∫1/a has the mean exp(log_variance / 2).
BAR = {
    "mesh": {"interval": [0, 1]},
    "diffusion": {},
    "boundary": {"left": {"value": 0}, "right": {"flux": 1}},
    "random": {"log_variance": 0.5, "center": "geometric", "length": 0.5},
    "sampling": {"tolerance": 0.05},
    "outputs": {"e": {"kind": "energy"}},
}
LAYERS = BAR | {"mesh": {"rectangle": [0, 0, 1, 1]}, "random": BAR["random"] | {"length": [0.01, 1e6]}}
MEAN = np.exp(0.25)
TURNED = {"polygon": [[0, 0], [0.8, 0.6], [0.2, 1.4], [-0.6, 0.8]], "sides": ["a", "right", "b", "left"]}
#: By duality, the median of the energy is the geometric mean of the material.
SQUARE = changed(LAYERS, random__length=0.5) | {"boundary": {"left": {"value": 0}, "right": {"value": 1}}}
PHASES = SQUARE | {"random": {"distribution": "two-phase", "contrast": 100, "fraction": 0.5, "length": 0.5}}


def run(case, **changes):
    return meshtailor.run(changed(case, **changes)).summary


def assert_mean(summary, right):
    found = summary["statistics"]["e"]
    assert summary["converged"] and abs(found["mean"] - right) <= 2.5 * found["error"]["total"]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"mesh__cells": [3, 3]},
        {"mesh__size": 0.3},
        {"mesh": TURNED, "random__angle": np.degrees(np.arctan2(0.6, 0.8))},
    ],
)
def test_thin_layers_get_few_and_flat_cells(changes):
    summary = run(LAYERS, **changes)
    assert_mean(summary, MEAN)
    assert summary["cells"] < 1500  # square cells would be 5,000


@pytest.mark.parametrize(("key", "value"), [("refine", False), ("max_dofs", 200)])
def test_a_length_that_cannot_be_resolved_is_a_miss_with_an_honest_error(key, value):
    with pytest.warns(MeshtailorWarning, match=f"sampling.{key}"):
        summary = run(BAR, random__length=0.002, mesh__cells=4, **{f"sampling__{key}": value})
    low, high = summary["statistics"]["e"]["interval"]
    assert not summary["converged"] and low < MEAN < high


def test_a_faint_field_need_not_be_resolved():
    summary = run(BAR, random__length=0.002, random__log_variance=1e-4)
    assert_mean(summary, np.exp(5e-5))
    assert summary["cells"] < 100


@pytest.mark.parametrize(
    ("case", "conductivity", "resistance"),
    [
        (BAR, "1 / (1 + 1000 * exp(-((x - 0.37) / 0.001)^2))", 1 + np.sqrt(np.pi)),
        (changed(LAYERS, mesh__cells=[4, 4], random__length=5), "where(0.51 < x < 0.52, 0.01, 1)", 1.99),
    ],
)
def test_a_thin_barrier_in_the_given_material_is_not_stepped_over(case, conductivity, resistance):
    summary = run(case, diffusion__conductivity=conductivity, random__log_variance=0.02)
    assert_mean(summary, resistance * np.exp(0.01))
    assert not summary["warnings"]


def test_an_absolute_tolerance_stands_alone_and_the_total_error_is_printed():
    summary = run(BAR | {"sampling": {"absolute_tolerance": 2e-3}})
    assert_mean(summary, MEAN)
    assert summary["output_errors"]["e"] <= 2e-3
    assert f"total error {summary['output_errors']['e']:.2g}" in "".join(summary_lines(summary))
    with pytest.raises(InputError, match="absolute_tolerance"):
        run(BAR | {"sampling": {"absolute_tolerance": 0}})


@pytest.mark.parametrize("method", ["auto", "mc", "qmc", "collocation", "mlmc", "mlqmc"])
def test_every_method_finds_the_probability_of_a_limit(method):
    limit = {"kind": "energy", "below": 1, "probability_tolerance": 0.04}
    summary = run(SQUARE | {"outputs": {"e": limit}}, sampling__method=method)
    found = summary["statistics"]["e"]["below"]
    assert summary["converged"] and found["threshold"] == 1
    assert found["standard_error"] < found["error"]["total"] <= 0.04 * found["probability"]
    assert abs(found["probability"] - 0.5) < 2.5 * found["error"]["total"]


def test_a_resumed_run_may_tighten_a_probability_but_not_widen_it(tmp_path):
    def resumed(asked):
        case = BAR | {"outputs": {"e": {"kind": "energy", "above": 2, "probability_tolerance": asked}}}
        return meshtailor.run(case, tmp_path, plots=False, resume=True).summary

    first, second = resumed(0.3), resumed(0.02)
    assert second["samples"] > first["samples"]
    assert second["statistics"]["e"]["above"]["error"]["relative"] <= 0.02
    with pytest.raises(InputError, match="asks for less"):
        resumed(0.3)


def test_a_limit_that_no_sample_passes_is_not_called_impossible():
    case = BAR | {"outputs": {"e": {"kind": "energy", "above": 1e3}}}
    with pytest.warns(MeshtailorWarning, match="may be as high as 0.03"):
        found = run(case | {"sampling": {"samples": 100}})["statistics"]["e"]["above"]
    assert found["probability"] == 0 and found["interval"] == pytest.approx([0, 0.03], abs=1e-3)
    case["outputs"]["e"]["probability_tolerance"] = 0.1
    with pytest.warns(MeshtailorWarning):
        summary = run(case, sampling__max_samples=500)
    assert "too small for any sample to show" in summary["limit"]


def test_given_samples_come_with_the_bias_of_their_mesh():
    case = changed(BAR | {"sampling": {"samples": 256}}, random__length=0.05, random__log_variance=1)
    with pytest.warns(MeshtailorWarning) as caught:
        summary = run(case, mesh__cells=10)
    assert any("outputs.e" in str(each.message) and "bias" in str(each.message) for each in caught)
    found = summary["statistics"]["e"]
    assert found["error"]["discretisation"] == pytest.approx(np.exp(0.5) - found["mean"], rel=0.3)
    assert summary["solves"] == 256 and summary["seconds"]["estimate"] > 0
    assert not run(case, mesh__cells=60)["warnings"]
    assert "error" not in run(case, mesh__cells=60, adapt__estimate=False)["statistics"]["e"]


def test_the_bias_of_a_rough_field_falls_at_first_order():
    rough = {"log_variance": 1, "center": "geometric", "length": 0.1, "covariance": "exponential"}
    with pytest.warns(MeshtailorWarning):
        summary = run(BAR | {"sampling": {"samples": 512}, "random": rough}, mesh__cells=20)
    found = summary["statistics"]["e"]
    assert found["error"]["discretisation"] == pytest.approx(np.exp(0.5) - found["mean"], rel=0.25)


CLAY = {"distribution": "two-phase", "contrast": 1e-3, "fraction": 0.01, "length": 1e3}


@pytest.mark.parametrize("case", [BAR | {"random": CLAY}, LAYERS | {"random": CLAY | {"length": [0.3, 1e6]}}])
def test_a_rare_phase_that_rules_the_mean_is_found(case):
    assert_mean(run(case, sampling__tolerance=0.2), 0.99 + 0.01 / 1e-3)


def test_samples_that_are_too_few_for_a_rare_phase_say_so():
    with pytest.warns(MeshtailorWarning, match="one sample in 100 holds the rarer phase"):
        run(BAR | {"random": CLAY, "sampling": {"samples": 50}})
    assert not run(BAR | {"random": CLAY | {"contrast": 2}, "sampling": {"samples": 50}})["warnings"]
    rarest = CLAY | {"fraction": 1e-4, "contrast": 1e-5}
    summary = run(BAR | {"random": rarest}, sampling__max_samples=100)
    assert not summary["converged"] and "rarer phase" in summary["limit"]


def loaded(flux, **sampling):
    """The end of this bar has u = flux, which is written in a standard normal q."""
    random = {"parameters": {"q": {"distribution": "normal", "deviation": 1}}}
    tables = {"parameters": {"q": 0}, "random": random, "outputs": {"e": {"kind": "point", "at": 1}}}
    return changed(BAR | tables | {"sampling": sampling}, boundary__right__flux=flux)


@pytest.mark.parametrize(
    ("flux", "right"),
    [
        ("abs(q - 0.3)", 2 * norm.pdf(0.3) + 0.3 * (2 * norm.cdf(0.3) - 1)),
        ("where(q > 2.8, 200, 1)", 1 + 199 * norm.sf(2.8)),
        ("2 + cos(8*q)", 2),
    ],
)
def test_a_load_may_be_rough_in_its_parameter(flux, right):
    assert_mean(run(loaded(flux, tolerance=0.05 if "where" in flux else 0.003)), right)


def test_a_rough_load_warns_where_its_error_may_be_hidden():
    with pytest.warns(MeshtailorWarning, match="far values of boundary.right.flux"):
        run(loaded("where(q > 2.8, 200, 1)", samples=100))
    with pytest.warns(MeshtailorWarning, match="has a jump or a kink"):
        run(loaded("abs(q)", samples=20, method="collocation"))
    assert not run(loaded("max(q + 3, 0)", samples=100))["warnings"]


def test_the_flux_into_a_thin_layer_is_not_taken_for_zero():
    layer = {
        "diffusion": {"conductivity": 1e-6, "reaction": 1},
        "boundary": {"left": {"value": 1}},
        "outputs": {"e": {"kind": "flux", "boundary": "left"}},
    }
    assert_mean(run(BAR | layer, random__length=1e5), 1e-3 * np.exp(0.5 / 8))


def test_two_phases_get_moved_meshes():
    limit = {"kind": "energy", "above": 10, "probability_tolerance": 0.05}
    summary = run(PHASES | {"outputs": {"e": limit}})
    found = summary["statistics"]["e"]["above"]
    assert summary["converged"] and summary["sampling"]["adapt"] == "r"
    assert abs(found["probability"] - 0.5) < 2.5 * found["error"]["total"]
    with pytest.raises(InputError, match=r"sampling\.method"):
        run(PHASES, sampling__method="collocation")


@pytest.mark.parametrize("sampling", [{"samples": 8}, {"tolerance": 0.1}])
def test_an_output_with_no_finite_value_is_no_success(sampling):
    outputs = {"at": {"kind": "point", "at": [0.5, 0.5]}, "near": {"kind": "point", "at": [0.75, 0.5]}}
    case = SQUARE | {"points": {"well": {"at": [0.5, 0.5], "source": 1}}, "outputs": outputs}
    with pytest.warns(MeshtailorWarning, match=r"outputs\.at has no finite value"):
        summary = run(case | {"sampling": sampling})
    assert summary["unbounded"] == ["at"] and summary["converged"] == ("samples" in sampling)
    assert summary["output_errors"]["at"] is None and summary["output_errors"]["near"] < 0.1


@pytest.mark.parametrize(("name", "right"), [("resolved", None), ("unresolved", 1.3)])
def test_the_samples_of_the_first_release_s_pilot_stay_in_the_result(name, right, tmp_path):
    """The first had square cells, where today's are flat. The second missed the length, and was 15 % low."""
    stored = Path(__file__).with_name("first_pilot") / name
    folder = shutil.copytree(stored, tmp_path / "run")
    rows = np.loadtxt(stored / "samples.csv", delimiter=",", skiprows=1)[:, 1]
    for _ in range(2):
        result = meshtailor.run(stored / "case.toml", folder, plots=False, resume=True)
        np.testing.assert_array_equal(result.samples[: len(rows), 0], rows)
    assert_mean(result.summary, right or rows.mean())
    assert json.loads((folder / "summary.json").read_text())["samples"] == len(rows) + 16 * bool(right)
