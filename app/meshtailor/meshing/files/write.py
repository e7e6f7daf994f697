"""Writing a mesh in Gmsh's format 4.1, as text."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.curves import PolynomialCurve
from meshtailor.meshing.files.msh import GEOMETRY_SECTION
from meshtailor.meshing.labels import memberships
from meshtailor.meshing.mesh import Group, IntervalMesh, Mesh, TriangleMesh
from meshtailor.meshing.nodes import lagrange_nodes
from meshtailor.meshing.topology import by_value, topology

#: Gmsh's element type, by dimension and number of nodes.
_TYPES = {(0, 1): 15, (1, 2): 1, (1, 3): 8, (2, 3): 2, (2, 6): 9}
_ROWS_AT_ONCE = 50_000


class _Elements(NamedTuple):
    """The elements of one dimension. Each label becomes an entity."""

    dim: int
    nodes: Ints
    labels: Ints
    groups: Sequence[Group]


def write_msh(mesh: Mesh, path: str | Path) -> None:
    """Write a mesh with all its groups, so that `read_mesh` gives it back, and Gmsh and meshio open it.

    A curved mesh has six-node triangles, and its exact curves in a section that other programs
    skip. Cells in no group are given one without a name, since many programs need that.
    """
    points, *parts = _parts(mesh)
    if mesh.point_groups:
        points, marked = _marked(mesh, points)
        parts.insert(0, marked)
    points = np.pad(points, [(0, 0), (0, 3 - mesh.dim)])
    with Path(path).open("w", encoding="utf-8", newline="\n") as file:
        file.write("$MeshFormat\n4.1 0 8\n$EndMeshFormat\n")
        _write_names(file, parts)
        _write_entities(file, points, parts)
        file.write(f"$Nodes\n1 {len(points)} 1 {len(points)}\n{mesh.dim} 1 0 {len(points)}\n")
        _write_table(file, np.arange(1, len(points) + 1)[:, None])
        _write_table(file, points)
        file.write("$EndNodes\n")
        _write_elements(file, parts)
        if isinstance(mesh, TriangleMesh):
            _write_geometry(file, mesh)


def _parts(mesh: Mesh) -> tuple[Floats, _Elements, _Elements]:
    """The nodes, the facets that are in a group, and the cells."""
    points, cells = mesh.points, mesh.cells
    if isinstance(mesh, IntervalMesh):
        facets, labels = np.array([[0], [len(points) - 1]]), np.array([mesh.LEFT, mesh.RIGHT])
    else:
        facets, labels = mesh.edges, mesh.edge_labels
        if mesh.curves:
            points, cells = lagrange_nodes(mesh, 2)
            cells = cells[:, [0, 1, 2, 5, 3, 4]]
            facets = np.column_stack([facets, len(mesh.points) + topology(mesh).labelled])
    named, groups = _in_groups(labels, mesh.edge_groups), list(mesh.region_groups)
    if rest := frozenset(np.unique(mesh.regions[~_in_groups(mesh.regions, groups)]).tolist()):
        groups.append(Group(max((group.tag for group in groups), default=0) + 1, None, rest))
    return (
        points,
        _Elements(mesh.dim - 1, facets[named], _merged(labels[named], mesh.edge_groups), mesh.edge_groups),
        _Elements(mesh.dim, cells, mesh.regions, groups),
    )


def _marked(mesh: Mesh, points: Floats) -> tuple[Floats, _Elements]:
    """The nodes, with one for each physical point that has none, and those points."""
    places = {
        place: label
        for label, place in enumerate(dict.fromkeys(p for group in mesh.point_groups for p in group.places))
    }
    nodes = []
    for place in places:
        if not (points == place).all(axis=1).any():
            points = np.vstack([points, place])
        nodes.append([(points == place).all(axis=1).argmax()])
    groups = [
        Group(group.tag, group.name, frozenset(map(places.__getitem__, group.places)))
        for group in mesh.point_groups
    ]
    return points, _Elements(0, np.array(nodes), np.arange(len(nodes)), groups)


def _in_groups(labels: Ints, groups: Sequence[Group]) -> np.ndarray:
    return np.isin(labels, [label for group in groups for label in group.labels])


def _merged(labels: Ints, groups: Sequence[Group]) -> Ints:
    """One label for all those that are in the same groups: a polygon may have thousands of sides."""
    classes = memberships(len(labels), [np.flatnonzero(_in_groups(labels, [group])) for group in groups])[0]
    return labels[np.unique(classes, return_index=True)[1]][classes]


def _write_names(file: TextIO, parts: list[_Elements]) -> None:
    # The format has no way to escape a character.
    lines = [
        f'{part.dim} {group.tag} "{re.sub(r'["\\\x00-\x1f$]', "_", group.name)}"\n'
        for part in parts
        for group in part.groups
        if group.name
    ]
    if lines:
        file.write(f"$PhysicalNames\n{len(lines)}\n{''.join(lines)}$EndPhysicalNames\n")


def _write_entities(file: TextIO, points: Floats, parts: list[_Elements]) -> None:
    entities: list[list[str]] = [[], [], [], []]
    for part in parts:
        tags = defaultdict(list)
        for group in part.groups:
            for label in group.labels:
                tags[label].append(group.tag)
        for entity, (label, rows) in enumerate(by_value(part.labels), 1):
            own = points[part.nodes[rows].ravel()]
            box = own[0].tolist() if part.dim == 0 else [*own.min(axis=0).tolist(), *own.max(axis=0).tolist()]
            fields = [entity, *box, len(tags[label]), *tags[label], *([0] if part.dim else [])]
            entities[part.dim].append(" ".join(map(str, fields)) + "\n")
    counts = " ".join(str(len(lines)) for lines in entities)
    file.write(f"$Entities\n{counts}\n{''.join(map(''.join, entities))}$EndEntities\n")


def _write_elements(file: TextIO, parts: list[_Elements]) -> None:
    blocks = sum(len(np.unique(part.labels)) for part in parts)
    total = sum(len(part.labels) for part in parts)
    file.write(f"$Elements\n{blocks} {total} 1 {total}\n")
    first = 1
    for part in parts:
        for entity, (_, rows) in enumerate(by_value(part.labels), 1):
            file.write(f"{part.dim} {entity} {_TYPES[part.dim, part.nodes.shape[1]]} {len(rows)}\n")
            _write_table(file, np.column_stack([first + rows, part.nodes[rows] + 1]))
        first += len(part.labels)
    file.write("$EndElements\n")


def _write_geometry(file: TextIO, mesh: TriangleMesh) -> None:
    """Each curve with its edges, and then the interior edges that nothing else in the file implies."""
    links = topology(mesh)
    left, right = links.edge_cells[links.labelled].T
    hidden = (right >= 0) & (mesh.regions[left] == mesh.regions[right])
    hidden &= ~_in_groups(mesh.edge_labels, mesh.edge_groups)
    curved = [
        (curve, rows)
        for label, rows in by_value(mesh.edge_labels)
        if isinstance(curve := mesh.curves.get(label), PolynomialCurve)
    ]
    if not curved and not hidden.any():
        return
    file.write(f"${GEOMETRY_SECTION}\n{1 + len(curved)}\n{hidden.sum()} 0 0\n")
    _write_table(file, mesh.edges[hidden] + 1)
    for curve, rows in curved:
        file.write(f"{len(rows)} {len(curve.breaks) - 1} {len(curve.coefficients)}\n")
        tables = mesh.edge_parameters[rows], curve.breaks[:, None], curve.coefficients.reshape(-1, 2)
        for table in (mesh.edges[rows] + 1, *tables):
            _write_table(file, table)
    file.write(f"$End{GEOMETRY_SECTION}\n")


def _write_table(file: TextIO, table: np.ndarray) -> None:
    row = " ".join(["%r"] * table.shape[1]) + "\n"
    for start in range(0, len(table), _ROWS_AT_ONCE):
        chunk = table[start : start + _ROWS_AT_ONCE]
        file.write(row * len(chunk) % tuple(chunk.ravel().tolist()))
