"""Tests on a grid, whose cost does not grow with the mesh, that rule out most of a search."""

from collections.abc import Sequence

import numpy as np

from meshtailor.fields import Bools, Floats, Symbolic
from meshtailor.meshing.distribute import submesh
from meshtailor.meshing.features.levels import Expression, rim_box
from meshtailor.meshing.mapping import side_lengths
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import labelled_sides

#: A function is steep in a box if it may cover this share of its range there.
_STEEP = 0.25
#: Boxes a side: of a grid that shows any peak below 1/20 of the domain, and of one that trims a large mesh.
_COARSE, _FINE = 64, 512
_LARGE_MESH = 20_000


def is_gentle(function: Symbolic, mesh: TriangleMesh) -> bool:
    low, high = rim_box(mesh)
    spare = 0.1 * (high - low) * bool(mesh.curves)  # which bulge beyond their vertices
    return not _is_steep(function, *_grid(low - spare, high + spare, _COARSE)).any()


def trimmed(mesh: TriangleMesh, expressions: Sequence[Expression]) -> TriangleMesh:
    """Of a large mesh, the cells along its labelled edges and those that may miss a feature."""
    if len(mesh.cells) < _LARGE_MESH:
        return mesh
    inner = [each.formula for each in expressions if each.labels is None]
    switches = [level for formula in inner for level in formula.switching_levels()]
    steep = [part for formula in inner for part in formula.steep_parts() if not is_gentle(part, mesh)]
    if not (switches or steep):
        return mesh
    # Each box holds every cell whose first vertex lies in its middle part.
    (start, end), reach = rim_box(mesh), side_lengths(mesh).max() * (1.5 if mesh.curves else 1.0)
    low, high = _grid(start, end, _FINE)
    low, high, suspect = low - reach, high + reach, np.zeros((_FINE, _FINE), dtype=bool)
    for level in switches:
        lower, upper = level.bounds(low, high)
        suspect |= (lower <= 0) & (upper >= 0)
    for part in steep:
        suspect |= _is_steep(part, low, high)
    column, row = ((mesh.points - start) / (end - start) * _FINE).astype(int).clip(0, _FINE - 1).T
    kept = suspect[row, column][mesh.cells[:, 0]]
    kept[labelled_sides(mesh).cells] = True
    return submesh(mesh, np.flatnonzero(kept))[0]


def _grid(low: Floats, high: Floats, count: int) -> tuple[Floats, Floats]:
    """The lower and upper corners (2, rows, columns) of its boxes."""
    nodes = np.array(np.meshgrid(*np.linspace(low, high, count + 1).T))
    return nodes[:, :-1, :-1], nodes[:, 1:, 1:]


def _is_steep(function: Symbolic, low: Floats, high: Floats) -> Bools:
    (lower, upper), values = function.bounds(low, high), function((low + high) / 2)
    values = values[np.isfinite(values)]
    with np.errstate(invalid="ignore"):
        return ~(upper - lower <= _STEEP * (np.ptp(values) if len(values) else 0.0))
