"""Forces on edges, from the residual of the discrete equations, which converges as the energy does."""

import numpy as np

from meshtailor.fields import Floats
from meshtailor.meshing.topology import topology
from meshtailor.physics.elasticity import loads, material
from meshtailor.physics.elasticity.deformation import Deformation
from meshtailor.physics.lagrange import EdgeRule
from meshtailor.problem import Labels


def reaction(solution: Deformation, labels: Labels) -> Floats:
    """∫σn over the labelled edges, (2,): what the supports exert there, and the loads given there."""
    problem, force = solution.body.problem, _applied(solution, labels).reshape(-1, 2).sum(axis=0)
    for axis in range(2):
        held = frozenset().union(*(fixed.labels for fixed in problem.dirichlet if fixed.component == axis))
        if held & labels:
            force[axis] += _support_force(solution, held & labels, held - labels, axis)
    return force


def _applied(solution: Deformation, labels: Labels) -> Floats:
    """The loads given on the labels, at x and y of each node."""
    space, problem = solution.space, solution.body.problem
    cells, followers = loads.follower_matrices(space, problem, labels)
    following = np.einsum("cij,cj->ci", followers, solution.state[space.dofs[cells]])
    vector = loads.edge_loads(space, problem, labels) + space.scatter(space.dofs[cells], following)
    return solution.load_factor * vector[: space.pressures.start]


def _support_force(solution: Deformation, ours: Labels, others: Labels, axis: int) -> float:
    """The residual on our held edges.

    Where they meet other held edges, each side takes what the stress puts on it, and the rest of
    that node's force is shared by length.
    """
    lagrange = solution.space.lagrange
    residual = solution.residual[axis : 2 * lagrange.size : 2]
    nodes = np.unique(EdgeRule.on(lagrange, ours).dofs)
    shared = np.intersect1d(nodes, EdgeRule.on(lagrange, others).dofs)
    total = residual[nodes].sum()
    if len(shared):
        (our_force, our_length), (force, length) = (
            _from_stress(solution, part, axis) for part in (ours, others)
        )
        rest = (residual - our_force - force)[shared]
        total -= (force[shared] + rest * length[shared] / (length + our_length)[shared]).sum()
    return total


def _from_stress(solution: Deformation, labels: Labels, axis: int) -> tuple[Floats, Floats]:
    """At each node, ∫φ times the support's traction on these edges, from the stress, and ∫φ."""
    space, problem, links = solution.space, solution.body.problem, topology(solution.mesh)
    edges = links.labelled[np.isin(space.mesh.edge_labels, list(labels))]
    present = links.edge_cells[edges] >= 0
    rule = EdgeRule(space.lagrange, links.edge_cells[edges][present], links.edge_sides[edges][present])
    points, cells = rule.place(space.geometry), space.at(rule.reference, rule.cells)
    stress = material.nominal_stress(
        problem, points.inside[:, 0], rule.regions, *solution.evaluate(cells)[1:]
    )
    traction = (stress[axis] * points.normal[:, 0]).sum(axis=0)
    force, length = (
        np.bincount(rule.dofs.ravel(), rule.moments(points, values).ravel(), space.lagrange.size)
        for values in (traction, np.ones_like(traction))
    )
    return force - _applied(solution, labels)[axis::2], length
