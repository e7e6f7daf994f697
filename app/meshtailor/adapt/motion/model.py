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
from meshtailor.fields import Floats
from meshtailor.meshing.topology import topology
from meshtailor.physics.batch.lanes import LANES, empty_lanes, to_lanes
from meshtailor.physics.lagrange import lagrange_element, quadrature_rule, tabulate

#: The weight of the mean penalty, beside an error of 1 on the unmoved mesh.
_PENALTY = 0.01


class ErrorModel:
    """`anisotropy` (2, 2, cells) is the tensor of the energy norm, up to a factor in each cell."""

    def __init__(self, sliding: Sliding, recovery: Recovery, anisotropy: Floats) -> None:
        self._sliding, self._recovery, mesh = sliding, recovery, sliding.mesh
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
        self._work = empty_lanes(1, 5 * len(self._directions))

    def objective(self, u: Floats, stiffness: Floats) -> Objective:
        """For u (batch, components, nodes), with the weight `stiffness` (batch, cells) on the errors.

        The first call must be for no motion: it sets the unit of the error.
        """
        count, recovered = len(u), self._recovery(u)
        terms = (self._to_fans @ recovered.reshape(len(recovered), -1)).reshape(
            self._to_fans.shape[0], -1, count
        )
        terms *= np.sqrt(self._to_fans @ stiffness.T)[:, None]
        by_component = terms.reshape(len(terms), *recovered.shape[1:]).transpose(3, 0, 2, 1)
        terms = np.ascontiguousarray(by_component).reshape(count, len(terms), -1)
        table = empty_lanes(-(-len(self._links) // LANES), kernels.TERMS + 3 * terms.shape[2])
        table[-1] = 0
        hosts = np.tile(np.arange(len(self._links), dtype=np.int32), (count, 1))
        scales = np.full(count, np.nan)

        def evaluate(q: Floats) -> tuple[Floats, Floats]:
            points = self._sliding.points(q)
            values, slopes = np.empty(count), np.zeros_like(points)
            for i in range(count):
                first = np.isnan(scales[i])
                kernels.look_up(table, points[i], terms[i], hosts[i], self._links, self._maps)
                kernels.errors(
                    table,
                    self._metric,
                    self._directions,
                    self._norms,
                    self._work,
                    1.0 if first else scales[i],
                )
                kernels.penalties(
                    table, self._inverses, 0.0 if first or not scales[i] else _PENALTY / len(self._links)
                )
                values[i] = kernels.collect(table, hosts[i], self._links, self._maps, slopes[i])
                if first:
                    scales[i] = 1 / values[i] if 0 < values[i] < np.inf else 0
                    values[i], slopes[i] = (1, scales[i] * slopes[i]) if scales[i] else (0, 0)
            return values, self._sliding.gradient(q, slopes)

        return evaluate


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
    cardinal, basis = np.linalg.inv(monomials(directions)), tabulate(degree, points, 1)[1:]
    exact = np.array([(order - j) * monomials(points, 1, 0), j * monomials(points, 0, 1)]) @ cardinal
    interpolant = monomials(lagrange_element(degree).points) @ cardinal
    whiten = np.kron(np.linalg.inv(EQUILATERAL).T, np.diag(np.sqrt(weights)))
    best = np.linalg.lstsq(whiten @ np.vstack(basis), whiten @ np.vstack(exact))[0]
    errors = np.array([exact - basis @ interpolant, exact - basis @ best])
    m = np.einsum("eaqi,q,ebqj->abij", errors, weights / 2, errors)
    return directions, np.ascontiguousarray([m[0, 0], -m[0, 1] - m[1, 0], m[1, 1]])
