"""Value, flux and Robin conditions as arrays, for one geometry or a batch of moved ones."""

from typing import NamedTuple

import numpy as np

from meshtailor.fields import Floats
from meshtailor.meshing.topology import boundary_labels
from meshtailor.physics.lagrange import EdgeRule, LagrangeSpace, scatter
from meshtailor.problem import Diffusion, Labels


class BoundaryTerms(NamedTuple):
    """What the conditions put into the linear system."""

    values: Floats  # (batch, size): u at the fixed dofs, and zero elsewhere
    load: Floats  # (batch, size)
    robin: Floats  # (batch, edges, k, k): ∫αφφ, for `Boundary.robin_dofs`


def held_labels(problem: Diffusion) -> Labels:
    """The edges with a value condition, which overrides any other on them."""
    return frozenset().union(*(condition.labels for condition in problem.dirichlet))


class Boundary:
    """The conditions of a problem on the edges of a space. Nothing is communicated."""

    def __init__(self, space: LagrangeSpace, problem: Diffusion) -> None:
        self.space, self.problem, held = space, problem, held_labels(problem)
        self.dirichlet = [(entry, EdgeRule.on(space, entry.labels)) for entry in problem.dirichlet]
        self.neumann = [(entry, EdgeRule.on(space, entry.labels - held)) for entry in problem.neumann]
        self.robin = [(entry, EdgeRule.on(space, entry.labels - held)) for entry in problem.robin]
        self._rim = None if problem.source_flux is None else EdgeRule.on(space, boundary_labels(space.mesh))
        self.fixed = np.zeros(space.size, dtype=bool)
        for _, rule in self.dirichlet:
            self.fixed[rule.dofs] = True
        no_edges = np.zeros((0, space.degree + 1), dtype=np.int64)
        self.robin_dofs = np.concatenate([no_edges, *(rule.dofs for _, rule in self.robin)])

    def terms(self, nodes: Floats) -> BoundaryTerms:
        size, k = self.space.size, self.space.degree + 1
        values, load = np.zeros((2, len(nodes), size))
        matrices = [np.zeros((len(nodes), 0, k, k))]
        for held, rule in self.dirichlet:
            values[:, rule.dofs] = 0.0 if held.value.is_zero else rule.interpolate(nodes, held.value)
        for loaded, rule in self.neumann:
            points = rule.place(nodes)
            load += scatter(rule.moments(points, loaded.load(points.x, rule.regions)), rule.dofs, size)
        for robin, rule in self.robin:
            points = rule.place(nodes)
            transfer = robin.coefficient(points.x, rule.regions)
            inflow = transfer * robin.ambient(points.x, rule.regions)
            load += scatter(rule.moments(points, inflow), rule.dofs, size)
            matrices.append(rule.basis.T * (transfer * points.weights)[:, :, None] @ rule.basis)
        if self._rim is not None and self.problem.source_flux is not None:
            points = self._rim.place(nodes)
            outflow = (self.problem.source_flux(points.inside, self._rim.regions) * points.normal).sum(axis=0)
            load -= scatter(self._rim.moments(points, outflow), self._rim.dofs, size)
        return BoundaryTerms(values, load, np.concatenate(matrices, axis=1))
