"""A solved elastic body: its fields, outputs and errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.distribute import distribute
from meshtailor.meshing.nodes import reference_nodes
from meshtailor.parallel import collectively
from meshtailor.physics.elasticity.deformation import Deformation
from meshtailor.physics.elasticity.outputs import measure
from meshtailor.physics.elasticity.space import Points, Space
from meshtailor.physics.integration import integrate
from meshtailor.physics.lagrange import combine, tabulate
from meshtailor.problem import Exact, Output

#: The relative accuracy to which squared errors are integrated.
_ERROR_ACCURACY = 1e-2


@dataclass(frozen=True, eq=False)
class ElasticSolution(Deformation):
    """A `Solution` of elasticity."""

    #: None unless Newton's method stopped short of the full load.
    limit: str | None = None
    #: One entry for each converged load step.
    history: Sequence[dict[str, Any]] = ()
    #: How it was solved, for the summary.
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def degrees(self) -> Ints:
        return np.full(len(self.mesh.cells), self.space.element.degree)

    @property
    def dofs(self) -> int:
        return self.body.unknowns

    def nodal_values(self) -> Floats:
        """u without its bubbles at `lagrange_nodes(mesh, degree)`: (nodes, 2)."""
        return nodal_values(self.space, self.state)

    def outputs(self, outputs: Sequence[Output]) -> dict[str, float]:
        return {output.name: float(measure(self, output)) for output in outputs}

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
        space, cells, parts = self.space, np.arange(len(self.mesh.cells)), []
        with collectively(space.comm):
            if space.comm.rank == 0:
                parts = [self.fields(points) for points in space.chunks(reference, cells)]
        if not parts:
            return {}
        fields = {name: np.concatenate([part[name] for part in parts], axis=-2) for name in parts[0]}
        return fields | {"u": np.moveaxis(fields["u"], 0, -1)}

    def function(self) -> Any:
        """u as a DOLFINx function. With bubbles it is cubic."""
        element = self.space.element
        shared = distribute(self.mesh, self.space.comm, element.degree)
        space = dolfinx.fem.functionspace(shared.domain, ("Lagrange", element.full_degree, (2,)))
        u = dolfinx.fem.Function(space, name="u")
        points = self.space.at(space.element.interpolation_points, shared.cells)
        values = self.space.displacement(self.state, points)[0]
        u.x.array.reshape(-1, 2)[space.dofmap.list] = np.moveaxis(values, 0, -1)
        return u

    def _pressure_error(self, exact: Callable[[Floats, Ints], Floats]) -> float:
        def difference(points: Points) -> Floats:
            return exact(points.x, points.regions) - self.evaluate(points)[2]

        means = np.zeros((len(self.mesh.cells), 1))
        for floating in self.body.floating:
            total = self.space.cell_integrals(difference)[floating.cells].sum()
            means[floating.cells] = total / floating.weights.sum()

        def squares(points: Points) -> Floats:
            """The second part tells the quadrature what is only rounding in the first."""
            return np.stack([difference(points) - means[points.cells], exact(points.x, points.regions)]) ** 2

        return float(np.sqrt(self._refined_integrals(squares)[0]))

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
