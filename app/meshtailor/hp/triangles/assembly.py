"""An equation on a space and on its enrichment, with the bubbles of each cell condensed."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from meshtailor.errors import SolveError
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.hp.triangles.cells import Batch, share_cells
from meshtailor.hp.triangles.edges import assemble_boundary
from meshtailor.hp.triangles.equation import Character, Equation
from meshtailor.hp.triangles.projection import Simplices
from meshtailor.hp.triangles.skeleton import Block, Floating, System, times
from meshtailor.hp.triangles.space import Space
from meshtailor.meshing.mapping import cell_areas
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm, collectively
from meshtailor.physics.linear import Kind

_KINDS: dict[Character, Kind] = {
    Character.PLAIN: "spd",
    Character.DEFINITE: "spd",
    Character.SYMMETRIC: "symmetric",
    Character.GENERAL: "general",
}


@dataclass(frozen=True)
class Elimination:
    """b functions from the k before them: `particular` (cells, b) − `extension` (cells, b, k) @ those."""

    particular: Floats
    extension: Floats


def eliminate(matrices: Floats, loads: Floats, kept: int) -> tuple[Floats, Floats, Elimination]:
    """The matrices and loads of the first `kept` functions, with the others condensed."""
    try:
        # For such small blocks, an inverse and a product are several times faster than a solve.
        inverse = np.linalg.inv(matrices[:, kept:, kept:])
    except np.linalg.LinAlgError:
        raise SolveError("the problem inside a cell is singular: start from another mesh or degree") from None
    particular, extension = times(inverse, loads[:, kept:]), inverse @ matrices[:, kept:, :kept]
    coupling = matrices[:, :kept, kept:]
    reduced = coupling @ extension
    np.subtract(matrices[:, :kept, :kept], reduced, out=reduced)
    return reduced, loads[:, :kept] - times(coupling, particular), Elimination(particular, extension)


@dataclass(frozen=True)
class Condensed:
    """A batch's block on the skeleton, and the way back to its bubbles."""

    batch: Batch
    block: Block
    eliminations: tuple[Elimination, ...]

    def modes(self, skeleton: Floats) -> Floats:
        """The fields (fields, cells, modes) that a vector on the skeleton stands for."""
        outer, local = self.block.gather(skeleton), self.batch.layout
        coefficients = np.zeros((len(outer), len(local.fields)))
        coefficients[:, : outer.shape[1]] = outer
        for step in self.eliminations:
            count, kept = step.extension.shape[1:]
            coefficients[:, kept : kept + count] = step.particular - times(
                step.extension, coefficients[:, :kept]
            )
        fields = range(len(self.batch.equation.drops))
        return np.stack([coefficients[:, local.fields == i] @ local.modes[local.fields == i] for i in fields])


def batches_of(mesh: TriangleMesh, degrees: Ints, equation: Equation, comm: Comm) -> list[Batch]:
    """This rank's share of the cells. Collective."""
    with collectively(comm):
        shares = share_cells(mesh, degrees, len(equation.drops), comm)
        return [Batch(mesh, cells, int(degrees[cells[0]]), curved, equation) for cells, curved in shares]


def by_cell(comm: Comm, shape: tuple[int, ...], batches: list[Batch], parts: list[Floats]) -> Floats:
    """Join arrays (..., batch's cells) from all ranks into one of `shape`, padded with zeros. Collective."""
    whole = np.zeros(shape)
    for batch, part in zip(batches, parts, strict=True):
        whole[tuple(slice(size) for size in part.shape[:-1])][..., batch.cells] = part
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, whole)
    return whole


class Assembly:
    """The two systems: `own`, of the space itself, and `enriched`. Everything is collective.

    Data is integrated to `accuracy`, an absolute error in the norm of the solution.
    """

    def __init__(
        self, mesh: TriangleMesh, degrees: Ints, equation: Equation, comm: Comm, accuracy: float
    ) -> None:
        self.mesh, self.equation, self.comm = mesh, equation, comm
        self.space = Space(mesh, degrees, equation.drops, equation.cuts(mesh))
        self.simplices = Simplices.of(mesh, mesh.cells)
        self.batches = batches_of(mesh, degrees, equation, comm)
        self.character = Character(
            comm.allreduce(max((b.character for b in self.batches), default=0), MPI.MAX)
        )
        self.own: list[Condensed] = []
        self.enriched: list[Condensed] = []
        with collectively(comm):
            facts = [self._add(batch, accuracy / np.sqrt(len(degrees))) for batch in self.batches]
        #: For each cell: the errors from data left out and from its quadrature, and its `Scales`.
        self.unseen, self.doubt, self.drift, self.stiffness, self.gauge = self.by_cell(facts, 5)
        self.boundary = assemble_boundary(self.space, equation, self.stiffness, self.gauge, accuracy)
        self.floating_parts = equation.floating_parts(mesh)
        #: The net load on each floating part, as each solve so far found it.
        self.net_loads: list[Floats] = []

    def _add(self, batch: Batch, accuracy: float) -> Floats:
        local, (loads, errors) = batch.layout, batch.loads(self.simplices, accuracy)
        numbers, signs = self.space.cell_unknowns(batch.cells)
        matrices, loads, first = eliminate(batch.matrices(), loads, local.enrichment)
        own = slice(local.own_skeleton)
        block = Block(numbers[:, own], signs[:, own], matrices[:, own, own].copy(), loads[:, own])
        self.own.append(Condensed(batch, block, (first,)))
        matrices, loads, second = eliminate(matrices, loads, local.skeleton)
        self.enriched.append(Condensed(batch, Block(numbers, signs, matrices, loads), (second, first)))
        return np.vstack([errors, batch.scales.stiffness, batch.scales.gauge])

    def by_cell(self, parts: list[Floats], *leading: int) -> Floats:
        """Join one array for each batch into one of shape (*leading, cells)."""
        return by_cell(self.comm, (*leading, len(self.mesh.cells)), self.batches, parts)

    def system(self, level: list[Condensed]) -> System:
        springs = self.boundary.springs if self.comm.rank == 0 else []
        return System([part.block for part in level] + springs, self.boundary.load, self.comm)

    def solve(self, level: list[Condensed], active: Bools) -> Floats:
        """The solution on the `active` unknowns of the skeleton, with zero mean on floating parts."""
        space, floating = self.space, self._floating()
        start, free = self.boundary.values * active, active & ~self.boundary.held
        options = self.equation.problem.solver
        skeleton, net = self.system(level).solve(
            start, free, floating, self._units(), _KINDS[self.character], options
        )
        self.net_loads.append(net)
        if len(floating.hats):
            totals = self.by_cell([part.batch.totals(part.modes(skeleton)[-1]) for part in level])
            inside, parts = self.floating_parts >= 0, self.floating_parts + 1
            totals, areas = (
                np.bincount(parts, each)[parts[inside]] for each in (totals, cell_areas(self.mesh))
            )
            skeleton[space.hats(len(space.drops) - 1)[inside]] -= (totals / areas)[:, None]
        return skeleton

    def _floating(self) -> Floating:
        inside = np.flatnonzero(self.floating_parts >= 0)
        corners = self.space.hats(len(self.space.drops) - 1)[inside].ravel()
        hats, first, where = np.unique(corners, return_index=True, return_inverse=True)
        parts = np.unique(self.floating_parts[inside[first // 3]], return_inverse=True)[1]
        return Floating(hats, parts, np.bincount(where, np.repeat(self.mesh.areas[inside], 3)))

    def _units(self) -> Floats:
        """μ/h for each unknown of a pressure, and 0 for the others."""
        units = np.zeros(self.space.size)
        if len(self.space.drops) > self.equation.components:
            scales = self.stiffness / np.sqrt(self.mesh.areas)
            for degree in np.unique(self.space.degrees).tolist():
                cells = np.flatnonzero(self.space.degrees == degree)
                numbers, signs = self.space.cell_unknowns(cells)
                np.maximum.at(units, numbers, np.abs(signs) * scales[cells, None])
        return units * (self.space.fields == self.equation.components)
