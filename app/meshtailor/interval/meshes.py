"""Making and changing the nodes of an interval, and the a-priori meshes of Gui and Babuška's §6."""

from itertools import pairwise

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mesh import IntervalMesh

#: A node this near to a wanted point, as a share of its cell, moves there and leaves no sliver.
SNAP = 1e-6


def uniform_mesh(bounds: tuple[float, float], cells: int) -> IntervalMesh:
    return IntervalMesh(np.linspace(*bounds, cells + 1))


def radical_mesh(bounds: tuple[float, float], cells: int, degree: int, strength: float) -> IntervalMesh:
    """The best mesh of one degree for a singular left end: nodes at (i / cells)^((degree + ½) / strength)."""
    return _from_shares(bounds, np.linspace(0, 1, cells + 1) ** ((degree + 0.5) / strength))


def geometric_mesh(bounds: tuple[float, float], cells: int, grading: float) -> IntervalMesh:
    """Nodes at grading^i, towards the left end."""
    return _from_shares(bounds, np.append(0.0, grading ** np.arange(cells - 1.0, -1, -1)))


def _from_shares(bounds: tuple[float, float], shares: Floats) -> IntervalMesh:
    return IntervalMesh(np.unique(np.append(bounds[0] + (bounds[1] - bounds[0]) * shares[:-1], bounds[1])))


def cells_holding(nodes: Floats, x: Floats) -> Ints:
    return np.clip(np.searchsorted(nodes, x, side="right") - 1, 0, len(nodes) - 2)


def with_nodes(nodes: Floats, degrees: Ints, points: Floats) -> tuple[Floats, Ints]:
    """The mesh with a node at each point. The parts of a cell inherit its degree."""
    points = np.setdiff1d(points, nodes)
    if not len(points):
        return nodes, degrees
    cell = cells_holding(nodes, points)
    nearest = cell + (points - nodes[cell] > nodes[cell + 1] - points)
    snaps = np.abs(nodes[nearest] - points) <= SNAP * np.diff(nodes)[cell]
    snaps &= (nearest > 0) & (nearest < len(nodes) - 1)
    moved = nodes.copy()
    moved[nearest[snaps]] = points[snaps]
    return refined(moved, degrees, points)


def through(mesh: IntervalMesh, points: Floats) -> IntervalMesh:
    """`with_nodes` for a mesh of one degree."""
    return IntervalMesh(with_nodes(mesh.nodes, mesh.regions, points)[0])


def refined(nodes: Floats, degrees: Ints, points: Floats) -> tuple[Floats, Ints]:
    """The mesh cut at the points. The parts of a cell inherit its degree."""
    new = np.union1d(nodes, points)
    return new, degrees[cells_holding(nodes, new[:-1])]


def apart(points: Floats, others: Floats, gap: float) -> Floats:
    """The points that are further than `gap` from all the others."""
    return points[np.abs(points[:, None] - others).min(axis=1, initial=np.inf) > gap]


def midpoints(nodes: Floats) -> Floats:
    return nodes[:-1] + np.diff(nodes) / 2


def remeshed(nodes: Floats, counts: Floats, fixed: Floats, keep_count: bool = False) -> Floats:
    """New nodes that give each old cell about `counts` cells (Novotny's Eqs. 49 and 50).

    The nodes among `fixed` stay. With `keep_count`, so does the number of cells between any two of them.
    """
    parts = [nodes[-1:]]
    stops = np.union1d(np.flatnonzero(np.isin(nodes, fixed)), [0, len(nodes) - 1])
    for first, last in pairwise(stops):
        running = np.append(0.0, np.cumsum(counts[first:last]))
        cells = last - first if keep_count else max(int(np.rint(running[-1])), 1)
        levels = np.arange(1, cells) * (running[-1] / cells)
        parts += [nodes[first : first + 1], np.interp(levels, running, nodes[first : last + 1])]
    return np.unique(np.concatenate(parts))
