"""The steep functions inside an expression, whose contours at half height lead to its narrow peaks."""

from collections.abc import Iterator

import numpy as np

from meshtailor.fields import Floats, Symbolic
from meshtailor.meshing.features.levels import Expression, Level, Profile
from meshtailor.meshing.features.pieces import Pieces
from meshtailor.meshing.features.screen import is_gentle
from meshtailor.meshing.mesh import TriangleMesh

#: An extreme is sought to this share of the range, in this many pieces at a time.
_SHARP, _BEAM = 0.1, 200
#: The heights of the feet above a plateau, as shares of the range: for exp(−t²), at t = 2.1 and 4.3.
_FEET = 1e-2, 1e-8
#: A plateau is an end of the range at which this share of the cells lie.
_PLATEAU = 0.05
#: Below this contrast, the contours of a material and of its reciprocal are much the same.
_CONTRAST = 10.0


def peaks_of(expression: Expression, mesh: TriangleMesh, blur: float) -> Iterator[Level]:
    """The contours at half height. An infinite peak has none, and needs none to be noticed."""
    pieces, parts = None, expression.formula.steep_parts()
    # The resistance of a deep dip is far narrower than the dip.
    resistance = [expression.formula.reciprocal()] if parts and expression.is_material else []
    for function in [*parts, *resistance]:
        if is_gentle(function, mesh):
            continue
        pieces = expression.pieces(mesh) if pieces is None else pieces
        values = function(pieces.centres)
        if not len(values := values[np.isfinite(values)]):
            continue
        highest = _extreme(function, pieces, 1, values.max(), values.min(), blur)
        lowest = -_extreme(function, pieces, -1, -values.min(), -highest, blur)
        if not 0 < (span := highest - lowest) < np.inf:
            continue
        if function in resistance and not 0 < _CONTRAST * lowest < highest:
            continue
        feet = [
            end + sign * foot * span
            for end, sign in ((lowest, 1), (highest, -1))
            for foot in _FEET
            if np.mean(sign * (values - end) < foot * span) > _PLATEAU
        ]
        profile = Profile(function, lowest, highest, tuple(feet))
        yield from (Level(each, expression, blur, profile) for each in function.contours(lowest + span / 2))


def _extreme(function: Symbolic, pieces: Pieces, sign: int, best: float, other: float, blur: float) -> float:
    """The greatest value of sign × function, by branch and bound; infinite if it keeps growing.

    `best` is a value that it takes, and `other` is about its least.
    """
    # The bounds of exp(u) overflow where u is written out as a polynomial, and then u itself shows the way.
    guides = function.contours(1.0)[:1]
    while np.isfinite(best) and np.isfinite(other):
        limits: Floats = sign * function.bounds(*pieces.boxes)[sign > 0]
        open_ = np.flatnonzero(limits > best + _SHARP * (best - other))
        if not len(open_):
            return float(best)
        ranks = [-limits[open_], *(np.abs(guide(pieces.centres[:, open_])) for guide in guides)]
        pieces = pieces[open_[np.unique(np.argsort(ranks, kind="stable")[:, :_BEAM])]].children()
        if pieces.sizes.max() < 100 * blur:
            break
        best = np.fmax.reduce(sign * function(pieces.centres), initial=best)
    return np.inf
