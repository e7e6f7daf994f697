"""Parts of a body whose normal displacement is given all round, so that the data fix their volume.

Interpolating the data changes that volume by O(h²), and λ times the change would swamp the
pressure. So the volume is taken from the data themselves. If the part is incompressible throughout,
the data must keep its volume, and its pressure is fixed only up to a constant.
"""

from dataclasses import dataclass

import numpy as np

from meshtailor.errors import InputError
from meshtailor.fields import Bools, Floats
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
_RULE_DEGREES = 81, 59
#: The error of the finer rule is within this many times its distance from the other.
_DOUBT = 10


@dataclass(frozen=True, eq=False)
class Enclosure:
    """An enclosed part, with what its boundary data say about its volume."""

    cells: Bools  # (cells,)
    area: float
    flux: float  # ∮u·n
    travel: float  # ∮|u|
    doubt: float  # a bound on the quadrature error in `flux`, which matters for data that jump

    def check_volume(self, change: float, tolerance: float = _BALANCED) -> None:
        """Refuse data that give an incompressible part this change of area."""
        if abs(change) > tolerance * self.travel + self.doubt:
            raise InputError(
                "boundary: the displacements given all round change the volume by "
                f"{100 * change / self.area:.3g} %, but the material is incompressible; "
                "free a side, or use poisson < 0.5 or a finite bulk"
            )


def find_enclosures(mesh: TriangleMesh, problem: Elasticity) -> list[Enclosure]:
    """The enclosed parts. Interior curves whose normal displacement is given divide parts too."""
    links = topology(mesh)
    normals = _edge_rule(mesh, _RULE_DEGREES[1])[1]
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
    fine, coarse = (_edge_integrals(mesh, problem, degree) for degree in _RULE_DEGREES)
    (areas, fluxes, travels), doubts = fine, _DOUBT * np.abs(fine[1] - coarse[1])
    owner = np.append(parts, -1)[beside]
    signs = [(owner[:, 0] == part).astype(float) - (owner[:, 1] == part) for part in enclosed]
    return [
        Enclosure(parts == part, sign @ areas, sign @ fluxes, np.abs(sign) @ travels, np.abs(sign) @ doubts)
        for part, sign in zip(enclosed, signs, strict=True)
    ]


def _edge_integrals(mesh: TriangleMesh, problem: Elasticity, degree: int) -> Floats:
    """∫x·n/2, ∫u·n and ∫|u| on each row of `mesh.edges`, with u = 0 where none is given."""
    links, (x, normals) = topology(mesh), _edge_rule(mesh, degree)
    regions, u = mesh.regions[links.edge_cells[links.labelled, :1]], np.zeros_like(x)
    for condition in problem.dirichlet:
        rows = np.isin(mesh.edge_labels, list(condition.labels))
        u[condition.component, rows] = condition.value(x[:, rows], regions[rows])
    centred = x - mesh.points.mean(axis=0)[:, None, None]
    parts = (centred * normals).sum(axis=0) / 2, (u * normals).sum(axis=0), np.hypot(*u) * np.hypot(*normals)
    return np.sum(parts, axis=2)


def _edge_rule(mesh: TriangleMesh, degree: int) -> tuple[Floats, Floats]:
    """Points (2, edges, q), and weighted normals that point out of each edge's first cell.

    The points crowd towards the ends, where the data may be singular.
    """
    links, (t, weights) = topology(mesh), quadrature_rule(degree, 1)
    t = t[:, 0]
    x, (dx, dy) = edge_map(mesh, t**4 * (35 - 84 * t + 70 * t**2 - 20 * t**3))
    cells, sides = links.edge_cells[links.labelled, 0], links.edge_sides[links.labelled, 0]
    direction = np.where(mesh.cells[cells, (sides + 1) % 3] == mesh.edges[:, 0], 1, -1)
    return x, np.array([dy, -dx]) * direction[:, None] * weights * 140 * (t * (1 - t)) ** 3
