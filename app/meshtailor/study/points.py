"""The [points] tables: their vertices in the mesh, and their loads and supports in the problem."""

from dataclasses import replace

import numpy as np

from meshtailor.case.case import Case
from meshtailor.case.expression import Scope, parse
from meshtailor.errors import InputError
from meshtailor.fields import ZERO, Stack
from meshtailor.interval.meshes import through
from meshtailor.meshing.mesh import IntervalMesh, Mesh
from meshtailor.meshing.pinning import with_marks
from meshtailor.problem import Diffusion, PointLoad, PointSupport, Problem
from meshtailor.study.data import Fields
from meshtailor.study.groups import point_places, require_inside

#: By name. A physical point may have several.
type Places = dict[str, list[tuple[float, ...]]]


def marked(case: Case, mesh: Mesh) -> tuple[Mesh, Places]:
    """The mesh with a vertex at each point, and the places of those vertices."""
    given = {
        name: [table.at] if table.at else point_places(mesh, name, f"points.{name}")
        for name, table in case.points.items()
    }
    for name, places in given.items():
        for place in places:
            require_inside(mesh, place, f"points.{name}" + ".at" * bool(case.points[name].at))
            if isinstance(mesh, IntervalMesh) and not mesh.nodes[0] < place[0] < mesh.nodes[-1]:
                raise InputError(f"points.{name}.at: is an end of the interval, which takes a 'flux' instead")
    if not given:
        return mesh, given
    every = np.array([place for places in given.values() for place in places])
    if isinstance(mesh, IntervalMesh):
        return through(mesh, np.unique(every)), given
    mesh = with_marks(mesh, every)
    marks = iter(mesh.marks)
    return mesh, {name: [next(marks) for _ in places] for name, places in given.items()}


def with_points(case: Case, problem: Problem, places: Places, fields: Fields) -> Problem:
    def given(*keys: str) -> list[tuple[str, str, tuple[float, ...], tuple[float, ...]]]:
        return [
            (f"points.{name}", key, at, fields.at_point(f"points.{name}.{key}", getattr(table, key), at))
            for name, table in case.points.items()
            for key in table.given(*keys)
            for at in places[name]
        ]

    loads = tuple(PointLoad(name, at, load) for name, _, at, load in given("source", "force") if any(load))
    if isinstance(problem, Diffusion):
        is_interval = loads and fields.mesh.dim == 1
        return _with_steps(problem, loads) if is_interval else replace(problem, point_loads=loads)
    supports = tuple(
        PointSupport(name, at, value, axis)
        for name, key, at, values in given("displacement", "displacement_x", "displacement_y")
        for axis, value in enumerate(values, key.endswith("_y"))
    )
    radial = [(each.name, each.at) for each in loads if each.load[0]]
    radial += [(each.name, each.at) for each in supports if each.value and not each.component]
    for key, at in radial:
        if problem.axisymmetric and at[0] == 0:
            raise InputError(f"{key}: is on the axis, which cannot move or be pushed in x")
    return replace(problem, point_loads=loads, point_supports=supports)


def _with_steps(problem: Diffusion, loads: tuple[PointLoad, ...]) -> Diffusion:
    """On an interval, a point source is a step in the source flux, and its energy is finite."""
    steps = (parse(f"where(x > {each.at[0]!r}, {-each.load[0]!r}, 0)", Scope()) for each in loads)
    return replace(problem, source_flux=Stack([sum(steps, ZERO)]))
