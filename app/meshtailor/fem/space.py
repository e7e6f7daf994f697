"""What every space on triangles offers, so that conditions, outputs and errors are written once."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from meshtailor.fem.basis import mode_count
from meshtailor.fem.equation import Unknown
from meshtailor.fields import ONE, Bools, Field, Floats, Ints
from meshtailor.meshing.distribute import Distributed
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import Sides, by_value, marked_vertices
from meshtailor.parallel import Comm

#: Points that are worked on at a time, which keeps the temporaries near the cache.
CHUNK_POINTS = 50_000


@dataclass(frozen=True, eq=False)
class CellBasis:
    """The shape functions of one cell, over all unknowns. Those that other cells share come first."""

    #: That of the solution on the cell, bubbles included.
    degree: int
    components: Ints  # (shapes,)
    modes: Floats  # (shapes, modes), perhaps of a higher degree
    #: (shapes, 3): the coefficients of the three hat functions, in each component.
    hats: Floats
    skeleton: int

    @cached_property
    def spread(self) -> Floats:
        """Takes coefficients to the modes of each component: (shapes, components, modes)."""
        return (self.components[:, None] == np.arange(self.components.max() + 1))[..., None] * self.modes[
            :, None
        ]


class Traces(NamedTuple):
    """The k shape functions of u that live on each of some sides, those of its two ends first."""

    numbers: Ints  # (components, sides, k)
    #: (sides, q, k), the same for each component. Those beyond a side's degree are zero, and come last.
    values: Floats
    #: (k,): the coefficients of the function 1.
    ones: Floats


class Space(ABC):
    """The unknowns of an equation on the cells that this rank knows.

    A *state* is a vector over this rank's dofs, ghosts included, perhaps with leading axes for a batch.
    """

    comm: Comm
    unknowns: tuple[Unknown, ...]
    #: The whole mesh, or this rank's part of it with all the cells round its own vertices.
    mesh: TriangleMesh
    #: The cells that this rank works on, and the number of each cell of `mesh` in the whole mesh.
    cells: Ints
    global_cells: Ints
    degrees: Ints
    #: The `bounds` of the whole mesh.
    box: Floats
    #: The geometry's nodes (2, ..., n), the vertices first.
    nodes: Floats
    #: That of the equation.
    measure: Field
    size: int
    #: For each dof: its component, whether cells share it, and whether this rank owns it.
    components: Ints
    skeleton: Bools
    owned: Bools

    @abstractmethod
    def basis(self, degree: int) -> CellBasis: ...

    @abstractmethod
    def dofs(self, cells: Ints) -> tuple[Ints, Floats]:
        """Numbers and signs (cells, shapes), for cells of one degree. An absent function has sign 0."""

    @abstractmethod
    def traces(self, sides: Sides, s: Floats) -> Traces:
        """At the points s (q,) from the first vertex of each edge."""

    @abstractmethod
    def map(self, reference: Floats, cells: Ints) -> tuple[Floats, Floats]:
        """As `cell_map`, with the axes of a batch before the cells. An affine Jacobian has q = 1."""

    @abstractmethod
    def summed(self, vector: Floats) -> Floats:
        """At each dof, the sum over the ranks that have it. Collective."""

    @abstractmethod
    def distributed(self) -> tuple[Distributed, Ints]:
        """A DOLFINx mesh of this geometry, and the cell of `mesh` under each of its own. Collective."""

    @cached_property
    def is_multiplier(self) -> Bools:
        """For each component."""
        return np.repeat([u.kind == "multiplier" for u in self.unknowns], [u.size for u in self.unknowns])

    @cached_property
    def is_mine(self) -> Bools:
        """For each cell of `mesh`, whether it is among `cells`."""
        mine = np.zeros(len(self.degrees), dtype=bool)
        mine[self.cells] = True
        return mine

    def cell_measures(self, cells: Ints) -> Floats:
        """The `measure` in the middle of each cell."""
        if self.measure is ONE:
            return np.ones(len(cells))
        return self.measure(self.mesh.points[self.mesh.cells[cells]].mean(axis=1).T)

    def dofs_at(self, mark: Sequence[float], component: int) -> Ints:
        """This rank's dofs of a component of u at one of the mesh's `marks`."""
        vertices = marked_vertices(self.mesh, [mark])
        hats = self.hats(np.flatnonzero(np.isin(self.mesh.cells, vertices).any(axis=1)))
        entries = hats[:, len(self.is_multiplier) * vertices + component].tocoo()
        return entries.row[np.isclose(entries.data, 1.0)]

    def groups(self, cells: Ints) -> list[tuple[CellBasis, Any]]:
        """Each degree's basis, with the places in `cells` of those that have it."""
        degrees = self.degrees[cells]
        if len(cells) and degrees.min() == degrees.max():
            return [(self.basis(int(degrees[0])), slice(None))]
        return [(self.basis(degree), places) for degree, places in by_value(degrees)]

    def chunks(self, cells: Ints, points: int) -> Iterator[Ints]:
        """The cells, some of one degree at a time, if each has this many points."""
        step = max(CHUNK_POINTS // points, 1)
        for _, places in self.groups(cells):
            alike = cells[places]
            yield from (alike[start : start + step] for start in range(0, len(alike), step))

    def modes(self, state: Floats, cells: Ints, degree: int) -> Floats:
        """A state's modes up to this degree: (components, ..., cells, modes)."""
        modes = np.zeros((*state.shape[:-1], len(cells), len(self.is_multiplier), mode_count(degree)))
        for basis, places in self.groups(cells):
            (numbers, signs), spread = self.dofs(cells[places]), basis.spread[..., : modes.shape[-1]]
            local = state.take(numbers, axis=-1) * signs
            flat = local.reshape(-1, len(spread)) @ spread.reshape(len(spread), -1)
            modes[..., places, :, : spread.shape[-1]] = flat.reshape(*local.shape[:-1], *spread.shape[1:])
        return np.moveaxis(modes, -2, 0)

    def scatter(self, moments: Floats, cells: Ints) -> Floats:
        """The transpose of `modes`, on this rank alone."""
        moments, vector = np.moveaxis(moments, 0, -2), np.zeros((*moments.shape[1:-2], self.size))
        for basis, places in self.groups(cells):
            (numbers, signs), spread = self.dofs(cells[places]), basis.spread[..., : moments.shape[-1]]
            local = np.tensordot(moments[..., places, :, : spread.shape[-1]], spread, ((-2, -1), (1, 2)))
            vector += add_at(numbers, local * signs, self.size)
        return vector

    def shared(self, vector: Floats) -> Floats:
        """The owners' values at every dof. Collective."""
        return vector if self.comm.size == 1 else self.summed(np.where(self.owned, vector, 0.0))

    def numbering(self, chosen: Bools) -> Ints:
        """Numbers for some dofs, in the order of their owners, and −1 for the others. Collective."""
        mine = chosen & self.owned
        start = self.comm.exscan(int(mine.sum())) or 0
        return self.shared(np.where(mine, start + np.cumsum(mine), 0)).astype(np.int64) - 1

    def hats(self, cells: Ints | None = None) -> csr_array:
        """Takes piecewise linear fields, by vertex and then component, to states, on all or some cells."""
        columns, weights = np.zeros((self.size, 3), dtype=np.int32), np.zeros((self.size, 3))
        count, every = len(self.is_multiplier), np.arange(len(self.degrees)) if cells is None else cells
        for basis, places in self.groups(every):
            cells, rows = every[places], np.flatnonzero(basis.hats.any(axis=1))
            numbers = self.dofs(cells)[0][:, rows]
            columns[numbers] = count * self.mesh.cells[cells, None] + basis.components[rows, None]
            weights[numbers] = basis.hats[rows]
        entries = weights.ravel(), columns.ravel(), 3 * np.arange(self.size + 1)
        matrix = csr_array(entries, shape=(self.size, count * len(self.mesh.points)))
        matrix.eliminate_zeros()
        return matrix


def add_at(numbers: Ints, values: Floats, size: int) -> Floats:
    """Vectors (..., size) with values (..., *numbers.shape) added at their numbers."""
    batch = values.shape[: values.ndim - numbers.ndim]
    slots = size * np.arange(np.prod(batch, dtype=int))[:, None] + numbers.ravel() if batch else numbers
    total = np.bincount(slots.ravel(), values.ravel(), size * np.prod(batch, dtype=int))
    return total.astype(float, copy=False).reshape(*batch, size)
