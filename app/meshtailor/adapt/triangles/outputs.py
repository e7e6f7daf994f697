"""The errors of the outputs of any finished solve on triangles."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from meshtailor.adapt.triangles.forecast import decays_of
from meshtailor.adapt.triangles.goals import combined, goals_of
from meshtailor.adapt.triangles.singular import Singularities
from meshtailor.equations.problems import variable_degree_equation
from meshtailor.fem.hierarchical.solve import HierarchicalSolver
from meshtailor.fem.solution import TriangleSolution
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.problem import Output, Problem
from meshtailor.solution import OutputError

#: The loads are integrated to this share of the solution's norm, unless the caller knows better.
ACCURACY = 1e-6
#: The highest degree on a mesh that is not the solution's.
OTHER_DEGREE = 4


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
