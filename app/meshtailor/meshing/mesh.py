"""Meshes as plain arrays. They are immutable, picklable, and the same on every rank.

Cells and edges carry *labels*, which pass to their children in every mesh change. The user's
physical groups are sets of labels, so they may overlap.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

from meshtailor.fields import Floats, Ints

#: Side i of a cell lies opposite vertex i, as in Basix.
SIDES = np.array([[1, 2], [0, 2], [0, 1]])
#: The corners of the reference triangle, and its centroid as a set of one point.
CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
CENTROID = np.full((1, 2), 1 / 3)


class Curve(Protocol):
    """A parametrised piece of the geometry."""

    def __call__(self, t: Floats, derivative: int = 0) -> Floats:
        """Points, or their derivatives in t, of shape (*t.shape, 2)."""


@dataclass(frozen=True)
class Group:
    """A physical group, known to the user by its name or its tag."""

    tag: int
    name: str | None
    labels: frozenset[int]


@dataclass(frozen=True)
class PointGroup:
    """A physical group of points, which need not be vertices."""

    tag: int
    name: str | None
    places: tuple[tuple[float, ...], ...]


@dataclass(frozen=True, eq=False)
class TriangleMesh:
    """A conforming mesh of counter-clockwise triangles, with its geometry.

    `edges` lists the edges that lie on the geometry: the whole boundary, every interface between
    regions, and named interior curves. The edges of one label form one smooth piece of it, wholly
    on the boundary or wholly inside, so corners are where labels meet. A piece is straight unless
    `curves` holds its label; then `edge_parameters` places each end of each edge on that curve.
    """

    dim: ClassVar[int] = 2

    points: Floats  # (vertices, 2)
    cells: Ints  # (cells, 3)
    regions: Ints  # (cells,)
    edges: Ints  # (edges, 2)
    edge_labels: Ints  # (edges,)
    edge_parameters: Floats  # (edges, 2); unused on straight pieces
    curves: Mapping[int, Curve] = field(default_factory=dict)
    region_groups: tuple[Group, ...] = ()
    edge_groups: tuple[Group, ...] = ()
    point_groups: tuple[PointGroup, ...] = ()
    #: The exact places of the vertices that carry a load or a support, which every mesh change keeps.
    marks: tuple[tuple[float, ...], ...] = ()

    @cached_property
    def areas(self) -> Floats:
        """Signed areas of the cells, taken with straight sides."""
        a, b, c = self.points[self.cells.T]
        return ((b - a)[:, 0] * (c - a)[:, 1] - (b - a)[:, 1] * (c - a)[:, 0]) / 2

    @cached_property
    def diameters(self) -> Floats:
        """The longest straight side of each cell."""
        corners = (self.points @ [1, 1j])[self.cells.T]
        return np.abs(corners - corners[[1, 2, 0]]).max(axis=0)


@dataclass(frozen=True, eq=False)
class IntervalMesh:
    """A mesh of an interval, with one region. Its ends have the labels LEFT and RIGHT."""

    dim: ClassVar[int] = 1
    LEFT: ClassVar[int] = 1
    RIGHT: ClassVar[int] = 2
    region_groups: ClassVar[tuple[Group, ...]] = ()
    point_groups: ClassVar[tuple[PointGroup, ...]] = ()
    edge_groups: ClassVar[tuple[Group, ...]] = (
        Group(LEFT, "left", frozenset({LEFT})),
        Group(RIGHT, "right", frozenset({RIGHT})),
    )

    nodes: Floats  # (cells + 1,), increasing

    @property
    def points(self) -> Floats:
        return self.nodes[:, None]

    @property
    def cells(self) -> Ints:
        return np.arange(len(self.nodes) - 1)[:, None] + np.arange(2)

    @property
    def regions(self) -> Ints:
        return np.ones(len(self.nodes) - 1, dtype=np.int32)


type Mesh = TriangleMesh | IntervalMesh
