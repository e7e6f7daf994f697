"""Integrals of a solution against data that may be singular or steep, such as the true error."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from meshtailor.fem.basis import CHILDREN, modal_rule, mode_table, restriction
from meshtailor.fem.points import Jets, Positions, jets_of
from meshtailor.fem.projection import Simplices, map_pieces
from meshtailor.fem.space import Space
from meshtailor.fields import Bools, Field, Floats, Ints
from meshtailor.meshing.features.hidden import HiddenFeatures
from meshtailor.meshing.features.pieces import Pieces
from meshtailor.meshing.mapping import adjugate, curved_cells, determinant
from meshtailor.meshing.mesh import CORNERS
from meshtailor.parallel import collectively, summed

#: A piece is integrated when cutting it changes its integral by less than this share of a cell's.
ACCURACY = 1e-4
#: Squared relative errors below this are rounding.
NOISE = 1e-26
#: The rule is this many degrees above the solution.
SPARE_DEGREES = 2

#: Takes points in some cells, and the solution there, to values (parts, cells, q).
type Density = Callable[[Ints, Positions, Jets], Floats]


def integrate(space: Space, state: Floats, density: Density, count: int) -> Floats:
    """The integrals (count, this rank's cells). The last part sets the scale of rounding. Collective.

    A cell is quartered again and again where two rules disagree on it, or where it is large enough to hide
    a narrow feature, or where the expressions that the density reads have one.
    """
    comm, mesh = space.comm, space.mesh
    cell_count = comm.allreduce(len(space.cells))
    totals, rougher = np.zeros((2, count, len(mesh.cells)))
    read: dict[Field, None] = {}
    with collectively(comm):
        for whole in _whole_cells(space, state):
            totals[:, whole.cells], rougher[:, whole.cells] = (
                whole.integrals(density, less, read) for less in (0, 1)
            )
        hidden = HiddenFeatures(mesh, list(read))
    typical = summed(comm, np.abs(totals).sum(axis=1, keepdims=True)) / cell_count
    allowed = ACCURACY * (np.abs(totals) + typical) + NOISE * typical[-1]
    uncertain = (np.abs(totals - rougher) > allowed).any(axis=0)
    with collectively(comm):
        for whole in _whole_cells(space, state):
            cells = whole.cells
            simplices = Simplices.of(mesh, mesh.cells[cells], space.box, cell_count)
            totals[:, cells] += _corrections(
                whole, density, totals[:, cells], allowed[:, cells], simplices, uncertain[cells], hidden
            )
    return totals[:, space.cells]


class _NotingPositions(Positions):
    """Notes the fields that are read."""

    def __init__(self, x: Floats, regions: Ints, fields: dict[Field, None]) -> None:
        super().__init__(x, regions)
        self._fields = fields

    def read(self, field: Field) -> Floats:
        self._fields[field] = None
        return super().read(field)


@dataclass(frozen=True)
class _Pieces:
    """Triangles inside some cells of one degree, each with the solution's modes on it."""

    space: Space
    cells: Ints
    curved: bool
    degree: int
    #: For each piece: its cell's place in `cells`, its reference corners, and the modes.
    items: Ints
    corners: Floats
    modes: Floats
    depth: int = 0

    def integrals(self, density: Density, less: int = 0, read: dict[Field, None] | None = None) -> Floats:
        quadrature, cells = modal_rule(self.degree + SPARE_DEGREES - less), self.cells[self.items]
        x, jacobian = map_pieces(self.space.map, cells, self.corners, quadrature.barycentric, self.curved)
        spans = (self.corners[:, 1:] - self.corners[:, :1]).T[..., None]
        jacobian = jacobian[:, :1] * spans[0] + jacobian[:, 1:] * spans[1]
        measure = determinant(jacobian)
        inverse = adjugate(jacobian) / measure
        jets = jets_of(self.modes, mode_table(self.degree, quadrature.points), lambda: inverse)
        at = _NotingPositions(x, self.space.mesh.regions[cells, None], {} if read is None else read)
        return (density(cells, at, jets) * measure) @ quadrature.weights / 2

    def hide(self, features: HiddenFeatures) -> Bools:
        return features.are_in(Pieces(self.space.mesh, self.cells[self.items], self.corners, self.depth))

    def children(self, chosen: Ints) -> "_Pieces":
        modes = self.modes[:, chosen] @ restriction(self.degree)
        return replace(
            self,
            items=np.repeat(self.items[chosen], 4),
            corners=(CHILDREN[2] @ self.corners[chosen, None]).reshape(-1, 3, 2),
            modes=modes.reshape(len(modes), 4 * len(chosen), -1),
            depth=self.depth + 1,
        )


def _whole_cells(space: Space, state: Floats) -> Iterator[_Pieces]:
    is_curved = np.isin(space.cells, curved_cells(space.mesh))
    for curved in (False, True):
        for cells in space.chunks(space.cells[is_curved == curved], 40):
            degree = space.basis(int(space.degrees[cells[0]])).degree
            corners = np.tile(CORNERS, (len(cells), 1, 1))
            yield _Pieces(
                space,
                cells,
                curved,
                degree,
                np.arange(len(cells)),
                corners,
                space.modes(state, cells, degree),
            )


def _corrections(
    pieces: _Pieces,
    density: Density,
    values: Floats,
    allowed: Floats,
    simplices: Simplices,
    uncertain: Bools,
    hidden: HiddenFeatures,
) -> Floats:
    """What cutting the cells again and again adds to their integrals `values`."""
    # A feature of the solution is wider than that of its source, so half as many probes will do.
    forced = simplices.probe_depths(4 * len(modal_rule(pieces.degree + SPARE_DEGREES).weights))
    total, last = np.zeros((2, *values.shape))
    chosen = np.flatnonzero((forced > 0) | uncertain | pieces.hide(hidden))
    while len(chosen):
        parents, pieces = pieces.items[chosen], pieces.children(chosen)
        finer = pieces.integrals(density)
        changes = finer.reshape(len(finer), -1, 4).sum(axis=2) - values[:, chosen]
        step = np.array([np.bincount(parents, change, total.shape[1]) for change in changes])
        failed = np.flatnonzero((np.abs(changes) > allowed[:, parents]).any(axis=0))
        goes_on = simplices.affordable(parents[failed], pieces.depth)
        # Where the cutting has to stop, on a singular line, the steps form a geometric series.
        stopped = np.unique(parents[failed[~goes_on]])
        ratio = np.divide(step, last, out=np.zeros_like(step), where=last != 0)[:, stopped]
        ratio *= (ratio > 0) & (ratio < 0.97)
        total[:, stopped] += step[:, stopped] * ratio / (1 - ratio)
        total, last, values = total + step, step, finer
        cut = forced[parents] > pieces.depth
        cut[failed[goes_on]] = True
        chosen = np.flatnonzero(np.repeat(cut, 4) | pieces.hide(hidden))
    return total
