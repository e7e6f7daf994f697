"""Keeping a motion from inverting, flattening or overstretching any cell."""

import numpy as np
from numba import njit

from meshtailor.adapt.motion.sliding import Sliding
from meshtailor.fem.space import add_at
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mapping import (
    cross,
    curved_cells,
    curved_copies,
    curved_rows,
    edge_lengths,
    edge_turning,
    smallest_jacobians,
)
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import labelled_sides

#: Limits on a cell's deformation gradient F: on det F, and on |F|²/(2 det F), which is 1 for a similarity
#: and 4 when one direction is stretched eight times more than the other.
SMALLEST_AREA = 0.03
LARGEST_DISTORTION = 4.0
#: A curved cell keeps this share of its smallest Jacobian, relative to its straight-sided area.
_CURVED_SHARE = 0.3
#: A change that is sure to leave that much, even if the curvature peaks within a side.
_SAFE_CHANGE = 0.45
#: The scales tried in turn.
_SCALES = (*0.8 ** np.arange(1, 25), 0.0)


class Guard:
    """Judges motions (batch, size) against the unmoved mesh. `max_stretch` bounds √(area ratio)."""

    def __init__(self, sliding: Sliding, max_stretch: float | None = None) -> None:
        self.sliding, mesh = sliding, sliding.mesh
        self.largest_area = (max_stretch or np.inf) ** 2 * (1 + 1e-9)
        self._cells = np.ascontiguousarray(mesh.cells, dtype=np.uint32)
        self._inverses = inverse_maps(mesh)
        self._curved = curved_cells(mesh)
        self._beside = np.flatnonzero(np.isin(mesh.cells, mesh.edges[curved_rows(mesh)]).any(axis=1))
        self._sides = labelled_sides(mesh, mesh.curves)
        curvatures, largest = edge_turning(mesh) / edge_lengths(mesh), np.zeros(mesh.edge_labels.max() + 1)
        np.maximum.at(largest, mesh.edge_labels, curvatures)
        self._curvatures = largest[mesh.edge_labels[self._sides.rows]]
        self._least = _CURVED_SHARE * smallest_jacobians(mesh, self._curved) / mesh.areas[self._curved]

    def allows(self, q: Floats) -> Bools:
        points = self.sliding.points(q)
        allowed = np.array(
            [_keeps_shapes(sample, self._cells, self._inverses, self.largest_area) for sample in points],
            dtype=bool,
        )
        if len(self._curved) and allowed.any():
            allowed[allowed] = ~self._nearly_folded(q[allowed], points[allowed]).any(axis=1)
        return allowed

    def folded(self, q: Floats) -> tuple[Ints, Ints]:
        """The pairs of a motion and a cell at a curve that it flattens or nearly folds."""
        mesh = self.sliding.mesh
        if not len(self._curved):
            return self._curved, self._curved
        points = self.sliding.points(q)
        a, b, c = np.moveaxis(points[:, mesh.cells[self._beside]], 2, 0)
        bad = cross(b - a, c - a) < SMALLEST_AREA * mesh.areas[self._beside]
        bad[:, np.searchsorted(self._beside, self._curved)] |= self._nearly_folded(q, points)
        motions, places = np.nonzero(bad)
        return motions, self._beside[places]

    def scale_back(self, q: Floats) -> tuple[Floats, Floats]:
        """Each motion at the largest scale that is allowed, and those scales (batch,)."""
        scales = np.ones(len(q))
        failing = np.flatnonzero(~self.allows(q))
        for scale in _SCALES:
            if not len(failing):
                break
            scales[failing] = scale
            failing = failing[~self.allows(scale * q[failing])]
        return np.where(scales[:, None] > 0, scales[:, None] * q, 0.0), scales

    def _nearly_folded(self, q: Floats, points: Floats) -> Bools:
        """(batch, curved cells). The curves are consulted only where a bound leaves a doubt.

        A side of length L and curvature κ changes the Jacobian by a share of at most κL²·diameter/(4·area).
        """
        mesh, sides, z = self.sliding.mesh, self._sides, points[..., 0] + 1j * points[..., 1]
        a, b, c = np.moveaxis(z[:, mesh.cells[self._curved]], 2, 0)
        squares = np.abs(z[:, sides.ends[:, 0]] - z[:, sides.ends[:, 1]]) ** 2
        bends = add_at(
            np.searchsorted(self._curved, sides.cells), self._curvatures * squares, len(self._curved)
        )
        diameters, areas = np.abs([a - b, b - c, c - a]).max(axis=0), ((b - a).conj() * (c - a)).imag / 2
        found = ~(bends * diameters < 4 * _SAFE_CHANGE * areas)
        if len(doubtful := np.flatnonzero(found)):
            copies = curved_copies(mesh, points, self.sliding.edge_parameters(q))
            least = np.tile(self._least, len(q))[doubtful] * areas.ravel()[doubtful]
            found.flat[doubtful] = smallest_jacobians(copies, doubtful) < least
        return found


def inverse_maps(mesh: TriangleMesh) -> Floats:
    """The matrices (cells, 2, 2) that take the straight-sided cells to the reference cell."""
    sides = mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]
    return np.ascontiguousarray(np.linalg.inv(sides.swapaxes(1, 2)))


@njit(cache=True)
def _keeps_shapes(points: Floats, cells: Ints, inverses: Floats, largest_area: float) -> bool:
    for cell in range(len(cells)):
        a, b, c = cells[cell, 0], cells[cell, 1], cells[cell, 2]
        fx, fy = points[b, 0] - points[a, 0], points[b, 1] - points[a, 1]
        gx, gy = points[c, 0] - points[a, 0], points[c, 1] - points[a, 1]
        sx = inverses[cell, 0, 0]
        sy = inverses[cell, 0, 1]
        tx = inverses[cell, 1, 0]
        ty = inverses[cell, 1, 1]
        xx, xy, yx, yy = fx * sx + gx * tx, fx * sy + gx * ty, fy * sx + gy * tx, fy * sy + gy * ty
        area, norm = xx * yy - xy * yx, xx * xx + xy * xy + yx * yx + yy * yy
        if not (SMALLEST_AREA <= area <= largest_area and norm <= 2 * LARGEST_DISTORTION * area):
            return False
    return True
