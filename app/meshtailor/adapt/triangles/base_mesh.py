"""The coarse mesh that strips are put into. Each edge along a layer bears all its strips, so few are best."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from meshtailor.adapt.triangles.redesign import graded_sizes
from meshtailor.adapt.triangles.stretched import LEVELS, SPACING, StripPlan
from meshtailor.errors import SolveError
from meshtailor.fem.equation import Equation
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.jumps import jump_edges
from meshtailor.meshing.mapping import edge_lengths, edge_map
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.outline import UNIT_CELL_AREA
from meshtailor.meshing.pinning import nearest_vertex
from meshtailor.meshing.remesh import remesh
from meshtailor.meshing.strips import Sectors, flat_cells
from meshtailor.meshing.topology import corner_vertices, joints, labelled_sides, topology

#: The size of the base's cells, over that of the domain.
COARSE = 0.6
#: Cells below this share of the domain sample the data more finely than quadrature's own probes do.
FINE = 0.025
#: A cell belongs to the grading towards a point if it is within this many of its sizes.
GRADED = 3.0
#: A contour runs beside another edge if it is this many times longer than they are apart.
SLENDER = 10.0
_SAMPLES = 32


@dataclass(frozen=True)
class Ridges:
    """A mesh without the contours that ran close beside other labels, whose strips are to replace them."""

    mesh: TriangleMesh
    #: For each of those labels, the distance of its farthest contour.
    reaches: dict[int, float]
    #: For each cell, whether it lay between them or was made for them.
    within: Bools


def domain_size(mesh: TriangleMesh) -> float:
    return float(np.sqrt(mesh.areas.sum()))


def coarsened(mesh: TriangleMesh, labels: Ints, replaced: Bools | bool = False) -> TriangleMesh | None:
    """A coarse mesh for strips along the labels, unless Gmsh fails.

    Fine cells stay, as they may be what shows a narrow feature of the data. Those that strips have `replaced`
    do not, nor those that are graded towards an end of the labels, where a patch takes their place.
    """
    sizes, distances = _sizes(mesh), np.inf
    if len(ends := _ends(mesh, labels)):
        distances = KDTree(mesh.points[ends]).query(mesh.points)[0][mesh.cells].min(axis=1)
    stays = (sizes < np.minimum(FINE * domain_size(mesh), distances / GRADED)) & np.logical_not(replaced)
    with suppress(SolveError):
        return remesh(
            mesh, graded_sizes(mesh, np.where(stays, sizes, COARSE * domain_size(mesh))), "vertices"
        )
    return None


def with_grading_of(mesh: TriangleMesh, plan: StripPlan, labels: Ints) -> StripPlan:
    """With patches at the ends of the labels that hold the scales to which the mesh was graded there."""
    patches, sizes, sides = dict(plan.patches), _sizes(mesh), labelled_sides(plan.base)
    for end in _ends(mesh, labels):
        size, vertex = (
            sizes[(mesh.cells == end).any(axis=1)].min(),
            nearest_vertex(plan.base, mesh.points[end]),
        )
        levels = LEVELS[plan.strips[(sides.ends == vertex).any(axis=1)].any(axis=0)]
        if size < FINE * domain_size(mesh) and len(levels):
            finer = (levels[-1] < LEVELS) & ((LEVELS - levels[-1]) % SPACING == 0)
            coarser = (levels[0] > LEVELS) & ((LEVELS - levels[0]) % SPACING == 0)
            patches[vertex] = finer & (plan.depths > size) | coarser & (plan.depths < 4 * GRADED * size)
    return replace(plan, patches=patches)


def _sizes(mesh: TriangleMesh) -> Floats:
    """Of a flat cell, its length."""
    return np.maximum(np.sqrt(mesh.areas / UNIT_CELL_AREA), mesh.diameters / 2)


def _ends(mesh: TriangleMesh, labels: Ints) -> Ints:
    return np.intersect1d(labelled_sides(mesh, labels).ends, corner_vertices(mesh))


def ridges_of(mesh: TriangleMesh, equation: Equation) -> Ridges | None:
    """A mesh that was fitted to a thin ridge or front of the data has its contours, with slivers between.

    Slivers cannot be refined well. So a contour goes if it runs all along beside another labelled edge, and
    of a bundle of contours the first stays.
    """
    if not len(flat_cells(mesh)) or not (waiting := _contours(mesh, equation)):
        return None
    kept, near = set(mesh.edge_labels.tolist()) - set(waiting), FINE * domain_size(mesh)
    reaches: dict[int, float] = {}
    within, gone = np.zeros(len(mesh.points), dtype=bool), []
    extents = np.bincount(mesh.edge_labels, lengths := edge_lengths(mesh))
    # Long ones first, since short ones are the pieces that they cut from each other.
    waiting.sort(key=lambda label: extents[label] < near)
    distances, nearest = _distances(mesh, kept)
    for label in waiting:
        ends = mesh.edges[mesh.edge_labels == label].ravel()
        if (gap := distances[ends].max()) < min(near, extents[label] / SLENDER):
            start, end = nearest[ends].reshape(-1, 2).T
            shared = np.bincount(start, lengths[mesh.edge_labels == label] * (start == end))
            for host in np.flatnonzero(shared > SLENDER * gap / 2).tolist():
                reaches[host] = max(reaches.get(host, 0.0), float(gap))
            within |= _distances(mesh, {label})[0] <= 2 * gap
            gone.append(label)
        elif within[ends].all() and np.isin(ends, mesh.edges[mesh.edge_labels != label]).any():
            gone.append(label)
        else:
            kept.add(label)
            distances, nearest = _distances(mesh, kept)
    if not reaches:
        return None
    bare = _without(mesh, gone, equation)
    renamed = dict(
        zip(mesh.edge_labels[~np.isin(mesh.edge_labels, gone)], bare.edge_labels.tolist(), strict=True)
    )
    farthest = {renamed[label]: reaches[label] for label in sorted(reaches, key=reaches.__getitem__)}
    # Curved contours needed short edges, and a cell that is no finer than those was made for them.
    sizes, usual = _sizes(mesh), np.median(lengths[np.isin(mesh.edge_labels, list(reaches))])
    apart = _distances(mesh, set(reaches))[0][mesh.cells].min(axis=1)
    return Ridges(
        bare, farthest, within[mesh.cells].all(axis=1) | (GRADED * sizes > np.maximum(apart, usual))
    )


def _distances(mesh: TriangleMesh, labels: set[int]) -> tuple[Floats, Ints]:
    """From each vertex to the nearest of some labels, by their tangents; and which label that is."""
    rows = np.flatnonzero(np.isin(mesh.edge_labels, list(labels)))
    x, tangents = (
        (a + 1j * b).ravel() for a, b in edge_map(mesh, (np.arange(_SAMPLES) + 0.5) / _SAMPLES, rows)
    )
    closest = KDTree(np.column_stack([x.real, x.imag])).query(mesh.points)[1]
    speeds = np.abs(tangents[closest])
    offsets = (mesh.points @ [1, 1j] - x[closest]) * speeds / tangents[closest]
    beyond = (np.abs(offsets.real) - speeds / _SAMPLES / 2).clip(0)
    return np.hypot(offsets.imag, beyond), mesh.edge_labels[rows[closest // _SAMPLES]]


def _label_sets(mesh: TriangleMesh, equation: Equation) -> list[frozenset[int]]:
    named = [group.labels for group in mesh.edge_groups] + [held.labels for held in equation.dirichlet]
    return named + [term.labels for term in equation.edges if term.labels]


def _contours(mesh: TriangleMesh, equation: Equation) -> list[int]:
    """The labels inside the domain that have no name, and across which nothing jumps."""
    links = topology(mesh)
    needed = links.on_boundary | np.not_equal(*mesh.regions[links.edge_cells.T])
    loads = {name for part in equation.load_parts for name in part.data if name in equation.data}
    for field in [*(equation.data[name].field for name in loads), *(f for f, _ in equation.rough_materials)]:
        needed |= jump_edges(mesh, field, None)
    named = frozenset().union(*_label_sets(mesh, equation))
    return sorted(
        set(mesh.edge_labels.tolist()) - set(mesh.edge_labels[needed[links.labelled]].tolist()) - named
    )


def _without(mesh: TriangleMesh, labels: list[int], equation: Equation) -> TriangleMesh:
    """The mesh without some labels, and with the others whole again where those had split them."""
    gone = np.isin(mesh.edge_labels, labels)
    bare = replace(
        mesh,
        edges=mesh.edges[~gone],
        edge_labels=mesh.edge_labels[~gone],
        edge_parameters=mesh.edge_parameters[~gone],
    )
    sectors, ends, sets = Sectors(bare), joints(bare.edges), _label_sets(mesh, equation)
    smooth = np.intersect1d(sectors.vertices[sectors.turns < 1e-6], mesh.edges[gone])
    merged = bare.edge_labels.copy()
    for pair in ends[np.isin(bare.edges.ravel()[ends[:, 0]], smooth)]:
        one, other = sorted(merged[pair // 2].tolist())
        alike = mesh.curves.get(one) is mesh.curves.get(other) and all(
            (one in s) == (other in s) for s in sets
        )
        if alike:
            merged[merged == other] = one
    return replace(bare, edge_labels=merged, curves={k: c for k, c in mesh.curves.items() if k in merged})
