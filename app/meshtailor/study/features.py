"""The jumps and narrow peaks in the data of a case: a mesh that follows them, or else warnings."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from meshtailor.errors import warn
from meshtailor.fields import Field
from meshtailor.meshing.features.fit import FittedMesh, fitted
from meshtailor.meshing.features.levels import Expression, expressions_in
from meshtailor.meshing.features.screen import trimmed
from meshtailor.meshing.features.survey import DataSurvey, Miss
from meshtailor.meshing.mapping import format_point
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.select import with_offspring
from meshtailor.problem import Diffusion, Output, Problem

#: A ridge or a front below this share of the domain gets lines of the mesh along it. Adaptive quadrature
#: finds a wider one by its probes, as it does those of the NIST problems, which are down to 1/1000.
THINNEST = 1 / 1200
#: The same for solvers with one fixed rule in each cell.
THINNEST_UNPROBED = 1 / 100
#: The degree that `p` is taken to reach.
HIGH_DEGREE = 12

_CONDITIONS = ("dirichlet", "neumann", "robin", "pressure_loads", "rollers", "plates")


def expressions_of(problem: Problem, others: Mapping[str, Field | None]) -> list[Expression]:
    """Those of the problem's data, and of other fields by their keys."""
    # Only a load that is derived from the exact solution has no key of its own.
    derived = "diffusion.exact" if isinstance(problem, Diffusion) else "elasticity.exact"
    parts: list[Any] = [problem, getattr(problem, "rubber", None)]
    found = [
        each
        for part in parts
        if part
        for field in _fields_in(part)
        for each in expressions_in(field, derived)
    ]
    material = problem.conductivity if isinstance(problem, Diffusion) else problem.shear_modulus
    materials = set(expressions_in(material, derived))
    found = [replace(each, is_material=each in materials) for each in found]
    found += [each for key, field in others.items() if field for each in expressions_in(field, key)]
    for condition in (each for name in _CONDITIONS for each in getattr(problem, name, ())):
        for field in _fields_in(condition):
            found += expressions_in(field, condition.name, condition.labels)
    return list(dict.fromkeys(found))


def _fields_in(part: Any) -> Iterator[Field]:
    return (value for each in fields(part) if isinstance(value := getattr(part, each.name), Field))


def fit_mesh(mesh: TriangleMesh, expressions: list[Expression], probed: bool) -> FittedMesh | None:
    """None if the data have no features. `probed` is whether the solver's quadrature is adaptive."""
    thinnest = (THINNEST if probed else THINNEST_UNPROBED) * float(np.ptp(mesh.points, axis=0).max())
    survey = DataSurvey(mesh, expressions, thinnest)
    return None if survey.is_empty else fitted(survey)


def misses_of(mesh: TriangleMesh, expressions: list[Expression], degree: int) -> list[Miss]:
    return DataSurvey(trimmed(mesh, expressions), expressions).misses(degree)


def relabelled_problem(problem: Problem, origins: dict[int, int]) -> Problem:
    """The problem on a mesh in which some labels of edges were split."""
    changes: dict[str, Any] = {
        name: tuple(replace(each, labels=with_offspring(each.labels, origins)) for each in conditions)
        for name in _CONDITIONS
        if (conditions := getattr(problem, name, ()))
    }
    return replace(problem, **changes)


def relabelled_outputs(outputs: Iterable[Output], origins: dict[int, int]) -> tuple[Output, ...]:
    return tuple(
        replace(each, labels=with_offspring(each.labels, origins)) if each.labels else each
        for each in outputs
    )


def report(misses: list[Miss], was_fitted: bool) -> tuple[str, ...]:
    """Warn of each, and return their keys."""
    remedy = (
        "the mesh could not be fitted to it, so draw it in the geometry, or give a finer mesh there"
        if was_fitted
        else "give a mesh that follows it, or let adapt.method = 'hp' fit the mesh to it"
    )
    for miss in {(miss.key, miss.kind): miss for miss in misses}.values():
        finding = {
            "jump": "jumps inside the cells",
            "peak": f"has a peak or a front about {miss.width:.1g} wide, too narrow for the cells",
            "pattern": "varies too finely to be followed",
        }[miss.kind]
        warn(
            f"{miss.key} {finding} near {format_point(miss.point)}, and the results may be far off; {remedy}"
        )
    return tuple(dict.fromkeys(miss.key for miss in misses))
