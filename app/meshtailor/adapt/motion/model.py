"""A model of the discretisation error as a function of the node positions, with its gradient.

A cell's squared error e is that of approximating, at degree p, the polynomial of degree p + 1 that was
recovered where the cell now lies. So the model sees the size, shape and direction of each cell. The
objective is Σe^(3/4), which is least for the same sizes as Σe but is less ruled by its largest terms,
plus a penalty on distortion.
"""

from functools import cache

import numpy as np
from scipy import sparse

from meshtailor.adapt.motion import kernels
from meshtailor.adapt.motion.descent import Objective
from meshtailor.adapt.motion.guard import inverse_maps
from meshtailor.adapt.motion.recovery import EQUILATERAL, Recovery
from meshtailor.adapt.motion.sliding import Sliding
from meshtailor.fem.basis import lagrange_element, quadrature_rule
from meshtailor.fem.batch.lanes import LANES, empty_lanes, to_lanes
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.topology import topology

#: The weight of the mean penalty, beside an error of 1 on the unmoved mesh.
_PENALTY = 0.01
#: Blocks of cells treated at once, so that their table stays in the cache.
_BLOCKS = 80


class ErrorModel:
    """`anisotropy` (2, 2, cells) is the tensor of the energy norm, up to a factor in each cell."""

    def __init__(self, sliding: Sliding, recovery: Recovery, anisotropy: Floats) -> None:
        self._sliding, self._recovery, mesh = sliding, recovery, sliding.outlined
        links, fans = topology(mesh), recovery.fans.ravel()
        neighbours = np.where(links.rows[links.cell_edges] < 0, links.neighbours, -1)
        self._links = np.ascontiguousarray(np.hstack([mesh.cells, recovery.fans, neighbours]), dtype=np.int32)
        origins, inverses = mesh.points[mesh.cells[:, 0]], inverse_maps(mesh)
        self._maps = np.ascontiguousarray(np.hstack([origins, inverses.reshape(-1, 4)]))
        self._inverses = to_lanes(inverses.reshape(-1, 4), len(origins))
        (xx, xy), (yx, yy) = anisotropy / np.trace(anisotropy)
        self._metric = to_lanes(np.column_stack([2 * yy, -xy - yx, 2 * xx]), len(origins))
        self._to_fans = sparse.csr_array((1 / np.bincount(fans)[fans], (fans, np.arange(len(fans)) // 3)))
        self._directions, self._norms = _error_norms(recovery.degree)
        self._mean_error = _mean_error(self._directions, self._norms)
        f, g = (mesh.points[mesh.cells[:, corner]] - origins for corner in (1, 2))
        sizes = (f * f - f * g + g * g).sum(axis=1) ** (0.75 * (recovery.degree + 1))
        self._fan_sizes = np.bincount(fans, np.repeat(sizes, 3)) / 3
        self._work = empty_lanes(1, 5 * len(self._directions))

    def objective(self, u: Floats, stiffness: Floats) -> Objective:
        """For u (batch, components, nodes), with the weight `stiffness` (batch, cells) on the errors."""
        return self._objective(*self._at_fans(self._recovery(u), stiffness))

    def penalty(self) -> Objective:
        """The penalty on distortion alone, for a batch of one motion."""
        return self._objective(np.zeros((1, len(self._fan_sizes), 1)), np.ones(1))

    def _objective(self, terms: Floats, units: Floats) -> Objective:
        table = empty_lanes(min(len(self._metric), _BLOCKS), kernels.SCATTER + 3 * terms.shape[2])
        table[-1] = 0  # for the lanes beyond the last cell
        hosts = np.tile(np.arange(len(self._links), dtype=np.int32), (len(terms), 1))

        def evaluate(q: Floats) -> tuple[Floats, Floats]:
            points = self._sliding.points(q)
            values, slopes = np.zeros(len(q)), np.zeros_like(points)
            for i in np.flatnonzero(np.isfinite(units) & (units > 0)).tolist():
                values[i] = self._sample(table, points[i], terms[i], hosts[i], units[i], slopes[i])
            return values, self._sliding.gradient(q, slopes)

        return evaluate

    def _sample(
        self, table: Floats, points: Floats, terms: Floats, hosts: Ints, unit: float, slopes: Floats
    ) -> float:
        """One sample's objective, with its gradient added to `slopes`."""
        total, walk = 0.0, (hosts, self._links, self._maps)
        for first in range(0, len(self._metric), _BLOCKS):
            metric, inverses = self._metric[first : first + _BLOCKS], self._inverses[first : first + _BLOCKS]
            part = table[: len(metric)]
            kernels.look_up(part, first * LANES, points, terms, *walk)
            kernels.errors(part, metric, self._directions, self._norms, self._work, 1 / unit)
            kernels.penalties(part, inverses, _PENALTY / len(hosts))
            total += kernels.collect(part, first * LANES, *walk, slopes)
        return total

    def _at_fans(self, terms: Floats, stiffness: Floats) -> tuple[Floats, Floats]:
        """The scatter and then each component's mean terms (batch, fans, 1 + components·n), and the units.

        Where the cells of a fan disagree, as round a singular corner, their mean hides the error. The
        scatter of their terms counts as a polynomial of unknown direction. A sample's unit is
        its Σe^(3/4) on the unmoved mesh if no direction were known.
        """
        cells, n, parts, batch = terms.shape
        mean = (self._to_fans @ terms.reshape(cells, -1)).reshape(-1, n, parts, batch)
        squares, weights = self._to_fans @ self._recovery.squares(terms), self._to_fans @ stiffness.T
        packed = np.empty((batch, len(mean), 1 + parts * n))
        packed[..., 0] = np.sqrt(self._mean_error * np.abs(squares - self._recovery.squares(mean))).T
        packed[..., 1:] = mean.transpose(3, 0, 2, 1).reshape(batch, len(mean), -1)
        packed *= np.sqrt(weights).T[..., None]
        roots = np.sqrt(self._mean_error * weights * squares)
        return packed, np.einsum("f,fb->b", self._fan_sizes, roots * np.sqrt(roots))


def _mean_error(directions: Floats, norms: Floats) -> float:
    """e on the equilateral cell of side 1, averaged over the polynomials of `Recovery.squares` 1."""
    along = directions @ EQUILATERAL.T
    covariance = (along @ along.T) ** (len(along) - 1) / len(along)
    return float(((norms[0] + norms[1] / 2 + norms[2]) * covariance).sum() / np.linalg.det(EQUILATERAL))


@cache
def _error_norms(degree: int) -> tuple[Floats, Floats]:
    """Directions (n, 2) in the reference cell, whose values d fix a homogeneous polynomial, and M (3, n, n).

    dᵀMd are ∫e_s², −2∫e_s e_t and ∫e_t² for the polynomial's error e. That of Galerkin's method lies
    between the interpolant's and the cell's own best approximation's, so M is the mean of those two.
    """
    order = degree + 1
    j, angles = np.arange(order + 1), np.pi * np.arange(order + 1) / (order + 1)
    directions = np.ascontiguousarray(np.linalg.solve(EQUILATERAL, [np.cos(angles), np.sin(angles)]).T)

    def monomials(x: Floats, less_s: int = 0, less_t: int = 0) -> Floats:
        return x[:, :1] ** (order - j - less_s).clip(0) * x[:, 1:] ** (j - less_t).clip(0)

    points, weights = quadrature_rule(2 * degree)
    cardinal = np.linalg.inv(monomials(directions))
    basis = lagrange_element(degree).tabulate(1, points)[1:, ..., 0]
    exact = np.array([(order - j) * monomials(points, 1, 0), j * monomials(points, 0, 1)]) @ cardinal
    interpolant = monomials(lagrange_element(degree).points) @ cardinal
    whiten = np.kron(np.linalg.inv(EQUILATERAL).T, np.diag(np.sqrt(weights)))
    best = np.linalg.lstsq(whiten @ np.concatenate(basis), whiten @ np.concatenate(exact))[0]
    errors = np.array([exact - basis @ interpolant, exact - basis @ best])
    m = np.einsum("eaqi,q,ebqj->abij", errors, weights / 2, errors)
    return directions, np.ascontiguousarray([m[0, 0], -m[0, 1] - m[1, 0], m[1, 1]])
