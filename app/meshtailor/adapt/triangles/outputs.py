"""The errors of the outputs of any finished solve on triangles."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from meshtailor.adapt.triangles.design import layers_where_valid, most_layers
from meshtailor.adapt.triangles.forecast import decays_of
from meshtailor.adapt.triangles.goals import combined, goals_of
from meshtailor.adapt.triangles.singular import Singularities
from meshtailor.equations.problems import variable_degree_equation
from meshtailor.fem.basis import quadrature_rule
from meshtailor.fem.hierarchical.solve import HierarchicalSolver
from meshtailor.fem.solution import TriangleSolution
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.pinning import nearest_vertex
from meshtailor.meshing.topology import corner_vertices
from meshtailor.parallel import Comm
from meshtailor.problem import Elasticity, Output, Problem
from meshtailor.solution import OutputError

#: The loads are integrated to this share of the solution's norm, unless the caller knows better.
ACCURACY = 1e-6
#: The highest degree on a mesh that is not the solution's.
OTHER_DEGREE = 4
#: A stress is looked at in this many layers round its vertex, each this much smaller than the last.
LAYERS, LAYER_RATIO = 13, 0.3
#: It is unbounded if it grows there faster than r to the minus this, which a logarithm does.
LEAST_GROWTH = 0.03


def output_errors(
    solution: TriangleSolution,
    problem: Problem,
    outputs: Sequence[Output],
    values: Mapping[str, float],
    accuracy: float = ACCURACY,
    other: TriangleMesh | None = None,
) -> dict[str, OutputError]:
    """Those of its `values`, by a solve with a degree for each cell and exact curves. Collective.

    On an `other` mesh of the same domain, the errors have no shares of the cells.
    """
    comm = solution.space.comm
    mesh, degrees = comm.bcast((solution.mesh, solution.degrees))
    near = replace(solution, mesh=mesh, degrees=degrees)
    if other is not None:
        mesh, degrees = other, np.full(len(other.cells), np.clip(degrees.max(), 2, OTHER_DEGREE))
    solver = HierarchicalSolver(mesh, variable_degree_equation(mesh, problem, comm), comm)
    degrees = np.maximum(degrees, solver.lowest_degree)
    solved = solver.solve(mesh, degrees, accuracy * solver.load_size(mesh), outputs, near, follows_load=False)
    goals, points = goals_of(solved, outputs), Singularities()
    for found in (solved.found, *(combined([goal], [1.0]) for goal in goals.values())):
        points.update(mesh, degrees, found, decays_of(found, degrees))
    errors = {name: goal.error(solved, points, values[name]) for name, goal in goals.items()}
    return errors if other is None else {name: replace(each, cells=None) for name, each in errors.items()}


def unbounded_outputs(
    mesh: TriangleMesh, problem: Problem, outputs: Sequence[Output], comm: Comm
) -> set[str]:
    """The stresses that are read at a corner where they have no finite value. Collective.

    One solve at small strain, with layers round those corners, shows how they grow towards them.
    """
    suspects = [out for out in outputs if out.at and out.component not in (None, "x", "y")]
    if not suspects:
        return set()
    mesh, corners = comm.bcast(mesh), {}
    for output in suspects:
        vertex = nearest_vertex(mesh, np.array(output.at))
        size = mesh.diameters[(mesh.cells == vertex).any(axis=1)].min()
        if np.hypot(*(mesh.points[vertex] - output.at)) < 1e-6 * size and vertex in corner_vertices(mesh):
            corners[output] = vertex
    if not corners:
        return set()
    counts = np.minimum(most_layers(mesh, 1 / LAYER_RATIO), LAYERS)
    layered = layers_where_valid(
        mesh, {v: LAYER_RATIO ** np.arange(1.0, counts[v] + 1) for v in corners.values()}
    )
    problem = replace(problem, rubber=None) if isinstance(problem, Elasticity) else problem
    solver = HierarchicalSolver(layered.mesh, variable_degree_equation(mesh, problem, comm), comm)
    near = np.isin(layered.parents, np.flatnonzero(np.isin(mesh.cells, list(corners.values())).any(axis=1)))
    solution = solver.solve(
        layered.mesh, np.where(near, 4, 2), ACCURACY * solver.load_size(layered.mesh)
    ).solution
    unbounded = set()
    for output, vertex in corners.items():
        quantity, round_it = solution.equation.quantity(output.component), (mesh.cells == vertex).any(axis=1)
        assert quantity
        values = solution.evaluate(quantity, quadrature_rule(2)[0], solution.space.cells)[0]
        sizes, depths = (
            solution.gathered(np.abs(values).max(axis=1), everywhere=True),
            layered.depths * round_it[layered.parents],
        )
        if (deepest := depths.max()) >= 6:
            outer, inner = (sizes[depths == depth].max() for depth in (deepest - 5, deepest - 2))
            if inner > max(outer * LAYER_RATIO ** (-3 * LEAST_GROWTH), 1e-3 * sizes[depths == 0].max()):
                unbounded.add(output.name)
    return unbounded
