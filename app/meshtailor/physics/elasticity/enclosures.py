"""Parts of a body whose normal displacement is given all round, so that the data fix their volume.

Interpolating the data changes that volume by O(h²), and λ times the change would swamp the
pressure. So the volume is taken from the data themselves. If the part is incompressible throughout,
the data must keep its volume, and its pressure is fixed only up to a constant.
"""

from dataclasses import dataclass

import numpy as np

from meshtailor.errors import InputError
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mapping import edge_map
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import clusters, topology
from meshtailor.physics.elasticity.supports import held_edges
from meshtailor.physics.lagrange import quadrature_rule
from meshtailor.problem import Elasticity

#: A side is along an axis if its slope is below this.
_ALIGNED = 1e-9
#: Data keep the volume if its change is below this share of ∮|u|.
_BALANCED = 1e-5
_RULE_DEGREE = 31


@dataclass(frozen=True, eq=False)
class Enclosure:
    """An enclosed part, with what its boundary data say about its volume."""

    cells: Bools  # (cells,)
    area: float
    flux: float  # ∮u·n
    travel: float  # ∮|u|

    def check_volume(self, change: float, tolerance: float = _BALANCED) -> None:
        """Refuse data that give an incompressible part this change of area."""
        if abs(change) > tolerance * self.travel:
            raise InputError(
                "boundary: the displacements given all round change the volume by "
                f"{100 * change / self.area:.3g} %, but the material is incompressible; "
                "free a side, or use poisson < 0.5 or a finite bulk"
            )


def find_enclosures(mesh: TriangleMesh, problem: Elasticity) -> list[Enclosure]:
    """The enclosed parts. Interior curves whose normal displacement is given divide parts too."""
    links, (s, weights) = topology(mesh), quadrature_rule(_RULE_DEGREE, 1)
    x, tangents = edge_map(mesh, s[:, 0])
    normals = np.array([tangents[1], -tangents[0]])
    needed = (np.abs(normals) > _ALIGNED * np.hypot(*normals)).any(axis=2).T
    is_wall = (held_edges(mesh, problem) | ~needed).all(axis=1)
    joined = ~links.on_boundary
    joined[links.labelled[is_wall]] = False
    parts = clusters(len(mesh.cells), links.edge_cells[joined])
    beside = links.edge_cells[links.labelled]
    leaking = parts[beside[~is_wall & (beside[:, 1] < 0), 0]]
    enclosed = np.setdiff1d(np.arange(parts.max() + 1), leaking)
    if not len(enclosed):
        return []
    u = _boundary_values(mesh, problem, x, mesh.regions[beside[:, :1]])
    outward = np.where(_runs_with_first_cell(mesh), 1, -1)[:, None] * normals * weights
    centred = x - mesh.points.mean(axis=0)[:, None, None]
    areas, fluxes = (centred * outward).sum(axis=(0, 2)) / 2, (u * outward).sum(axis=(0, 2))
    travels = (np.hypot(*u) * np.hypot(*outward)).sum(axis=1)
    owner = np.append(parts, -1)[beside]
    signs = [(owner[:, 0] == part).astype(float) - (owner[:, 1] == part) for part in enclosed]
    return [
        Enclosure(parts == part, sign @ areas, sign @ fluxes, np.abs(sign) @ travels)
        for part, sign in zip(enclosed, signs, strict=True)
    ]


def _boundary_values(mesh: TriangleMesh, problem: Elasticity, x: Floats, regions: Ints) -> Floats:
    """The given displacements at points (2, edges, q), and zero where none is given."""
    u = np.zeros_like(x)
    for condition in problem.dirichlet:
        rows = np.isin(mesh.edge_labels, list(condition.labels))
        u[condition.component, rows] = condition.value(x[:, rows], regions[rows])
    return u


def _runs_with_first_cell(mesh: TriangleMesh) -> Bools:
    """Whether each row of `mesh.edges` runs counter-clockwise round its first cell."""
    links = topology(mesh)
    cells, sides = links.edge_cells[links.labelled, 0], links.edge_sides[links.labelled, 0]
    return mesh.cells[cells, (sides + 1) % 3] == mesh.edges[:, 0]
