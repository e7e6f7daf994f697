"""A solved elastic body: its fields, outputs and errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np

from meshtailor.errors import InputError
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.distribute import distribute
from meshtailor.meshing.mapping import locate
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.nodes import reference_nodes
from meshtailor.parallel import collectively
from meshtailor.physics.elasticity import material
from meshtailor.physics.elasticity.body import Body
from meshtailor.physics.elasticity.reactions import reaction
from meshtailor.physics.elasticity.space import Points, Space
from meshtailor.physics.lagrange import CORNERS, combine, tabulate
from meshtailor.problem import Exact, Output

#: A point is on a side of its cell if it is this near, in barycentric coordinates.
_ON_SIDE = 1e-8


@dataclass(frozen=True, eq=False)
class ElasticSolution:
    """A `Solution` of elasticity. At finite strain all positions are those of the undeformed body.

    `limit` is None unless Newton's method stopped short; the state is then that of `load_factor`.
    """

    body: Body
    state: Floats
    #: Internal less external forces, which at the held unknowns are the reactions.
    residual: Floats
    load_factor: float = 1.0
    limit: str | None = None
    #: One entry for each converged load step.
    history: Sequence[dict[str, Any]] = ()
    #: How it was solved, for the summary.
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def space(self) -> Space:
        return self.body.space

    @property
    def mesh(self) -> TriangleMesh:
        return self.space.mesh

    @property
    def degrees(self) -> Ints:
        return np.full(len(self.mesh.cells), self.space.element.degree)

    @property
    def dofs(self) -> int:
        return self.body.unknowns

    def evaluate(self, points: Points) -> tuple[Floats, Floats, Floats]:
        """u (2, c, q), ∇u (2, 2, c, q) and the pressure (c, q)."""
        u, gradient = self.space.displacement(self.state, points)
        unknown = self.space.pressure(self.state, points)
        return (
            u,
            gradient,
            material.unshifted(self.body.problem, self.body.shift, points.x, points.regions, unknown),
        )

    def nodal_values(self) -> Floats:
        """u without its bubbles at `lagrange_nodes(mesh, degree)`: (nodes, 2)."""
        return nodal_values(self.space, self.state)

    def outputs(self, outputs: Sequence[Output]) -> dict[str, float]:
        return {output.name: float(self._output(output)) for output in outputs}

    def errors(self, exact: Exact) -> dict[str, float]:
        """The relative H¹-seminorm error of u, and the L² error of the pressure.

        Where the pressure is fixed only up to a constant, its mean is left out of the error.
        """

        def gradients(points: Points) -> Floats:
            true = exact.solution.gradient(points.x, points.regions)
            return np.stack([(true - self.evaluate(points)[1]) ** 2, true**2]).sum(axis=(1, 2))

        error, norm = self._cell_integrals(gradients).sum(axis=1)
        errors = {"true_error": float(np.sqrt(error / norm if norm else error))}
        if exact.pressure is not None:
            errors["pressure_error"] = self._pressure_error(exact.pressure)
        return errors

    def tabulate(self, reference: Floats) -> dict[str, Floats]:
        comm, parts = self.space.comm, []
        with collectively(comm):
            for points in (
                self.space.chunks(reference, np.arange(len(self.mesh.cells))) if comm.rank == 0 else ()
            ):
                u, gradient, p = self.evaluate(points)
                stress = material.von_mises(self.body.problem, points.x, points.regions, gradient, p)
                parts.append((np.moveaxis(u, 0, -1), p, stress))
        return dict(
            zip(("u", "pressure", "von_mises"), map(np.concatenate, zip(*parts, strict=True)), strict=False)
        )

    def function(self) -> Any:
        """u as a DOLFINx function. With bubbles it is cubic."""
        element = self.space.element
        shared = distribute(self.mesh, self.space.comm, element.degree)
        space = dolfinx.fem.functionspace(shared.domain, ("Lagrange", element.full_degree, (2,)))
        u = dolfinx.fem.Function(space, name="u")
        values = self.space.displacement(
            self.state, self.space.at(space.element.interpolation_points, shared.cells)
        )[0]
        u.x.array.reshape(-1, 2)[space.dofmap.list] = np.moveaxis(values, 0, -1)
        return u

    def _output(self, output: Output) -> float:
        if output.kind == "energy":
            return self._energy()
        check_output(output)
        if output.kind == "point":
            return self._component(output, self._points_at(output)).mean()
        if output.kind == "integral":
            regions = self.mesh.regions
            inside = np.isin(regions, regions if output.labels is None else list(output.labels))
            return self._cell_integrals(lambda points: self._component(output, points))[inside].sum()
        return reaction(self, output.labels or frozenset())["xy".index(str(output.component))]

    def _component(self, output: Output, points: Points) -> Floats:
        u, gradient, p = self.evaluate(points)
        if output.component == "von_mises":
            return material.von_mises(self.body.problem, points.x, points.regions, gradient, p)
        return {"x": u[0], "y": u[1], "pressure": p}[str(output.component)]

    def _energy(self) -> float:
        """a(u, u), and at finite strain twice the stored energy, to which it tends."""
        problem = self.body.problem
        if problem.rubber:
            return (
                2
                * self._cell_integrals(
                    lambda points: material.rubber_energy(
                        problem, points.x, points.regions, *self.evaluate(points)[1:]
                    )
                ).sum()
            )
        work = self.state * (self.residual + self.body.load)
        return np.delete(work, self.space.pressures).sum()

    def _points_at(self, output: Output) -> Points:
        """The output's point in every cell that holds it, since stresses differ from cell to cell."""
        mesh, at = self.mesh, np.array(output.at, dtype=float)
        (cell,), (reference,) = locate(mesh, at)
        if cell < 0:
            raise InputError(f"outputs.{output.name}.at = {list(at.tolist())} is outside the mesh")
        weights = np.array([1 - reference.sum(), *reference])
        vertices, weights = mesh.cells[cell, weights > _ON_SIDE], weights[weights > _ON_SIDE]
        cells = np.flatnonzero(np.isin(mesh.cells, vertices).sum(axis=1) == len(vertices))
        shares = (mesh.cells[cells, :, None] == vertices) @ (weights / weights.sum())
        points = self.space.at((shares @ CORNERS)[:, None], cells)
        for _ in range(2 if mesh.curves else 0):  # the element's cells only approximate the curves
            step = np.einsum("ijcq,jcq->cqi", points.inverse, at[:, None, None] - points.x)
            points = self.space.at(points.reference + step, cells)
        return points

    def _pressure_error(self, exact: Callable[[Floats, Ints], Floats]) -> float:
        def difference(points: Points) -> Floats:
            return exact(points.x, points.regions) - self.evaluate(points)[2]

        means = np.zeros((len(self.mesh.cells), 1))
        for floating in self.body.floating:
            means[floating.cells] = (
                self._cell_integrals(difference)[floating.cells].sum() / floating.weights.sum()
            )
        return float(np.sqrt(self._cell_integrals(lambda at: (difference(at) - means[at.cells]) ** 2).sum()))

    def _cell_integrals(self, integrand: Callable[[Points], Floats]) -> Floats:
        return self.space.cell_integrals(integrand, 2 * self.space.element.degree + 4)


def nodal_values(space: Space, state: Floats) -> Floats:
    """The displacement of a state, without its bubbles, at the equispaced nodes: (nodes, 2)."""
    lagrange = space.lagrange
    values = state[: 2 * lagrange.size].reshape(-1, 2).copy()
    if lagrange.degree > 2:
        basis = tabulate(lagrange.degree, reference_nodes(2, lagrange.degree))[0]
        values.T[:, lagrange.dofs] = combine(values.T[:, lagrange.dofs], basis)
    return values


def check_output(output: Output) -> None:
    """Refuse an output that has no meaning in elasticity."""
    allowed = ("x", "y") if output.kind in ("reaction", "flux") else ("x", "y", "pressure", "von_mises")
    if output.kind != "energy" and output.component not in allowed:
        raise InputError(
            f"outputs.{output.name}.component must be one of {', '.join(allowed)} for a {output.kind}"
        )
