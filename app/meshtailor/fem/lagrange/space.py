"""DOLFINx's Lagrange spaces for the unknowns of an equation, side by side in one vector."""

from copy import copy
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple, Self

import basix.ufl
import dolfinx
import numpy as np

from meshtailor.fem.basis import element_modes, lagrange_element, mode_count
from meshtailor.fem.constraints import NullSpace
from meshtailor.fem.equation import Equation, Unknown
from meshtailor.fem.lagrange.geometry import Isoparametric
from meshtailor.fem.points import SidePoints
from meshtailor.fem.space import CellBasis, Space, Traces
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.distribute import Distributed, distribute, submesh
from meshtailor.meshing.mapping import barycentric, bounds
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import Sides, fans, topology
from meshtailor.parallel import Comm, dealt, on_root
from meshtailor.problem import Dirichlet


class _Share(NamedTuple):
    """What rank 0 deals to a rank: its cells as a mesh, with their place in the whole."""

    mesh: TriangleMesh
    vertices: Ints | slice
    rows: Ints | slice
    cell_parts: Ints | None


class LagrangeSpace(Space):
    """Made from the mesh of rank 0, of which every rank keeps its own cells and their neighbours. Collective.

    A multiplier that may jump has its space on a second DOLFINx mesh, which is cut open along the jumps.
    """

    def __init__(self, mesh: TriangleMesh, equation: Equation, comm: Comm) -> None:
        self.comm, self.unknowns, self.degree = comm, equation.unknowns, equation.degree
        self.measure = equation.measure
        whole: dict[str, Any] = {}

        def survey() -> tuple[Any, bool, Floats]:
            whole["parts"], parts = equation.parts(mesh) if equation.parts else (None, ())
            whole["cut"] = _cut_open(mesh, equation)
            return parts, whole["cut"] is not None, bounds(mesh)

        self._parts, is_cut, self.box = on_root(comm, survey)
        self.shared_mesh = distribute(mesh, comm, self.degree)
        self.global_cells = np.sort(self.shared_mesh.cells) if comm.size > 1 else np.arange(len(mesh.cells))

        def share(cells: Ints) -> _Share:
            parts = whole["parts"][cells] if self._parts else None
            return (
                _Share(*submesh(mesh, cells), parts)
                if comm.size > 1
                else _Share(mesh, slice(None), slice(None), parts)
            )

        self._share = dealt(comm, self.global_cells, share)
        self.mesh, self.vertices = self._share.mesh, self._share.vertices
        self.geometry = Isoparametric.of(self.mesh, self.degree)
        self.nodes, self.degrees = self.geometry.nodes, np.broadcast_to(self.degree, len(self.global_cells))
        #: The nodes that the DOLFINx mesh has now. Moved copies of the space share it.
        self._in_dolfinx = [self.nodes]
        #: The cell of `mesh` under each of DOLFINx's. This rank's own come first, and in its order.
        self.order = self._local(self.shared_mesh)
        self.cells = self.order[: self.shared_mesh.owned]
        cut = distribute(whole.get("cut", mesh), comm, like=self.shared_mesh) if is_cut else self.shared_mesh
        self._number([cut if unknown.kind == "multiplier" else self.shared_mesh for unknown in self.unknowns])

    def _local(self, shared: Distributed) -> Ints:
        return shared.cells if self.comm.size == 1 else np.searchsorted(self.global_cells, shared.cells)

    def _number(self, meshes: list[Distributed]) -> None:
        #: One DOLFINx space for each unknown.
        self.function_spaces = [
            dolfinx.fem.functionspace(shared.domain, ufl_element(unknown, self.degree))
            for unknown, shared in zip(self.unknowns, meshes, strict=True)
        ]
        columns, owned, components, first, self.size = [], [], [], 0, 0
        #: For each unknown on several ranks, its dofs and a vector that knows their ghosts.
        self._vectors: list[tuple[slice, Any]] = []
        for unknown, shared, space in zip(self.unknowns, meshes, self.function_spaces, strict=True):
            nodes, count = space.dofmap.index_map, unknown.size
            numbers = np.empty_like(space.dofmap.list)
            numbers[self._local(shared)] = space.dofmap.list
            blocked = self.size + count * numbers[..., None] + np.arange(count, dtype=np.int32)
            columns.append(blocked.reshape(len(numbers), numbers.shape[1] * count))
            local = np.arange(count * (nodes.size_local + nodes.num_ghosts))
            owned.append(local < count * nodes.size_local)
            components.append((first + local % count).astype(np.int8))
            if self.comm.size > 1:
                self._vectors.append(
                    (slice(self.size, self.size + len(local)), dolfinx.la.vector(nodes, count))
                )
            first, self.size = first + count, self.size + len(local)
        self.owned, self.components = np.concatenate(owned), np.concatenate(components)
        self._dofs = np.hstack(columns).take(kernel_order(self.unknowns, self.degree), axis=1)
        self.skeleton = np.ones(self.size, dtype=bool)
        self.skeleton[self._dofs[:, self.basis(self.degree).skeleton :]] = False

    def null_space(self) -> NullSpace:
        return NullSpace(self, self._share.cell_parts, self._parts)

    def moved(self, mesh: TriangleMesh) -> Self:
        """The same unknowns on a moved copy of the whole mesh."""
        part = replace(
            self.mesh,
            points=mesh.points[self.vertices],
            edge_parameters=mesh.edge_parameters[self._share.rows],
        )
        return self.placed(Isoparametric.of(part, self.degree))

    def placed(self, geometry: Isoparametric) -> Self:
        """The same unknowns in another geometry, or in a batch of them."""
        space = copy(self)
        space.mesh, space.geometry, space.nodes = geometry.mesh, geometry, geometry.nodes
        return space

    def basis(self, degree: int) -> CellBasis:
        return _basis(self.unknowns, degree)[0]

    def dofs(self, cells: Ints) -> tuple[Ints, Floats]:
        numbers = self._dofs.take(cells, axis=0)
        return numbers, np.broadcast_to(1.0, numbers.shape)

    def map(self, reference: Floats, cells: Ints) -> tuple[Floats, Floats]:
        return self.geometry.map(reference, cells)

    def summed(self, vector: Floats) -> Floats:
        if self.comm.size == 1:
            return vector
        total = np.empty(self.size)
        for dofs, buffer in self._vectors:
            buffer.array[:] = vector[dofs]
            buffer.scatter_reverse(dolfinx.la.InsertMode.add)
            buffer.scatter_forward()
            total[dofs] = buffer.array
        return total

    def distributed(self) -> tuple[Distributed, Ints]:
        geometry = self.shared_mesh.domain.geometry
        if self._in_dolfinx[0] is not self.nodes:
            geometry.x[geometry.dofmaps[0], :2] = self.nodes.T[self.geometry.cell_nodes[self.order]]
            self._in_dolfinx[0] = self.nodes
        return self.shared_mesh, self.order

    def traces(self, sides: Sides, s: Floats) -> Traces:
        values = lagrange_element(self.degree, 1).tabulate(0, s[:, None])[0, ..., 0]
        numbers = np.array([self._side_dofs(sides, i) for i in range(self.unknowns[0].size)])
        return Traces(numbers, np.broadcast_to(values, (len(sides), *values.shape)), np.ones(self.degree + 1))

    def _side_dofs(self, sides: Sides, component: int) -> Ints:
        between = 3 + (self.degree - 1) * sides.sides[:, None] + np.arange(self.degree - 1)
        ends = (self.mesh.cells[sides.cells, None] == sides.ends[..., None]).argmax(axis=2)
        nodes = np.hstack([ends, np.where(ends[:, :1] < ends[:, 1:], between, between[:, ::-1])])
        return self._dofs[sides.cells[:, None], self.unknowns[0].size * nodes + component]

    def interpolate(self, sides: Sides, condition: Dirichlet) -> tuple[Ints, Floats]:
        """A `Fit`: the value at the nodes of the sides."""
        numbers, s = (
            self._side_dofs(sides, condition.component),
            lagrange_element(self.degree, 1).points[:, 0],
        )
        if condition.value.piecewise_constant:
            values = condition.value(
                self.mesh.points.T[:, sides.ends[:, :1]], self.mesh.regions[sides.cells, None]
            )
        else:
            values = SidePoints(self, sides, s).read(condition.value)
        values = np.broadcast_to(values, (*self.nodes.shape[1:-1], *numbers.shape))
        return numbers.ravel(), values.reshape(*values.shape[:-2], -1)


def ufl_element(unknown: Unknown, cell_degree: int) -> Any:
    family, shape = "Bubble" if unknown.kind == "bubble" else "Lagrange", unknown.shape or None
    return basix.ufl.element(
        family, "triangle", unknown.degree(cell_degree), shape=shape, discontinuous=not unknown.continuous
    )


def kernel_order(unknowns: tuple[Unknown, ...], degree: int) -> Ints:
    """The place of each function of the `CellBasis` in a cell's tensor from FFCx."""
    return _basis(unknowns, degree)[1]


@cache
def _basis(unknowns: tuple[Unknown, ...], degree: int) -> tuple[CellBasis, Ints]:
    highest, first, columns = max(unknown.degree(degree) for unknown in unknowns), 0, []
    for unknown in unknowns:
        element = ufl_element(replace(unknown, shape=()), degree).basix_element
        modes = np.zeros((element.dim, mode_count(highest)))
        modes[:, : mode_count(unknown.degree(degree))] = element_modes(element)
        hats = barycentric(element.points) * (unknown.kind != "bubble")
        interior = np.isin(np.arange(element.dim), element.entity_dofs[2][0])
        rows = (
            np.repeat(each, unknown.size, axis=0) for each in (modes, hats * (np.abs(hats) > 1e-14), interior)
        )
        columns.append((first + np.tile(np.arange(unknown.size), element.dim), *rows))
        first += unknown.size
    components, modes, hats, interior = map(np.concatenate, zip(*columns, strict=True))
    order = np.argsort(interior, kind="stable")
    return CellBasis(highest, components[order], modes[order], hats[order], int((~interior).sum())), order


def _cut_open(mesh: TriangleMesh, equation: Equation) -> TriangleMesh | None:
    """The same cells with a vertex for each of their `fans`, if the multiplier may jump anywhere."""
    cuts = equation.cuts(mesh) if equation.cuts else None
    if cuts is None or not (cuts & ~topology(mesh).on_boundary).any():
        return None
    cells = fans(mesh, cuts)
    points = np.empty((cells.max() + 1, 2))
    points[cells] = mesh.points[mesh.cells]
    return replace(mesh, points=points, cells=cells, curves={})
