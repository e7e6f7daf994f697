import re
import tomllib

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from meshtailor import InputError, MeshtailorWarning
from meshtailor.case.document import overridden, parse_override
from meshtailor.case.load import load

CLEAN = """# Wärme
[parameters]
k = 2.5

[mesh]
file = "tête à tête/test.geo"

[diffusion]
conductivity = { "béton" = "k*x**2", 2 = 0.5 }
degree = 2

[boundary.Left]
value = 1

[adapt]
method = "hp-feedback"
tolerance = 0.001
uniform_degree = true
"""
SQUARE = {"mesh": {"rectangle": [0, 0, 1, 1], "cells": [2, 2]}, "diffusion": {}}
RANDOM = SQUARE | {"random": {"variance": 1, "length": 1}, "sampling": {"samples": 3}}
ELASTIC = {"mesh": SQUARE["mesh"], "elasticity": {"young": 1, "poisson": 0.3}}


@pytest.fixture
def read(tmp_path):
    (tmp_path / "tête à tête").mkdir()
    (tmp_path / "tête à tête" / "test.geo").touch()

    def read(data):
        (tmp_path / "case.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
        return load(tmp_path / "case.toml")

    return read


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("[diffusion]", "[Diffusion]")
        .replace("degree = 2", "DEGREE = 2.0")
        .replace("hp-f", "HP_F"),
        CLEAN.replace("0.001", '" 1e-3"').replace("2.5", '"5/2"').replace("true", "TRUE"),
        CLEAN.replace("/test", "\\test"),
        CLEAN.replace("/test", "\\\\test").replace(" = ", "\u00a0=\t"),
        CLEAN.replace('"béton"', "béton").replace("tête à", "te\u0302te a\u0300"),
    ],
    ids=lambda _: "",
)
def test_other_ways_to_save_and_type_a_case_give_the_same_case(read, data):
    assert read(data) == read(CLEAN)


def test_a_code_page_is_read_and_the_guess_is_reported(read):
    with pytest.warns(MeshtailorWarning, match="Windows-1252"):
        assert read(CLEAN.encode("cp1252")) == read(CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.5", "2,5", "line 3.*decimal comma"),
        ("2.5", '"2,5"', "parameters.k.*decimal comma"),
        ('"hp-feedback"', "“hp”", "typographic quotes"),
        ('"hp-feedback"', "hp", "go in quotes"),
        ("test.geo", "absent.geo", "mesh.file: there is no file.*absent.geo"),
        ("2.5", "[" * 5000, "nested too deeply|not valid TOML"),
        ("2.5", "9" * 5000, "not valid TOML"),
    ],
    ids=lambda text: text[:12],
)
def test_ambiguous_text_is_named(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    ("base", "key", "value", "message"),
    [
        (
            SQUARE,
            "diffusion.conductivty",
            1,
            "diffusion.conductivty: unknown key; did you mean 'conductivity'?",
        ),
        (SQUARE, "adopt.method", "r", "adopt: unknown key; did you mean 'adapt'?"),
        (SQUARE, "adapt.method", "q", "adapt.method: 'q' is not one of"),
        (SQUARE, "adapt.method", "hp", "needs 'tolerance' or 'steps'"),
        (SQUARE, "diffusion.source", float("nan"), "diffusion.source: must be finite"),
        (SQUARE, "diffusion.source", True, "diffusion.source: must be a number or an expression"),
        (SQUARE, "diffusion.source", {"steel": "open(x)"}, "diffusion.source.steel: unknown function"),
        (SQUARE, "diffusion.degree", 1.5, "diffusion.degree: must be a whole number"),
        (SQUARE, "diffusion.degree", 1000, "diffusion.degree: is 1000, and the limit is"),
        (SQUARE, "mesh.rectangle", [0, 0, 1, 5, 1], "decimal comma"),
        (SQUARE, "mesh.rectangle", [1, 0, 0, 1], "mesh.rectangle: needs x0 < x1"),
        (SQUARE, "mesh.size", "x", "mesh.size: a constant is needed"),
        (SQUARE, "boundary.left", {"value": 0, "flux": 1}, "boundary.left: give only one of 'value', 'flux'"),
        (SQUARE, "boundary.left.value", "exact", "boundary.left.value: 'exact' needs diffusion.exact"),
        (SQUARE, "boundary.left.traction", [0, 1], "boundary.left.traction: is not for diffusion"),
        (SQUARE, "outputs.a.kind", "point", "outputs.a.at: is needed"),
        (SQUARE, "parameters.pi", 3, "parameters.pi: not a usable name"),
        (SQUARE, "sampling.samples", 3, "nothing to sample"),
        (SQUARE, "sweep.alpha", [1, 2], "sweep.alpha: no expression uses"),
        (SQUARE, "sweep", {name: list(range(100)) for name in "abcd"}, "100,000,000 runs, and the limit"),
        (RANDOM, "sampling.samples", 10**12, "sampling.samples: is 1000000000000, and the limit"),
        (RANDOM, "random.covariance", "matern", "random.smoothness: is needed"),
        (RANDOM, "random.field", "young", "random.field: must be 'conductivity'"),
        (ELASTIC, "elasticity.lame_mu", 1, "give 'young' and 'poisson', or"),
        (ELASTIC, "outputs.a.kind", "integral", "outputs.a.component: must be one of"),
    ],
    ids=lambda item: item[:24] if isinstance(item, str) else "",
)
def test_bad_input_names_its_key_and_cause(base, key, value, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(base, {key: value})


@pytest.mark.parametrize(
    ("key", "value"),
    [("adapt.tolerance", 0.1), ("adapt.gamma", 0.3), ("mesh.sides", ["a"]), ("parameters.unused", 1)],
)
def test_a_key_without_effect_is_reported(key, value):
    with pytest.warns(MeshtailorWarning, match=f"{key} is ignored"):
        load(SQUARE, {key: value})


def test_an_override_displaces_its_alternative_and_leaves_the_caller_s_dict():
    case = load(
        RANDOM,
        dict(map(parse_override, ["Sampling.tolerance=1e-3", "diffusion.source = 2*x", "mesh.size=.5"])),
    )
    assert (case.sampling.samples, case.sampling.tolerance, case.diffusion.source) == (None, 1e-3, "2*x")
    assert (case.mesh.cells, case.mesh.size) == (None, 0.5)
    assert RANDOM["sampling"] == {"samples": 3}


def test_a_sweep_has_every_combination():
    sweep = {"n": [1, 2], "diffusion": {"degree": [1, 2, 3]}}
    cases = load(
        SQUARE | {"parameters": {"n": 9, "m": "2*n"}, "sweep": sweep}, {"mesh.cells": ["n", "m"]}
    ).cases
    assert [(case.mesh.cells, case.diffusion.degree) for case in cases] == [
        ((n, 2 * n), degree) for n in (1, 2) for degree in (1, 2, 3)
    ]


def test_the_resolved_case_is_the_same_case_and_fixes_nothing_more(read):
    for case in (read(CLEAN), load(RANDOM), load(ELASTIC)):
        again = load(tomllib.loads(tomli_w.dumps(case.resolved())))
        assert again.model_dump() == case.model_dump()
        for key in ("diffusion.degree", "adapt.method", "elasticity.element"):
            assert again.gives(key) == case.gives(key)


KEYS = """
    mesh mesh.file mesh.polygon mesh.cells mesh.sides mesh.interval mesh.dolfinx diffusion
    diffusion.conductivity boundary boundary.a boundary.a.robin boundary.a.where outputs outputs.a.at
    adapt.singular_points adapt.lower_degrees random.length sampling.seed sampling.only parameters
    parameters.a sweep sweep.a solver.petsc elasticity.exact
"""
VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "x", "exact", "1", "a,b"]),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(["a", "value", "kind"]), inner)
    ),
    max_leaves=6,
)


@settings(max_examples=300)
@pytest.mark.filterwarnings("ignore::meshtailor.MeshtailorWarning")
@given(st.sampled_from([SQUARE, RANDOM, ELASTIC]), st.sampled_from(KEYS.split()), VALUES)
def test_any_value_anywhere_is_a_case_or_one_line_of_bad_input(base, key, value):
    try:
        case = load(overridden(base, key, value))
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert tomli_w.dumps(case.resolved())
