"""Why a run stops short of its tolerance, in words for the user."""

from collections.abc import Sequence

import numpy as np

from meshtailor.adapt.triangles.design import GRADING, RefinementLimits, room_to_shrink
from meshtailor.adapt.triangles.solvers import TriangleStep

#: A run has stalled if this many steps have not taken the error below this share of the best before them.
PATIENCE, PROGRESS = 15, 0.9
#: The rate of convergence is trusted from this many unknowns on, and this share of those
#: allowed, over this growth in their number.
LARGE, LARGE_SHARE, GROWTH = 30_000, 0.02, 6.0
#: A run goes on while this many times its rate would meet the tolerance within the unknowns allowed.
OPTIMISM = 3.0
#: A rate is steady if it is above the first of these, and below the second times the rate before it.
PLATEAU, STEADY = 0.05, 1.3


def _place(step: TriangleStep) -> str:
    mesh = step.hp_mesh.mesh
    centre = mesh.points[mesh.cells[np.argmax(step.forecast.errors)]].mean(axis=0)
    return "({:.4g}, {:.4g})".format(*np.where(np.abs(centre) < 1e-9 * np.ptp(mesh.points), 0, centre))


def unknowns_limit(step: TriangleStep, max_dofs: int) -> str:
    return (
        f"the limit on unknowns (adapt.max_dofs = {max_dofs:,}) was reached; "
        f"the error is largest near {_place(step)}"
    )


def refinement_limit(step: TriangleStep, allowed: RefinementLimits) -> str:
    """For a step whose worst cells can be refined no further."""
    if allowed.splits:
        return f"floating point cannot hold smaller cells near {_place(step)}"
    return (
        f"the limit on the degree (adapt.max_degree = {allowed.highest}) was reached near {_place(step)}, "
        "where the mesh needs refining"
    )


def cell_limit(step: TriangleStep, allowed: RefinementLimits, tolerance: float) -> str | None:
    """The limit that keeps cells from being refined, if they hold most of an error above the tolerance."""
    errors = step.forecast.errors
    if step.error < 3 * step.noise:
        return "floating point limits the accuracy: the error is as small as the rounding of the solution"
    if allowed.splits:
        stuck = room_to_shrink(step.hp_mesh.mesh) < 1 / GRADING
    else:
        stuck = step.hp_mesh.degrees >= allowed.highest
    if np.linalg.norm(errors[stuck]) <= max(tolerance, 0.9 * step.error):
        return None
    return refinement_limit(step, allowed)


def hopeless(
    step: TriangleStep, dofs: Sequence[int], errors: Sequence[float], tolerance: float, max_dofs: int
) -> str | None:
    """Why more steps are no use, from the unknowns and errors of all steps so far."""
    if len(errors) > PATIENCE and min(errors[-PATIENCE:]) > PROGRESS * min(errors[:-PATIENCE]):
        return (
            f"the error has not fallen in {PATIENCE} steps: near {_place(step)} the solution may have "
            "infinite energy, or floating point limits it"
        )
    if dofs[-1] < max(LARGE, max_dofs * LARGE_SHARE) or len(errors) < 8:
        return None
    # A plateau or a rising rate is a feature on its way to being resolved. Only a steady rate can be trusted.
    last, rate = _rate(dofs, errors, len(dofs) - 1)
    if not PLATEAU < rate < STEADY * _rate(dofs, errors, last)[1]:
        return None
    if rate >= np.log(errors[-1] / tolerance) / np.log(max(max_dofs / dofs[-1], 2)) / OPTIMISM:
        return None
    return (
        f"the limit on unknowns (adapt.max_dofs = {max_dofs:,}) would be far too low: the estimate falls "
        f"only as N^-{rate:.2f}, and is largest near {_place(step)}"
    )


def _rate(dofs: Sequence[int], errors: Sequence[float], end: int) -> tuple[int, float]:
    """The step from which the unknowns grew by GROWTH up to step `end`, and the rate since, or 0."""
    earlier = [index for index in range(end) if GROWTH * dofs[index] <= dofs[end]]
    if not earlier:
        return 0, 0.0
    start = earlier[-1]
    return start, float(np.log(errors[start] / errors[end]) / np.log(dofs[end] / max(dofs[start], 1)))
