"""Parts of a body whose normal displacement is given all round, so that the data fix their volume.

Interpolating the data changes that volume by O(h²), and λ times the change would swamp the
pressure. So the volume is taken from the data themselves. If the part is incompressible throughout,
the data must keep its volume, and its pressure is fixed only up to a constant.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from meshtailor.equations.revolution import measure_of
from meshtailor.equations.supports import free_directions, held_edges
from meshtailor.errors import InputError
from meshtailor.fem.basis import quadrature_rule
from meshtailor.fem.equation import Part
from meshtailor.fem.projection import edge_positions
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mapping import cell_map, determinant
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import clusters, edge_sides, topology
from meshtailor.problem import Elasticity

#: A side is along an axis if its slope is below this.
_ALIGNED = 1e-9
#: A plate displaces no volume if its area across its motion is below this share of the whole.
_SWEPT = 1e-7
#: Data keep the volume if its change is below this share of ∮|u|.
_BALANCED = 1e-5
_RULE_DEGREES = 81, 59
#: The error of the finer rule is within this many times its distance from the other.
_SAFETY = 10


#: At finite strain the volume is known only from the interpolated data, to about this share of ∮|u|.
_FINITE_BALANCE = 1e-2


@dataclass(frozen=True, eq=False)
class Enclosure(Part):
    """An enclosed part, with what its boundary data say of its volume. It floats if incompressible."""

    volume: float
    flux: float  # ∮u·n
    swelling: float  # ∫3θ
    travel: float  # ∮|u| + ∫3|θ|
    quadrature_error: float  # a bound on that of `flux`, which matters for data that jump
    finite_strain: bool
    floats: bool

    def load(self, conserved: float, area: float) -> float:
        """The uniform dilation that gives the interpolated data the volume of the data themselves."""
        if self.finite_strain and self.floats:
            self.check_volume(conserved, _FINITE_BALANCE)
        return 0.0 if self.finite_strain else conserved / area - self.flux / self.volume

    def check_volume(self, change: float, tolerance: float) -> None:
        """Refuse data that give an incompressible part this change of volume."""
        if abs(change) > tolerance * self.travel + self.quadrature_error:
            raise InputError(
                "boundary: the displacements given all round change the volume by "
                f"{100 * change / self.volume:.3g} %{' against its thermal strain' * bool(self.swelling)}, "
                "but the material is incompressible; "
                "free a side, or use poisson < 0.5 or a finite bulk"
            )


def find_enclosures(
    mesh: TriangleMesh, problem: Elasticity, incompressible: Callable[[TriangleMesh], Bools]
) -> tuple[Ints, list[Enclosure]]:
    """Each cell's enclosed part or −1, and those parts. Interior curves may be walls too."""
    sides, (x, normals) = edge_sides(mesh), _edge_rule(mesh, _RULE_DEGREES[1])
    needed = (np.abs(normals) > _ALIGNED * np.hypot(*normals)).any(axis=2).T
    is_wall = (held_edges(mesh, problem) | ~needed).all(axis=1)
    is_wall |= np.isin(mesh.edge_labels, [label for roller in problem.rollers for label in roller.labels])
    for plate in problem.plates:  # a pin in a bush displaces no volume, however it moves
        rows = np.isin(mesh.edge_labels, list(plate.labels)) & sides.outer
        areas = (normals * measure_of(problem)(x))[:, rows]
        swept = free_directions(mesh, problem, plate) @ areas.sum(axis=(1, 2))
        is_wall |= rows & (np.linalg.norm(swept) <= _SWEPT * np.hypot(*areas).sum())
    if not is_wall[~sides.outer].any() and not _has_closed_loop(
        mesh.edges[sides.outer], is_wall[sides.outer]
    ):
        return np.full(len(mesh.cells), -1), []
    links = topology(mesh)
    joined = ~links.on_boundary
    joined[links.labelled[is_wall]] = False
    parts = clusters(len(mesh.cells), links.edge_cells[joined])
    enclosed = np.setdiff1d(np.arange(parts.max() + 1), parts[sides.cells[~is_wall & sides.outer]])
    if not len(enclosed):
        return np.full(len(mesh.cells), -1), []
    fine, coarse = (_edge_integrals(mesh, problem, degree) for degree in _RULE_DEGREES)
    volumes, fluxes, travels = fine
    swellings, rougher = (_swellings(mesh, problem, degree) for degree in (12, 8))
    errors = _SAFETY * np.abs(fine[1] - coarse[1])
    rigid = incompressible(mesh)
    beyond = np.where(sides.outer, -1, parts[links.neighbours[sides.cells, sides.sides]])
    found, numbers = [], np.full(parts.max() + 1, -1)
    for number, part in enumerate(enclosed):
        sign, numbers[part] = (parts[sides.cells] == part).astype(float) - (beyond == part), number
        inside = parts == part
        found.append(
            Enclosure(
                volume=sign @ volumes,
                flux=sign @ fluxes,
                swelling=inside @ swellings,
                travel=np.abs(sign) @ travels + inside @ np.abs(swellings),
                quadrature_error=np.abs(sign) @ errors + _SAFETY * inside @ np.abs(swellings - rougher),
                finite_strain=problem.rubber is not None,
                floats=bool(rigid[inside].all()),
            )
        )
        if found[-1].floats and not problem.rubber:
            found[-1].check_volume(found[-1].flux - found[-1].swelling, _BALANCED)
    return numbers[parts], found


def _has_closed_loop(edges: Ints, is_wall: Bools) -> bool:
    """Whether the walls among the outer edges close anywhere, which is cheap to tell on a large mesh."""
    vertices, pairs = np.unique(edges[is_wall], return_inverse=True)
    return len(pairs) > 0 and len(pairs) + clusters(len(vertices), pairs).max() + 1 > len(vertices)


def _edge_integrals(mesh: TriangleMesh, problem: Elasticity, degree: int) -> Floats:
    """∫y n_y, ∫u·n and ∫|u| on each row of `mesh.edges`, with u = 0 where none is given."""
    (x, normals), s = _edge_rule(mesh, degree), _crowded(degree)[0]
    u = np.zeros_like(x)
    for condition in problem.dirichlet:
        sides = edge_sides(mesh, condition.labels)
        u[condition.component, sides.rows] = edge_positions(mesh, sides, s)[0].read(condition.value)
    for roller in problem.rollers:
        sides = edge_sides(mesh, roller.labels)
        at = edge_positions(mesh, sides, s)[0]
        u[:, sides.rows] = at.read(roller.value) * at.normal
    heights = x[1] - mesh.points[:, 1].mean()
    parts = heights * normals[1], (u * normals).sum(axis=0), np.hypot(*u) * np.hypot(*normals)
    return np.sum(parts * measure_of(problem)(x), axis=2)


def _swellings(mesh: TriangleMesh, problem: Elasticity, degree: int) -> Floats:
    """∫3θ in each cell."""
    if problem.thermal_strain is None:
        return np.zeros(len(mesh.cells))
    reference, weights = quadrature_rule(degree)
    x, jacobian = cell_map(mesh, reference)
    theta = problem.thermal_strain(x, mesh.regions[:, None])
    return (3 * theta * measure_of(problem)(x) * determinant(jacobian)) @ weights


def _edge_rule(mesh: TriangleMesh, degree: int) -> tuple[Floats, Floats]:
    """Points (2, edges, q), and weighted normals that point out of the cell of each of the `edge_sides`."""
    s, weights = _crowded(degree)
    at, speed = edge_positions(mesh, edge_sides(mesh), s)
    return at.x, at.normal * speed * weights


def _crowded(degree: int) -> tuple[Floats, Floats]:
    """A rule on [0, 1] whose points crowd towards the ends, where the data may be singular."""
    (t,), weights = quadrature_rule(degree, 1)[0].T, quadrature_rule(degree, 1)[1]
    return t**4 * (35 - 84 * t + 70 * t**2 - 20 * t**3), weights * 140 * (t * (1 - t)) ** 3
