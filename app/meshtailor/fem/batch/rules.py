"""A quadrature rule in the cells of a batch of geometries. Nothing is mapped until it is asked for."""

from functools import cached_property
from typing import Any

import numpy as np
from numba import njit

from meshtailor.fem.basis import quadrature_rule
from meshtailor.fem.batch.lanes import LANES, empty_lanes, item, load, store, to_lanes
from meshtailor.fem.lagrange.space import LagrangeSpace
from meshtailor.fem.points import Points
from meshtailor.fields import Bools, Field, Floats, Ints
from meshtailor.meshing.mapping import determinant
from meshtailor.meshing.mesh import CENTROID


class BatchPoints(Points):
    """The points of a rule in some cells. `at_rest` are those of the unmoved mesh, if it has moved."""

    space: LagrangeSpace

    def __init__(self, space: LagrangeSpace, cells: Ints, rule: int, at_rest: "BatchPoints | None" = None):
        self.space, self.cells, self.rule = space, cells, rule
        self.reference, self._weights = quadrature_rule(rule)
        self._at_rest, self._is_affine = at_rest, space.geometry.degree == 1
        self._constants: dict[Field, Floats] = {}
        self.regions: Ints = at_rest.regions if at_rest else space.mesh.regions[cells, None]
        self._corners: Ints = at_rest._corners if at_rest else space.mesh.cells[cells].astype(np.int64)

    def part(self, places: slice) -> "BatchPoints":
        """The same in some of the cells."""
        part = BatchPoints(self.space, self.cells[places], self.rule)
        part._nodes = self._nodes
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
        if not self._is_affine or self.space.nodes.ndim == 2:
            return self.space.geometry.positions(self.reference, self.cells)
        x = np.empty((len(self._nodes), 2, len(self.cells), len(self.reference)))
        _place(x, self._nodes, self._corners, np.ascontiguousarray(self.reference))
        return x.swapaxes(0, 1)

    @property
    def inside(self) -> Floats:  # type: ignore[override]
        return self.x

    @cached_property
    def jacobian(self) -> Floats:  # type: ignore[override]
        return self.space.map(CENTROID if self._is_affine else self.reference, self.cells)[1]

    @cached_property
    def weights(self) -> Floats:  # type: ignore[override]
        return determinant(self.jacobian) * self._weights

    @cached_property
    def offset(self) -> Floats:
        return super().offset

    @cached_property
    def jacobian_lanes(self) -> Floats:
        """(blocks, cells·(q or 1)·4, LANES)"""
        batch = len(self._nodes)
        if not self._is_affine:
            return to_lanes(np.moveaxis(self.jacobian, (0, 1), (-2, -1)).reshape(batch, -1), batch)
        lanes = empty_lanes(-(-batch // LANES), 4 * len(self.cells))
        self._least = np.full((len(lanes), LANES), np.inf)
        _span(lanes, to_lanes(self._nodes.reshape(batch, -1), batch), self._corners, self._least)
        return lanes

    @property
    def upright(self) -> Bools:
        """For each geometry, whether no cell is inverted."""
        if self._is_affine and len(self.jacobian_lanes):
            return self._least.ravel()[: len(self._nodes)] > 0
        return determinant(self.jacobian).reshape(len(self._nodes), -1).min(axis=1) > 0

    @cached_property
    def _nodes(self) -> Any:
        """(batch, 2, n)"""
        nodes = self.space.nodes
        return np.require(nodes.reshape(2, -1, nodes.shape[-1]).swapaxes(0, 1), float, ["C", "W"])


@njit("void(f8[:, :, :, ::1], f8[:, :, ::1], i8[:, ::1], f8[:, ::1])", cache=True, no_cfunc_wrapper=True)
def _place(x: Floats, nodes: Floats, corners: Ints, reference: Floats) -> None:
    for sample in range(len(x)):
        for axis in range(2):
            first = (2 * sample + axis) * nodes.shape[2]
            for cell in range(len(corners)):
                origin = item(nodes, first + corners[cell, 0])
                f, g = (
                    item(nodes, first + corners[cell, 1]) - origin,
                    item(nodes, first + corners[cell, 2]) - origin,
                )
                for q in range(len(reference)):
                    x[sample, axis, cell, q] = origin + f * reference[q, 0] + g * reference[q, 1]


@njit("void(f8[:, :, ::1], f8[:, :, ::1], i8[:, ::1], f8[:, ::1])", cache=True, no_cfunc_wrapper=True)
def _span(jacobians: Floats, nodes: Floats, corners: Ints, least: Floats) -> None:
    """The Jacobians of straight cells, and their least determinants, from lanes of all x and then all y."""
    for block in range(len(nodes)):
        for cell in range(len(corners)):
            at = 4 * cell
            for axis in range(2):
                first = block * nodes.shape[1] + axis * (nodes.shape[1] // 2)
                origin = load(nodes, first + corners[cell, 0])
                for side in range(2):
                    span = load(nodes, first + corners[cell, side + 1]) - origin
                    store(jacobians, block * jacobians.shape[1] + at + 2 * axis + side, span)
            for lane in range(LANES):
                area = jacobians[block, at, lane] * jacobians[block, at + 3, lane]
                area -= jacobians[block, at + 1, lane] * jacobians[block, at + 2, lane]
                least[block, lane] = min(least[block, lane], area)
