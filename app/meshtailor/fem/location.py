"""The cells that hold a point, and the fields there."""

from collections.abc import Mapping, Sequence

import numpy as np
from mpi4py import MPI

from meshtailor.fem.equation import Equation
from meshtailor.fem.lowering import Lowered
from meshtailor.fem.points import Jets, Points
from meshtailor.fem.space import Space
from meshtailor.fields import Floats
from meshtailor.meshing.mapping import SLACK, angle_between, barycentric, cells_holding, solve_two
from meshtailor.meshing.mesh import CENTROID
from meshtailor.parallel import summed
from meshtailor.problem import Labels

#: A point is on a side of its cell if it is this near, in barycentric coordinates.
_ON_SIDE = 1e-8
#: From the exact curve's answer, this many steps reach rounding on a cell that only interpolates it.
_NEWTON_STEPS = 4
#: No slope is fitted across a patch that is this thin.
_THIN_PATCH = 1e-3


def points_holding(
    space: Space, at: Sequence[float], fitted: bool = False, regions: Labels | None = None
) -> Points | None:
    """A point in each of this rank's cells of the regions that hold it, or None if no rank has one.

    The weights are the cells' shares of the angle round the point. So where a field jumps, its mean
    depends neither on the order of the cells nor on their number on each side. Collective.
    """
    x, mesh = np.array(at, dtype=float), space.mesh
    _, cells, reference = cells_holding(mesh, x[None], SLACK)
    counts = space.is_mine[cells] & (regions is None or np.isin(mesh.regions[cells], list(regions)))
    depths = np.where(counts, barycentric(reference).min(axis=1), -np.inf)
    deepest = space.comm.allreduce(depths.max(initial=-np.inf), MPI.MAX)
    if np.isinf(deepest):
        return None
    holds = depths >= min(deepest, 0) - _ON_SIDE
    cells, reference = cells[holds], reference[holds]
    weights = barycentric(reference)
    tip, left, right = (
        mesh.points[mesh.cells[cells, (weights.argmax(axis=1) + turn) % 3]] for turn in range(3)
    )
    angles = np.where((weights > _ON_SIDE).sum(axis=1) == 1, angle_between(left - tip, right - tip), np.pi)
    for _ in range(_NEWTON_STEPS if mesh.curves else 0):
        found, jacobian = space.map(reference[:, None], cells)
        reference = reference + solve_two(jacobian[..., 0], x[:, None] - found[..., 0]).T
    points = (FittedPoints if fitted else Points)(space, cells, reference[:, None], inset=True)
    points.weights = angles[:, None] / summed(space.comm, angles.sum())
    return points


class FittedPoints(Points):
    """One point a cell, whose gradients and multiplier come from planes fitted to the centroids around.

    A linear cell's gradient is right only at its centre, and so misses a peak on the boundary. A patch
    holds the cells that share a dof of the multiplier, so it stays within one material.
    """

    def __init__(self, space: Space, cells: np.ndarray, reference: Floats, inset: bool) -> None:
        super().__init__(space, cells, reference, inset)
        near = np.flatnonzero(np.isin(space.mesh.cells, space.mesh.cells[cells]).any(axis=1))
        self._centroids, self._fit = Points(space, near, CENTROID), np.zeros((len(cells), len(near)))
        shared = space.is_multiplier[space.basis(1).components]
        dofs, centroids = space.dofs(near)[0][:, shared], self._centroids.x[..., 0].T
        for row, x, own in zip(self._fit, self.x[..., 0].T, space.dofs(cells)[0][:, shared], strict=True):
            patch = np.isin(dofs, own).any(axis=1)
            centre = centroids[patch].mean(axis=0)
            row[patch] = 1 / patch.sum() + (x - centre) @ np.linalg.pinv(
                centroids[patch] - centre, _THIN_PATCH
            )

    def jets(self, state: Floats) -> Jets:
        own, around = super().jets(state), self._centroids.jets(state)
        return lambda *jet: self._fit @ around(*jet) if self._is_fitted(*jet) else own(*jet)

    def scatter(self, factors: Mapping[tuple[int, int], Floats]) -> Floats:
        own = {jet: factor for jet, factor in factors.items() if not self._is_fitted(*jet)}
        around = {jet: self._fit.T @ factor for jet, factor in factors.items() if jet not in own}
        return super().scatter(own) + self._centroids.scatter(around)

    def _is_fitted(self, component: int, derivative: int) -> bool:
        return bool(derivative or self.space.is_multiplier[component])


def needs_fit(equation: Equation, quantity: Lowered) -> bool:
    """Whether a quantity is read at `FittedPoints`."""
    has_patches = any(u.kind == "multiplier" and u.continuous for u in equation.unknowns)
    return has_patches and equation.degree == 1 and any(leaf.derivative for leaf in quantity.leaves)
