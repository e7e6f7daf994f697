"""Cases of engineers, with the geometries that they need."""

import tempfile
import warnings
from functools import cache
from pathlib import Path

import meshtailor
from meshtailor.errors import MeshtailorWarning
from support_cases import changed

_GEOMETRIES = {
    "ring": """
        Point(1)={0,0,0}; Point(2)={1,0,0}; Point(3)={2,0,0}; Point(4)={0,2,0}; Point(5)={0,1,0};
        Line(1)={2,3}; Circle(2)={3,1,4}; Line(3)={4,5}; Circle(4)={5,1,2};
        Curve Loop(1)={1:4}; Plane Surface(1)={1}; Physical Surface("wall")={1}; Physical Point("foot")={3};
        Physical Curve("bottom")={1}; Physical Curve("outer")={2}; Physical Curve("left")={3};
        Physical Curve("bore")={4};""",
    "bush": """
        SetFactory("OpenCASCADE"); Circle(1)={0,0,0,1}; Circle(2)={0,0,0,2};
        Curve Loop(1)={2}; Curve Loop(2)={1}; Plane Surface(1)={1,2};
        Physical Surface("wall")={1}; Physical Curve("inner")={1}; Physical Curve("outer")={2};""",
    # Two unit squares side by side, with a line across the first.
    "pair": """
        Point(1)={0,0,0}; Point(2)={1,0,0}; Point(3)={2,0,0}; Point(4)={2,1,0}; Point(5)={1,1,0};
        Point(6)={0,1,0}; Point(7)={0.5,0.25,0}; Point(8)={0.5,0.75,0};
        Line(1)={1,2}; Line(2)={2,3}; Line(3)={3,4}; Line(4)={4,5}; Line(5)={5,6}; Line(6)={6,1};
        Line(7)={2,5}; Line(8)={7,8};
        Curve Loop(1)={1,7,5,6}; Curve Loop(2)={2,3,4,-7}; Plane Surface(1)={1}; Plane Surface(2)={2};
        Curve{8} In Surface{1}; Physical Surface("soft")={1}; Physical Surface("hard")={2};
        Physical Curve("left")={6}; Physical Curve("right")={3}; Physical Curve("contact")={7};
        Physical Curve("bottom")={1,2}; Physical Curve("top")={4,5}; Physical Curve("gauge")={8};""",
}
_FOLDER = tempfile.TemporaryDirectory()


@cache
def geometry(name):
    path = Path(_FOLDER.name, f"{name}.geo")
    path.write_text(_GEOMETRIES[name])
    return str(path)


def summary(case, out=None, **changes):
    """Warnings are in the summary."""
    with warnings.catch_warnings(action="ignore", category=MeshtailorWarning):
        return meshtailor.run(changed(case, **changes), out, plots=False).summary


def values(case, **changes):
    return summary(case, **{"adapt__estimate": False} | changes)["outputs"]


def at_degree(degree):
    """Changes that solve once with the hierarchical basis, which compiles nothing."""
    return {"adapt__method": "p", "adapt__steps": 0, "elasticity__degree": degree}


def to_tolerance(case, tolerance, **changes):
    return summary(case, adapt={"method": "hp", "goal": "outputs", "tolerance": tolerance}, **changes)


def point(at, component=None, **more):
    return output("point", component, at=at, **more)


def output(kind, component=None, **more):
    return {"kind": kind, **more} | ({"component": component} if component else {})


def reaction(boundary, component, **more):
    return output("reaction", component, boundary=boundary, **more)


def assert_covered(found, right, tolerance=None):
    """Each stated error covers the true one, and is within the tolerance."""
    assert found["converged"], found["limit"]
    for name, value in right.items():
        error, stated = abs(found["outputs"][name] - value), found["output_errors"][name]
        assert error <= stated + 1e-12 * abs(value), (name, found["outputs"][name], value, stated)
        assert tolerance is None or stated <= 1.01 * tolerance * abs(value), name
