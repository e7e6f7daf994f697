"""XDMF, with its data inline, in HDF5 or in raw binary files.

meshio reads only files with one grid, and DOLFINx writes a further grid for each set of tags.
"""

import importlib
import math
import os
import re
import sys
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.faces import as_faces, joined
from meshtailor.meshing.files.elements import (
    SHAPES,
    FormatError,
    integers,
    line_ends,
    parse_numbers,
    refuse_volumes,
    stacked,
)
from meshtailor.meshing.files.markup import parse_xml
from meshtailor.meshing.files.source import file_bytes
from meshtailor.meshing.files.tags import line_groups, tag_array
from meshtailor.meshing.limits import MAX_FILE_BYTES
from meshtailor.meshing.raw import RawMesh, tagged_by_value

#: The kind and the number of nodes of each topology, and the same by its code in a mixed one.
_TOPOLOGIES = {
    "polyvertex": ("point", 1),
    "polyline": ("line", 2),
    "edge_3": ("line", 3),
    "triangle": ("face", 3),
    "triangle_6": ("face", 6),
    "tri_6": ("face", 6),
    "quadrilateral": ("face", 4),
    "quadrilateral_8": ("face", 8),
    "quadrilateral_9": ("face", 9),
    "tetrahedron": ("3D", 4),
    "tetrahedron_10": ("3D", 10),
    "pyramid": ("3D", 5),
    "wedge": ("3D", 6),
    "hexahedron": ("3D", 8),
}
_CODES = dict(zip((1, 2, 34, 4, 36, 36, 5, 37, 35, 6, 38, 7, 8, 9), _TOPOLOGIES.values(), strict=True))
_BINARY_TYPES = ("i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")


def read_xdmf(data: bytes, path: Path) -> RawMesh:
    root = parse_xml(data, "Xdmf", "an XDMF file")
    for series in root.iterfind(".//Grid[@CollectionType='Temporal']"):
        del series[1:]
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometries = [_points(geometry, path) for grid in grids for geometry in grid.iterfind("Geometry")]
    if not geometries:
        raise FormatError("holds no grid with a Topology and a Geometry")
    if any(not np.array_equal(geometries[0], other, equal_nan=True) for other in geometries[1:]):
        raise FormatError("holds several meshes; put the one to use in a file of its own")
    parts = [_elements(grid, path) for grid in grids]
    faces = [part["face"] for part in parts if len(part["face"][0])]
    if not faces:
        return RawMesh(geometries[0], parts[0]["line"][0])
    raw = RawMesh(geometries[0], faces[0][0])
    names = _names(root)
    for cells, tags in faces:
        rows = _rows_among(cells[..., 0], raw.cells[..., 0])
        if tags is not None and tags.any() and not raw.regions:
            raw.regions = tagged_by_value(tags, rows, names[2])
    for pairs, tags in (part["line"] for part in parts):
        if tags is not None and not raw.curves:
            raw.curves = line_groups(tags, pairs, names[1])
    return raw


def _names(root: Element) -> dict[int, dict[int, str]]:
    """The names of Gmsh's groups, by dimension and tag, where meshio has kept them."""
    names: dict[int, dict[int, str]] = {1: {}, 2: {}}
    for information in root.iter("Information"):
        for name, dim, tag in re.findall(r'key="([^"]*)" dim="([12])">(\d{1,9})<', information.text or ""):
            names[int(dim)][int(tag)] = name
    return names


def _points(geometry: Element, path: Path) -> Floats:
    axes = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if axes not in ("X", "XY", "XYZ"):
        raise FormatError(f"has the GeometryType {axes!r}; XY or XYZ is needed")
    return _reshaped(_values(geometry, path), len(axes)).astype(float)


def _elements(grid: Element, path: Path) -> dict[str, tuple[Ints, Ints | None]]:
    """The lines and the faces of a grid, each with their tags if there are any."""
    topology = next(grid.iterfind("Topology"))
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    if name != "mixed" and name not in _TOPOLOGIES:
        raise FormatError(f"has the TopologyType {name!r}; only plane triangles and quadrilaterals are read")
    numbers = integers(_values(topology, path))
    if name == "mixed":
        blocks = _unmixed(numbers.ravel())
    else:
        blocks = [(_TOPOLOGIES[name][0], _reshaped(numbers, _TOPOLOGIES[name][1]))]
    kinds = np.repeat([kind for kind, _ in blocks], [len(rows) for _, rows in blocks])
    refuse_volumes((kinds == "3D").sum())
    if topology.get("NumberOfElements", str(len(kinds))).strip() != str(len(kinds)):
        raise FormatError("is truncated or damaged: a Topology does not hold its NumberOfElements")
    arrays = {
        item.get("Name", ""): _values(item, path) for item in grid.iterfind("Attribute[@Center='Cell']")
    }
    tags = tag_array(arrays, path)
    if tags is not None and len(tags) != len(kinds):
        raise FormatError("is damaged: its tags are not one for each cell")
    elements = {
        "line": line_ends([rows for kind, rows in blocks if kind == "line"]),
        "face": stacked([as_faces(rows, *SHAPES[rows.shape[1]]) for kind, rows in blocks if kind == "face"]),
    }
    return {kind: (rows, None if tags is None else tags[kinds == kind]) for kind, rows in elements.items()}


def _unmixed(numbers: Ints) -> list[tuple[str, Ints]]:
    """Runs of one kind in a mixed topology, where a code comes before each element."""
    runs: list[tuple[int, list[list[int]]]] = []
    values, at = numbers.tolist(), 0
    while at < len(values):
        if (code := values[at]) not in _CODES:
            raise FormatError(
                f"holds cells of XDMF type {code}; only plane triangles and quadrilaterals are read"
            )
        # Points and lines also state their number of nodes.
        start = at + (2 if code <= 2 else 1)
        at = start + _CODES[code][1]
        if at > len(values) or (code <= 2 and values[start - 1] != code):
            raise FormatError("is damaged: its mixed Topology cannot be followed")
        if not runs or runs[-1][0] != code:
            runs.append((code, []))
        runs[-1][1].append(values[start:at])
    return [(_CODES[code][0], np.array(rows)) for code, rows in runs]


def _rows_among(some: Ints, cells: Ints) -> Ints:
    """Where in `cells` each of `some` is, both given by their corners."""
    if np.array_equal(some, cells):
        return np.arange(len(cells))
    vertices = np.sort(joined([cells[..., None], some[..., None]])[..., 0])
    _, first, same = np.unique(vertices, axis=0, return_index=True, return_inverse=True)
    if ((rows := first[same.ravel()[len(cells) :]]) >= len(cells)).any():
        raise FormatError("holds several meshes; put the one to use in a file of its own")
    return rows


def _reshaped(values: np.ndarray, width: int) -> np.ndarray:
    if values.size % width or (values.ndim == 2 and values.shape[1] != width):
        raise FormatError(f"is damaged: it has an array of shape {values.shape} that needs {width} columns")
    return values.reshape(-1, width)


def _values(parent: Element, path: Path) -> np.ndarray:
    """The array in an element's DataItem."""
    what, item = f"<{parent.tag}>", parent.find("DataItem")
    if item is None or item.get("ItemType", "Uniform") != "Uniform" or item.get("Reference"):
        raise FormatError(f"has no plain DataItem in {what}")
    shape = integers(parse_numbers(item.get("Dimensions", ""), what)).tolist()
    storage = item.get("Format", "XML")
    kind = item.get("DataType", item.get("NumberType", "Float"))
    if storage == "XML":
        values: np.ndarray = parse_numbers(item.text or "", what)
        if kind in ("Int", "UInt"):
            values = integers(values)
    elif storage == "HDF":
        values = _from_hdf5(item.text or "", path)
    elif storage == "Binary" and (code := f"{kind[:1].lower()}{item.get('Precision', 4)}") in _BINARY_TYPES:
        data = file_bytes(path.parent / (item.text or "").strip())
        values = np.frombuffer(
            data, (">" if item.get("Endian") == "Big" else "<") + code, len(data) // int(code[1])
        )
    else:
        raise FormatError(f"stores {kind} data as {storage!r}; XML or HDF is needed")
    if not 0 < len(shape) < 5 or min(shape) < 0 or math.prod(shape) != values.size:
        raise FormatError(f"is truncated or damaged: {what} does not have the Dimensions that it declares")
    return values.reshape(shape)


def load_h5py() -> Any:
    """Import h5py bound to its own HDF5. `dolfinx.fem.petsc` makes another one global, which breaks it."""
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


def _from_hdf5(address: str, path: Path) -> np.ndarray:
    h5py = load_h5py()
    # OpenGeoSys selects a part of the array: after a bar come its starts, strides, counts and full shape.
    address, _, part = address.strip().partition("|")
    name, _, dataset = address.rpartition(":")
    limits = [integers(parse_numbers(words, "a DataItem")).tolist() for words in part.split(":")[:3]]
    store = path.parent / name.replace("\\", "/")
    if not store.is_file():
        raise FormatError(f"keeps its data in {store}, which does not exist")
    try:
        with h5py.File(store, "r", locking=False) as file:
            chosen = tuple(
                slice(at, at + step * count, step) for at, step, count in zip(*limits, strict=True)
            )
            size = np.broadcast_to(0, file[dataset].shape)[chosen].size
            values = np.asarray(file[dataset][chosen]) if size * 8 <= MAX_FILE_BYTES else None
    except (OSError, KeyError, AttributeError, TypeError, ValueError) as error:
        raise FormatError(f"keeps its data in {store}, which is truncated or damaged: {error}") from None
    if values is None:
        raise FormatError(f"has an array in {store} above the limit of {MAX_FILE_BYTES:,} bytes")
    if values.dtype.kind not in "iuf":
        raise FormatError(f"refers to {dataset} in {store}, which holds no numbers")
    return values
