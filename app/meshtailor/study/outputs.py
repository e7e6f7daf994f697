"""The [outputs] tables as outputs of a mesh."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from meshtailor.case.case import Case
from meshtailor.case.names import lookup, suggestion
from meshtailor.case.outputs import IGNORED_IN_DIFFUSION, OutputTable
from meshtailor.equations.fracture import with_crack
from meshtailor.errors import InputError
from meshtailor.fem.subsets import covered_by
from meshtailor.interval.outputs import spans_where
from meshtailor.meshing.mapping import SLACK, cells_holding, cross, edge_map
from meshtailor.meshing.mesh import IntervalMesh, Mesh, TriangleMesh
from meshtailor.meshing.topology import boundary_labels, labelled_sides
from meshtailor.problem import Diffusion, Elasticity, Labels, Output, Problem
from meshtailor.study.axis import axis_labels
from meshtailor.study.groups import Selection, condition, region_labels, require_inside
from meshtailor.study.points import Places


def _tables(case: Case) -> Mapping[str, OutputTable]:
    return case.outputs or {"energy": OutputTable(kind="energy")}


def edge_selections(case: Case) -> dict[str, Selection]:
    """By name, those of the outputs that are taken over edges."""
    return {
        name: Selection(f"outputs.{name}", table.boundary, table.where)
        for name, table in _tables(case).items()
        if table.boundary and (table.is_resultant or table.covers)
    }


def outputs_on(case: Case, mesh: Mesh, edges: Mapping[str, Labels], places: Places) -> tuple[Output, ...]:
    """Checked on the whole mesh. They can be sent to other ranks, and are then `completed` on each."""
    return tuple(
        _output(case, mesh, name, table, edges.get(name), places) for name, table in _tables(case).items()
    )


def completed(case: Case, mesh: Mesh, problem: Problem, outputs: tuple[Output, ...]) -> tuple[Output, ...]:
    """With what needs the problem or may hold a Python function. The mesh may be only its `border`."""
    if isinstance(mesh, IntervalMesh):
        return outputs

    def complete(output: Output, table: OutputTable) -> Output:
        if table.covers and table.where is not None and output.labels is None:
            return replace(output, where=condition(case, mesh, table.where, f"outputs.{output.name}"))
        if output.kind == "stress_intensity":
            assert isinstance(problem, Elasticity)
            return with_crack(mesh, problem, output)
        if table.is_resultant and output.labels and not (output.regions or output.direction):
            _require_outward(mesh, problem, output)
        return output

    return tuple(map(complete, outputs, _tables(case).values()))


def _output(
    case: Case, mesh: Mesh, name: str, table: OutputTable, labels: Labels | None, places: Places
) -> Output:
    key, ignored = f"outputs.{name}", table.ignored()
    is_idle = "component" in ignored or (case.diffusion and table.component in IGNORED_IN_DIFFUSION)
    output = Output(
        name, table.kind, table.at if table.needs_at else None, labels, None if is_idle else table.component
    )
    if table.is_resultant and table.point:
        return replace(output, at=_support_at(case, table, key, places))
    if table.kind == "point" and table.at:
        require_inside(mesh, table.at, f"{key}.at")
    if table.region and "region" not in ignored:
        regions = frozenset().union(*(region_labels(mesh, part, f"{key}.region") for part in table.region))
        output = replace(output, regions=regions)
    where = condition(case, mesh, table.where, key) if table.covers and table.where is not None else None
    if isinstance(mesh, IntervalMesh):
        if table.covers and labels:
            raise InputError(f"{key}.boundary: an end of an interval is a point; use kind = 'point'")
        output = replace(output, spans=spans_where(mesh, where) if where else None)
        is_empty = output.spans == ()
    elif labels is not None:
        return _on_edges(
            case, mesh, replace(output, direction=table.direction if table.is_resultant else None)
        )
    else:
        cells = np.flatnonzero(np.isin(mesh.regions, list(output.regions or np.unique(mesh.regions))))
        if (
            output.regions
            and output.at
            and not np.isin(cells_holding(mesh, np.array([output.at]), SLACK)[1], cells).any()
        ):
            raise InputError(f"{key}.region: does not hold the point {list(output.at)}")
        parts = where and covered_by(mesh, replace(output, where=where))
        is_empty = bool(parts and not len(parts.cells) + len(parts.wedges))
    if is_empty:
        raise InputError(f"{key}.where: holds on no part of the {'region' if output.regions else 'domain'}")
    return output


def _support_at(case: Case, table: OutputTable, key: str, places: Places) -> tuple[float, ...]:
    if (name := lookup(str(table.point), case.points)) is None:
        raise InputError(
            f"{key}.point: there is no [points.{table.point}]{suggestion(str(table.point), case.points)}"
        )
    if len(places[name]) > 1 or not case.points[name].given(
        "displacement", f"displacement_{table.component}"
    ):
        raise InputError(
            f"{key}.point: points.{name} must be one point that is held in {table.component or 'u'}"
        )
    return places[name][0]


def _on_edges(case: Case, mesh: TriangleMesh, output: Output) -> Output:
    """Without the edges that are not the region's, or that are the axis."""
    key, sides = f"outputs.{output.name}", labelled_sides(mesh, output.labels)
    if output.regions:
        sides = sides[np.isin(mesh.regions[sides.cells], list(output.regions))]
    labels = frozenset(mesh.edge_labels[sides.rows].tolist())
    if not labels:
        raise InputError(f"{key}.region: does not touch this boundary")
    if case.mesh.axisymmetric and labels - axis_labels(mesh):
        labels -= axis_labels(mesh)
    elif case.mesh.axisymmetric and output.kind == "average":
        raise InputError(f"{key}.boundary: this is the axis, which has no area to average over")
    output = replace(output, labels=labels)
    if output.kind not in ("flux", "reaction"):
        return output
    if sides.outer.all():
        return replace(output, regions=None, direction=None)
    if output.regions and len(np.unique(sides.rows)) < len(sides):
        raise InputError(
            f"{key}.region: lies on both sides of the curve; give the normal's 'direction' instead"
        )
    if output.direction:
        inner = sides[~sides.outer]
        tangents = np.moveaxis(edge_map(mesh, np.linspace(0.01, 0.99, 5), inner.rows)[1], 0, -1)
        sines = cross(
            np.array(output.direction) / np.linalg.norm(output.direction), tangents
        ) / np.linalg.norm(tangents, axis=-1)
        if (np.abs(sines) < 1e-6).any() or (np.ptp(np.sign(sines), axis=1) > 0).any():
            raise InputError(f"{key}.direction: must cross the curve everywhere, but runs along a part of it")
    return output


def _require_outward(mesh: TriangleMesh, problem: Problem, output: Output) -> None:
    """An interior curve with no condition has a flux only out of one side."""
    others = problem.robin if isinstance(problem, Diffusion) else problem.plates
    conditions = [each.labels for some in (problem.dirichlet, problem.neumann, others) for each in some]
    if not (output.labels or frozenset()) <= boundary_labels(mesh).union(*conditions):
        raise InputError(
            f"outputs.{output.name}: the curve lies inside the domain and carries no condition, so it has no "
            "outward normal; name the 'region' that the normal points out of, or its 'direction'"
        )
