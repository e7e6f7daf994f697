"""The expressions in a problem's data, and the level sets along which they change."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meshtailor.fields import Bools, ByRegion, Checked, Field, Floats, Ints, Symbolic
from meshtailor.meshing.features.pieces import Pieces
from meshtailor.meshing.mapping import EPSILON
from meshtailor.meshing.mesh import TriangleMesh

#: A level set is simple in a box if its normal turns by less than this there. A circle gets about ten edges.
_TURN = np.radians(80)
#: Two branches differ if they do so by this share of their size, at this share of a cell from the switch.
_DIFFERENT, _REACH = 1e-9, 0.01
#: A jump does not shrink with the distance, as the difference at a kink does.
_NOT_SHRUNK = 1e-4


@dataclass(frozen=True)
class Expression:
    """One formula of the data, with the key that it was given under."""

    key: str
    formula: Symbolic
    #: Where it holds: on the edges with these labels, or else in these regions, or else everywhere.
    labels: frozenset[int] | None = None
    regions: frozenset[int] | None = None
    #: Whether it is a conductivity or a modulus, whose reciprocal shapes the solution too.
    is_material: bool = False

    def covers(self, mesh: TriangleMesh, cells: Ints) -> Bools:
        if self.regions is None:
            return np.ones(len(cells), dtype=bool)
        return np.isin(mesh.regions[cells], list(self.regions))

    def pieces(self, mesh: TriangleMesh) -> Pieces:
        """Its cells or edges, whole."""
        if self.labels is not None:
            return Pieces.of_edges(mesh, np.flatnonzero(np.isin(mesh.edge_labels, list(self.labels))))
        return Pieces.of_cells(mesh, np.flatnonzero(self.covers(mesh, np.arange(len(mesh.cells)))))


def expressions_in(
    field: Field, key: str, labels: frozenset[int] | None = None, regions: frozenset[int] | None = None
) -> Iterator[Expression]:
    """Those that vary. `key` names any that has no name of its own."""
    if field.piecewise_constant:
        return
    if isinstance(field, Symbolic):
        yield Expression(key, field, labels, regions)
    for operand in field.operands:
        if isinstance(field, ByRegion):
            regions = frozenset(label for label, part in field.parts.items() if part is operand)
        yield from expressions_in(operand, field.name if isinstance(field, Checked) else key, labels, regions)


def rim_box(mesh: TriangleMesh) -> Floats:
    """The lower and upper corners (2, 2) of the box round the vertices, from those on labelled edges."""
    rim = mesh.points[mesh.edges.ravel()] if len(mesh.edges) else mesh.points
    return np.array([rim.min(axis=0), rim.max(axis=0)])


def blur_of(mesh: TriangleMesh) -> float:
    """The distance within which two points are one, given the rounding of their coordinates."""
    box = rim_box(mesh)
    return float(1e-12 * np.ptp(box, axis=0).max() + 16 * EPSILON * np.abs(box).max())


@dataclass(frozen=True, eq=False)
class Level:
    """The curve `function` = 0. An expression may switch on it, or it is a contour of a steep `profile`."""

    function: Symbolic
    expression: Expression
    blur: float
    profile: "Profile | None" = None

    def distances(self, x: Floats) -> tuple[Floats, Floats]:
        """φ/|∇φ|, which near the curve is the signed distance, and the unit normals."""
        with np.errstate(all="ignore"):
            values, gradient = self.function(x), np.nan_to_num(self.function.gradient(x), nan=np.nan)
            slope = np.hypot(*gradient)
            return np.where(values == 0, 0.0, values / slope), gradient / slope

    def projected(self, x: Floats) -> Floats:
        """Nearby points of the curve, by Newton's method. NaN where there is none."""
        for _ in range(12):
            distance, normal = self.distances(x)
            with np.errstate(invalid="ignore"):
                x = x - distance * normal
            if not (np.abs(distance) > self.blur).any():
                break
        return np.where(np.abs(distance) <= self.blur, x, np.nan)

    def may_cross(self, pieces: Pieces) -> Bools:
        lower, upper = self.function.bounds(*pieces.boxes)
        return (lower < 0) & (upper > 0)

    def is_simple(self, pieces: Pieces) -> Bools:
        """Whether the curve is at most one gently bent arc in each piece."""
        ends = [np.array(each.bounds(*pieces.boxes)) for each in self._slopes]
        has_zero = np.all([(lower <= 0) & (upper >= 0) for lower, upper in ends], axis=0)
        angles = np.arctan2(ends[1][:, None], ends[0]).reshape(4, -1)
        return ~has_zero & (np.ptp((angles - angles[0] + np.pi) % (2 * np.pi), axis=0) < _TURN)

    @cached_property
    def _slopes(self) -> list[Field]:
        return [self.function.derivative(axis) for axis in range(2)]

    def changes(self, x: Floats, sizes: Floats, across: Floats | None = None) -> tuple[Bools, Bools]:
        """At points of the curve, whether the expression changes its branch, and whether its value jumps.

        `sizes` are those of the cells there. It is crossed along its normal unless directions are given.
        """
        if self.profile is not None:
            return np.isfinite(x[0]), np.zeros(x.shape[1], dtype=bool)
        across = self.distances(x)[1] if across is None else across
        anchors = self.sides(x, across)[:, :, None]
        reach = _REACH * sizes * np.array([[1.0], [-1.0], [0.0]])
        values = self.expression.formula.continued(
            x[:, None, None] + (reach * across[:, None])[:, None], anchors
        )
        with np.errstate(invalid="ignore"):
            gaps = np.abs(values[0] - values[1])
            differs = ~(gaps <= _DIFFERENT * np.abs(values).min(axis=0)) | np.isinf(gaps)
            differs &= ~np.isnan(values).all(axis=0)
            near = self.expression.formula(anchors[:, :, 0])
            scale = np.fmax(*gaps[:2])
            jumps = np.abs(near[0] - near[1]) > _NOT_SHRUNK * np.where(np.isfinite(scale), scale, 0.0)
        changes = differs[:2].any(axis=0)
        return changes, changes & jumps

    def sides(self, x: Floats, across: Floats) -> Floats:
        """Points (2, 2, n) just on either side of the curve."""
        return x[:, None] + 10 * self.blur * across[:, None] * np.array([[1.0], [-1.0]])


@dataclass(frozen=True, eq=False)
class Profile:
    """A function inside an expression that runs from `lowest` to `highest`, somewhere steeply."""

    function: Symbolic
    lowest: float
    highest: float
    #: The heights at which it has all but reached an end of that range, if it stays there.
    feet: tuple[float, ...]

    def widths(self, x: Floats, along: Floats | None = None) -> Floats:
        """The distances over which it would cover its range, at its slopes there."""
        gradient = self.function.gradient(x)
        slopes = np.hypot(*gradient) if along is None else np.abs((gradient * along).sum(axis=0))
        with np.errstate(divide="ignore"):
            return (self.highest - self.lowest) / slopes


def switches_of(expression: Expression, blur: float) -> list[Level]:
    return [Level(function, expression, blur) for function in expression.formula.switching_levels()]
