"""A solution with a degree for each triangle, and the numbers that are taken from it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np
from mpi4py import MPI

from meshtailor.errors import InputError
from meshtailor.fields import Floats, Ints
from meshtailor.hp.triangles.assembly import Assembly, by_cell
from meshtailor.hp.triangles.basis import mode_count, mode_values, rule, traces
from meshtailor.hp.triangles.cells import share_cells
from meshtailor.hp.triangles.edges import (
    edge_moments,
    edge_points,
    edge_reference,
    held_components,
    normal_source_flux,
    rows_of,
)
from meshtailor.hp.triangles.piecewise import Piecewise, Sampled
from meshtailor.hp.triangles.true_error import integrate, true_errors
from meshtailor.meshing.distribute import distribute
from meshtailor.meshing.mapping import locate
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import topology
from meshtailor.problem import Exact, Output


class TriangleSolution:
    """A `Solution`. It keeps no matrices, so it is small beside its `Assembly`."""

    def __init__(self, assembly: Assembly, skeleton: Floats, modes: list[Floats]) -> None:
        self.mesh: TriangleMesh = assembly.mesh
        self.degrees: Ints = assembly.space.degrees
        self.dofs = int((assembly.space.own & ~assembly.boundary.held).sum()) + assembly.space.bubbles
        self._equation, self._comm, self._space = assembly.equation, assembly.comm, assembly.space
        self._batches, self._boundary = assembly.batches, assembly.boundary
        self._skeleton, self._modes = skeleton, modes
        self._residual = assembly.system(assembly.own).residual(skeleton)

    @cached_property
    def _field(self) -> Piecewise:
        shape = (len(self._equation.drops), mode_count(int(self.degrees.max())), len(self.degrees))
        parts = [
            m[..., : mode_count(b.degree)].swapaxes(1, 2)
            for b, m in zip(self._batches, self._modes, strict=True)
        ]
        return Piecewise(
            self.mesh, self.degrees, by_cell(self._comm, shape, self._batches, parts).swapaxes(1, 2)
        )

    def _quantities(self, at: Sampled) -> dict[str, Floats]:
        u = at.values[0] if self._equation.components == 1 else np.moveaxis(at.values[:2], 0, -1)
        return {"u": u} | self._equation.derived(*at.state)

    def _component(self, at: Sampled, output: Output) -> Floats:
        if output.component in ("pressure", "von_mises"):
            return self._equation.derived(*at.state)[output.component]
        return at.values[int(output.component == "y")]

    def outputs(self, outputs: Sequence[Output]) -> dict[str, float]:
        kinds = {"point": self._point, "integral": self._integral, "energy": self._energy}
        return {output.name: float(kinds.get(output.kind, self._flux)(output)) for output in outputs}

    def _point(self, output: Output) -> float:
        assert output.at is not None
        cells, reference = locate(self.mesh, [output.at])
        if cells[0] < 0:
            raise InputError(f"outputs.{output.name}.at: the point {output.at} is outside the mesh")
        return self._component(self._field.at(cells, reference), output)[0, 0]

    def _integral(self, output: Output) -> float:
        totals = integrate(self._field, lambda at: self._component(at, output)[None], 1, self._comm)[0]
        return (
            totals.sum()
            if output.labels is None
            else totals[np.isin(self.mesh.regions, list(output.labels))].sum()
        )

    def _energy(self, output: Output) -> float:
        total = 0.0
        for batch, modes in zip(self._batches, self._modes, strict=True):
            total += batch.integrals(
                [t for t in batch.form if t.test < self._equation.components], modes
            ).sum()
        total = self._comm.allreduce(total)
        for block in self._boundary.springs:
            local = block.gather(self._skeleton)
            total += np.einsum("ni,nij,nj->", local, block.matrices, local)
        return total

    def _flux(self, output: Output) -> float:
        assert output.labels is not None
        return self._edge_fluxes(int(output.component == "y"), rows_of(self.mesh, output.labels))

    def _edge_fluxes(self, field: int, wanted: Ints) -> float:
        """∫a∇u·n or ∫σn over rows of `mesh.edges`: the data where that is given, and else the residual.

        Where a wanted edge meets another held one, the solution's own flux shares out the residual.
        """
        mesh, boundary = self.mesh, self._boundary
        fluxes = boundary.forces[field].copy()
        for block, rows in zip(boundary.springs, boundary.spring_rows, strict=True):
            fluxes[rows] -= np.einsum("nij,nj->n", block.matrices[:, :2], block.gather(self._skeleton))
        rows = np.flatnonzero(held_components(mesh, self._equation)[field])
        rows = rows[np.isin(mesh.edges[rows], mesh.edges[np.intersect1d(rows, wanted)]).any(axis=1)]
        if len(rows):
            hats = self._space.edge_unknowns(rows, field, 1)[0]
            direct, lengths = self._direct_fluxes(field, rows)
            excess = -self._residual + np.bincount(
                hats.ravel(), (self._source_outflow(field, rows) - direct).ravel(), len(self._residual)
            )
            shares = lengths[:, None] / np.bincount(hats.ravel(), np.repeat(lengths, 2))[hats]
            fluxes[rows] = (direct + shares * excess[hats]).sum(axis=1)
        return fluxes[wanted].sum()

    def _direct_fluxes(self, field: int, rows: Ints) -> tuple[Floats, Floats]:
        """The flux out of the cells on both sides against the two hats of each row, and the rows' lengths."""
        mesh, links, quadrature = self.mesh, topology(self.mesh), rule(int(self.degrees.max()), 1)
        s, total = quadrature.points[:, 0], np.zeros((len(rows), 2))
        for which in range(2):
            cells = links.edge_cells[links.labelled[rows], which]
            chosen = rows[cells >= 0]
            if len(chosen):
                _, normal, speed = edge_points(mesh, chosen, s)
                # A little inside, so that a coefficient that jumps on the edge is read from this cell.
                reference = edge_reference(mesh, chosen, s, which)
                at = self._field.at(cells[cells >= 0], reference + 1e-10 * (1 / 3 - reference))
                outflow = (
                    (self._equation.flux(*at.state)[field] * normal).sum(axis=0) * speed * (1 - 2 * which)
                )
                total[cells >= 0] += outflow * quadrature.weights @ quadrature.barycentric
        return total, edge_points(mesh, rows, s)[2] @ quadrature.weights

    def _source_outflow(self, field: int, rows: Ints) -> Floats:
        """∮F·n against the two hats of each row. The solve leaves it out where u is given."""
        links, total = topology(self.mesh), np.zeros((len(rows), 2))
        outer = links.on_boundary[links.labelled[rows]]
        if self._equation.source_flux is not None and outer.any():
            degree, density = max(int(self.degrees.max()), 4), normal_source_flux(self._equation)
            modes = edge_moments(self.mesh, rows[outer], density, degree, np.zeros(outer.sum())).modes[field]
            total[outer] = modes @ traces(degree)[:2].T
        return total

    def cell_errors(self, exact: Exact) -> tuple[Floats, float]:
        """Each cell's true error, absolute, and the norm of the exact solution."""
        return true_errors(self._field, self._equation, exact, self._comm)[:2]

    def errors(self, exact: Exact) -> dict[str, float]:
        cells, norm, pressure = true_errors(self._field, self._equation, exact, self._comm)
        errors = {"true_error": float(np.linalg.norm(cells)) / (norm or 1.0)}
        return errors if exact.pressure is None else errors | {"pressure_error": pressure}

    def tabulate(self, reference: Floats) -> dict[str, Floats]:
        field = self._field
        if self._comm.rank:
            return {}
        tables: dict[str, Floats] = {}
        for cells, _ in share_cells(self.mesh, self.degrees, 1, MPI.COMM_SELF):
            for name, values in self._quantities(field.at(cells, np.asarray(reference))).items():
                tables.setdefault(name, np.empty((len(self.degrees), *values.shape[1:])))[cells] = values
        return tables

    def function(self) -> Any:
        """u as a continuous Lagrange function of the highest degree, on cells curved to that degree."""
        degree, count = int(self.degrees.max()), self._equation.components
        shared = distribute(self.mesh, self._comm, degree)
        variant, shape = basix.LagrangeVariant.gll_warped, None if count == 1 else (count,)
        element = basix.ufl.element("Lagrange", "triangle", degree, lagrange_variant=variant, shape=shape)
        u = dolfinx.fem.Function(dolfinx.fem.functionspace(shared.domain, element), name="u")
        values = self._field.modes[:count, shared.cells] @ mode_values(degree, element.basix_element.points)
        u.x.array.reshape(-1, count)[u.function_space.dofmap.list] = np.moveaxis(values, 0, -1)
        return u
