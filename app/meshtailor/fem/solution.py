"""A solution on triangles, from any solver: its outputs, its true errors and its fields."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import dolfinx
import numpy as np

from meshtailor.fem.basis import lagrange_element
from meshtailor.fem.edges import own_sides
from meshtailor.fem.evaluation import Evaluator
from meshtailor.fem.functionals import Equilibrium
from meshtailor.fem.integration import integrate
from meshtailor.fem.lowering import Lowered
from meshtailor.fem.outputs import extreme_of, functional_of
from meshtailor.fem.points import Jets, Points, Positions, SidePoints
from meshtailor.fem.space import add_at
from meshtailor.fields import Field, Floats, Ints
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import collectively, summed
from meshtailor.problem import Exact, Output


@dataclass(frozen=True, eq=False, kw_only=True)
class TriangleSolution(Equilibrium):
    """A `Solution`. It keeps no matrices. `mesh` and `degrees` are whole on rank 0 at least."""

    mesh: TriangleMesh
    degrees: Ints
    dofs: int
    #: None unless Newton's method stopped short of the full load.
    limit: str | None = None
    #: One entry for each converged load step.
    history: Sequence[dict[str, Any]] = ()
    #: The load step before this one.
    previous: "TriangleSolution | None" = None
    #: How it was solved, for the summary.
    details: Mapping[str, Any] = field(default_factory=dict)

    def outputs(self, outputs: Sequence[Output]) -> dict[str, float]:
        return {out.name: float(functional_of(self.space, self.equation, out).value(self)) for out in outputs}

    def places(self, outputs: Sequence[Output]) -> dict[str, Floats]:
        extremes = (output for output in outputs if output.is_extreme)
        return {out.name: extreme_of(self.space, self.equation, out).place(self) for out in extremes}

    @property
    def path(self) -> list["TriangleSolution"]:
        """All load steps up to this one."""
        steps = [self]
        while steps[-1].previous is not None:
            steps.append(steps[-1].previous)
        return steps[::-1]

    def errors(self, exact: Exact) -> dict[str, float]:
        """`true_error`, relative unless the exact solution's norm is zero, and any `pressure_error`."""
        squares = summed(self.space.comm, self._squared_errors(exact.solution).sum(axis=1))
        errors = {"true_error": float(np.sqrt(squares[0] / (squares[1] or 1.0)))}
        if exact.pressure is not None:
            errors["pressure_error"] = self._distance("pressure", exact.pressure)
        return errors

    def cell_errors(self, exact: Exact) -> Floats:
        """Each cell's share of the `true_error`, on every rank."""
        errors, norms = self.gathered(self._squared_errors(exact.solution), everywhere=True)
        return np.sqrt(errors / (norms.sum() or 1.0))

    def tabulate(self, reference: Floats) -> dict[str, Floats]:
        fields = {}
        for name in dict.fromkeys(["u", *(self.equation.fields or self.equation.quantities)]):
            quantity = self.equation.quantity(None if name == "u" else name)
            assert quantity
            values = self.gathered(self.evaluate(quantity, reference, self.space.cells).swapaxes(1, 2)).T
            fields[name] = values if len(quantity.entries) > 1 else values[..., 0]
        return fields if self.space.comm.rank == 0 else {}

    def function(self) -> Any:
        """u as a continuous Lagrange function of its highest degree, bubbles included."""
        (shared, cells), space, u = self.space.distributed(), self.space, self.equation.quantity(None)
        assert u
        degree = space.basis(int(self.degrees.max())).degree
        element = (
            ("Lagrange", degree, space.unknowns[0].shape) if space.unknowns[0].shape else ("Lagrange", degree)
        )
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(shared.domain, element), name="u")
        values = self.evaluate(u, lagrange_element(degree).points, cells)
        function.x.array.reshape(-1, len(values))[function.function_space.dofmap.list] = np.moveaxis(
            values, 0, -1
        )
        return function

    def evaluate(self, quantity: Lowered, reference: Floats, cells: Ints) -> Floats:
        """At the same reference points (q, 2) of some cells: (entries, cells, q). Collective."""
        values = np.empty((len(quantity.entries), len(cells), len(reference)))
        places = np.empty(len(self.space.degrees), dtype=np.int64)
        places[cells] = np.arange(len(cells))
        with collectively(self.space.comm):
            for chunk in self.space.chunks(cells, len(reference)):
                points = Points(self.space, chunk, reference, inset=bool(quantity.data))
                values[:, places[chunk]] = Evaluator(self.equation, points, points.jets(self.state)).array(
                    quantity
                )
        return values

    def gathered(self, values: Floats, everywhere: bool = False) -> Floats:
        """From values (..., this rank's cells) to the whole mesh's, on rank 0 or everywhere. Collective."""
        comm, mine = self.space.comm, (self.space.global_cells[self.space.cells], values)
        parts = [mine] if comm.size == 1 else comm.allgather(mine) if everywhere else comm.gather(mine) or []
        whole = np.empty((*values.shape[:-1], sum(len(cells) for cells, _ in parts)))
        for cells, part in parts:
            whole[..., cells] = part
        return whole

    def _squared_errors(self, exact: Field) -> Floats:
        """The squared norms (2, this rank's cells) of the error and of the exact solution."""
        space, equation, count = self.space, self.equation, self.space.unknowns[0].size

        def squares(at: Positions, found: Jets, norm: Lowered) -> Floats:
            @cache
            def true(derivative: int) -> Floats:
                values = at.read(exact.derivative(derivative - 1) if derivative else exact)
                return values.reshape(count, *values.shape[-2:])

            def solution(component: int, derivative: int) -> Any:
                return true(derivative)[component] if component < count else 0.0

            error = cache(lambda *jet: found(*jet) - solution(*jet))
            first, second = (Evaluator(equation, at, each, each) for each in (error, solution))
            second.data = first.data
            return np.concatenate([first.array(norm), second.array(norm)])

        norm = equation.lower(equation.inner_product)
        totals = np.zeros((2, len(space.degrees)))
        totals[:, space.cells] = integrate(space, self.state, lambda _, at, jets: squares(at, jets, norm), 2)
        with collectively(space.comm):
            for points, form in self._edge_forms():
                integrals = (squares(points, points.jets(self.state), form) * points.weights).sum(axis=-1)
                totals += add_at(points.cells, integrals, totals.shape[1])
        return totals[:, space.cells].clip(0)

    def _edge_forms(self) -> Iterator[tuple[Points, Lowered]]:
        for term in self.equation.edges:
            if self.equation.linear(term.form).entries and len(sides := own_sides(self.space, term)):
                yield SidePoints(self.space, sides), self.equation.lower(term.form)

    def _distance(self, name: str, exact: Field) -> float:
        """A quantity's error in L². Where it is fixed only up to a constant, its mean is left out."""
        space, null, quantity = self.space, self.constraints.null_space, self.equation.quantity(name)
        assert quantity
        means = np.zeros((len(space.degrees), 1))

        def integrals(density: Callable[[Floats, Floats], Sequence[Any]]) -> Floats:
            def parts(cells: Ints, at: Positions, jets: Jets) -> Floats:
                true = at.read(exact)
                error = Evaluator(self.equation, at, jets).array(quantity)[0] - true - means[cells]
                return np.stack(np.broadcast_arrays(*density(error, true))) * at.read(space.measure)

            return integrate(space, self.state, parts, 2)

        if null.exists and null.cell_parts is not None:
            parts = null.cell_parts[space.cells] + 1
            totals, areas = summed(
                space.comm, add_at(parts, integrals(lambda error, _: (error, 1.0)), len(null.parts) + 1)
            )
            floats = np.append(False, null.floats)
            means[space.cells, 0] = np.divide(totals, areas, out=np.zeros(len(floats)), where=floats)[parts]
        return float(np.sqrt(summed(space.comm, integrals(lambda error, true: (error**2, true**2))[0].sum())))
