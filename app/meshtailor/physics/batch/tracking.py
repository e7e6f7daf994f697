"""The cells of moved meshes that hold points which stay put."""

import numpy as np
from numba import njit

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import topology


class Tracker:
    """Walks from a point's cell in the unmoved mesh to its cell in each moved one.

    Boundaries and interfaces only slide along themselves, so a walk never crosses them, and a point
    on a crack stays on its own side. A point between a curve and its chord gets the nearest cell.
    """

    def __init__(self, mesh: TriangleMesh) -> None:
        links = topology(mesh)
        self._cells = mesh.cells.astype(np.int64)
        crossable = mesh.regions[links.neighbours] == mesh.regions[:, None]
        self._neighbours = np.where(crossable, links.neighbours, -1).astype(np.int64)

    def cells(self, nodes: Floats, points: Floats, homes: Ints) -> Ints:
        """For geometries (batch, 2, n), the cell (batch, p) of each point (p, 2)."""
        found = np.tile(homes.astype(np.int64), (len(nodes), 1))
        scratch = np.full((2, len(self._cells)), -1)
        _search(
            found,
            np.array(nodes, order="C"),
            np.array(points, order="C"),
            self._cells,
            self._neighbours,
            scratch,
        )
        return found


#: A point this far outside a cell, in barycentric coordinates, is on its side.
_ON_SIDE = 1e-10
#: Cells to try for a point outside the polygon, after the walk has met the boundary.
_DETOUR = 24


@njit(
    "void(i8[:, ::1], f8[:, :, ::1], f8[:, ::1], i8[:, ::1], i8[:, ::1], i8[:, ::1])",
    cache=True,
    error_model="numpy",
)
def _search(found: Ints, nodes: Floats, points: Floats, cells: Ints, neighbours: Ints, scratch: Ints) -> None:
    """Walk across the side that the point is furthest beyond. If that is barred, search breadth first."""
    seen, queue = scratch[0], scratch[1]
    for sample in range(len(found)):
        for point in range(len(points)):
            stamp, px, py = sample * len(points) + point, points[point, 0], points[point, 1]
            queue[0], head, tail = found[sample, point], 0, 1
            seen[queue[0]], best, walking, patience = stamp, -np.inf, True, _DETOUR
            while head < tail and patience:
                cell = queue[head]
                head += 1
                a, b, c = cells[cell, 0], cells[cell, 1], cells[cell, 2]
                ax, bx, cx = nodes[sample, 0, a] - px, nodes[sample, 0, b] - px, nodes[sample, 0, c] - px
                ay, by, cy = nodes[sample, 1, a] - py, nodes[sample, 1, b] - py, nodes[sample, 1, c] - py
                la, lb, lc = bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx
                least = min(la, lb, lc)
                depth = least / (la + lb + lc)
                if depth > best:
                    best, found[sample, point], patience = depth, cell, _DETOUR
                if depth > -_ON_SIDE:
                    break
                ahead = neighbours[cell, 0 if la == least else 1 if lb == least else 2]
                walking = walking and ahead >= 0 and seen[ahead] != stamp
                if not walking and best > -1:
                    patience -= 1
                for side in range(3):
                    other = neighbours[cell, side]
                    if other >= 0 and seen[other] != stamp and (other == ahead or not walking):
                        seen[other], queue[tail] = stamp, other
                        tail += 1
