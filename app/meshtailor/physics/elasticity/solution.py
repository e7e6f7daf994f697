"""A solved elastic body: its fields, outputs and errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np

from meshtailor.errors import InputError
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.distribute import distribute
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.nodes import reference_nodes
from meshtailor.parallel import collectively
from meshtailor.physics.elasticity import material
from meshtailor.physics.elasticity.body import Body
from meshtailor.physics.elasticity.reactions import reaction
from meshtailor.physics.elasticity.space import Points, Space
from meshtailor.physics.integration import integrate
from meshtailor.physics.lagrange import combine, tabulate
from meshtailor.problem import Exact, Output

#: No slope is fitted across a patch that is this thin.
_THIN_PATCH = 1e-3
#: The relative accuracy to which squared errors are integrated.
_ERROR_ACCURACY = 1e-2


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

        error, norm = self._refined_integrals(gradients)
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
            points = self.space.locate(tuple(output.at or ()))
            if points is None:
                raise InputError(f"outputs.{output.name}: the point {output.at} lies outside the domain")
            if output.component == "von_mises" and self.space.element.degree == 1:
                return np.mean(
                    [
                        self._fitted_von_mises(*where)
                        for where in zip(points.cells, points.x.swapaxes(0, 1), strict=True)
                    ]
                )
            return self._component(output, points).mean()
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

    def _fitted_von_mises(self, cell: int, x: Floats) -> float:
        """The stress at x (2, 1), from a plane fitted to the cells of one material around `cell`.

        A linear cell's stress is right only at its centre, and so misses a peak on the boundary.
        """
        nodes = self.space.dofs[:, self.space.element.pressures]
        patch = self.space.at(np.full((1, 2), 1 / 3), np.flatnonzero(np.isin(nodes, nodes[cell]).any(axis=1)))
        _, gradient, p = self.evaluate(patch)
        values, centre = np.vstack([gradient.reshape(4, -1), p.T]).T, patch.x.mean(axis=1)
        slopes = np.linalg.lstsq(
            (patch.x[..., 0] - centre).T, values - values.mean(axis=0), rcond=_THIN_PATCH
        )[0]
        fitted = (values.mean(axis=0) + (x - centre).T @ slopes).T
        inside = x + 1e-9 * (centre - x)
        return material.von_mises(
            self.body.problem, inside, self.mesh.regions[[cell]], fitted[:4].reshape(2, 2, 1), fitted[4]
        )[0]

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

    def _pressure_error(self, exact: Callable[[Floats, Ints], Floats]) -> float:
        def difference(points: Points) -> Floats:
            return exact(points.x, points.regions) - self.evaluate(points)[2]

        means = np.zeros((len(self.mesh.cells), 1))
        for floating in self.body.floating:
            means[floating.cells] = (
                self._cell_integrals(difference)[floating.cells].sum() / floating.weights.sum()
            )

        def squares(points: Points) -> Floats:
            """The second part tells the quadrature what is only rounding in the first."""
            return np.stack([difference(points) - means[points.cells], exact(points.x, points.regions)]) ** 2

        return float(np.sqrt(self._refined_integrals(squares)[0]))

    def _cell_integrals(self, integrand: Callable[[Points], Floats]) -> Floats:
        return self.space.cell_integrals(integrand, 2 * self.space.element.degree + 4)

    def _refined_integrals(self, integrand: Callable[[Points], Floats]) -> Floats:
        """The integrals (parts,) of values (parts, c, q) that may be singular or steep."""
        space, degree = self.space, 2 * self.space.element.degree + 2

        def weighted(cells: Ints, reference: Floats) -> Floats:
            points = space.at(reference, cells)
            return integrand(points) * points.determinant

        by_cell = integrate(self.mesh, weighted, space.cells, degree, _ERROR_ACCURACY, space.comm)[0]
        return space.summed(by_cell.sum(axis=1))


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
