"""The conforming space with a degree for each cell, together with its enrichment.

An edge has the lower degree of its two cells. The enriched space has ENRICHMENT degrees more everywhere,
and serves to estimate the error. Dofs are numbered for the enriched space, those on vertices and edges
first, and a mask picks out the space itself. Every rank holds the whole mesh and whole vectors.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from meshtailor.fem.basis import mode_count, mode_values
from meshtailor.fem.constraints import held_labels
from meshtailor.fem.equation import Equation
from meshtailor.fem.hierarchical.shapes import INTERIOR, shapes, traces
from meshtailor.fem.space import CellBasis, Space, Traces
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.distribute import Distributed, distribute, partition
from meshtailor.meshing.mapping import bounds, cell_map, curved_cells
from meshtailor.meshing.mesh import SIDES, TriangleMesh
from meshtailor.meshing.topology import Sides, by_value, clusters, edge_sides, fans, topology
from meshtailor.parallel import Comm, summed

#: Two, because symmetry can hide the error from one.
ENRICHMENT = 2
#: Matrix entries in one batch: enough to hide Python's overhead, and few enough to bound memory.
BATCH_ENTRIES = 600_000


@dataclass(frozen=True, eq=False)
class Layout(CellBasis):
    """The shape functions of the enriched space.

    First come the space's own functions on the skeleton, then the enrichment's there, then the
    enrichment's bubbles, and last the own bubbles. So condensing always removes the end of the list.
    """

    entities: Ints
    degrees: Ints
    #: Where the first and the third of those groups end.
    own_skeleton: int
    enrichment: int

    @cached_property
    def own(self) -> Ints:
        """The places of the space's own functions."""
        return np.r_[: self.own_skeleton, self.enrichment : len(self.components)]


@cache
def layout(degree: int, degree_offsets: tuple[int, ...], added: int) -> Layout:
    """For a cell of this degree, on which each component has its offset less. Solutions have `added` more."""
    if added:
        return replace(layout(degree, degree_offsets, 0), degree=degree + added)
    parts = [shapes(degree + ENRICHMENT - offset) for offset in degree_offsets]
    width = mode_count(degree + ENRICHMENT)
    components = np.repeat(np.arange(len(parts)), [len(part.degrees) for part in parts])
    entities = np.concatenate([part.entities for part in parts])
    degrees = np.concatenate([part.degrees for part in parts])
    modes = np.vstack([np.pad(part.modes, ((0, 0), (0, width - part.modes.shape[1]))) for part in parts])
    is_new = degrees + np.array(degree_offsets)[components] > degree
    groups = np.where(entities == INTERIOR, 3 - is_new, is_new)
    order, ends = np.argsort(groups, kind="stable"), np.bincount(groups, minlength=4).cumsum().tolist()
    hats = (entities[order, None] == np.arange(3)).astype(float)
    return Layout(
        degree,
        components[order],
        modes[order],
        hats,
        ends[1],
        entities[order],
        degrees[order],
        ends[0],
        ends[2],
    )


class HierarchicalSpace(Space):
    """A multiplier has one degree less than its cell, and may jump across the equation's `cuts`."""

    _added = 0

    def __init__(self, mesh: TriangleMesh, degrees: Ints, equation: Equation, comm: Comm) -> None:
        self.mesh, self.degrees, self.comm, self.unknowns = mesh, degrees, comm, equation.unknowns
        self.nodes, self.global_cells, self._equation = mesh.points.T, np.arange(len(degrees)), equation
        self.measure = equation.measure
        self.degree_offsets = tuple(self.is_multiplier.astype(int).tolist())
        links, cuts = topology(mesh), equation.cuts(mesh) if equation.cuts else None
        across = np.where(links.edge_cells < 0, links.edge_cells[:, :1], links.edge_cells)
        self.side_degrees = degrees[across].min(axis=1)[links.cell_edges]
        self._reversed = mesh.cells[:, SIDES[:, 0]] > mesh.cells[:, SIDES[:, 1]]
        #: For each component, the first dof on each vertex and side of each cell: (components, cells, 6).
        self.first = np.empty((len(self.degree_offsets), len(degrees), 6), dtype=np.int64)
        self._own_skeleton, self._skeleton_components, size = [], [], 0
        for component, offset in enumerate(self.degree_offsets):
            vertices, sides = _entities(mesh, cuts if offset else None)
            counts = np.empty(sides.max() + 1, dtype=np.int64)
            counts[sides] = self.side_degrees + ENRICHMENT - offset - 1
            starts, hats = np.cumsum(counts) - counts, int(vertices.max()) + 1
            self.first[component] = size + np.hstack([vertices, hats + starts[sides]])
            remaining = np.repeat(starts + counts, counts) - np.arange(counts.sum())
            self._own_skeleton += [np.ones(hats, dtype=bool), remaining > ENRICHMENT]
            self._skeleton_components.append(np.full(hats + len(remaining), component))
            size += hats + len(remaining)
        bubbles = self._bubbles(ENRICHMENT)
        self._first_bubbles, self.size = size + np.cumsum(bubbles) - bubbles, size + int(bubbles.sum())
        self.skeleton = np.arange(self.size) < size

    @cached_property
    def enriched(self) -> "HierarchicalSpace":
        """The same dofs, for evaluating a state of the enriched space."""
        _ = self.cells, self.components, self.owned
        space = copy(self)
        space.degrees, space._added = self.degrees + ENRICHMENT, ENRICHMENT
        return space

    @cached_property
    def own(self) -> Bools:
        """For each dof, whether it is in the space itself."""
        bubbles, own = self._bubbles(ENRICHMENT), self._bubbles(0)
        inside = np.repeat(np.tile([False, True], len(own)), np.column_stack([bubbles - own, own]).ravel())
        return np.concatenate([*self._own_skeleton, inside])

    @cached_property
    def components(self) -> Ints:  # type: ignore[override]
        components = np.zeros(self.size, dtype=np.int8)
        components[self.skeleton] = np.concatenate(self._skeleton_components)
        for basis, places in self.groups(self.global_cells) if len(self.degree_offsets) > 1 else ():
            inside = basis.components[basis.skeleton :]
            components[self._first_bubbles[places, None] + np.arange(len(inside))] = inside
        return components

    @cached_property
    def owned(self) -> Bools:  # type: ignore[override]
        """Neighbouring rows go to one rank, which multigrid's smoothers need."""
        owners = np.zeros(self.size, dtype=np.int32)
        if self.comm.size > 1:
            of_cells = partition(self.mesh.points[self.mesh.cells.T].mean(axis=0), self.comm.size)
            for _, places in self.groups(self.global_cells):
                numbers, signs = self.dofs(self.global_cells[places])
                owners[numbers[signs != 0]] = np.broadcast_to(of_cells[places, None], signs.shape)[signs != 0]
        return owners == self.comm.rank

    @cached_property
    def batches(self) -> list[tuple[Ints, bool]]:
        """This rank's cells, in batches of one degree, each with whether its cells are curved."""
        kinds, comm, batches = 2 * self.degrees, self.comm, []
        kinds[curved_cells(self.mesh)] += 1
        for kind, alike in by_value(kinds):
            cells = np.array_split(alike, comm.size)[(comm.rank + kind // 2) % comm.size]
            step = max(
                BATCH_ENTRIES // (len(self.degree_offsets) * mode_count(kind // 2 + ENRICHMENT)) ** 2, 1
            )
            batches += [(cells[start : start + step], kind % 2 == 1) for start in range(0, len(cells), step)]
        return batches

    @cached_property
    def cells(self) -> Ints:  # type: ignore[override]
        return np.concatenate([self.global_cells[:0], *(cells for cells, _ in self.batches)])

    @cached_property
    def box(self) -> Floats:  # type: ignore[override]
        return bounds(self.mesh)

    @cached_property
    def unknown_count(self) -> int:
        """The dofs of the space itself that no value on an edge holds."""
        free = np.concatenate(self._own_skeleton)
        for component in range(self.unknowns[0].size):
            sides = edge_sides(self.mesh, held_labels(self._equation, component))
            numbers, signs = self.edge_dofs(sides, component, int(self.degrees.max()))
            free[numbers[signs != 0]] = False
        return int(free.sum() + self._bubbles(0).sum())

    def basis(self, degree: int) -> Layout:
        return layout(degree - self._added, self.degree_offsets, self._added)

    def dofs(self, cells: Ints) -> tuple[Ints, Floats]:
        local = self.basis(int(self.degrees[cells[0]]))
        components, entities, degrees = (
            a[: local.skeleton] for a in (local.components, local.entities, local.degrees)
        )
        on_side, side = entities >= 3, entities % 3
        numbers: Ints = self.first[:, cells][components, :, entities].T + on_side * (degrees - 2)
        highest = self.side_degrees[cells][:, side] + ENRICHMENT - np.array(self.degree_offsets)[components]
        flipped = self._reversed[cells][:, side] & on_side & (degrees % 2 == 1)
        numbers, signs = _signed(numbers, flipped, degrees <= highest)
        inside = self._first_bubbles[cells, None] + np.arange(len(local.components) - local.skeleton)
        return np.hstack([numbers, inside]), np.hstack([signs, np.ones(inside.shape)])

    def edge_dofs(self, sides: Sides, component: int, degree: int) -> tuple[Ints, Floats]:
        """Numbers and signs (sides, degree + 1) of the `traces` along each row, for a component of u."""
        k = np.arange(degree + 1)
        numbers = self.first[component, sides.cells, 3 + sides.sides][:, None] + k - 2
        numbers[:, :2] = sides.ends + self.first[component, 0, 0] - self.mesh.cells[0, 0]
        flipped = (sides.ends[:, :1] > sides.ends[:, 1:]) & (k > 2) & (k % 2 == 1)
        return _signed(numbers, flipped, k <= self.side_degrees[sides.cells, sides.sides, None] + ENRICHMENT)

    def traces(self, sides: Sides, s: Floats) -> Traces:
        degrees = self.side_degrees[sides.cells, sides.sides] + self._added
        degree = int(degrees.max(initial=1))
        numbers, signs = zip(
            *(self.edge_dofs(sides, i, degree) for i in range(self.unknowns[0].size)), strict=True
        )
        present = signs[0] * (np.arange(degree + 1) <= degrees[:, None])
        values = (traces(degree) @ mode_values(degree, s[:, None])).T * present[:, None]
        return Traces(np.array(numbers), values, (np.arange(degree + 1) < 2).astype(float))

    def map(self, reference: Floats, cells: Ints) -> tuple[Floats, Floats]:
        x, jacobian = cell_map(self.mesh, reference, cells)
        return x, jacobian if jacobian.strides[-1] else jacobian[..., :1]

    def summed(self, vector: Floats) -> Floats:
        return summed(self.comm, vector)

    def distributed(self) -> tuple[Distributed, Ints]:
        shared = distribute(self.mesh, self.comm, int(self.degrees.max()))
        return shared, shared.cells

    def _bubbles(self, enrichment: int) -> Ints:
        """The number of dofs inside each cell."""
        p = self.degrees + enrichment - np.array(self.degree_offsets)[:, None]
        return ((p - 1) * (p - 2) // 2).sum(axis=0)


def _signed(numbers: Ints, flipped: Bools, present: Bools) -> tuple[Ints, Floats]:
    return numbers * present, np.where(flipped, -1.0, 1.0) * present


def _entities(mesh: TriangleMesh, cuts: Bools | None) -> tuple[Ints, Ints]:
    """Numbers (cells, 3) for the vertices and sides of each cell, which differ across a cut."""
    links = topology(mesh)
    if cuts is None or not (cuts & ~links.on_boundary).any():
        return mesh.cells, links.cell_edges
    joined = ~cuts & ~links.on_boundary
    return fans(mesh, cuts), clusters(
        mesh.cells.size, 3 * links.edge_cells[joined] + links.edge_sides[joined]
    ).reshape(-1, 3)
