"""Points in cells and on their sides, with the geometry and the fields of a space there."""

from collections.abc import Callable, Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np

from meshtailor.fem.basis import combine, mode_count, mode_table, quadrature_rule
from meshtailor.fem.space import Space
from meshtailor.fields import ONE, Field, Floats, Ints
from meshtailor.meshing.mapping import EPSILON, adjugate, determinant
from meshtailor.meshing.mesh import CENTROID, CORNERS
from meshtailor.meshing.topology import Sides
from meshtailor.solution import Sites

#: Gives a field's value (0) or derivative in x (1) or y (2), from (component, that number).
type Jets = Callable[[int, int], Any]

#: A material at a point on the rim of its cell is read this share of the way to the centroid.
#: That is well beyond the noise in Gmsh's coordinates, and far below any discretisation error.
INSET = 1e-9


class Positions:
    """Where data are read: points x (2, ..., cells, q) in `regions` (cells, 1)."""

    #: On edges, the outward unit normal.
    normal: Floats

    def __init__(self, x: Floats, regions: Ints) -> None:
        self.x = self.inside = x
        self.regions = regions

    def read(self, field: Field) -> Floats:
        """Values (*shape, ..., cells, q), with q = 1 for a field that is constant in each region."""
        if field.piecewise_constant:
            return field(self.x[..., :1], self.regions)
        return field(self.x if field.on_edge else self.inside, self.regions)

    @property
    def on_axis(self) -> Floats:
        return (self.x[:1] <= 0).astype(float)

    def place_on_edges(self, tangent: Floats, s: Floats, sides: Sides) -> Floats:
        """Take x for the points s of these sides, with dx/ds = `tangent`, and return |dx/ds|.

        `along` lies a few roundings inside each edge, and `inside` also inside its cell. So data that
        jump there, as on a slit, are read from the right side.
        """
        speed = np.hypot(*tangent)
        tangent = tangent / speed
        self.normal = np.stack([tangent[1], -tangent[0]]) * np.where(sides.forward, 1, -1)[:, None]

        def nudged(x: Floats, direction: Floats) -> Floats:
            return x + direction * (4 * EPSILON * np.abs(x * direction).sum(axis=0) + 1e-100 * speed)

        self.along = nudged(self.x, tangent * np.sign(0.5 - s))
        self.inside = nudged(self.along, -self.normal)
        return speed

    @cached_property
    def sites(self) -> Sites:
        """The points in a row, for a random field to keep its tables by. For one geometry only."""
        return Sites(self.inside.reshape(2, -1), np.broadcast_to(self.regions, self.x.shape[1:]).ravel())


class Points(Positions):
    """The same number of points in each of some cells, at reference points (q, 2) or (cells, q, 2).

    With `inset`, they may lie on the rims of their cells, where a material may jump.
    """

    #: Of a quadrature rule, the Jacobian included: (..., cells, q).
    weights: Floats

    def __init__(self, space: Space, cells: Ints, reference: Floats, inset: bool = False) -> None:
        self.space, self.cells, self.reference = space, cells, reference
        x, self.jacobian = space.map(reference, cells)
        super().__init__(x, space.mesh.regions[cells, None])
        if inset:
            self.inside = space.map(reference + INSET * (CENTROID - reference), cells)[0]

    @staticmethod
    def of_rule(space: Space, cells: Ints, degree: int) -> "Points":
        reference, weights = quadrature_rule(degree)
        points = Points(space, cells, reference)
        points.weights = determinant(points.jacobian) * weights
        return points

    @cached_property
    def degree(self) -> int:
        """The highest of the solution in these cells."""
        return self.space.basis(int(self.space.degrees[self.cells].max())).degree if len(self.cells) else 1

    @cached_property
    def inverse(self) -> Floats:
        """[i, j] = ∂ξᵢ/∂xⱼ."""
        return adjugate(self.jacobian) / determinant(self.jacobian)

    @cached_property
    def table(self) -> Floats:
        return mode_table(self.degree, self.reference)

    @property
    def offset(self) -> Floats:
        return self.x - self.space.map(CENTROID, self.cells)[0]

    @property
    def on_axis(self) -> Floats:
        return (self.x[:1] <= INSET * self.space.map(CENTROID, self.cells)[0][:1]).astype(float)

    @cached_property
    def volumes(self) -> Floats:
        """The weights times the space's `measure`."""
        return self.weights if self.space.measure is ONE else self.weights * self.read(self.space.measure)

    def jets(self, state: Floats) -> Jets:
        """The fields of a state, or of a batch of them, here: (..., cells, q)."""
        jets = cache(
            lambda: jets_of(
                self.space.modes(state, self.cells, self.degree), self.table, lambda: self.inverse
            )
        )
        return lambda component, derivative: jets()(component, derivative)

    def shapes(self, component: int, derivative: int) -> Floats:
        """One jet of each shape function, for cells of one degree and with no signs: (..., q, shapes)."""
        spread = self.space.basis(int(self.space.degrees[self.cells[0]])).spread
        table = self.table @ spread[:, component, : self.table.shape[-1]].T
        if not derivative:
            return table[0]
        along_xi, along_eta = self.inverse[:, derivative - 1, ..., None]
        return along_xi * table[1] + along_eta * table[2]

    def scatter(self, factors: Mapping[tuple[int, int], Floats]) -> Floats:
        """The transpose of `jets`: the vector of Σ factor × jet over the points, on this rank alone."""
        shape = np.broadcast_shapes(self.x.shape[1:], *map(np.shape, factors.values()))
        moments = np.zeros((len(self.space.is_multiplier), *shape[:-1], mode_count(self.degree)))
        tables = self.table.swapaxes(-2, -1)
        for (component, derivative), factor in factors.items():
            pulled = (
                {1 + i: factor * self.inverse[i, derivative - 1] for i in range(2)}
                if derivative
                else {0: factor}
            )
            for row, values in pulled.items():
                moments[component] += combine(np.broadcast_to(values, shape), tables[row])
        return self.space.scatter(moments, self.cells)


class SidePoints(Points):
    """The points s (q,) of some sides, from the first vertex of each edge. By default, a Gauss rule."""

    def __init__(self, space: Space, sides: Sides, s: Floats | None = None, inset: bool = False) -> None:
        mesh, weights = space.mesh, np.ones(1)
        if s is None:
            # Edges are few, so the rule can afford three degrees beyond that of the cells.
            points, weights = quadrature_rule(2 * int(space.degrees[sides.cells].max(initial=1)) + 5, 1)
            s = points[:, 0]
        turns = np.where(sides.forward, [[1], [2]], [[2], [1]])
        start, end = CORNERS[(sides.sides + turns) % 3][:, :, None]
        super().__init__(space, sides.cells, start + s[:, None] * (end - start), inset)
        self.sides, self.s, inside = sides, s, self.inside
        # A side along an axis keeps its coordinate exactly, as data that switch there need.
        first, last = (space.nodes[..., ends, None] for ends in sides.ends.T)
        curved = np.isin(mesh.edge_labels[sides.rows], list(mesh.curves))[:, None] & (s > 0) & (s < 1)
        self.x = np.where(curved, self.x, np.where(s == 1, last, first + s * (last - first)))
        bent = self.jacobian[:, 0] * (end - start)[..., 0] + self.jacobian[:, 1] * (end - start)[..., 1]
        tangent = np.where(curved.any(axis=1, keepdims=True), bent, last - first)
        self.weights = self.place_on_edges(np.broadcast_to(tangent, self.x.shape), s, sides) * weights
        if inset:
            self.inside = inside


def jets_of(modes: Floats, table: Floats, inverse: Callable[[], Floats]) -> Jets:
    """From modes (components, ..., cells, modes), their `mode_table`, and the inverse Jacobian."""

    @cache
    def on_reference(component: int, row: int) -> Floats:
        return combine(modes[component], table[row])

    def jet(component: int, derivative: int) -> Floats:
        if not derivative:
            return on_reference(component, 0)
        along_xi, along_eta = inverse()[:, derivative - 1]
        return on_reference(component, 1) * along_xi + on_reference(component, 2) * along_eta

    return jet
