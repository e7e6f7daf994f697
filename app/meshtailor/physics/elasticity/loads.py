"""Loads and given displacements, as vectors over the unknowns."""

import numpy as np

from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.topology import boundary_labels
from meshtailor.physics.elasticity.space import Space
from meshtailor.physics.lagrange import EdgePoints, EdgeRule
from meshtailor.problem import Elasticity, Labels

#: Turns a boundary's counter-clockwise tangent into its outward normal.
_OUTWARD = np.array([[0.0, 1.0], [-1.0, 0.0]])


def given_displacements(space: Space, problem: Elasticity) -> tuple[Bools, Floats]:
    """Which unknowns are held, and a state with their values."""
    held, values = np.zeros(space.size, dtype=bool), np.zeros(space.size)
    for condition in problem.dirichlet:
        rule = EdgeRule.on(space.lagrange, condition.labels)
        dofs = 2 * rule.dofs + condition.component
        held[dofs] = True
        values[dofs] = rule.interpolate(space.geometry, condition.value)[0]
    return held, values


def edge_vector(space: Space, rule: EdgeRule, points: EdgePoints, traction: Floats) -> Floats:
    """∫t·v over the edges of a rule, from t (2, 1, edges, q)."""
    return space.scatter(np.stack([2 * rule.dofs, 2 * rule.dofs + 1]), rule.moments(points, traction))


def edge_loads(space: Space, problem: Elasticity, labels: Labels | None = None) -> Floats:
    """The tractions and pressure loads on the undeformed surface, or on these labels of it."""
    vector = np.zeros(space.size)
    for load in problem.neumann:
        rule, points = _placed(space, load.labels, labels)
        vector += edge_vector(space, rule, points, load.load(points.x, rule.regions))
    for push in problem.pressure_loads:
        rule, points = _placed(space, push.labels, labels)
        vector -= edge_vector(space, rule, points, push.pressure(points.x, rule.regions) * points.normal)
    return vector


def surface_loads(space: Space, problem: Elasticity) -> Floats:
    """`edge_loads`, with the term −∮(Sn)·v of the source stress S."""
    vector = edge_loads(space, problem)
    if problem.source_stress is not None:
        rule, points = _placed(space, boundary_labels(space.mesh))
        stress = problem.source_stress(points.inside, rule.regions)
        vector -= edge_vector(space, rule, points, (stress * points.normal).sum(axis=1))
    return vector


def volume_loads(space: Space, problem: Elasticity) -> Floats:
    """∫f·v + ∫S:∇v over this rank's cells."""
    vector = np.zeros(space.size)
    if problem.body_force.is_zero and problem.source_stress is None:
        return vector
    for points, weights in space.rule(2 * space.element.degree + 6):
        forces = (problem.body_force(points.x, points.regions) * weights) @ points.basis[0]
        if problem.source_stress is not None:
            stress = problem.source_stress(points.x, points.regions) * weights
            for axis in range(2):
                forces += (stress * points.inverse[axis]).sum(axis=1) @ points.basis[1 + axis]
        vector += space.scatter(space.displacement_dofs(points.cells), forces)
    return vector


def follower_matrices(space: Space, problem: Elasticity, labels: Labels | None = None) -> tuple[Ints, Floats]:
    """What deformation adds to the pressure loads, which in the plane is linear in u.

    Returns cells, which may repeat, and for each a matrix (n, n) that gives the load from its unknowns.
    """
    element = space.element
    cells, matrices = [np.zeros(0, dtype=int)], [np.zeros((0, element.size, element.size))]
    for push in problem.pressure_loads if problem.rubber else ():
        rule, points = _placed(space, push.labels, labels)
        inside = space.at(rule.reference, rule.cells)
        tangent = np.tensordot(_OUTWARD.T, points.normal[:, 0], 1)
        slopes = np.einsum("dsqg,dsq->sqg", inside.basis[1:], (inside.inverse * tangent).sum(axis=1))
        weights = (push.pressure(points.x, rule.regions) * points.weights)[0]
        blocks = np.einsum("sq,sqf,sqg->sfg", weights, inside.basis[0], slopes)
        matrix, places = np.zeros((len(blocks), element.size, element.size)), element.displacements.ravel()
        matrix[:, places[:, None], places] = -np.kron(blocks, _OUTWARD)
        cells.append(rule.cells)
        matrices.append(matrix)
    return np.concatenate(cells), np.concatenate(matrices)


def _placed(space: Space, labels: Labels, within: Labels | None = None) -> tuple[EdgeRule, EdgePoints]:
    rule = EdgeRule.on(space.lagrange, labels if within is None else labels & within)
    return rule, rule.place(space.geometry)
