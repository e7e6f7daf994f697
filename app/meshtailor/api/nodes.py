"""`meshtailor.move_nodes`."""

from typing import Any

import numpy as np

from meshtailor.adapt.motion.single import move_by_sizes
from meshtailor.case.values import Function
from meshtailor.errors import InputError
from meshtailor.fields import Floats
from meshtailor.meshing.foreign import Imported, from_dolfinx
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import collectively
from meshtailor.study.functions import as_field


def move_nodes(
    domain: Any,
    *,
    size: Any = None,
    indicator: Any = None,
    max_stretch: float | None = None,
    cell_tags: Any = None,
    facet_tags: Any = None,
) -> Floats:
    """New values for `domain.geometry.x` that fit a triangle mesh to a field. Collective.

    Give either `size`, of which only the ratios matter, or `indicator`, which is large where cells
    should be small and goes through Cottereau and Díez's size law. Each is a function of points
    (3, n), a DOLFINx function on `domain`, or an array with a value for each local cell.

    Nodes slide along the boundary and along the interfaces and curves of the tags. Corners stay,
    and no cell inverts. `max_stretch` bounds how much a cell may grow. `domain` is not changed.
    """
    imported = from_dolfinx(domain, cell_tags, facet_tags)
    if not isinstance(imported.mesh, TriangleMesh):
        raise InputError("move_nodes needs a mesh of triangles")
    sizes, marks = (_in_cells(imported, *given) for given in ((size, "size"), (indicator, "indicator")))
    moved = move_by_sizes(imported.mesh, domain.comm, sizes=sizes, indicator=marks, max_stretch=max_stretch)
    return imported.coordinates(moved)


def _in_cells(imported: Imported, given: Any, name: str) -> Floats | None:
    """One value for each cell of the array mesh."""
    if given is None:
        return None
    mesh, domain = imported.mesh, imported.domain
    centres = mesh.points[mesh.cells].mean(axis=1)
    if callable(given) and not hasattr(given, "function_space"):
        return as_field(Function(given), name, {}, mesh)(centres.T)
    owned = domain.topology.index_map(2).size_local
    with collectively(domain.comm):
        if hasattr(given, "function_space"):
            if given.function_space.mesh is not domain or given.ufl_shape:
                raise InputError(f"{name} must be a scalar function on the mesh that is moved")
            points = np.pad(centres[imported.cells[:owned]], ((0, 0), (0, 1)))
            given = given.eval(points, np.arange(owned, dtype=np.int32)).ravel() if owned else []
        values = np.asarray(given, dtype=float)
        if values.shape not in ((owned,), imported.cells.shape):
            raise InputError(f"{name} must have one value for each local cell, not the shape {values.shape}")
    return imported.gather(values)
