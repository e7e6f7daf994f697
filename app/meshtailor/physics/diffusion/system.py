"""The diffusion problem on DOLFINx and PETSc, shared among the ranks."""

from typing import Any, Self

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from meshtailor.fields import Field, Floats
from meshtailor.meshing.distribute import distribute
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm, collectively
from meshtailor.physics.diffusion.boundary import Boundary, BoundaryTerms
from meshtailor.physics.diffusion.checks import data_degree, floating_parts
from meshtailor.physics.diffusion.floating import Floating
from meshtailor.physics.diffusion.outputs import Solved
from meshtailor.physics.forms import Quadrature, compile_form
from meshtailor.physics.lagrange import LagrangeSpace
from meshtailor.physics.linear import Kind, LinearSolver
from meshtailor.problem import Diffusion

#: A tensor conductivity is symmetric if its two off-diagonal entries agree this closely.
_SYMMETRY_TOLERANCE = 1e-14


def cell_data(problem: Diffusion) -> dict[str, Field]:
    """The coefficients and loads that act in the cells and do not vanish, by name."""
    names = ("conductivity", "velocity", "reaction", "source", "source_flux")
    return {
        name: field for name in names if (field := getattr(problem, name)) is not None and not field.is_zero
    }


def matrix_kind(values: dict[str, Floats], robin: Floats) -> Kind:
    """From `cell_data` at points (cells, q), and from the Robin matrices of the edges."""
    a = values["conductivity"]
    skew = a.ndim == 4 and (np.abs(a[0, 1] - a[1, 0]) > _SYMMETRY_TOLERANCE * a[0, 0]).any()
    if skew or "velocity" in values:
        return "general"
    negative = (values.get("reaction", np.zeros(0)) < 0).any() or (robin.diagonal(0, -2, -1) < 0).any()
    return "symmetric" if negative else "spd"


class DiffusionSystem:
    """The forms, matrix and solver of one problem. They serve any conductivity and any moved mesh.

    Everything is collective. `conductivity_degree` is that of the conductivity's quadrature rule.
    """

    def __init__(
        self,
        space: LagrangeSpace,
        problem: Diffusion,
        comm: Comm,
        *,
        reused: bool = False,
        conductivity_degree: int | None = None,
    ) -> None:
        self.space, self.problem, self.comm, self._reused = space, problem, comm, reused
        self.boundary = Boundary(space, problem)
        self.floating = Floating(space, floating_parts(space.mesh, problem))
        self.distributed = distribute(space.mesh, comm, space.degree)
        self.function_space = dolfinx.fem.functionspace(self.distributed.domain, ("Lagrange", space.degree))
        dofmap = self.function_space.dofmap
        #: The number in `space` of each local dof of DOLFINx, ghosts included.
        self.numbers = np.empty(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, dtype=np.int64)
        self.numbers[dofmap.list] = space.dofs[self.distributed.cells]
        self._owned = self.numbers[: dofmap.index_map.size_local]
        #: The net load on each floating part that the last solve had to take up.
        self.imbalance = np.zeros(0)

        rule = Quadrature(self.distributed, data_degree(space.degree))
        self._rules = dict.fromkeys(cell_data(problem), rule)
        if conductivity_degree not in (None, rule.degree):
            self._rules["conductivity"] = Quadrature(self.distributed, conductivity_degree or 0)
        self._data = {
            name: self._rules[name].function(field.shape) for name, field in cell_data(problem).items()
        }
        self._bilinear, self._linear = self._forms()

        self._matrix = dolfinx.fem.petsc.create_matrix(self._bilinear)
        self._x, self._y = self._matrix.createVecs()
        self._free = ~self.boundary.fixed[self._owned] & ~np.isin(self._owned, self.floating.pins)
        rows = dofmap.index_map.local_range[0] + np.flatnonzero(self._free)
        self._free_rows = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm)
        self._reduced: PETSc.Mat | None = None
        self._solver: LinearSolver | None = None

    def _forms(self) -> tuple[Any, Any]:
        """∫a∇u·∇v + (b·∇u)v + cuv and ∫fv + F·∇v. `Boundary` adds the terms on edges."""
        u, v = ufl.TrialFunction(self.function_space), ufl.TestFunction(self.function_space)
        bilinear = {
            "conductivity": lambda a: ufl.inner(a * ufl.grad(u), ufl.grad(v)),
            "velocity": lambda b: ufl.inner(b, ufl.grad(u)) * v,
            "reaction": lambda c: c * u * v,
        }
        linear = {"source": lambda f: f * v, "source_flux": lambda flux: ufl.inner(flux, ufl.grad(v))}

        def compiled(terms: dict[str, Any]) -> Any:
            integrals = [
                terms[name](data) * self._rules[name].dx for name, data in self._data.items() if name in terms
            ]
            return compile_form(sum(integrals[1:], integrals[0])) if integrals else None

        return compiled(bilinear), compiled(linear)

    def solve(self, conductivity: Field | None = None, moved: TriangleMesh | None = None) -> Solved:
        """A batch of one solution, with the problem's own conductivity and mesh unless others are given."""
        conductivity = conductivity or self.problem.conductivity
        mesh, nodes = (
            (self.space.mesh, self.space.nodes) if moved is None else (moved, self.space.nodes_of(moved))
        )
        self.space.check_upright(nodes)
        if mesh is not self.distributed.mesh:
            self.distributed.move(mesh)
        terms = self.boundary.terms(nodes)
        kind = self._fill(conductivity, terms)
        load = self._assemble(terms)
        solver = self._factorise(kind)

        u = terms.values[0, self._owned]
        u[self._free] = solver.solve((load - self._multiply(u))[self._free])
        if self.floating.count:
            u = self._with_zero_mean(solver, u, load, self.floating.masses(nodes))
        values, product = self._gathered(u, self._multiply(u))
        reactions = product - self._gathered(load)[0]
        return Solved(nodes, values, reactions, (values * product).sum(axis=1), conductivity)

    def _fill(self, conductivity: Field, terms: BoundaryTerms) -> Kind:
        fields = cell_data(self.problem) | {"conductivity": conductivity}
        points = {rule: rule.points() for rule in set(self._rules.values())}
        with collectively(self.comm):
            values = {name: fields[name](points[rule], rule.regions) for name, rule in self._rules.items()}
        for name, rule in self._rules.items():
            rule.fill(self._data[name], values[name])
        kinds = self.comm.allgather(matrix_kind(values, terms.robin))
        return "general" if "general" in kinds else "symmetric" if "symmetric" in kinds else "spd"

    def _assemble(self, terms: BoundaryTerms) -> Floats:
        """Assemble the matrix without its value conditions, and return the owned part of the load."""
        self._matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self._matrix, self._bilinear)
        start = 0
        for _, rule in self.boundary.robin:
            cells = self.distributed.local_cells[rule.cells]
            mine = np.flatnonzero((cells >= 0) & (cells < self.distributed.owned))
            dofs = self.function_space.dofmap.list[cells[mine, None], self.space.side_dofs[rule.sides[mine]]]
            for edge_dofs, block in zip(dofs, terms.robin[0, start + mine], strict=True):
                self._matrix.setValuesLocal(edge_dofs, edge_dofs, block, PETSc.InsertMode.ADD_VALUES)
            start += len(cells)
        self._matrix.assemble()
        load = terms.load[0, self._owned]
        if self._linear is not None:
            vector = dolfinx.fem.assemble_vector(self._linear)
            vector.scatter_reverse(dolfinx.la.InsertMode.add)
            load += vector.array[: len(load)]
        return load

    def _factorise(self, kind: Kind) -> LinearSolver:
        self._reduced = self._matrix.createSubMatrix(self._free_rows, self._free_rows, self._reduced)
        if self._solver is None:
            self._solver = LinearSolver(self._reduced, kind, self.problem.solver, reused=self._reused)
        else:
            self._solver.refactorise()
        return self._solver

    def _with_zero_mean(self, solver: LinearSolver, u: Floats, load: Floats, masses: Floats) -> Floats:
        """Take off the multiple of the response to a uniform source that unloads each pin."""
        response, uniform = np.zeros_like(u), masses[0, self._owned]
        response[self._free] = solver.solve(uniform[self._free])
        pinned, unit = self._gathered(self._multiply(u) - load, self._multiply(response) - uniform)
        multipliers = pinned[:, self.floating.pins] / unit[:, self.floating.pins]
        self.imbalance = (multipliers * self.floating.sums(masses))[0]
        values, responses = self._gathered(u, response)
        return self.floating.centred(values - self.floating.spread(multipliers) * responses, masses)[
            0, self._owned
        ]

    def _multiply(self, owned: Floats) -> Floats:
        self._x.array[:] = owned
        self._matrix.mult(self._x, self._y)
        return self._y.array_r.copy()

    def _gathered(self, *owned: Floats) -> Floats:
        """Whole vectors (len(owned), 1, size) in the numbering of `space`, on every rank."""
        whole = np.zeros((len(owned), 1, self.space.size))
        whole[:, 0, self._owned] = owned
        self.comm.Allreduce(MPI.IN_PLACE, whole)
        return whole

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()
        for item in (self._reduced, self._matrix, self._x, self._y, self._free_rows):
            if item is not None:
                item.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
