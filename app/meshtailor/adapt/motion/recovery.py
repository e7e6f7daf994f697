"""Derivatives of order p + 1 of a function of degree p, by least squares on the patch of each cell.

Around a cell, u is a polynomial of degree p plus Σⱼ Dⱼ xᵏ⁻ʲ yʲ with k = p + 1. The fit is exact for
such polynomials, and never reaches across an interface or a named curve, where u may have a kink.
"""

from math import comb

import numpy as np
from scipy import sparse

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.nodes import lagrange_nodes
from meshtailor.meshing.topology import fans, topology

#: Damps the terms that a small patch cannot determine.
_RIDGE = 1e-4
#: Numbers held at once while fitting.
_CHUNK = 2**20
#: Relative to u, terms that average less than this across a cell are rounding.
_NOISE = 1e-11
#: From the reference triangle's sides to those of an equilateral one.
EQUILATERAL = np.array([[1.0, 0.5], [0.0, np.sqrt(0.75)]])


class Recovery:
    """The linear map from values at the Lagrange nodes to the coefficients D of each cell."""

    def __init__(self, mesh: TriangleMesh, degree: int) -> None:
        self.degree = degree
        points, self.cell_nodes = lagrange_nodes(mesh, degree)
        #: The fan of each corner of each cell: the cells round a vertex that no labelled edge parts.
        self.fans = fans(mesh, topology(mesh).rows >= 0)
        in_fan = _incidence(self.fans)
        patches = (in_fan @ (in_fan.T @ _incidence(self.cell_nodes))).tocsr()
        patches.sort_indices()
        self._matrix = _fitting_matrix(mesh, degree + 1, points, patches)
        self._binomials = np.array([comb(degree + 1, j) for j in range(degree + 2)])
        self._reach = mesh.areas ** ((degree + 1) / 2) / len(mesh.cells)

    def __call__(self, u: Floats) -> Floats:
        """D (cells, k + 1, components, batch) for u (batch, components, nodes); zero if u is of degree p."""
        terms = (self._matrix @ u.T.reshape(u.shape[2], -1)).reshape(len(self._reach), -1, len(u))
        size = self._reach @ np.abs(terms).reshape(len(terms), -1)
        terms[..., size.reshape(-1, len(u)).sum(axis=0) <= _NOISE * np.abs(u).max(axis=(1, 2))] = 0
        return terms.reshape(len(terms), -1, u.shape[1], len(u))

    def squares(self, terms: Floats) -> Floats:
        """Σⱼ Dⱼ²/C(k, j), which no rotation changes, summed over the components: (places, batch)."""
        weights = np.repeat(1 / self._binomials, terms.shape[2])
        return weights @ np.square(terms).reshape(len(terms), len(weights), -1)

    def curvature(self, u: Floats) -> Floats:
        """|∇ᵏu|^(1/p) up to a factor, (batch, cells). Times h, it is the p-th root of the error in ∇u."""
        return self.squares(self(u)).T ** (1 / (2 * self.degree))


def _incidence(members: Ints) -> sparse.csr_array:
    starts = members.shape[1] * np.arange(len(members) + 1)
    return sparse.csr_array((np.ones(members.size, np.float32), members.ravel(), starts), copy=True)


def _fitting_matrix(
    mesh: TriangleMesh, order: int, points: Floats, patches: sparse.csr_array
) -> sparse.csr_array:
    sizes = np.diff(patches.indptr)
    starts = np.r_[0, np.cumsum(np.repeat(sizes, order + 1))]
    entries, columns = np.empty(starts[-1]), np.empty(starts[-1], dtype=np.int32)
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for cells in np.array_split(alike, 1 + len(alike) * size * order**2 // _CHUNK):
            nodes = patches.indices[patches.indptr[cells, None] + np.arange(size)]
            slots = starts[:-1].reshape(-1, order + 1)[cells, :, None] + np.arange(size)
            entries[slots] = _fit(mesh.points[mesh.cells[cells]], points[nodes], order)
            columns[slots] = nodes[:, None]
    return sparse.csr_array((entries, columns, starts), shape=(len(starts) - 1, len(points)))


def _fit(corners: Floats, patch: Floats, order: int) -> Floats:
    """Weights (cells, order + 1, patch nodes), fitted where the cell is equilateral."""
    to_local = EQUILATERAL @ np.linalg.inv((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))
    x, y = (to_local @ (patch - corners.mean(axis=1, keepdims=True)).swapaxes(1, 2)).swapaxes(0, 1)
    # Scaled so that the ridge does not depend on the direction of the axes.
    powers = [(n - j, j, np.sqrt(comb(n, j))) for n in range(order + 1) for j in range(n + 1)]
    closeness = (1 + 3 * (x**2 + y**2)) ** -((order + 1) / 2)
    design = np.stack([scale * x**i * y**j * closeness for i, j, scale in powers], axis=-1)
    lower, top = np.linalg.qr(design[..., : -order - 1])[0], design[..., -order - 1 :]
    for _ in range(2):  # the second pass restores orthogonality
        top = top - lower @ (lower.swapaxes(1, 2) @ top)
    normal = top.swapaxes(1, 2) @ top + (_RIDGE / 4**order) ** 2 * np.eye(order + 1)
    local = np.linalg.solve(normal, top.swapaxes(1, 2)) * closeness[:, None]
    return _substitution(to_local, order) @ (local * np.array(powers)[-order - 1 :, 2:])


def _substitution(matrices: Floats, order: int) -> Floats:
    """[c, i, j]: the coefficient of xᵏ⁻ⁱyⁱ in sᵏ⁻ʲtʲ, where (s, t) = matrices[c] (x, y)."""
    result = np.zeros((len(matrices), order + 1, order + 1))
    result[:, 0] = 1
    for factor in range(order):
        a, b = np.moveaxis(matrices[:, (np.arange(order + 1) > factor).astype(int)], -1, 0)[:, :, None]
        result = a * result + b * np.roll(result, 1, axis=1)
    return result
