"""The steep functions inside an expression, whose contours at half height lead to its narrow peaks."""

from collections.abc import Iterator

import numpy as np

from meshtailor.fields import Floats, Symbolic
from meshtailor.meshing.features.levels import Expression, Level, Profile
from meshtailor.meshing.features.pieces import Pieces
from meshtailor.meshing.mesh import TriangleMesh

#: A function is gentle if it covers under this share of its range in each box of a grid this many a side.
_GENTLE, _GRID = 0.25, 64
#: An extreme is sought to this share of the range, in this many pieces at a time.
_SHARP, _BEAM = 0.1, 200
#: A function has a plateau at an end of its range if this share of the cells lie within this share of it.
_PLATEAU, _FOOT = 0.05, 1e-8


def peaks_of(expression: Expression, mesh: TriangleMesh, blur: float) -> Iterator[Level]:
    """The contours at half height. An infinite peak has none, and needs none to be noticed."""
    pieces = None
    for function in expression.formula.steep_parts():
        if _is_gentle(function, mesh):
            continue
        pieces = expression.pieces(mesh) if pieces is None else pieces
        values = function(pieces.centres)
        if not len(values := values[np.isfinite(values)]):
            continue
        highest = _extreme(function, pieces, 1, values.max(), values.min(), blur)
        lowest = -_extreme(function, pieces, -1, -values.min(), -highest, blur)
        if not 0 < (span := highest - lowest) < np.inf:
            continue
        feet = [lowest + _FOOT * span] * bool(np.mean(values < lowest + _FOOT * span) > _PLATEAU)
        feet += [highest - _FOOT * span] * bool(np.mean(values > highest - _FOOT * span) > _PLATEAU)
        profile = Profile(function, lowest, highest, tuple(feet))
        yield from (Level(each, expression, blur, profile) for each in function.contours(lowest + span / 2))


def _is_gentle(function: Symbolic, mesh: TriangleMesh) -> bool:
    """A test that does not grow with the mesh."""
    rim = mesh.points[mesh.edges.ravel()] if len(mesh.edges) else mesh.points
    grid = np.array(np.meshgrid(*np.linspace(rim.min(axis=0), rim.max(axis=0), _GRID + 1).T))
    low, high = grid[:, :-1, :-1], grid[:, 1:, 1:]
    if mesh.curves:  # which bulge beyond their vertices
        low, high = np.array([low, high]) + 0.2 * (
            np.array([low, high]) - grid.mean(axis=(1, 2), keepdims=True)
        )
    lower, upper = function.bounds(low, high)
    with np.errstate(invalid="ignore"):
        return bool((upper - lower).max() <= _GENTLE * np.ptp(function((low + high) / 2)) < np.inf)


def _extreme(function: Symbolic, pieces: Pieces, sign: int, best: float, other: float, blur: float) -> float:
    """The greatest value of sign × function, by branch and bound; infinite if it keeps growing.

    `best` is a value that it takes, and `other` is about its least.
    """
    while np.isfinite(best) and np.isfinite(other):
        limits: Floats = sign * function.bounds(*pieces.boxes)[sign > 0]
        open_ = np.flatnonzero(limits > best + _SHARP * (best - other))
        if not len(open_):
            return float(best)
        pieces = pieces[open_[np.argsort(-limits[open_], kind="stable")[:_BEAM]]].children()
        if pieces.sizes.max() < 100 * blur:
            break
        best = np.fmax.reduce(sign * function(pieces.centres), initial=best)
    return np.inf
