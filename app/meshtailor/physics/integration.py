"""Integrals over cells of functions that may be singular, steep or discontinuous."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm, collectively
from meshtailor.physics.lagrange import CORNERS, quadrature_rule

#: Maps cells (n,) and reference points (q, 2) or (n, q, 2) to values times det J: (parts, n, q).
type Integrand = Callable[[Ints, Floats], Floats]

#: Coarse meshes are cut into at least this many pieces, so that a narrow peak is seen.
_LEAST_PIECES = 400
#: Pieces to spend beyond four a cell. Singular points need few; a jump along a line takes them all.
_BUDGET = 40_000
#: A piece stays this much larger than the rounding of its coordinates, so that no point is singular.
_SMALLEST = 1e-12
#: A part this small beside the largest is rounding noise.
_NOISE = 1e-22
_POINTS_AT_ONCE = 100_000
#: The corners of a piece's four quarters, each midway between two of its own.
_QUARTERS = np.array(
    [[[0, 0], [0, 1], [0, 2]], [[1, 1], [1, 2], [0, 1]], [[2, 2], [0, 2], [1, 2]], [[1, 2], [0, 2], [0, 1]]]
)


def integrate(
    mesh: TriangleMesh,
    integrand: Integrand,
    cells: Ints,
    degree: int,
    tolerance: float,
    comm: Comm = MPI.COMM_SELF,
) -> tuple[Floats, Floats]:
    """The integrals (parts, cells) over this rank's cells, and estimates of their errors. Collective.

    A piece is quartered while rules of `degree` and `degree` + 3 differ by more than `tolerance`
    times its own integral plus that of an average cell.
    """
    with collectively(comm):
        values, errors = _measure(integrand, cells, None, degree)
    count = max(comm.allreduce(len(cells)), 1)
    average = comm.allreduce(np.abs(values).sum(axis=1, keepdims=True)) / count
    floor = tolerance * average + _NOISE * average.max() + np.finfo(float).tiny
    reach = np.abs(mesh.points[mesh.cells[cells]]).max(axis=(1, 2)) / np.sqrt(mesh.areas[cells])
    totals = np.zeros((2, *values.shape))
    owners, pieces = np.arange(len(cells)), np.broadcast_to(CORNERS, (len(cells), 3, 2))
    size, budget = 1.0, _BUDGET + 4 * len(cells)
    with collectively(comm):
        while len(owners):
            excess = (errors / (tolerance * np.abs(values) + floor)).max(axis=0)
            split = (excess > 1) & (size > _SMALLEST * reach[owners])
            split[np.argsort(-excess * split, kind="stable")[max(budget // 8, 16) :]] = False
            split |= (count < _LEAST_PIECES * size**2) & (size > _SMALLEST * reach[owners])
            np.add.at(totals.T, owners[~split], np.stack([values, errors]).T[~split])
            owners, pieces = (
                np.repeat(owners[split], 4),
                pieces[split][:, _QUARTERS].mean(axis=3).reshape(-1, 3, 2),
            )
            size, budget = size / 2, budget - len(owners)
            if len(owners):
                values, errors = size**2 * _measure(integrand, cells[owners], pieces, degree)
    return totals[0], totals[1]


def _measure(integrand: Integrand, cells: Ints, pieces: Floats | None, degree: int) -> Floats:
    """The finer rule's sums, and their distance from the coarser rule's: (2, parts, pieces)."""
    (coarse, coarse_weights), (fine, fine_weights) = quadrature_rule(degree), quadrature_rule(degree + 3)
    points = np.concatenate([coarse, fine])
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    step, sums = max(_POINTS_AT_ONCE // len(points), 1), []
    for start in range(0, max(len(cells), 1), step):
        chunk = slice(start, start + step)
        values = integrand(cells[chunk], points if pieces is None else barycentric @ pieces[chunk])
        finer = values[..., len(coarse) :] @ fine_weights
        sums.append([finer, np.abs(finer - values[..., : len(coarse)] @ coarse_weights)])
    return np.concatenate(sums, axis=-1)
