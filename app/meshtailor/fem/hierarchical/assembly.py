"""An equation on a space and on its enrichment, with the bubbles of each cell condensed."""

import numpy as np

from meshtailor.fem.condensation import Block, Operator, eliminate
from meshtailor.fem.constraints import NullSpace, constrain
from meshtailor.fem.equation import Equation
from meshtailor.fem.evaluation import OperatorKind
from meshtailor.fem.hierarchical.cells import CellBatch, Scales
from meshtailor.fem.hierarchical.edges import EdgeAssembler
from meshtailor.fem.hierarchical.space import HierarchicalSpace
from meshtailor.fem.projection import Simplices
from meshtailor.fields import Floats
from meshtailor.meshing.topology import Sides
from meshtailor.parallel import collectively, summed


class Assembly:
    """The two operators: `own`, of the space itself, and `enriched`. Everything is collective.

    Data is integrated to `accuracy`, an absolute error in the norm of the solution.
    """

    def __init__(
        self, space: HierarchicalSpace, equation: Equation, accuracy: float, null_space: NullSpace
    ) -> None:
        self.space, self.equation, comm = space, equation, space.comm
        self.simplices = Simplices.of(space.mesh, space.mesh.cells, space.box)
        self._own: list[Block] = []
        self._enriched: list[Block] = []
        self.load = np.zeros(space.size)
        with collectively(comm):
            self.batches = [CellBatch(space, equation, *batch) for batch in space.batches]
            facts = [self._add(batch, accuracy / np.sqrt(len(space.degrees))) for batch in self.batches]
        #: For each cell, the errors of `CellBatch.loads`.
        self.oscillation, self.quadrature_errors, self.truncations, *scales = self.by_cell(facts, 6)
        self.scales = Scales(*scales)

        self.edges = edges = EdgeAssembler(space, equation, self.scales, accuracy)
        self.constraints = constrain(space, equation, edges.fit, null_space)
        edges.note_jumps(self.constraints.values)
        self.load = space.summed(self.load) + edges.load()
        kinds = [OperatorKind.ISOTROPIC_SPD, *(batch.kind for batch in self.batches)]
        #: The matrices of the forms on edges, which count in the norm.
        self.edge_blocks: list[tuple[Sides, Block]] = []
        for sides, blocks, kind in map(edges.blocks, equation.edges):
            self.edge_blocks += [(sides, block) for block in blocks]
            kinds.append(kind)
        kind = max(comm.allgather(max(kinds)))
        once = [block for _, block in self.edge_blocks if comm.rank == 0]
        self.own = Operator(space, kind, self._own + once, None, self.scales.stiffness, space.own)
        self.enriched = Operator(space, kind, self._enriched + once, None, self.scales.stiffness)

    def by_cell(self, parts: list[Floats], rows: int) -> Floats:
        """Join one array (≤ rows, its cells) for each batch, from all ranks, into one (rows, cells)."""
        whole = np.zeros((rows, len(self.space.degrees)))
        for batch, part in zip(self.batches, parts, strict=True):
            whole[: len(part), batch.cells] = part
        return summed(self.space.comm, whole)

    def modes(self, index: int, state: Floats) -> Floats:
        """A state's modes (components, cells, modes) on one batch."""
        block = self._enriched[index]
        return np.tensordot(
            state[block.numbers] * block.signs, self.batches[index].layout.spread, 1
        ).swapaxes(0, 1)

    def _add(self, batch: CellBatch, accuracy: float) -> Floats:
        local, (loads, errors) = batch.layout, batch.loads(self.simplices, accuracy)
        (numbers, signs), symmetric = self.space.dofs(batch.cells), batch.kind < OperatorKind.GENERAL
        np.add.at(self.load, numbers.ravel(), (loads * signs).ravel())
        matrices, first = eliminate(batch.matrices(), local.enrichment, symmetric)
        own = slice(local.own_skeleton)
        self._own.append(Block(numbers, signs, matrices[:, own, own].copy(), (first,)))
        matrices, second = eliminate(matrices, local.skeleton, symmetric)
        self._enriched.append(Block(numbers, signs, matrices, (first, second)))
        return np.vstack([errors, *batch.scales])
