"""Finding the smooth pieces of a mesh's geometry, and giving each a label."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.curves import PolynomialCurve, interpolating_curve
from meshtailor.meshing.mapping import angle_between, cross
from meshtailor.meshing.mesh import Curve, Group, TriangleMesh
from meshtailor.meshing.raw import Tagged, Trace
from meshtailor.meshing.topology import chains, joints, topology

#: Points are in line if they leave it by less than this share of its length, or by rounding.
_STRAIGHT = 1e-8
_ROUNDING = 16 * float(np.finfo(float).eps)
#: Curved edges form one curve if the kink between them is below this share of their own turning.
_SMOOTH = 0.1


def memberships(count: int, groups: Sequence[Ints]) -> tuple[Ints, list[Ints]]:
    """Class `count` items from 0 by the groups that they are in, and drop repeats from the groups."""
    classes, unused = np.zeros(count, dtype=np.int64), 1
    distinct = [np.unique(members) for members in groups]
    for members in distinct:
        old, new = np.unique(classes[members], return_inverse=True)
        classes[members] = unused + new
        unused += len(old)
    return np.unique(classes, return_inverse=True)[1], distinct


def groups_of(tagged: Sequence[Tagged], labels: Sequence[Ints]) -> tuple[Group, ...]:
    """The groups that are not empty, given the labels of their members."""
    return tuple(
        Group(group.tag, group.name, frozenset(np.unique(found).tolist()))
        for group, found in zip(tagged, labels, strict=True)
        if len(found)
    )


def label_edges(
    mesh: TriangleMesh,
    groups: Sequence[Tagged],
    traces: Sequence[Trace],
    side_points: Floats,
    side_nodes: Floats | None,
) -> TriangleMesh:
    """Label the boundary, the interfaces, and the edges in groups or traces, of a mesh without labels.

    The members of `groups` are edges of the topology. Off the traces, an edge follows the polynomial
    through its `side_points` (all edges, k, 2), which lie at `side_nodes` from its lower vertex.
    """
    links = topology(mesh)
    sides = np.sort(np.where(links.edge_cells < 0, -1, mesh.regions[links.edge_cells]), axis=1)
    on_geometry = sides[:, 0] != sides[:, 1]
    for group in groups:
        on_geometry[group.members] = True
    traced, parameters = np.full(len(links.edges), -1), np.zeros(links.edges.shape)
    for index, trace in enumerate(traces):
        edges = links.find(trace.pairs)
        present = edges >= 0
        on_geometry[edges[present]] = True
        if trace.curve is not None:
            forward = trace.pairs[:, :1] < trace.pairs[:, 1:]
            traced[edges[present]] = index
            parameters[edges[present]] = np.where(forward, trace.parameters, trace.parameters[:, ::-1])[
                present
            ]

    row = np.cumsum(on_geometry) - 1
    edges, traced, parameters = links.edges[on_geometry], traced[on_geometry], parameters[on_geometry]
    classes = memberships(len(edges), [row[group.members] for group in groups])[0]
    shape = np.hstack([mesh.points[edges[:, :1]], side_points[on_geometry], mesh.points[edges[:, 1:]]])
    nodes = (
        np.linspace(0, 1, shape.shape[1]) if side_nodes is None else np.concatenate([[0], side_nodes, [1]])
    )
    bent = ~_in_line(shape) & (traced < 0)
    kinds = np.column_stack([classes, sides[on_geometry], traced, bent])
    ends = joints(edges)
    ends = ends[(kinds[ends[:, 0] // 2] == kinds[ends[:, 1] // 2]).all(axis=1)]
    ends = ends[(traced[ends[:, 0] // 2] >= 0) | _continues(shape, nodes, bent, ends)]

    labels, curves, unused = np.zeros(len(edges), dtype=np.int32), dict[int, Curve](), 1
    for chain in chains(len(edges), ends):
        rows = chain // 2
        labels[rows] = unused
        if traced[rows[0]] >= 0 and (curve := traces[traced[rows[0]]].curve):
            curves[unused] = curve
        elif bent[rows[0]]:
            curves[unused], parameters[rows] = _curve_along(chain, shape, nodes)
        elif len(chain) > 2 and not _in_line(mesh.points[edges.ravel()[[*chain, chain[-1] ^ 1]]][None])[0]:
            # Turns too slight to see one by one have added up.
            labels[rows] += np.arange(len(rows), dtype=np.int32)
        unused = int(labels[rows].max()) + 1
    edge_groups = groups_of(groups, [labels[row[group.members]] for group in groups])
    return replace(
        mesh,
        edges=edges,
        edge_labels=labels,
        edge_parameters=parameters,
        curves=curves,
        edge_groups=edge_groups,
    )


def _in_line(runs: Floats) -> Bools:
    """Whether each run of points (n, k, 2) lies on the line through its ends."""
    chords = runs[:, -1:] - runs[:, :1]
    lengths = np.hypot(*chords[:, 0].T)
    heights = np.abs(cross(chords, runs - runs[:, :1])).max(axis=1)
    return (heights <= lengths * (_STRAIGHT * lengths + _ROUNDING * np.abs(runs).max(axis=(1, 2)))) & (
        lengths > 0
    )


def _continues(shape: Floats, nodes: Floats, bent: Bools, ends: Ints) -> Bools:
    """Whether the two edges at each joint go on from one another without a corner."""
    tips = shape[:, [0, -1]].reshape(-1, 2)
    here, one, other = tips[ends[:, 0]], tips[ends[:, 0] ^ 1], tips[ends[:, 1] ^ 1]
    straight_on = _in_line(np.stack([one, here, other], axis=1)) & (
        ((one - here) * (other - here)).sum(axis=1) < 0
    )
    if not bent.any():
        return straight_on
    # Every edge as a piece of one curve, to have the tangents at its ends.
    pieces = interpolating_curve(np.arange(len(shape) + 1.0), nodes, shape)
    tangents = pieces(np.arange(len(shape))[:, None] + np.array([0, 1 - 1e-9]), 1)
    turning = angle_between(tangents[:, 0], tangents[:, 1])[ends // 2].sum(axis=1)
    outward = (tangents * [[1], [-1]]).reshape(-1, 2)
    kink = angle_between(outward[ends[:, 0]], -outward[ends[:, 1]])
    return np.where(bent[ends[:, 0] // 2], kink <= _SMOOTH * np.minimum(turning, 1), straight_on)


def _curve_along(chain: Ints, shape: Floats, nodes: Floats) -> tuple[PolynomialCurve, Floats]:
    """The curve through a chain of high-order edges, and the parameters of each edge's two vertices."""
    backward = chain % 2 == 1
    values = np.where(backward[:, None, None], shape[chain // 2, ::-1], shape[chain // 2])
    reached = np.concatenate([[0], np.cumsum(np.hypot(*(values[:, -1] - values[:, 0]).T))])
    breaks = reached / reached[-1]
    spans = np.column_stack([breaks[:-1], breaks[1:]])
    return interpolating_curve(breaks, nodes, values), np.where(backward[:, None], spans[:, ::-1], spans)
