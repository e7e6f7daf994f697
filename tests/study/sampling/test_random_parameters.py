import csv
import json

import numpy as np
import pytest

import meshtailor
from meshtailor import InputError, SolveError
from meshtailor.case.load import load
from meshtailor.errors import MeshtailorWarning
from meshtailor.study.parameters.roles import ParameterRoles
from support_cases import ROOT, changed, saved

ROD = {
    "parameters": {"k": 2, "q": 0, "twice": "2*q"},
    "mesh": {"interval": [0, 1], "cells": 4},
    "diffusion": {"conductivity": "k"},
    "boundary": {"left": {"value": 0}, "right": {"flux": "twice"}},
    "random": {
        "parameters": {
            "k": {"distribution": "lognormal", "deviation": "k/4"},
            "q": {"distribution": "normal", "deviation": 1.5},
        }
    },
    "sampling": {"samples": 6, "method": "mc"},
    "adapt": {"estimate": False},
    "outputs": {"end": {"kind": "point", "at": 1}, "energy": {"kind": "energy"}},
}
PLATE = ROD | {
    "mesh": {"rectangle": [0, 0, 1, 1], "cells": 3},
    "outputs": {
        "end": {"kind": "point", "at": [1, 0.5]},
        "energy": {"kind": "energy"},
        "flux": {"kind": "flux", "boundary": "left"},
    },
}
BAR = {key: table for key, table in PLATE.items() if key != "diffusion"} | {
    "elasticity": {"young": "1e3*k", "poisson": 0.3, "plane": "stress"},
    "boundary": {"left": {"displacement": [0, 0]}, "right": {"traction": ["twice", "q**2*y"]}},
    "outputs": {"end": {"kind": "point", "at": [1, 0.5], "component": "y"}},
}
FIELD = {"random__log_variance": 0.5, "random__length": 0.9, "random__modes": 6}
ONLY_LOAD = {"random__parameters": {"q": ROD["random"]["parameters"]["q"]}}
TOP = {"kind": "maximum", "component": "y"}
PHASES = {"distribution": "two-phase", "contrast": 10, "fraction": 0.4, "length": 0.9}
STRESS = {"kind": "point", "at": [0.5, 0.4], "component": "von_mises"}


def rows_of(case, folder):
    meshtailor.run(case, folder, plots=False)
    with (folder / "samples.csv").open() as file:
        return [{name: float(cell) for name, cell in row.items()} for row in csv.DictReader(file)]


@pytest.mark.parametrize(
    "case",
    [
        ROD,
        changed(ROD, diffusion__conductivity="where(x < 0.5 + atan(q)/4, k, 1)"),
        changed(PLATE, diffusion__source="twice*x - max(q, 0)", boundary__left__value="q*y", **ONLY_LOAD),
        changed(PLATE, diffusion__reaction="q**2", diffusion__conductivity=[["k", 0], [0, 1]]),
        changed(
            PLATE,
            mesh={"file": str(ROOT / "meshes" / "plate.geo"), "size": 0.3},
            diffusion__conductivity={"matrix": 1, "insert": [["k**2", 0], [0, "3*k**2"]]},
        ),
        BAR,
        changed(BAR, outputs__stress=STRESS, **ONLY_LOAD),
        changed(BAR, outputs__stress=STRESS, outputs__top=TOP, boundary__right__traction=["q", "twice*y"]),
        changed(BAR, elasticity__poisson="0.5/(1 + k)"),
        changed(
            BAR,
            mesh={"rectangle": [0.5, 0, 1, 1], "cells": 2, "axisymmetric": True},
            elasticity={"young": "k", "poisson": 0.3, "thermal_expansion": 0.1, "temperature_change": "q"},
            elasticity__element="displacement",
            points={"corner": {"at": [1, 1], "force": [1, "twice"]}},
        ),
    ],
)
def test_each_sample_is_the_single_run_with_its_parameters(case, tmp_path):
    fixed = {key: table for key, table in case.items() if key not in ("random", "sampling")}
    for row in rows_of(case, tmp_path)[-2:]:
        values = {f"parameters.{name}": row[name] for name in case["random"]["parameters"]}
        alone = meshtailor.run(fixed, overrides=values).summary["outputs"]
        assert {name: row[name] for name in alone} == pytest.approx(alone, rel=1e-8)


@pytest.mark.parametrize(
    "case",
    [
        changed(PLATE, **FIELD),
        changed(PLATE, diffusion__source=1, random=PHASES | ROD["random"]),
        changed(ROD, random=PHASES | ROD["random"]),
        changed(ROD, adapt__method="r", **FIELD),
        changed(BAR, **FIELD, **ONLY_LOAD),
    ],
)
def test_superposition_gives_what_each_own_solve_does(case, monkeypatch):
    x, combined = np.full((2 - ("interval" in case["mesh"]), 1), 0.7), meshtailor.run(case)
    monkeypatch.setattr(ParameterRoles, "is_separable", property(lambda _: False, lambda *_: None), False)
    alone = meshtailor.run(case)
    assert combined.samples == pytest.approx(alone.samples, rel=1e-6)
    assert combined.field("deviation")(x) == pytest.approx(alone.field("deviation")(x), rel=1e-6)


@pytest.mark.parametrize(
    "sampling", [{"samples": 4096}, {"method": "collocation", "level": 4}, {"tolerance": 2e-3}]
)
def test_moments_of_each_distribution(sampling):
    """u(1) = 2q/k, and a lognormal k with mean 2 and deviation 1/2 has E[1/k] = (1 + 1/16)/2."""
    uniform = {"distribution": "uniform", "low": 1, "high": 3}
    case = changed(ROD, random__parameters__q=uniform, parameters__q=None) | {"sampling": sampling}
    found = meshtailor.run(case).summary["statistics"]["end"]
    assert found["mean"] == pytest.approx(2 * 17 / 16, rel=6e-3)
    assert found["variance"] == pytest.approx(13 / 3 * (17 / 16) ** 3 - (2 * 17 / 16) ** 2, rel=0.1)


def test_measurements_hold_whatever_the_draw_of_the_mean():
    keys = {"random__measured": [[1, 5]], "random__log_variance": "k/4", "random__length": 1e6}
    case = changed(ROD, boundary__right__flux=1, parameters={"k": 2}, random__parameters__q=None, **keys)
    assert meshtailor.run(case).samples[:, 0] == pytest.approx(1 / 5, rel=1e-4)


def test_a_draw_that_makes_the_material_invalid_is_a_failed_sample():
    case = changed(
        ROD, random__parameters__k={"distribution": "normal", "deviation": 3}, sampling__samples=12
    )
    with pytest.raises(SolveError, match=r"with k = -.*diffusion.conductivity.* positive"):
        meshtailor.run(case)


@pytest.mark.filterwarnings("ignore:.*jumps inside")
def test_a_jump_that_moves_is_warned_of():
    with pytest.warns(MeshtailorWarning, match="diffusion.source has a jump that moves"):
        meshtailor.run(changed(PLATE, diffusion__source="x < k/3", sampling__samples=2))


def test_a_resumed_run_has_the_same_draws_and_notices_other_measurements(tmp_path):
    (tmp_path / "wells.csv").write_text("0.5,3")
    case = saved(changed(ROD, random__measured="wells.csv", random__variance=1, random__length=0.9), tmp_path)
    meshtailor.run(case, tmp_path / "out", plots=False, overrides={"sampling.samples": 2})
    resumed = meshtailor.run(case, tmp_path / "out", plots=False, resume=True)
    assert np.array_equal(resumed.samples, meshtailor.run(tmp_path / "out" / "case.toml").samples)
    (tmp_path / "wells.csv").write_text("0.5,4")
    with pytest.raises(InputError, match=r"has changed \(random.measured"):
        meshtailor.run(case, tmp_path / "out", plots=False, resume=True)


def test_two_ranks_that_share_each_sample_give_the_same(mpirun, tmp_path):
    cases = [changed(PLATE, **FIELD), changed(PLATE, diffusion__reaction="q**2")]
    script = (
        "import json, sys, meshtailor\n"
        "for i, case in enumerate(json.loads(sys.argv[1])):\n"
        "    meshtailor.run(case, str(i), plots=False, overrides={'sampling.ranks_per_sample': 2})"
    )
    done = mpirun(2, "-c", script, json.dumps(cases), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for i, case in enumerate(cases):
        shared = np.loadtxt(tmp_path / str(i) / "samples.csv", delimiter=",", skiprows=1)
        assert shared[:, 1:4] == pytest.approx(meshtailor.run(case).samples, rel=1e-9)


def test_the_resolved_case_keeps_its_formulas():
    resolved = load(ROD).resolved()
    assert resolved["parameters"]["twice"] == "2*q"
    assert resolved["random"] == changed(ROD, random__parameters__k__deviation=0.5)["random"]
    assert load(resolved).resolved() == resolved


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mesh__interval": [0, "1 + twice"]}, "mesh.interval: depends on the random parameter 'q'"),
        ({"outputs__end__at": "k/2"}, "outputs.end.at: depends on the random parameter 'k'"),
        ({"boundary__right__where": "x > q"}, "boundary.right.where: depends on the random"),
        ({"random__log_variance": 1, "random__length": "k"}, "random.length: depends on the random"),
        ({"boundary__right__flux": 1}, "random.parameters.q: no material, load or boundary value uses it"),
        ({"random__parameters__kk": {"distribution": "normal", "deviation": 1}}, "kk: needs its mean"),
        ({"random__parameters__q__distribution": "lognormal"}, "q: a lognormal .* mean 0"),
        ({"random__parameters__q__low": 1}, "random.parameters.q.low: is not for distribution = 'normal'"),
        ({"random__parameters__q": 2}, "random.parameters.q: must be a table"),
        ({"random__log_variance": 1}, "random.length: is missing"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        load(changed(ROD, **changes))
