"""The cells of moved meshes that hold points which stay put."""

import numpy as np
from numba import njit

from meshtailor.fem.batch.lanes import item
from meshtailor.fem.batch.probes import Located, Probes
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import topology

#: A point this far outside a cell, in barycentric coordinates, is on its side.
_ON_SIDE = 1e-10
#: Cells to try in vain for a point just outside the polygon, before the nearest is taken.
_DETOUR = 24
#: Steps of a walk before it keeps track of the cells that it has seen, which costs more.
_SHORT_WALK = 16


class Tracker:
    """Walks to a point's cell in each moved mesh, from where its leader was found or from its unmoved cell.

    Boundaries and interfaces only slide along themselves, so a walk never crosses them, and a point
    on a crack stays on its own side. A point between a curve and its chord gets the nearest cell.
    """

    def __init__(self, mesh: TriangleMesh) -> None:
        links = topology(mesh)
        self._cells = mesh.cells.astype(np.int64)
        crossable = mesh.regions[links.neighbours] == mesh.regions[:, None]
        self._neighbours = np.where(crossable, links.neighbours, -1).astype(np.int64)

    def locate(self, nodes: Floats, probes: Probes) -> Located:
        """Find the probes in geometries (2, batch, n)."""
        nodes = nodes.swapaxes(0, 1)
        found = np.tile(probes.cells.astype(np.int64), (len(nodes), 1))
        located, scratch = Located(found, np.empty((*found.shape, 3))), np.full((2, len(self._cells)), -1)
        nodes, points = (np.require(array, float, ["C", "W"]) for array in (nodes, probes.points))
        _search(*located, nodes, points, probes.leaders, self._cells, self._neighbours, scratch)
        return located


@njit(inline="always")
def _areas(
    nodes: Floats, cells: Ints, cell: int, xs: int, ys: int, px: float, py: float
) -> tuple[float, ...]:
    """Twice those between a point and each side of a cell, whose x and y are stored from `xs` and `ys`."""
    a, b, c = item(cells, 3 * cell), item(cells, 3 * cell + 1), item(cells, 3 * cell + 2)
    ax, bx, cx = item(nodes, xs + a) - px, item(nodes, xs + b) - px, item(nodes, xs + c) - px
    ay, by, cy = item(nodes, ys + a) - py, item(nodes, ys + b) - py, item(nodes, ys + c) - py
    return bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx


@njit(
    "void(i8[:, ::1], f8[:, :, ::1], f8[:, :, ::1], f8[:, ::1], i8[::1], i8[:, ::1], i8[:, ::1], i8[:, ::1])",
    cache=True,
    error_model="numpy",
)
def _search(
    found: Ints,
    weights: Floats,
    nodes: Floats,
    points: Floats,
    leaders: Ints,
    cells: Ints,
    neighbours: Ints,
    scratch: Ints,
) -> None:
    """Walk across the side that the point is furthest beyond. If that is barred, search breadth first."""
    seen, queue, count = scratch[0], scratch[1], nodes.shape[2]
    for sample in range(len(found)):
        xs, ys, first = 2 * sample * count, (2 * sample + 1) * count, sample * len(points)
        for point in range(len(points)):
            px, py, leader, start = (
                item(points, 2 * point),
                item(points, 2 * point + 1),
                item(leaders, point),
                point,
            )
            if leader >= 0:  # its cell is the nearer start once the mesh has moved by more than a cell
                lx, ly = item(points, 2 * leader), item(points, 2 * leader + 1)
                shift = abs(item(nodes, xs + leader) - lx) + abs(item(nodes, ys + leader) - ly)
                start = leader if shift > abs(px - lx) + abs(py - ly) else point
            cell, best = item(found, first + start), -np.inf
            for _ in range(_SHORT_WALK):
                la, lb, lc = _areas(nodes, cells, cell, xs, ys, px, py)
                least = min(la, lb, lc)
                ahead = item(neighbours, 3 * cell + (la != least) * (1 + (lb != least)))
                if least > -_ON_SIDE * (la + lb + lc):
                    best, scale, found[sample, point] = 0.0, 1 / (la + lb + lc), cell
                    weights[sample, point, 0], weights[sample, point, 1] = la * scale, lb * scale
                    weights[sample, point, 2] = lc * scale
                if best == 0 or ahead < 0:
                    break
                cell = ahead
            if best == 0:
                continue
            queue[0], head, tail, stamp = cell, 0, 1, first + point
            seen[cell], walking, patience = stamp, True, _DETOUR
            while head < tail and patience:
                cell = item(queue, head)
                head += 1
                la, lb, lc = _areas(nodes, cells, cell, xs, ys, px, py)
                least, scale = min(la, lb, lc), 1 / (la + lb + lc)
                if least * scale > best:
                    best, found[sample, point], patience = least * scale, cell, _DETOUR
                    weights[sample, point, 0] = la * scale
                    weights[sample, point, 1] = lb * scale
                    weights[sample, point, 2] = lc * scale
                if best > -_ON_SIDE:
                    break
                ahead = item(neighbours, 3 * cell + (0 if la == least else 1 if lb == least else 2))
                walking = walking and ahead >= 0 and item(seen, ahead) != stamp
                if not walking and best > -1:
                    patience -= 1
                for side in range(3):
                    other = item(neighbours, 3 * cell + side)
                    if other >= 0 and (other == ahead or not walking) and item(seen, other) != stamp:
                        seen[other], queue[tail] = stamp, other
                        tail += 1
