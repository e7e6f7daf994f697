"""The distance to a known solution, by quadrature that follows singular points and thin fronts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from meshtailor.fields import Floats, Ints, gradient_of
from meshtailor.hp.triangles.basis import CHILDREN, CORNERS, mode_count, restriction, rule
from meshtailor.hp.triangles.cells import share_cells
from meshtailor.hp.triangles.edges import edge_points, edge_reference, owners, rows_of
from meshtailor.hp.triangles.equation import GRADIENT, Equation, stacked
from meshtailor.hp.triangles.piecewise import Piecewise, Sampled, placed
from meshtailor.hp.triangles.projection import Simplices, map_pieces
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm, collectively
from meshtailor.problem import Exact

#: A piece is integrated when cutting it changes its integral by less than this share of a cell's.
ACCURACY = 1e-4
#: Squared relative errors below this are rounding.
NOISE = 1e-28
#: The rule is this many degrees above the solution.
SPARE_DEGREES = 3

type Density = Callable[[Sampled], Floats]


def true_errors(
    field: Piecewise, equation: Equation, exact: Exact, comm: Comm
) -> tuple[Floats, float, float]:
    """Each cell's absolute error, the exact solution's norm, and the L² error of the pressure. Collective."""
    gradient, count = gradient_of(exact.solution, 2), equation.components

    def density(at: Sampled) -> Floats:
        slopes = gradient(at.x, at.regions).reshape(count, *at.x.shape)
        result = np.zeros((3, *at.x.shape[1:]))
        for term in equation.norm(at.x, at.regions):
            if term.values.shape[0] == GRADIENT:
                truth, found = slopes[term.test], at.gradients[term.test]
            else:
                truth, found = (
                    stacked(exact.solution(at.x, at.regions))[term.test, None],
                    at.values[term.test, None],
                )
            for row, part in enumerate((truth - found, truth)):
                result[row] += np.einsum("acq,abcq,bcq->cq", part, term.values, part)
        if exact.pressure is not None:
            result[2] = (equation.derived(*at.state)["pressure"] - exact.pressure(at.x, at.regions)) ** 2
        return result

    squares = integrate(field, density, 3, comm)
    _add_springs(field, equation, exact, squares)
    return np.sqrt(squares[0].clip(0)), float(np.sqrt(squares[1].sum())), float(np.sqrt(squares[2].sum()))


def _add_springs(field: Piecewise, equation: Equation, exact: Exact, squares: Floats) -> None:
    mesh, quadrature = field.mesh, rule(int(field.degrees.max()) + SPARE_DEGREES, 1)
    s = quadrature.points[:, 0]
    for robin in equation.springs:
        rows = rows_of(mesh, robin.labels)
        cells, (x, _, speed) = owners(mesh, rows), edge_points(mesh, rows, s)
        at = field.at(cells, edge_reference(mesh, rows, s))
        truth, weights = exact.solution(x, at.regions), robin.coefficient(x, at.regions) * speed
        for row, part in enumerate((truth - at.values[0], truth)):
            np.add.at(squares[row], cells, (weights * part**2) @ quadrature.weights)


def integrate(field: Piecewise, density: Density, count: int, comm: Comm) -> Floats:
    """The integrals (count, cells) of densities (count, cells, q) over each cell. Collective."""
    mesh, simplices = field.mesh, Simplices.of(field.mesh, field.mesh.cells)
    shares = list(share_cells(mesh, field.degrees, 3, comm))
    totals = np.zeros((count, len(mesh.cells)))
    with collectively(comm):
        for cells, curved in shares:
            totals[:, cells] = _Pieces.of(field, cells, curved).integrals(density)
    rough = comm.allreduce(totals)
    typical = np.abs(rough).mean(axis=1, keepdims=True)
    allowed = ACCURACY * (np.abs(rough) + typical) + NOISE * typical[min(1, count - 1)]
    with collectively(comm):
        for cells, curved in shares:
            whole = _Pieces.of(field, cells, curved)
            totals[:, cells] += _corrections(
                whole, density, rough[:, cells], allowed[:, cells], simplices[cells]
            )
    return comm.allreduce(totals)


@dataclass(frozen=True)
class _Pieces:
    """Triangles inside some cells of one degree, each with the solution's modes on it."""

    mesh: TriangleMesh
    cells: Ints
    curved: bool
    degree: int
    #: For each piece: its cell's place in `cells`, its reference corners, and `Piecewise.jets`.
    items: Ints
    corners: Floats
    jets: Floats
    depth: int = 0

    @staticmethod
    def of(field: Piecewise, cells: Ints, curved: bool) -> "_Pieces":
        degree, corners = int(field.degrees[cells[0]]), np.tile(CORNERS[2], (len(cells), 1, 1))
        return _Pieces(
            field.mesh, cells, curved, degree, np.arange(len(cells)), corners, field.jets(cells, degree)
        )

    def integrals(self, density: Density) -> Floats:
        quadrature, cells = rule(self.degree + SPARE_DEGREES), self.cells[self.items]
        x, jacobian = map_pieces(self.mesh, cells, self.corners, quadrature.barycentric, self.curved)
        at = placed(
            self.mesh.regions[cells], x, jacobian, self.jets @ quadrature.modes[: mode_count(self.degree)]
        )
        return (density(at) * at.jacobians) @ quadrature.weights / 2 / 4**self.depth

    def children(self, chosen: Ints) -> "_Pieces":
        jets = self.jets[:, :, chosen] @ restriction(self.degree)
        return replace(
            self,
            items=np.repeat(self.items[chosen], 4),
            corners=(CHILDREN[2] @ self.corners[chosen, None]).reshape(-1, 3, 2),
            jets=jets.reshape(*jets.shape[:2], 4 * len(chosen), -1),
            depth=self.depth + 1,
        )


def _corrections(
    pieces: _Pieces, density: Density, values: Floats, allowed: Floats, simplices: Simplices
) -> Floats:
    """What cutting the cells again and again adds to their integrals `values`."""
    # A feature of the solution is wider than that of its source, so half as many probes will do.
    forced = simplices.probe_depths(4 * len(rule(pieces.degree + SPARE_DEGREES).weights))
    total, last = np.zeros((2, *values.shape))
    chosen = np.arange(len(pieces.items))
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
        chosen = np.flatnonzero(np.repeat(cut, 4))
    return total
