"""Keeping a motion from inverting, flattening or overstretching any cell."""

import numpy as np
from numba import njit

from meshtailor.adapt.motion.sliding import Sliding
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mapping import cross, curved_cells, curved_copies, curved_rows, smallest_jacobians
from meshtailor.meshing.mesh import TriangleMesh

#: Limits on a cell's deformation gradient F: on det F, and on |F|²/(2 det F), which is 1 for a similarity
#: and 4 when one direction is stretched eight times more than the other.
SMALLEST_AREA = 0.03
LARGEST_DISTORTION = 4.0
#: A curved cell keeps this share of its smallest Jacobian, relative to its straight-sided area.
_CURVED_SHARE = 0.3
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
        self._fullness = self._curved_fullness(np.zeros((1, sliding.size)), mesh.points[None])

    def allows(self, q: Floats) -> Bools:
        points = self.sliding.points(q)
        allowed = np.array(
            [_keeps_shapes(sample, self._cells, self._inverses, self.largest_area) for sample in points],
            dtype=bool,
        )
        if len(self._curved) and allowed.any():
            fullness = self._curved_fullness(q[allowed], points[allowed])
            allowed[allowed] = (fullness >= _CURVED_SHARE * self._fullness).all(axis=1)
        return allowed

    def folded(self, q: Floats) -> tuple[Ints, Ints]:
        """The pairs of a motion and a cell at a curve that it flattens or nearly folds."""
        mesh = self.sliding.mesh
        if not len(self._curved):
            return self._curved, self._curved
        points = self.sliding.points(q)
        a, b, c = np.moveaxis(points[:, mesh.cells[self._beside]], 2, 0)
        bad = cross(b - a, c - a) < SMALLEST_AREA * mesh.areas[self._beside]
        is_thin = self._curved_fullness(q, points) < _CURVED_SHARE * self._fullness
        bad[:, np.searchsorted(self._beside, self._curved)] |= is_thin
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

    def _curved_fullness(self, q: Floats, points: Floats) -> Floats:
        """Smallest Jacobian over straight area (batch, curved cells), from one mesh of all the copies."""
        mesh = self.sliding.mesh
        if not len(self._curved):
            return np.zeros((len(q), 0))
        copies = curved_copies(mesh, points, self.sliding.edge_parameters(q))
        return (smallest_jacobians(copies) / copies.areas).reshape(len(q), -1)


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
