"""From a user's own DOLFINx mesh to an array mesh, and the way back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from meshtailor.errors import InputError
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.assemble import assemble
from meshtailor.meshing.mapping import cell_map, cross
from meshtailor.meshing.mesh import SIDES, Mesh
from meshtailor.meshing.raw import RawMesh, Tagged, tagged_by_value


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
        cells, rows = _gathered(self.domain, self.cells[:owned], np.asarray(values)[:owned])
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
    kind, dim = domain.topology.cell_name(), domain.topology.dim
    if kind not in ("triangle", "interval"):
        raise InputError(f"the DOLFINx mesh has {kind} cells; only triangles and intervals are supported")
    for name, tags, wanted in (("cell_tags", cell_tags, dim), ("facet_tags", facet_tags, dim - 1)):
        if tags is not None and tags.dim != wanted:
            raise InputError(f"{name} must have dimension {wanted}, but has {tags.dim}")
    geometry = domain.geometry
    points, node = _in_input_order(domain, geometry.index_map(), geometry.input_global_indices, geometry.x)
    local_nodes, degree = node[geometry.dofmaps[0]], geometry.cmaps[0].degree
    original = domain.topology.original_cell_index
    rim = local_nodes[:, _rim_columns(degree) if dim == 2 else [0, 1]]
    cells, cell = _in_input_order(domain, domain.topology.index_map(dim), original, rim)
    raw = RawMesh(points.astype(float), cells)
    if dim == 1:
        ends = points[cells, 0]
        place = np.argsort(np.argsort(ends.min(axis=1)))
        return Imported(
            domain, assemble(raw, "the DOLFINx mesh"), place[cell], (ends[:, 0] > ends[:, 1])[cell]
        )

    raw.side_nodes = _reference_nodes(domain)[3 + 2 * (degree - 1) : 3 * degree, 0]
    if cell_tags is not None:
        raw.regions = _groups(domain, cell_tags.values, cell[cell_tags.indices])
    if facet_tags is not None:
        domain.topology.create_connectivity(2, 1)
        pairs = np.zeros((facet_tags.indices.max(initial=0) + 1, 2), dtype=np.int64)
        facets = domain.topology.connectivity(2, 1).array.reshape(-1, 3)
        pairs[facets[facets < len(pairs)]] = local_nodes[:, SIDES][facets < len(pairs)]
        raw.curves = _groups(domain, facet_tags.values, pairs[facet_tags.indices])
    a, b, c = raw.points[local_nodes[:, :3].T]
    return Imported(domain, assemble(raw, "the DOLFINx mesh"), cell, cross(b - a, c - a) < 0)


def _groups(domain: Any, tags: Ints, members: Ints) -> list[Tagged]:
    tags, members = _gathered(domain, tags, members)
    return tagged_by_value(tags, members)


def _gathered(domain: Any, *arrays: np.ndarray) -> list[np.ndarray]:
    return [np.concatenate(parts) for parts in zip(*domain.comm.allgather(arrays), strict=True)]


def _in_input_order(
    domain: Any, index_map: Any, original: Ints, values: np.ndarray
) -> tuple[np.ndarray, Ints]:
    """All ranks' `values` in the order that the mesh was made in, and the place there of each local row."""
    owned = index_map.size_local
    if len(original) < owned:  # a submesh has no order of its own
        original = np.arange(*index_map.local_range)
    keys, rows = _gathered(domain, np.asarray(original[:owned]), values[:owned])
    order = np.argsort(keys, kind="stable")
    local = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    return rows[order], np.argsort(order)[local]


def _rim_columns(degree: int) -> Ints:
    """From Basix's order of a triangle's nodes to that of a raw mesh."""
    sides = 3 + np.arange(3 * (degree - 1)).reshape(3, degree - 1)
    return np.concatenate([[0, 1, 2], sides[2], sides[0], sides[1, ::-1]])


def _reference_nodes(domain: Any) -> Floats:
    return np.asarray(domain.ufl_domain().ufl_coordinate_element().basix_element.points, dtype=float)
