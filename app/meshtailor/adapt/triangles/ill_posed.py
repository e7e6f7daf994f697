"""Outputs that no mesh can give: those with no finite value, and those with two values at their point.

They are found before the run, by solves at small strain on its first mesh.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from meshtailor.adapt.triangles.design import layers_where_valid, most_layers
from meshtailor.adapt.triangles.outputs import ACCURACY
from meshtailor.equations.balance import GENTLE_TURN
from meshtailor.equations.problems import variable_degree_equation
from meshtailor.fem.evaluation import Evaluator
from meshtailor.fem.hierarchical.solve import EnrichedSolve, HierarchicalSolver
from meshtailor.fem.location import points_holding
from meshtailor.fem.solution import TriangleSolution
from meshtailor.fem.subsets import Subset
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mapping import SLACK, angle_between, cells_holding
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.pinning import nearest_vertex
from meshtailor.meshing.topology import (
    boundary_labels,
    corner_vertices,
    joints,
    labelled_sides,
    marked_vertices,
)
from meshtailor.parallel import Comm, on_root
from meshtailor.problem import Elasticity, Output, PointSupport, Problem

#: A stress is looked at in this many layers round its vertex, each this much smaller than the last.
LAYERS, LAYER_RATIO = 13, 0.3
#: It is unbounded if it grows there faster than r to the minus this, which a logarithm does.
LEAST_GROWTH = 0.03
#: A force is none if it is below this share of the largest, and a jump if below that share of the value.
LEAST_FORCE, LEAST_JUMP = 1e-6, 0.01


def at_point_loads(mesh: TriangleMesh, problem: Problem, outputs: Sequence[Output]) -> set[str]:
    """The energy, and u where a point load drives it to infinity."""
    names = set()
    for point in problem.point_loads:
        vertices = marked_vertices(mesh, [point.at])
        for output in (output for output in outputs if not _has_gradients(output)):
            load = point.load[output.component == "y"]
            if output.is_extreme:
                is_hit = load * _sign(output) > 0 and bool(_covers(mesh, output, vertices).any())
            else:
                is_hit = output.kind == "point" and bool(load) and _vertex_at(mesh, output) in vertices
            if is_hit or output.kind == "energy":
                names.add(output.name)
    return names


def at_random_interfaces(mesh: TriangleMesh, outputs: Sequence[Output]) -> set[str]:
    """The extremes of gradients that reach the boundary, which two random phases meet in singular wedges."""
    rim = np.unique(mesh.edges[np.isin(mesh.edge_labels, list(boundary_labels(mesh)))])
    return {
        output.name
        for output in outputs
        if output.is_extreme
        and _has_gradients(output)
        and (output.kind, output.component) != ("minimum", "von_mises")
        and _covers(mesh, output, rim).any()
    }


def unbounded_outputs(
    mesh: TriangleMesh, problem: Problem, outputs: Sequence[Output], comm: Comm
) -> set[str]:
    """Those that a singular corner or a loaded point support makes infinite. Collective."""
    if not (isinstance(problem, Elasticity) and problem.point_supports):
        return _at_corners(mesh, problem, outputs, comm)
    solved = _solved(comm.bcast(mesh), problem, comm, outputs=outputs)
    forces = carried_forces(solved)
    idle = [pin for pin, force in zip(problem.point_supports, forces, strict=True) if not force]
    names = _at_corners(mesh, problem, outputs, comm, idle)
    # A point support sinks in without limit under a force, and an output whose adjoint loads it feels that.
    for index, output in enumerate(outputs):
        terms = forces * (forces if output.kind == "energy" else carried_forces(solved, index))
        if abs(terms.sum()) > 1e-3 * np.abs(terms).sum():
            names.add(output.name)
    return names


def two_valued(mesh: TriangleMesh, problem: Problem, outputs: Sequence[Output], comm: Comm) -> list[str]:
    """The values at points of an interface or a slit that differ from side to side. Collective."""
    chosen = on_root(comm, lambda: [i for i, output in enumerate(outputs) if _has_sides(mesh, output)])
    if not chosen:
        return []
    solved, names = _solved(comm.bcast(mesh), problem, comm), []
    for output in (outputs[index] for index in chosen):
        (rough, _), (fine, size) = (_jump(each, output) for each in (solved.solution, solved.enriched))
        if fine > max(LEAST_JUMP * size, 2 * abs(fine - rough)):
            names.append(output.name)
    return names


def carried_forces(solved: EnrichedSolve, adjoint: int | None = None) -> Floats:
    """The force on each point support, under the load or under that of one of the `adjoints`.

    One that the enriched space halves is only an error of the mesh, and counts as none. Collective.
    """
    assembly, supports, found = solved.assembly, solved.solution.equation.point_supports, []
    if not supports:
        return np.zeros(0)
    dofs = [assembly.space.dofs_at(support.at, support.component) for support in supports]
    for index, (solution, operator) in enumerate(
        [(solved.solution, assembly.own), (solved.enriched, assembly.enriched)]
    ):
        load, reactions = assembly.load, solution.reactions
        if adjoint is not None:
            load, transposed = solved.adjoints[adjoint][0], operator.transposed()
            reactions = (
                transposed.multiply(solved.adjoints[adjoint][1 + index]) - transposed.condense(load).skeleton
            )
        found.append(np.array([reactions[some].sum() for some in dofs]))
    is_u = ~assembly.space.is_multiplier[assembly.space.components]
    rough, fine = found
    least = LEAST_FORCE * (np.abs(load) + np.abs(reactions))[is_u].max()
    return fine * (np.abs(fine) > np.maximum(least, np.abs(fine - rough)))


def _at_corners(
    mesh: TriangleMesh,
    problem: Problem,
    outputs: Sequence[Output],
    comm: Comm,
    idle: Sequence[PointSupport] = (),
) -> set[str]:
    """One solve with layers round the corners shows how the stresses grow towards them."""
    suspects = [
        output
        for output in outputs
        if _has_gradients(output) and (output.kind == "point" or output.is_extreme)
    ]
    if not suspects:
        return set()
    mesh = comm.bcast(mesh)
    corners, by_output = corner_vertices(mesh), {}
    for output in suspects:
        if output.is_extreme:
            by_output[output] = np.setdiff1d(
                corners[_covers(mesh, output, corners)], _gentle_turns(mesh, problem)
            )
        else:
            by_output[output] = corners[corners == _vertex_at(mesh, output)]
    if not len(vertices := np.unique(np.concatenate(list(by_output.values())))):
        return set()
    counts = np.minimum(most_layers(mesh, 1 / LAYER_RATIO), LAYERS)
    layered = layers_where_valid(
        mesh, {v: LAYER_RATIO ** np.arange(1.0, counts[v] + 1) for v in vertices.tolist()}
    )
    near = np.isin(mesh.cells, vertices).any(axis=1)[layered.parents]
    solution = _solved(*_moved_aside(layered.mesh, problem, idle, mesh), comm, np.where(near, 4, 2)).solution
    unbounded = set()
    for output, own in by_output.items():
        tops, sizes = _largest_in_cells(solution, output)
        least = 1e-3 * sizes[layered.depths == 0].max(initial=0.0)
        if any(_grows(mesh, layered.mesh, vertex, tops, least) for vertex in own):
            unbounded.add(output.name)
    return unbounded


def _grows(mesh: TriangleMesh, layered: TriangleMesh, vertex: int, tops: Floats, least: float) -> bool:
    """Whether values in the `layered` mesh's cells grow without bound towards a vertex, beyond `least`."""
    reaches = np.linalg.norm(layered.points - mesh.points[vertex], axis=1)[layered.cells].max(axis=1)
    tip = reaches[(layered.cells == vertex).any(axis=1)].max()
    rings = np.ceil(np.log(tip / reaches) / np.log(LAYER_RATIO) - 0.01)
    inner, outer = (tops[rings == ring].max(initial=-np.inf) for ring in (2, 5))
    if tip > _size_at(mesh, vertex) * LAYER_RATIO**6 or np.isinf(outer):
        return False
    return bool(inner > max(outer + abs(outer) * (LAYER_RATIO ** (-3 * LEAST_GROWTH) - 1), least))


def _moved_aside(
    layered: TriangleMesh, problem: Problem, idle: Sequence[PointSupport], mesh: TriangleMesh
) -> tuple[TriangleMesh, Problem]:
    """With the `idle` supports moved off their corners, where rounding would look like a point force."""
    if not isinstance(problem, Elasticity) or not idle:
        return layered, problem
    corners, pins = corner_vertices(layered), list(problem.point_supports)
    for pin in idle:
        distances = np.linalg.norm(layered.points - pin.at, axis=1)
        distances[corners] = np.inf
        aside = np.abs(
            distances - LAYER_RATIO * _size_at(mesh, int(marked_vertices(mesh, [pin.at])[0]))
        ).argmin()
        pins[pins.index(pin)] = replace(pin, at=tuple(layered.points[aside].tolist()))
    marks = *layered.marks, *(pin.at for pin in pins)
    return replace(layered, marks=marks), replace(problem, point_supports=tuple(pins))


def _size_at(mesh: TriangleMesh, vertex: int) -> float:
    return float(mesh.diameters[(mesh.cells == vertex).any(axis=1)].min())


def _solved(
    mesh: TriangleMesh,
    problem: Problem,
    comm: Comm,
    degrees: Ints | None = None,
    outputs: Sequence[Output] = (),
) -> EnrichedSolve:
    problem = replace(problem, rubber=None) if isinstance(problem, Elasticity) else problem
    solver = HierarchicalSolver(mesh, variable_degree_equation(mesh, problem, comm), comm)
    degrees = np.full(len(mesh.cells), 2) if degrees is None else degrees
    return solver.solve(mesh, degrees, ACCURACY * solver.load_size(mesh), outputs)


def _largest_in_cells(solution: TriangleSolution, output: Output) -> Floats:
    """In each cell, the most that the output could make of it, or −∞, and the size of its quantity."""
    quantity, tops = (
        solution.equation.quantity(output.component),
        np.full((2, len(solution.degrees)), -np.inf),
    )
    assert quantity
    for points in Subset(solution.space, output).rules(solution.space):
        values = Evaluator(solution.equation, points, points.jets(solution.state)).array(quantity)[0]
        for row, part in zip(
            tops,
            (_sign(output) * values if output.is_extreme else np.abs(values), np.abs(values)),
            strict=True,
        ):
            np.maximum.at(row, points.cells, part.max(axis=1))
    return np.max(solution.space.comm.allgather(tops), axis=0)


def _jump(solution: TriangleSolution, output: Output) -> tuple[float, float]:
    """The range of the output's value over the cells at its point, and the size of the values around."""
    space, quantity = solution.space, solution.equation.quantity(output.component)
    points = points_holding(space, output.at or (), regions=output.regions)
    assert quantity and points
    values = np.zeros((0, 1))
    if len(points.cells):
        values = Evaluator(solution.equation, points, points.jets(solution.state)).array(quantity)[0]
    # A value that vanishes on both sides is measured against those at the corners of the same cells.
    around = np.abs(solution.evaluate(quantity, np.eye(3, 2), points.cells)).max(initial=0.0)
    return float(np.ptp(np.concatenate(space.comm.allgather(values)))), max(space.comm.allgather(around))


def _has_sides(mesh: TriangleMesh, output: Output) -> bool:
    """Whether a labelled edge parts the cells at its point. u itself jumps only across a slit."""
    if output.kind != "point":
        return False
    cells = cells_holding(mesh, np.array([output.at]), SLACK)[1]
    cells = cells if output.regions is None else cells[np.isin(mesh.regions[cells], list(output.regions))]
    sides = labelled_sides(mesh)
    sides = sides[np.isin(sides.cells, cells)]
    middles = mesh.points[sides.ends if _has_gradients(output) else sides.ends[sides.outer]].sum(axis=1)
    return len(np.unique(middles, axis=0)) < len(middles)


def _has_gradients(output: Output) -> bool:
    return output.component not in (None, "x", "y")


def _sign(output: Output) -> int:
    return -1 if output.kind == "minimum" else 1


def _vertex_at(mesh: TriangleMesh, output: Output) -> int:
    """That of its point, or −1."""
    vertex = nearest_vertex(mesh, np.array(output.at))
    return vertex if np.hypot(*(mesh.points[vertex] - output.at)) < 1e-6 * _size_at(mesh, vertex) else -1


def _covers(mesh: TriangleMesh, output: Output, vertices: Ints) -> Bools:
    """Whether what an output is taken over reaches each of the vertices."""
    if output.labels is not None:
        return np.isin(vertices, labelled_sides(mesh, output.labels).ends)
    cell, corner = np.nonzero(np.isin(mesh.cells, vertices))
    counts = np.isin(mesh.regions[cell], list(output.regions or np.unique(mesh.regions)))
    if output.where is not None:
        x = mesh.points[mesh.cells[cell, corner]]
        counts &= output.where((x + 1e-6 * (mesh.points[mesh.cells[cell]].mean(axis=1) - x)).T) != 0
    return np.isin(vertices, mesh.cells[cell, corner][counts])


def _gentle_turns(mesh: TriangleMesh, problem: Problem) -> Ints:
    """The corners of a polygon that stands for a curve, whose sides have one edge each."""
    ends = joints(mesh.edges)
    here, beyond = mesh.edges.ravel()[ends[:, 0]], mesh.points[mesh.edges.ravel()[ends ^ 1]]
    labels = mesh.edge_labels[ends // 2]
    is_gentle = (
        angle_between(mesh.points[here] - beyond[:, 0], beyond[:, 1] - mesh.points[here]) < GENTLE_TURN
    )
    is_gentle &= (np.bincount(mesh.edge_labels)[labels] == 1).all(axis=1) & ~np.isin(
        labels, list(mesh.curves)
    ).any(axis=1)
    for condition in problem.dirichlet:
        is_gentle &= np.equal(*np.isin(labels, list(condition.labels)).T)
    return np.setdiff1d(here[is_gentle], marked_vertices(mesh))
