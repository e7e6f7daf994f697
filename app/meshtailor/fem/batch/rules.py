"""A quadrature rule in the cells of a batch of geometries. Nothing is mapped until it is asked for."""

from functools import cached_property
from typing import Any

import numpy as np
from numba import njit

from meshtailor.fem.basis import quadrature_rule
from meshtailor.fem.batch.lanes import LANES, empty_lanes, item, load, multiply_add, splat, store, to_lanes
from meshtailor.fem.lagrange.geometry import node_shapes
from meshtailor.fem.lagrange.space import LagrangeSpace
from meshtailor.fem.points import Points
from meshtailor.fields import Bools, Field, Floats, Ints
from meshtailor.meshing.mapping import determinant
from meshtailor.meshing.mesh import CENTROID

_OPTIONS = {"cache": True, "no_cfunc_wrapper": True}


class BatchPoints(Points):
    """The points of a rule in some cells. `at_rest` are those of the unmoved mesh, if it has moved."""

    space: LagrangeSpace

    def __init__(self, space: LagrangeSpace, cells: Ints, rule: int, at_rest: "BatchPoints | None" = None):
        self.space, self.cells, self.rule = space, cells, rule
        self.reference, self._weights = quadrature_rule(rule)
        self._at_rest, self._degree = at_rest, space.geometry.degree
        self._constants: dict[Field, Floats] = {}
        self.regions: Ints = at_rest.regions if at_rest else space.mesh.regions[cells, None]
        self._numbers: Ints = (
            at_rest._numbers if at_rest else space.geometry.cell_nodes[cells].astype(np.int64)
        )

    def part(self, places: slice) -> "BatchPoints":
        """The same in some of the cells."""
        part = BatchPoints(self.space, self.cells[places], self.rule, self)
        part.regions, part._numbers, part._nodes = self.regions[places], self._numbers[places], self._nodes
        part._at_rest = None
        return part

    def read(self, field: Field) -> Floats:
        """Every geometry shares the values of a field that is constant in each region."""
        if not field.piecewise_constant:
            return field(self.x, self.regions)
        if self._at_rest:
            return self._at_rest.read(field)
        if field not in self._constants:
            self._constants[field] = super().read(field)
        return self._constants[field]

    @cached_property
    def x(self) -> Floats:  # type: ignore[override]
        if self.space.nodes.ndim == 2:
            return self.space.geometry.positions(self.reference, self.cells)
        x = np.empty((len(self._nodes), 2, len(self.cells), len(self.reference)))
        _place(x, self._nodes, self._numbers, node_shapes(self._degree, self.reference)[0])
        return x.swapaxes(0, 1)

    @property
    def inside(self) -> Floats:  # type: ignore[override]
        return self.x

    @cached_property
    def jacobian(self) -> Floats:  # type: ignore[override]
        return self.space.map(self._map_points, self.cells)[1]

    @cached_property
    def weights(self) -> Floats:  # type: ignore[override]
        return determinant(self.jacobian) * self._weights

    @cached_property
    def offset(self) -> Floats:
        return super().offset

    @cached_property
    def jacobian_lanes(self) -> Floats:
        """(blocks, cells·(q or 1)·4, LANES)"""
        batch, slopes = len(self._nodes), node_shapes(self._degree, self._map_points)[1:]
        lanes = empty_lanes(-(-batch // LANES), 4 * len(self.cells) * slopes.shape[1])
        _differentiate(lanes, to_lanes(self._nodes.reshape(batch, -1), batch), self._numbers, slopes)
        return lanes

    @property
    def upright(self) -> Bools:
        """For each geometry, whether no cell is inverted."""
        least = np.full((len(self.jacobian_lanes), LANES), np.inf)
        _least_determinants(least, self.jacobian_lanes)
        return least.ravel()[: len(self._nodes)] > 0

    @property
    def _map_points(self) -> Floats:
        return CENTROID if self._degree == 1 else self.reference

    @cached_property
    def _nodes(self) -> Any:
        """(batch, 2, n)"""
        nodes = self.space.nodes
        return np.require(nodes.reshape(2, -1, nodes.shape[-1]).swapaxes(0, 1), float, ["C", "W"])


@njit("void(f8[:, :, :, ::1], f8[:, :, ::1], i8[:, ::1], f8[:, ::1])", **_OPTIONS)
def _place(x: Floats, nodes: Floats, numbers: Ints, shapes: Floats) -> None:
    for sample in range(len(x)):
        for axis in range(2):
            first = (2 * sample + axis) * nodes.shape[2]
            for cell in range(len(numbers)):
                a, b = item(nodes, first + numbers[cell, 0]), item(nodes, first + numbers[cell, 1])
                c = item(nodes, first + numbers[cell, 2])
                for q in range(len(shapes)):
                    x[sample, axis, cell, q] = a * shapes[q, 0] + b * shapes[q, 1] + c * shapes[q, 2]
                for k in range(3, numbers.shape[1]):
                    for q in range(len(shapes)):
                        x[sample, axis, cell, q] += item(nodes, first + numbers[cell, k]) * shapes[q, k]


@njit("void(f8[:, :, ::1], f8[:, :, ::1], i8[:, ::1], f8[:, :, ::1])", **_OPTIONS)
def _differentiate(jacobians: Floats, nodes: Floats, numbers: Ints, slopes: Floats) -> None:
    """From lanes of all x and then all y. Spans from the first vertex keep the digits of a small cell."""
    for block in range(len(nodes)):
        at, xs, half = block * jacobians.shape[1], block * nodes.shape[1], nodes.shape[1] // 2
        for cell in range(len(numbers)):
            x0, y0 = load(nodes, xs + numbers[cell, 0]), load(nodes, xs + half + numbers[cell, 0])
            for q in range(slopes.shape[1]):
                a = b = c = d = splat(0.0)
                for k in range(1, numbers.shape[1]):
                    x, y = (
                        load(nodes, xs + numbers[cell, k]) - x0,
                        load(nodes, xs + half + numbers[cell, k]) - y0,
                    )
                    s, t = splat(slopes[0, q, k]), splat(slopes[1, q, k])
                    a, b = multiply_add(x, s, a), multiply_add(x, t, b)
                    c, d = multiply_add(y, s, c), multiply_add(y, t, d)
                store(jacobians, at, a)
                store(jacobians, at + 1, b)
                store(jacobians, at + 2, c)
                store(jacobians, at + 3, d)
                at += 4


@njit("void(f8[:, ::1], f8[:, :, ::1])", **_OPTIONS)
def _least_determinants(least: Floats, jacobians: Floats) -> None:
    for block in range(len(jacobians)):
        own = jacobians[block]
        for at in range(0, len(own), 4):
            for lane in range(LANES):
                area = own[at, lane] * own[at + 3, lane] - own[at + 1, lane] * own[at + 2, lane]
                least[block, lane] = min(least[block, lane], area)
