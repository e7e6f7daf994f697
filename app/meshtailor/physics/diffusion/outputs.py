"""The outputs of a batch of solutions, from their nodal values and residuals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from meshtailor.errors import InputError
from meshtailor.fields import Field, Floats, Ints
from meshtailor.meshing.mapping import locate
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import boundary_labels, topology
from meshtailor.physics.diffusion.boundary import Boundary, held_labels
from meshtailor.physics.lagrange import EdgeRule, LagrangeSpace, combine
from meshtailor.physics.probes import Located, Probes
from meshtailor.problem import Diffusion, Labels, Output


@dataclass(frozen=True, eq=False)
class Solved:
    """A batch of solutions, complete on every rank."""

    nodes: Floats  # (batch or 1, 2, n): the geometries
    values: Floats  # (batch, size)
    reactions: Floats  # (batch, size): a(u, φ) − l(φ), which is ∫(a∇u·n)φ at the fixed dofs
    energy: Floats  # (batch,)
    #: The conductivity (*shape, batch, e, q) at points (2, batch or 1, e, q) in regions (e, 1).
    conductivity: Field | Callable[[Floats, Ints], Floats]


def conduct(conductivity: Floats, gradient: Floats) -> Floats:
    """a∇u, from the values of a scalar or tensor conductivity."""
    return (
        (conductivity * gradient).sum(axis=1)
        if conductivity.ndim > gradient.ndim
        else conductivity * gradient
    )


def check_outputs(mesh: TriangleMesh, problem: Diffusion, outputs: Sequence[Output]) -> None:
    """Refuse a flux through an interior curve with no condition, which has no outward side."""
    conditions = [entry.labels for entry in problem.neumann] + [entry.labels for entry in problem.robin]
    oriented = boundary_labels(mesh).union(held_labels(problem), *conditions)
    for output in outputs:
        if output.kind in ("flux", "reaction") and not (output.labels or frozenset()) <= oriented:
            raise InputError(
                f"outputs.{output.name}: the curve lies inside the domain and carries no condition, "
                "so it has no outward normal; take the flux through the outer boundary"
            )


class Gauges:
    """The outputs of a problem, set up once. Nothing is communicated."""

    def __init__(self, boundary: Boundary, outputs: Sequence[Output]) -> None:
        space = boundary.space
        check_outputs(space.mesh, boundary.problem, outputs)
        self._gauges = [_gauge(boundary, output) for output in outputs]
        self._points = [index for index, output in enumerate(outputs) if output.kind == "point"]
        self.probes = _probes(space, [outputs[index] for index in self._points]) if self._points else None

    def read(self, solved: Solved, located: Located | None = None) -> Floats:
        """The outputs (batch, outputs). Moved geometries need the `probes` located."""
        table = np.empty((len(solved.values), len(self._gauges)))
        for index, gauge in enumerate(self._gauges):
            if gauge is not None:
                table[:, index] = gauge(solved)
        if self.probes is not None:
            table[:, self._points] = self.probes.read(solved.values, solved.nodes, located)
        return table


def _probes(space: LagrangeSpace, outputs: Sequence[Output]) -> Probes:
    points = np.array([output.at for output in outputs], dtype=float)
    cells = locate(space.mesh, points)[0]
    for output, cell in zip(outputs, cells, strict=True):
        if cell < 0:
            raise InputError(f"outputs.{output.name}: the point {output.at} lies outside the domain")
    return Probes(space, points, cells)


def _gauge(boundary: Boundary, output: Output) -> Callable[[Solved], Floats] | None:
    if output.kind == "point":
        return None
    if output.kind == "energy":
        return lambda solved: solved.energy
    if output.kind == "integral":
        return _Integral(boundary.space, output.labels)
    return _Flux(boundary, output.labels or frozenset())


class _Integral:
    def __init__(self, space: LagrangeSpace, regions: Labels | None) -> None:
        self.space = space
        self.cells = None if regions is None else np.flatnonzero(np.isin(space.mesh.regions, list(regions)))
        self.unmoved = space.dof_integrals(space.nodes, self.cells)

    def __call__(self, solved: Solved) -> Floats:
        moved = solved.nodes is not self.space.nodes
        weights = self.space.dof_integrals(solved.nodes, self.cells) if moved else self.unmoved
        return (weights * solved.values).sum(axis=1)


class _Flux:
    """∫a∇u·n over labelled edges; on an interior curve, the sum over both of its sides.

    Where a flux or Robin condition holds, the condition gives it. Where the value is held, it is
    the sum of the reactions, which converges as fast as the energy. A vertex shared with other held
    edges has one reaction for them all: each side takes its own ∫(a∇u·n)φ, and the rest is shared
    by length. So the fluxes through the parts of a boundary add up to that through the whole.
    """

    def __init__(self, boundary: Boundary, labels: Labels) -> None:
        self.boundary, self.labels = boundary, list(labels)
        space, held = boundary.space, held_labels(boundary.problem)
        mesh, links = space.mesh, topology(space.mesh)
        self.dofs = np.unique(EdgeRule.on(space, labels & held).dofs)
        self.shared = np.intersect1d(self.dofs, mesh.edges[np.isin(mesh.edge_labels, list(held - labels))])
        self.dofs = np.setdiff1d(self.dofs, self.shared)
        edges = links.labelled[
            np.isin(mesh.edge_labels, list(held)) & np.isin(mesh.edges, self.shared).any(axis=1)
        ]
        cells, sides = links.edge_cells[edges].ravel(), links.edge_sides[edges].ravel()
        self.ends = EdgeRule(space, cells[cells >= 0], sides[cells >= 0])
        #: (edges, 2, shared): which shared vertex each end of each edge is.
        self.touches = (self.ends.dofs[:, :2, None] == self.shared).astype(float)
        self.mine = np.isin(self.ends.labels, self.labels)[:, None]

    def __call__(self, solved: Solved) -> Floats:
        flux = solved.reactions[:, self.dofs].sum(axis=1) + self._prescribed(solved)
        return flux + self._shares(solved) if len(self.shared) else flux

    def _prescribed(self, solved: Solved) -> Floats:
        flux = np.zeros(len(solved.values))
        for loaded, rule in self.boundary.neumann:
            if (mine := np.isin(rule.labels, self.labels)).any():
                points = rule.place(solved.nodes)
                flux += (loaded.load(points.x, rule.regions) * points.weights)[:, mine].sum(axis=(1, 2))
        for robin, rule in self.boundary.robin:
            if (mine := np.isin(rule.labels, self.labels)).any():
                points = rule.place(solved.nodes)
                gap = robin.ambient(points.x, rule.regions) - combine(solved.values[:, rule.dofs], rule.basis)
                flux += (robin.coefficient(points.x, rule.regions) * gap * points.weights)[:, mine].sum(
                    axis=(1, 2)
                )
        return flux

    def _shares(self, solved: Solved) -> Floats:
        rule, points = self.ends, self.ends.place(solved.nodes)
        gradient = rule.space.gradient(solved.nodes, solved.values, rule.reference, rule.cells)
        density = (conduct(solved.conductivity(points.inside, rule.regions), gradient) * points.normal).sum(
            axis=0
        )
        local = np.einsum("bei,eiv->bev", rule.moments(points, density)[..., :2], self.touches)
        lengths = points.weights.sum(axis=2)[..., None] * self.touches.sum(axis=1)
        share = (lengths * self.mine).sum(axis=1) / lengths.sum(axis=1)
        rest = solved.reactions[:, self.shared] - local.sum(axis=1)
        return ((local * self.mine).sum(axis=1) + share * rest).sum(axis=1)
