"""The mesh as an elastic body with μ = 1/2 and λ = 0, factorised once (Cottereau and Díez, Eq. 7)."""

import numpy as np
from scipy import sparse

from meshtailor.adapt.motion.factor import factorise
from meshtailor.adapt.motion.sliding import Sliding
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm

#: With even weights, the stiffest cell is at most this many times stiffer than the softest.
_STIFFNESS_RANGE = 1e7


class MeshElasticity:
    """Solves Σ w ε(d):ε(v) = load(v) for the motions d that `sliding` allows. Collective.

    The weights w sum to 1. They follow the cells' areas as in the paper, or are `even`, which makes
    small cells stiff. The `frozen` vertices stay.
    """

    def __init__(
        self,
        sliding: Sliding,
        comm: Comm,
        batched: bool = False,
        even: bool = False,
        frozen: Ints | None = None,
    ) -> None:
        areas = sliding.mesh.areas
        weights = np.minimum(areas, areas.max() / _STIFFNESS_RANGE) if even else areas
        root = sparse.diags_array(np.sqrt(weights / weights.sum()))
        self._active = slice(None) if frozen is None else np.flatnonzero(~sliding.moves_any(frozen))
        dx, dy = (root @ slope for slope in _hat_gradients(sliding.mesh))
        basis = sliding.basis[:, self._active]
        along_x, along_y = basis[0::2], basis[1::2]
        xx, yy, xy = dx @ along_x, dy @ along_y, dx @ along_y + dy @ along_x
        self._divergence = (root @ (dx @ sliding.basis[0::2] + dy @ sliding.basis[1::2])).T.tocsr()
        self._factor = factorise(xx.T @ xx + yy.T @ yy + xy.T @ xy / 2, comm, batched)

    def solve(self, loads: Floats) -> Floats:
        """One back-substitution for each load (batch, size)."""
        motions = np.zeros(loads.shape)
        motions[:, self._active] = self._factor.solve(loads[:, self._active])
        return motions

    def follow(self, stretches: Floats) -> Floats:
        """The motions under the isotropic pre-strains ε − 1, for stretches ε (batch, cells)."""
        return self.solve((self._divergence @ (stretches - 1).T).T)

    def close(self) -> None:
        self._factor.close()


def _hat_gradients(mesh: TriangleMesh) -> list[sparse.csr_array]:
    """The matrices (cells, vertices) that give ∂/∂x and ∂/∂y of a piecewise linear function."""
    corners = mesh.points[mesh.cells]
    opposite = (np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)) / (2 * mesh.areas[:, None, None])
    return [
        cell_rows(part[:, None], mesh.cells, len(mesh.points))
        for part in (-opposite[..., 1], opposite[..., 0])
    ]


def cell_rows(table: Floats, numbers: Ints, size: int) -> sparse.csr_array:
    """The matrix (cells·q, size) with `table` ([cells,] q, k) in each cell's columns `numbers` (cells, k)."""
    shape = (len(numbers), *table.shape[-2:])
    entries, columns = (np.broadcast_to(array, shape).flatten() for array in (table, numbers[:, None]))
    starts = np.arange(0, len(entries) + 1, shape[2])
    return sparse.csr_array((entries, columns, starts), shape=(len(starts) - 1, size))
