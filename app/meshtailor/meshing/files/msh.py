"""Gmsh meshes, in formats 2.0 to 2.2, 4.0 and 4.1, as text or binary.

The Gmsh library is not used here: it runs as a script any file that it does not recognise.
meshio loses overlapping groups, and fails on parametric nodes and on elements in no group.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.curves import PolynomialCurve
from meshtailor.meshing.faces import as_faces
from meshtailor.meshing.files.elements import (
    BinaryNumbers,
    FormatError,
    Numbering,
    Numbers,
    integers,
    line_ends,
    refuse_volumes,
    stacked,
    truncated,
)
from meshtailor.meshing.raw import RawMesh, Tagged, Trace
from meshtailor.meshing.topology import by_value
from meshtailor.text import decode

#: Our own section, which other programs skip: the exact curves, and interior lines in no group.
GEOMETRY_SECTION = "MeshtailorGeometry"

#: The element types of each order from 1, by their corners and whether they have nodes inside.
_BY_ORDER = {
    (2, True): (1, 8, 26, 27, 28, 62, 63, 64, 65, 66),
    (3, True): (2, 9, 21, 23, 25, 42, 43, 44, 45, 46),
    (3, False): (2, 9, 20, 22, 24, 52, 53, 54, 55, 56),
    (4, True): (3, 10, 36, 37, 38, 47, 48, 49, 50, 51),
    (4, False): (3, 16, 39, 40, 41, 57, 58, 59, 60, 61),
}
_VOLUME_NODES = {
    4: 4,
    5: 8,
    6: 6,
    7: 5,
    11: 10,
    12: 27,
    13: 18,
    14: 14,
    17: 20,
    18: 15,
    19: 13,
    29: 20,
    30: 35,
    92: 64,
}
#: The corners, order and nodes of each element type. A volume counts as having no corners.
_TYPES = (
    {15: (1, 1, 1)}
    | {number: (0, 0, nodes) for number, nodes in _VOLUME_NODES.items()}
    | {
        number: (
            corners,
            p,
            {2: p + 1, 3: (p + 1) * (p + 2) // 2, 4: (p + 1) ** 2}[corners] if is_full else corners * p,
        )
        for (corners, is_full), numbers in _BY_ORDER.items()
        for p, number in enumerate(numbers, 1)
    }
)
_BINARY_HEADER = re.compile(rb"\$MeshFormat\s+\S+[ \t]+1[ \t]+[48]\r?\n(\x01\0\0\0|\0\0\0\x01)")
_SECTION_START = re.compile(rb"\s*\$(\w+)[ \t]*\r?\n")
#: A stored curve is believed if it passes this near the nodes, relative to the mesh.
_ON_CURVE = 1e-6


class _Block(NamedTuple):
    """Elements of one type, each with its own number before its nodes, and their physical tags."""

    type: int
    rows: Ints
    tags: tuple[int, ...]


def read_msh(data: bytes, path: Path) -> RawMesh:
    binary = _BINARY_HEADER.search(data, 0, 4096)
    data = data if binary else decode(data)[0].encode()
    if not re.match(rb"\s*\$(MeshFormat|Comments)", data):
        raise FormatError("is not a Gmsh mesh: it does not start with $MeshFormat")
    sections = _sections(data)
    version, _, width = [*bytes(sections["MeshFormat"][:40]).decode("latin-1").split(), "", "", ""][:3]
    if version not in ("2", "2.0", "2.1", "2.2", "4", "4.0", "4.1"):
        raise FormatError(f"has the Gmsh format {version!r}; save it in format 4.1 or 2.2")

    def numbers(name: str, skip: int = 0) -> Numbers:
        if not binary:
            return Numbers(bytes(sections[name]), f"${name}")
        order = "<" if binary[1][0] else ">"
        codes = {"int": "i4", "size": "i4" if width == "4" else "i8", "float": "f8"}
        types = {kind: order + code for kind, code in codes.items()}
        return BinaryNumbers(sections[name][skip:], f"${name}", types)

    def counted(name: str) -> tuple[int, Numbers]:
        """A section of format 2, whose first line is text even in a binary file."""
        if not (line := re.match(rb"\s*(\d{1,18})[ \t]*\r?\n", sections[name])):
            raise FormatError(f"is damaged: ${name} does not start with a count")
        stream = numbers(name, line.end())
        stream.skip("int", 0 if binary else 1)
        return int(line[1]), stream

    if version.startswith("4"):
        physical: dict[tuple[int, int], tuple[int, ...]] = {}
        is_old = version != "4.1"
        for name in sections.keys() & {"Entities", "PartitionedEntities"}:
            physical |= _entities(numbers(name), name != "Entities", is_old)
        nodes = _nodes4(numbers("Nodes"), is_old)
        blocks = list(_elements4(numbers("Elements"), physical, is_old))
    else:
        name = "Nodes" if "Nodes" in sections else "ParametricNodes"
        nodes, blocks = _nodes2(*counted(name), name != "Nodes"), list(_elements2(*counted("Elements")))
    table = np.vstack([np.zeros((0, 4)), *nodes])
    position, points = Numbering(integers(table[:, 0]), "node"), table[:, 1:]
    raw = _raw_mesh(points, position, blocks, _names(sections.get("PhysicalNames")), repeats=version < "4")
    if GEOMETRY_SECTION in sections:
        raw.traces = list(
            _traces(Numbers(bytes(sections[GEOMETRY_SECTION]), GEOMETRY_SECTION), points, position)
        )
    return raw


def _sections(data: bytes) -> dict[str, memoryview]:
    sections: dict[str, memoryview] = {}
    position = 0
    while start := _SECTION_START.match(data, position):
        name, closing = start[1].decode(), b"$End" + start[1]
        if (end := data.find(closing, start.end())) < 0:
            raise truncated(f"${name} has no $End{name}")
        if name in sections and name in ("Nodes", "Elements"):
            raise FormatError(f"holds more than one mesh: it has ${name} twice")
        sections[name], position = memoryview(data)[start.end() : end], end + len(closing)
    if rest := data[position:].strip(b" \t\r\n\x1a\0"):
        raise FormatError(f"is truncated or damaged: {rest[:20].decode('latin-1')!r} is outside any section")
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections and f"Parametric{name}" not in sections:
            raise truncated(f"it has no ${name}")
    return sections


def _names(section: memoryview | None) -> dict[tuple[int, int], str]:
    if section is None:
        return {}
    lines = [line for line in decode(bytes(section))[0].split("\n") if line.strip()]
    # Format 2.0 gives no dimension, so a name goes to the groups of that tag in all of them.
    entries = [re.fullmatch(r'\s*(?:(\d)\s+)?(-?\d{1,18})\s+"?(.*?)"?\s*', line) for line in lines[1:]]
    names = {
        (int(dim), abs(int(entry[2]))): entry[3] for entry in entries if entry for dim in entry[1] or "012"
    }
    if not lines or lines[0].strip() != str(len(entries)) or not all(entries):
        raise FormatError(
            'is damaged: $PhysicalNames needs a count, and as many lines of: dimension tag "name"'
        )
    return names


def _node_count(number: int) -> int:
    if number not in _TYPES:
        raise FormatError(
            f"holds elements of Gmsh type {number}; only plane triangles and quadrilaterals are read"
        )
    return _TYPES[number][2]


def _entities(stream: Numbers, partitioned: bool, is_old: bool) -> dict[tuple[int, int], tuple[int, ...]]:
    """The physical tags of each entity, by its dimension and tag."""
    if partitioned:
        stream.skip("size", 1)
        stream.skip("int", 2 * stream.count())
    physical = {}
    for dim, count in enumerate([stream.count() for _ in range(4)]):
        for _ in range(count):
            tag, parent_dim = int(stream.take("int", 1)[0]), dim
            if partitioned:
                parent_dim = stream.take("int", 2)[0]
                stream.skip("int", stream.count())
            stream.skip("float", 6 if dim or is_old else 3)
            tags = tuple(np.unique(np.abs(stream.take("int", stream.count()))).tolist())
            # A cut between partitions carries the tags of the surface that it runs through.
            physical[dim, tag] = tags if parent_dim == dim else ()
            stream.skip("int", stream.count() if dim else 0)
    stream.finish()
    return physical


def _blocks4(stream: Numbers, is_old: bool) -> Iterator[tuple[int, int, int, int]]:
    """The header of each block: dimension, entity, type and count. `is_old` means format 4.0."""
    blocks = stream.count()
    stream.skip("size", 1 if is_old else 3)
    for _ in range(blocks):
        first, second, kind = stream.take("int", 3).tolist()
        dim, entity = (second, first) if is_old else (first, second)
        yield dim, entity, kind, stream.count()
    stream.finish()


def _nodes4(stream: Numbers, is_old: bool) -> Iterator[Floats]:
    """Rows of number, x, y and z."""
    for dim, _, parametric, count in _blocks4(stream, is_old):
        width = 3 + (min(max(dim, 0), 3) if parametric else 0)
        if is_old:
            yield stream.take("int" + " float" * width, count).reshape(count, 1 + width)[:, :4]
        else:
            numbers = stream.take("size", count)
            yield np.column_stack([numbers, stream.take("float", count * width).reshape(count, width)[:, :3]])


def _elements4(
    stream: Numbers, physical: dict[tuple[int, int], tuple[int, ...]], is_old: bool
) -> Iterator[_Block]:
    for dim, entity, kind, count in _blocks4(stream, is_old):
        width = 1 + _node_count(kind)
        rows = stream.take("int" if is_old else "size", count * width).reshape(count, width)
        yield _Block(kind, rows, physical.get((dim, entity), ()))


def _nodes2(count: int, stream: Numbers, parametric: bool) -> Iterator[Floats]:
    """Rows of number, x, y and z. A parametric node goes on with a dimension, an entity and parameters."""
    while count:
        record, run = "int float float float", count
        if parametric:
            dim = stream.peek(f"{record} int", 1)[-1]
            record += " int int" + " float" * {1: 1, 2: 2}.get(dim, 0)
            ahead = stream.peek(record, max(min(count, stream.left(record), 1000), 1))
            run = int(np.append(ahead[4 :: len(record.split())] != dim, True)[1:].argmax()) + 1
        yield stream.take(record, run).reshape(run, -1)[:, :4]
        count -= run
    stream.finish()


def _elements2(count: int, stream: Numbers) -> Iterator[_Block]:
    while count > 0:
        kind, tags, rows = _binary_run(stream) if isinstance(stream, BinaryNumbers) else _text_run(stream)
        count -= len(rows)
        physical = np.abs(rows[:, 1]) if tags else np.zeros(len(rows), dtype=np.int64)
        rows = np.delete(rows, np.s_[1 : 1 + tags], axis=1)
        for tag, chosen in by_value(physical):
            yield _Block(kind, rows[chosen], (tag,) if tag else ())
    if count:
        raise FormatError("is damaged: $Elements holds more than it declares")
    stream.finish()


def _text_run(stream: Numbers) -> tuple[int, int, Ints]:
    """The type and tag count of the next elements that share them, and their numbers, tags and nodes."""
    _, kind, tags = integers(stream.peek("int", 3)).tolist()
    rows = _alike(stream, tags, 3 + tags + _node_count(kind), slice(1, 3))
    return kind, tags, np.delete(rows, [1, 2], axis=1)


def _binary_run(stream: Numbers) -> tuple[int, int, Ints]:
    kind, count, tags = stream.peek("int", 3).tolist()
    width = 1 + tags + _node_count(kind)
    # Gmsh gives each element a header of its own, and other programs one to a block.
    rows = _alike(stream, min(count, tags), 3 + count * width, slice(0, 3))
    return kind, tags, rows[:, 3:].reshape(-1, width)


def _alike(stream: Numbers, least_count: int, width: int, header: slice) -> Ints:
    """Take rows of `width` integers for as long as their `header` columns stay the same."""
    if least_count < 0:
        raise FormatError("is damaged: $Elements has a negative count")
    available, count = max(stream.left("int") // width, 1), 16
    while True:
        rows = stream.peek("int", min(count, available) * width).reshape(-1, width)
        differs = (rows[:, header] != rows[0, header]).any(axis=1)
        if differs.any() or count >= available:
            return stream.take("int", (differs.argmax() or len(rows)) * width).reshape(-1, width)
        count *= 4


def _raw_mesh(
    points: Floats,
    position: Numbering,
    blocks: list[_Block],
    names: dict[tuple[int, int], str],
    repeats: bool,
) -> RawMesh:
    """Join the blocks. With `repeats`, an element is listed again for each further group that it is in."""
    refuse_volumes(sum(len(block.rows) for block in blocks if not _TYPES[block.type][0]))
    members: list[dict[int, list[Ints]]] = [defaultdict(list) for _ in range(3)]
    lines, faces, numbers, listed = [], [], [], 0
    for block in blocks:
        corners, order, _ = _TYPES[block.type]
        if corners < 2:
            dim, these = 0, position(block.rows[:, 1])
        elif corners == 2:
            dim, these = 1, position(block.rows[:, 1:3])
            lines.append(these)
        else:
            dim, these = 2, listed + np.arange(len(block.rows))
            faces.append(as_faces(block.rows[:, 1:], corners, order))
            numbers.append(block.rows[:, 0])
            listed += len(these)
        for tag in block.tags:
            members[dim][tag].append(these)
    marked, curves, regions = (
        [
            Tagged(tag, names.get((dim, tag)) or None, np.concatenate(parts))
            for tag, parts in sorted(found.items())
        ]
        for dim, found in enumerate(members)
    )
    if not listed:
        return RawMesh(points, line_ends(lines), marked_points=marked)
    cells = stacked(faces)
    kept, cell = _distinct(cells[..., 0], np.concatenate(numbers), regions if repeats else [])
    regions = [group._replace(members=cell[group.members]) for group in regions]
    return RawMesh(points, position(cells[kept]), regions, curves, marked)


def _distinct(rows: Ints, numbers: Ints, groups: list[Tagged]) -> tuple[Ints, Ints]:
    """The rows to keep, in the order of their numbers, and the place among those of every row.

    Rows with the same nodes in different `groups` are one cell.
    """
    original = np.arange(len(rows))
    if len(groups) > 1:
        vertices = np.sort(rows)
        order = np.lexsort(vertices.T)
        is_new = np.append(True, np.diff(vertices[order], axis=0).any(axis=1))
        original[order] = order[is_new][np.cumsum(is_new) - 1]
        if any(len(np.unique(original[group.members])) < len(group.members) for group in groups):
            raise FormatError("has duplicate cells within one physical group")
    kept = np.flatnonzero(original == np.arange(len(rows)))
    kept = kept[np.argsort(numbers[kept], kind="stable")]
    place = np.empty(len(rows), dtype=np.int64)
    place[kept] = np.arange(len(kept))
    return kept, place[original]


def _traces(stream: Numbers, points: Floats, position: Numbering) -> Iterator[Trace]:
    """The pieces that `write_msh` stored, except curves that the nodes have been moved off since."""
    for _ in range(stream.count()):
        edges, pieces, terms = stream.count(), stream.count(), stream.count()
        pairs = position(stream.take("int", 2 * edges).reshape(edges, 2))
        if not (edges and pieces and terms):
            yield Trace(pairs, np.zeros(pairs.shape), None)
            continue
        parameters = stream.take("float", 2 * edges).reshape(edges, 2)
        breaks = stream.take("float", pieces + 1)
        curve = PolynomialCurve(breaks, stream.take("float", 2 * pieces * terms).reshape(terms, pieces, 2))
        ends = points[pairs, :2]
        if np.abs(curve(parameters) - ends).max() <= _ON_CURVE * np.ptp(points, axis=0).max():
            yield Trace(pairs, parameters, curve)
    stream.finish()
