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
from meshtailor.fem.ties import tied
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
        self.load = np.zeros(space.size)
        with collectively(comm):
            self.batches = [CellBatch(space, equation, *batch) for batch in space.batches]
            self._dofs = [space.dofs(batch.cells) for batch in self.batches]
            facts = [self._add_load(batch, accuracy / np.sqrt(len(space.degrees))) for batch in self.batches]
            blocks = [
                self._condensed(batch, batch.matrices()) for batch in self.batches if equation.is_linear
            ]
        #: For each cell, the errors of `CellBatch.loads`.
        self.oscillation, self.quadrature_errors, self.truncations, self.phases, *scales = self.by_cell(
            facts, 7
        )
        self.scales = Scales(*scales)

        self.edges = edges = EdgeAssembler(space, equation, self.scales, accuracy)
        given = constrain(space, equation, edges.fit, null_space)
        edges.settle_jumps(given.values)
        #: Those of the space itself and of the enriched one, which differ only on rollers.
        self.constraints = tied(space, equation, given)
        self.enriched_constraints = tied(space.enriched, equation, given)
        self.load = space.summed(self.load) + edges.load() + self.constraints.load
        kinds = [OperatorKind.ISOTROPIC_SPD, *(batch.kind for batch in self.batches)]
        #: The matrices of the forms on edges, which count in the norm.
        self.edge_blocks: list[tuple[Sides, Block]] = []
        for sides, some, kind in map(edges.blocks, equation.edges):
            self.edge_blocks += [(sides, block) for block in some]
            kinds.append(kind)
        self._make_operators(blocks, max(comm.allgather(max(kinds))))

    def by_cell(self, parts: list[Floats], rows: int) -> Floats:
        """Join one array (≤ rows, its cells) for each batch, from all ranks, into one (rows, cells)."""
        whole = np.zeros((rows, len(self.space.degrees)))
        for batch, part in zip(self.batches, parts, strict=True):
            whole[: len(part), batch.cells] = part
        return summed(self.space.comm, whole)

    def modes(self, index: int, state: Floats) -> Floats:
        """A state's modes (components, cells, modes) on one batch."""
        (numbers, signs), spread = self._dofs[index], self.batches[index].layout.spread
        return np.tensordot(state[numbers] * signs, spread, 1).swapaxes(0, 1)

    def pairings(self, test: Floats, trial: Floats) -> Floats:
        """The form of two states, or a nonlinear one's tangent, in each cell."""
        parts = [
            batch.pairings(self.modes(index, test), self.modes(index, trial), batch.form)[None]
            for index, batch in enumerate(self.batches)
        ]
        return self.by_cell(parts, 1)[0]

    def _add_load(self, batch: CellBatch, accuracy: float) -> Floats:
        (loads, errors), (numbers, signs) = (
            batch.loads(self.simplices, accuracy),
            self._dofs[self.batches.index(batch)],
        )
        np.add.at(self.load, numbers.ravel(), (loads * signs).ravel())
        return np.vstack([errors, batch.phases, *batch.scales])

    def _condensed(self, batch: CellBatch, matrices: Floats) -> tuple[Block, Block]:
        """In the space itself, and in the enriched one."""
        local, dofs, symmetric = (
            batch.layout,
            self._dofs[self.batches.index(batch)],
            batch.kind < OperatorKind.GENERAL,
        )
        matrices, first = eliminate(matrices, local.enrichment, symmetric)
        own = Block(*dofs, matrices[:, : local.own_skeleton, : local.own_skeleton].copy(), (first,))
        matrices, second = eliminate(matrices, local.skeleton, symmetric)
        return own, Block(*dofs, matrices, (first, second))

    def _make_operators(self, blocks: list[tuple[Block, Block]], kind: OperatorKind) -> None:
        space, once = self.space, [block for _, block in self.edge_blocks if self.space.comm.rank == 0]
        self.own = Operator(
            space, kind, [own for own, _ in blocks] + once, None, self.scales.stiffness, space.own
        )
        self.enriched = Operator(
            space, kind, [each for _, each in blocks] + once, None, self.scales.stiffness
        )
