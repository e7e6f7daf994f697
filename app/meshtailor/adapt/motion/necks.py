"""Smaller cells where two interfaces come close, by one back-substitution with the mesh's elasticity.

A neck or gap that is narrower than a cell may be closed, which changes the solution by a share that does
not fall with the cell's size. There the level φ and its gradient are both small, and the width of the
feature goes as √(|φ| + c|∇φ|²). Cells also shrink towards the corners that interfaces make with the boundary.
"""

import numpy as np
from mpi4py import MPI
from numba import njit
from scipy.spatial import KDTree

from meshtailor.adapt.motion.elasticity import MeshElasticity
from meshtailor.adapt.motion.guard import Guard, inverse_maps
from meshtailor.fields import Floats, Ints

#: c, for a gradient of mean square 1; the least and the greatest squared width that count; and the pre-strain
#: at a width of zero. All were tuned on Gaussian covariances at contrast 100, at degrees 1 and 2.
_SLOPE, _FLOOR, _WIDE, _GAIN = 0.1, 0.01, 0.3, 2.2
#: How far from such a corner they shrink, in the length over which the level changes by 1.
_REACH = 0.6


class Necks:
    """Every rank does the same work. Call `close` at the end."""

    def __init__(self, guard: Guard) -> None:
        self._guard, mesh = guard, guard.sliding.mesh
        self._mover = MeshElasticity(guard.sliding, MPI.COMM_SELF, batched=True, even=True)
        self._cells, self._inverses = np.array(mesh.cells, np.uint32, order="C"), inverse_maps(mesh)
        self._shares = mesh.areas / mesh.areas.sum()
        outline = guard.sliding.outlined.edges
        self._depths = (
            KDTree(mesh.points[outline].mean(axis=1)).query(mesh.points[mesh.cells].mean(axis=1))[0] ** 2
        )

    def motions(self, levels: Floats) -> Floats:
        """(batch, size), from the levels at the vertices."""
        stretches = np.empty((len(levels), len(self._cells)))
        for own, row in zip(levels, stretches, strict=True):
            _stretches(row, own, self._cells, self._inverses, self._shares, self._depths)
        return self._guard.scale_back(self._mover.follow(stretches))[0]

    def close(self) -> None:
        self._mover.close()


@njit(cache=True, error_model="numpy", no_cfunc_wrapper=True)
def _stretches(
    out: Floats, levels: Floats, cells: Ints, inverses: Floats, shares: Floats, depths: Floats
) -> None:
    """`depths` are the squared distances of the cells from the boundary."""
    steepness = mean = 0.0
    for cell in range(len(cells)):
        s, t = (
            levels[cells[cell, 1]] - levels[cells[cell, 0]],
            levels[cells[cell, 2]] - levels[cells[cell, 0]],
        )
        x, y = (
            s * inverses[cell, 0, 0] + t * inverses[cell, 1, 0],
            s * inverses[cell, 0, 1] + t * inverses[cell, 1, 1],
        )
        out[cell] = x * x + y * y
        steepness += out[cell] * shares[cell]
    slope = _SLOPE / steepness if steepness > 0 else 0.0
    for cell in range(len(cells)):
        level = (levels[cells[cell, 0]] + levels[cells[cell, 1]] + levels[cells[cell, 2]]) * (1 / 3)
        width = min((_FLOOR + abs(level) + slope * out[cell]) * (1 / _WIDE), 1.0)
        distance = (depths[cell] * out[cell] + level**2) * steepness  # squared, and times |∇φ|²
        if distance < _REACH**2 * out[cell]:
            width = min(width, np.sqrt(distance / out[cell]) / _REACH)
        out[cell] = _GAIN * np.sqrt(width)
        mean += out[cell] * shares[cell]
    for cell in range(len(cells)):
        out[cell] += 1 - mean
