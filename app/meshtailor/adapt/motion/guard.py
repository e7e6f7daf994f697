"""Keeping a motion from inverting, flattening or overstretching any cell."""

import numpy as np

from meshtailor.adapt.motion.sliding import Sliding
from meshtailor.fields import Bools, Floats
from meshtailor.meshing.mapping import curved_cells, curved_rows, smallest_jacobians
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
        self._corners = np.ascontiguousarray(mesh.cells.T)
        # With points as complex numbers, F maps z to αz + βz̄.
        first, second = self._sides(mesh.points[None])
        weights = np.array([second, -first]) / (4j * mesh.areas)
        self._alpha, self._beta = weights.conj(), weights
        self._curved = curved_cells(mesh)
        self._fullness = self._curved_fullness(np.zeros((1, sliding.size)), mesh.points[None])

    def allows(self, q: Floats) -> Bools:
        points = self.sliding.points(q)
        allowed = np.array([self._keeps_shapes(sample[None]) for sample in points], dtype=bool)
        if len(self._curved) and allowed.any():
            fullness = self._curved_fullness(q[allowed], points[allowed])
            allowed[allowed] = (fullness >= _CURVED_SHARE * self._fullness).all(axis=1)
        return allowed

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

    def _sides(self, points: Floats) -> tuple[Floats, Floats]:
        a, b, c = np.ascontiguousarray(points, dtype=float).view(complex).ravel()[self._corners]
        return b - a, c - a

    def _keeps_shapes(self, points: Floats) -> bool:
        first, second = self._sides(points)
        alpha = self._alpha[0] * first + self._alpha[1] * second
        beta = self._beta[0] * first + self._beta[1] * second
        conformal, shear = alpha.real**2 + alpha.imag**2, beta.real**2 + beta.imag**2
        area = conformal - shear
        sized = area.min() >= SMALLEST_AREA and area.max() <= self.largest_area
        return bool(sized and (conformal + shear <= LARGEST_DISTORTION * area).all())

    def _curved_fullness(self, q: Floats, points: Floats) -> Floats:
        """Smallest Jacobian over straight area (batch, curved cells), from one mesh of all the copies."""
        mesh = self.sliding.mesh
        if not len(self._curved):
            return np.zeros((len(q), 0))
        rows, shifts = curved_rows(mesh), len(mesh.points) * np.arange(len(q))[:, None, None]
        copies = TriangleMesh(
            points=points.reshape(-1, 2),
            cells=(mesh.cells[self._curved] + shifts).reshape(-1, 3),
            regions=np.tile(mesh.regions[self._curved], len(q)),
            edges=(mesh.edges[rows] + shifts).reshape(-1, 2),
            edge_labels=np.tile(mesh.edge_labels[rows], len(q)),
            edge_parameters=self.sliding.edge_parameters(q)[:, rows].reshape(-1, 2),
            curves=mesh.curves,
        )
        return (smallest_jacobians(copies) / copies.areas).reshape(len(q), -1)
