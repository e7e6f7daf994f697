"""Solving with a degree for each triangle."""

import numpy as np
from numpy.typing import ArrayLike

from meshtailor.errors import InputError
from meshtailor.fields import Ints
from meshtailor.hp.triangles.assembly import Assembly, batches_of
from meshtailor.hp.triangles.diffusion import DiffusionEquation
from meshtailor.hp.triangles.edges import held_components
from meshtailor.hp.triangles.elasticity import ElasticEquation
from meshtailor.hp.triangles.equation import Equation
from meshtailor.hp.triangles.estimate import Indicators, indicators
from meshtailor.hp.triangles.projection import Simplices
from meshtailor.hp.triangles.solution import TriangleSolution
from meshtailor.hp.triangles.space import Space
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm, collectively
from meshtailor.problem import Diffusion, Problem

#: The highest degree of a cell.
MAX_DEGREE = 20
#: The accuracy of quadrature, relative to the load, for a solve outside an adaptive loop.
LOAD_ACCURACY = 1e-10
#: Below this relative error, a solve is good enough to judge the balance of loads.
RESOLVED = 0.05


def equation_of(mesh: TriangleMesh, problem: Problem) -> Equation:
    """The weak form of a problem, which is checked on this mesh."""
    if isinstance(problem, Diffusion):
        return DiffusionEquation(mesh, problem)
    return ElasticEquation(mesh, problem)


def count_unknowns(mesh: TriangleMesh, degrees: Ints, equation: Equation) -> int:
    """The `dofs` that a solution would have."""
    space = Space(mesh, degrees, equation.drops, equation.cuts(mesh))
    free = space.own.copy()
    for field, held in enumerate(held_components(mesh, equation)):
        numbers, signs = space.edge_unknowns(np.flatnonzero(held), field, int(degrees.max()))
        free[numbers[signs != 0]] = False
    return int(free.sum()) + space.bubbles


def load_size(mesh: TriangleMesh, equation: Equation, comm: Comm) -> float:
    """A first idea of the norm of the solution that the source causes. Collective."""
    simplices, total = Simplices.of(mesh, mesh.cells), 0.0
    batches = batches_of(mesh, np.full(len(mesh.cells), equation.lowest_degree), equation, comm)
    with collectively(comm):
        for batch in batches:
            loads, (unseen, _, _) = batch.loads(simplices, np.inf)
            felt = np.linalg.norm(loads, axis=1) * batch.scales.gauge / batch.scales.stiffness
            total += felt @ felt + unseen @ unseen
    return float(np.sqrt(comm.allreduce(total)))


def solve_and_estimate(
    mesh: TriangleMesh, degrees: Ints, equation: Equation, comm: Comm, accuracy: float
) -> tuple[TriangleSolution, Indicators]:
    """The solution and its error indicators, with data integrated to the absolute `accuracy`. Collective."""
    assembly = Assembly(mesh, degrees, equation, comm, accuracy)
    skeleton = assembly.solve(assembly.own, assembly.space.own)
    modes = [part.modes(skeleton) for part in assembly.own]
    found = indicators(assembly, skeleton, modes)
    if (
        found.solves
        and assembly.floating_parts.max() >= 0
        and np.linalg.norm(found.gains) < RESOLVED * found.norm
    ):
        equation.check_net_loads(mesh, assembly.floating_parts, *assembly.net_loads)
    return TriangleSolution(assembly, skeleton, modes), found


def solve_triangles(mesh: TriangleMesh, degrees: ArrayLike, problem: Problem, comm: Comm) -> TriangleSolution:
    """Solve with one degree for all cells, or with one for each. Collective."""
    equation, degrees = equation_of(mesh, problem), np.broadcast_to(degrees, len(mesh.cells)).astype(int)
    if degrees.min() < equation.lowest_degree or degrees.max() > MAX_DEGREE:
        raise InputError(f"degrees must lie between {equation.lowest_degree} and {MAX_DEGREE}")
    assembly = Assembly(mesh, degrees, equation, comm, LOAD_ACCURACY * load_size(mesh, equation, comm))
    skeleton = assembly.solve(assembly.own, assembly.space.own)
    return TriangleSolution(assembly, skeleton, [part.modes(skeleton) for part in assembly.own])
