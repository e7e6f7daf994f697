"""From a user's own DOLFINx mesh to an array mesh, and the way back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from meshtailor.errors import InputError
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.assemble import assemble
from meshtailor.meshing.mapping import cell_map, cross
from meshtailor.meshing.mesh import SIDES, Mesh
from meshtailor.meshing.raw import RawMesh, tagged_by_value

_NAME = "the DOLFINx mesh"


@dataclass(frozen=True, eq=False)
class Imported:
    """A DOLFINx mesh as an array mesh, which is the same on every rank and for any number of them.

    Local cell i, ghosts included, is cell `cells[i]` of `mesh`, so `data[cells]` is cell data in the
    user's numbering. Where `flipped`, the array mesh has the cell's last two vertices exchanged.
    """

    domain: Any
    mesh: Mesh
    cells: Ints
    flipped: Bools

    def gather(self, values: np.ndarray) -> np.ndarray:
        """From one row for each local cell to one for each cell of `mesh`, on every rank. Collective."""
        owned = self.domain.topology.index_map(self.mesh.dim).size_local
        cells, rows = _joined(self.domain.comm.allgather((self.cells[:owned], np.asarray(values)[:owned])))
        return rows[np.argsort(cells)]

    def reference_points(self, reference: Floats) -> Floats:
        """Points (q, dim) of the user's reference cell in that of `mesh`: (local cells, q, dim)."""
        mirrored = reference[:, ::-1] if self.mesh.dim == 2 else 1 - reference
        return np.where(self.flipped[:, None, None], mirrored, reference)

    def coordinates(self, moved: Mesh) -> Floats:
        """What `domain.geometry.x` must be to match `moved`, a copy of `mesh` with other points."""
        x, dofmap = self.domain.geometry.x.copy(), self.domain.geometry.dofmaps[0]
        reference = self.reference_points(_reference_nodes(self.domain))
        x[dofmap, : moved.dim] = np.moveaxis(cell_map(moved, reference, self.cells)[0], 0, -1)
        # Exactly, so that the ranks agree.
        vertices = moved.cells[self.cells]
        vertices[self.flipped, -2:] = vertices[self.flipped, :-3:-1]
        x[dofmap[:, : moved.dim + 1], : moved.dim] = moved.points[vertices]
        return x


def from_dolfinx(domain: Any, cell_tags: Any = None, facet_tags: Any = None) -> Imported:
    """Gather a mesh of triangles of any order, or of an interval. Tags become groups. Collective."""
    raw, places = _raw_mesh(domain, domain.comm.allgather(_own_part(domain, cell_tags, facet_tags)))
    cells = places[_global_numbers(domain.topology.index_map(domain.topology.dim))]
    corners = raw.points[raw.cells[:, : domain.topology.dim + 1].T]
    if domain.topology.dim == 1:
        start, end = corners[..., 0]
        cells, flipped = np.argsort(np.argsort(np.minimum(start, end)))[cells], (start > end)[cells]
    else:
        flipped = (cross(corners[1] - corners[0], corners[2] - corners[0]) < 0)[cells]
    return Imported(domain, assemble(raw, _NAME), cells, flipped)


def gathered_on_root(domain: Any, cell_tags: Any = None, facet_tags: Any = None) -> Callable[[], Mesh]:
    """What makes the same mesh, but on the first rank of its communicator alone. Collective."""
    parts = domain.comm.gather(_own_part(domain, cell_tags, facet_tags))
    return lambda: assemble(_raw_mesh(domain, parts)[0], _NAME)


def _own_part(domain: Any, cell_tags: Any, facet_tags: Any) -> tuple[np.ndarray, ...]:
    """This rank's nodes, cells, regions and curves, two arrays each, in DOLFINx's global numbers."""
    kind, dim = domain.topology.cell_name(), domain.topology.dim
    if kind not in ("triangle", "interval"):
        raise InputError(f"{_NAME} has {kind} cells; only triangles and intervals are supported")
    for name, tags, wanted in (("cell_tags", cell_tags, dim), ("facet_tags", facet_tags, dim - 1)):
        if tags is not None and tags.dim != wanted:
            raise InputError(f"{name} must have dimension {wanted}, but has {tags.dim}")
    geometry = domain.geometry
    cell_map = domain.topology.index_map(dim)
    none = np.zeros((0, 2), dtype=np.int64)
    nodes = _global_numbers(geometry.index_map())[geometry.dofmaps[0]]
    rim = nodes[:, _rim_columns(geometry.cmaps[0].degree) if dim == 2 else [0, 1]]
    regions, curves = (none[:, 0], none[:, 0]), (none[:, 0], none)
    if cell_tags is not None and dim == 2:
        regions = cell_tags.values, _global_numbers(cell_map)[cell_tags.indices]
    if facet_tags is not None and dim == 2:
        domain.topology.create_connectivity(2, 1)
        pairs = np.zeros((facet_tags.indices.max(initial=0) + 1, 2), dtype=np.int64)
        facets = domain.topology.connectivity(2, 1).array.reshape(-1, 3)
        pairs[facets[facets < len(pairs)]] = nodes[:, SIDES][facets < len(pairs)]
        curves = facet_tags.values, pairs[facet_tags.indices]
    points = _owned(geometry.index_map(), geometry.input_global_indices, geometry.x)
    return *points, *_owned(cell_map, domain.topology.original_cell_index, rim), *regions, *curves


def _raw_mesh(domain: Any, parts: list[tuple[np.ndarray, ...]]) -> tuple[RawMesh, Ints]:
    """In the order that the mesh was made in. Also gives the place there of each of DOLFINx's cells."""
    node_keys, points, cell_keys, cells, region_tags, members, curve_tags, pairs = _joined(parts)
    node_order, cell_order = (np.argsort(keys, kind="stable") for keys in (node_keys, cell_keys))
    node_places, cell_places = np.argsort(node_order), np.argsort(cell_order)
    raw = RawMesh(points[node_order].astype(float), node_places[cells[cell_order]])
    if domain.topology.dim == 2:
        degree = domain.geometry.cmaps[0].degree
        raw.side_nodes = _reference_nodes(domain)[3 + 2 * (degree - 1) : 3 * degree, 0]
        raw.regions = tagged_by_value(region_tags, cell_places[members])
        raw.curves = tagged_by_value(curve_tags, node_places[pairs])
    return raw, cell_places


def _joined(parts: list[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]


def _global_numbers(index_map: Any) -> Ints:
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def _owned(index_map: Any, original: Ints, values: np.ndarray) -> tuple[Ints, np.ndarray]:
    """The place of each owned row in the order that the mesh was made in, and those rows."""
    count = index_map.size_local
    if len(original) < count:  # a submesh has no order of its own
        original = np.arange(*index_map.local_range)
    return np.asarray(original[:count]), values[:count]


def _rim_columns(degree: int) -> Ints:
    """From Basix's order of a triangle's nodes to that of a raw mesh."""
    sides = 3 + np.arange(3 * (degree - 1)).reshape(3, degree - 1)
    return np.concatenate([[0, 1, 2], sides[2], sides[0], sides[1, ::-1]])


def _reference_nodes(domain: Any) -> Floats:
    return np.asarray(domain.ufl_domain().ufl_coordinate_element().basix_element.points, dtype=float)
