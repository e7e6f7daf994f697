"""A mesh as a file or another program gives it, before any check."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mesh import Curve
from meshtailor.meshing.topology import by_value


class Tagged(NamedTuple):
    """A physical group. Its members are rows of cells, pairs of nodes (n, 2) for a curve, or nodes."""

    tag: int
    name: str | None
    members: Ints


class Trace(NamedTuple):
    """Edges that are known to follow one piece of the geometry, which is straight without a `curve`."""

    pairs: Ints  # (n, 2)
    parameters: Floats  # (n, 2)
    curve: Curve | None


@dataclass(eq=False)
class RawMesh:
    """Nodes, cells and groups. Cells may turn either way, and nodes may be unused.

    A triangle of order p lists its vertices, and then p − 1 nodes along each of its sides 0→1, 1→2
    and 2→0, as Gmsh, VTK and Abaqus do. The cells of an interval have two nodes. A reader may
    give faces for cells, which `faces.triangulated` turns into such triangles.
    """

    points: Floats  # (nodes, 1 to 3)
    cells: Ints  # (cells, 3p), or (cells, 2)
    regions: list[Tagged] = field(default_factory=list)
    curves: list[Tagged] = field(default_factory=list)
    marked_points: list[Tagged] = field(default_factory=list)
    traces: list[Trace] = field(default_factory=list)
    #: Where along a side its inner nodes are, if they are not equally spaced.
    side_nodes: Floats | None = None
    #: How many quadrilaterals were split to make the cells.
    quadrilaterals: int = 0


def tagged_by_value(values: Ints, members: Ints, names: Mapping[int, str] | None = None) -> list[Tagged]:
    """One group for each distinct value, of the members that have it."""
    return [Tagged(int(tag), (names or {}).get(tag), members[rows]) for tag, rows in by_value(values)]
