"""Meshes for a hierarchy of discretisations: halved everywhere, and graded to singular points."""

from collections.abc import Iterable
from dataclasses import replace

import basix
import numpy as np

from meshtailor.adapt.settings import Refinement
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mapping import cell_areas, cell_map
from meshtailor.meshing.mesh import IntervalMesh, TriangleMesh
from meshtailor.meshing.refine import bisect, refine_uniformly
from meshtailor.meshing.topology import boundary_labels, corner_vertices, marked_vertices
from meshtailor.problem import Elasticity, Labels
from meshtailor.study.sampling.discretisation import Discretisation
from meshtailor.study.setup import Setup

#: A corner is graded where the solution goes as r^λ with λ below this.
SINGULAR_EXPONENT = 0.9
#: Bisections at each such corner on each stage. Two halve the cells there.
ROUNDS = 4
#: A coarse mesh must find the mean square of the load and of the material to within this share.
LOAD_TOLERANCE = 0.05
#: Each stage divides the tolerance of a sample's own refinement by this.
TIGHTENING = 3


def refined(discretisation: Discretisation) -> Discretisation:
    """Halved and graded, or with more of each sample's own refinement."""
    settings = discretisation.adaptivity
    if isinstance(settings, Refinement):
        tolerance = settings.tolerance and settings.tolerance / TIGHTENING
        steps = None if settings.steps is None else settings.steps + 1
        return replace(discretisation, adaptivity=replace(settings, tolerance=tolerance, steps=steps))
    return graded(halved(discretisation))


def halved(discretisation: Discretisation) -> Discretisation:
    mesh = discretisation.mesh
    if isinstance(mesh, IntervalMesh):
        nodes = np.interp(np.arange(2 * len(mesh.nodes) - 1) / 2, np.arange(len(mesh.nodes)), mesh.nodes)
        return replace(discretisation, mesh=IntervalMesh(nodes))
    return replace(discretisation, mesh=refine_uniformly(mesh)[0])


def graded(discretisation: Discretisation) -> Discretisation:
    mesh = discretisation.mesh
    if isinstance(mesh, IntervalMesh) or not len(singular := singular_vertices(mesh, discretisation)):
        return discretisation
    for _ in range(ROUNDS):
        mesh = bisect(mesh, np.isin(mesh.cells, singular).any(axis=1))[0]
    return replace(discretisation, mesh=mesh)


def singular_vertices(mesh: TriangleMesh, discretisation: Discretisation) -> Ints:
    """The corners at which the error of the outputs gathers, from the geometry and the conditions alone.

    In a wedge of angle ω, λ = π/ω, or half of that where a held side meets a free one. Where a load ends
    the gradient has a logarithm, which matters along a straight side, or under a point output.
    """
    problem, count = discretisation.problem, len(mesh.points)
    corners = mesh.points[mesh.cells] @ [1, 1j]
    angles = np.angle((np.roll(corners, 1, axis=1) - corners) / (np.roll(corners, -1, axis=1) - corners))
    regions = np.unique(mesh.regions, return_inverse=True)[1]
    wedges, which = np.unique(regions[:, None] * count + mesh.cells, return_inverse=True)
    vertex, angle = wedges % count, np.bincount(which.ravel(), angles.ravel())

    def edges_at(labels: Iterable[Labels]) -> Ints:
        chosen = np.isin(mesh.edge_labels, list(frozenset().union(*labels)))
        return np.bincount(mesh.edges[chosen].ravel(), minlength=count)[vertex]

    is_solid = isinstance(problem, Elasticity)
    loads = [
        *problem.neumann,
        *(problem.pressure_loads if isinstance(problem, Elasticity) else problem.robin),
    ]
    supports, points = [part.labels for part in problem.dirichlet], [load.at for load in problem.point_loads]
    if isinstance(problem, Elasticity):
        supports += [part.labels for part in problem.rollers] + [part.labels for part in problem.plates]
        points += [support.at for support in problem.point_supports]
    support_ends = edges_at(supports) == 1
    load_ends = edges_at(part.labels for part in loads) == 1
    on_boundary = edges_at([boundary_labels(mesh)]) > 0
    materials = np.bincount(vertex, minlength=count)[vertex]
    # In a solid, a clamped right angle is singular already.
    exponent = np.pi / angle * np.select([support_ends, load_ends], [0.4 if is_solid else 0.5, 0.8], 1)
    singular = (exponent < SINGULAR_EXPONENT) & (on_boundary | (materials > 1) | support_ends | load_ends)
    singular |= materials > np.where(on_boundary, 1, 2)
    for output in discretisation.outputs:
        if output.at:
            singular |= load_ends & (vertex == np.linalg.norm(mesh.points - output.at, axis=1).argmin())
    return np.union1d(np.intersect1d(vertex[singular], corner_vertices(mesh)), marked_vertices(mesh, points))


def follows_the_load(coarse: Setup, fine: Setup) -> bool:
    """Whether a coarse mesh sees a finer one's data. No difference shows a load that all stages miss."""
    seen, there = _mean_squares(coarse, 4), _mean_squares(fine, 8)
    return bool((np.abs(seen - there) <= LOAD_TOLERANCE * there).all())


def _mean_squares(setup: Setup, across: int) -> Floats:
    """Of the load and the material, by a Gauss rule with so many points across each cell."""
    mesh, problem = setup.mesh, setup.problem
    kind = basix.CellType.triangle if mesh.dim == 2 else basix.CellType.interval
    reference, weights = basix.make_quadrature(kind, 2 * across - 1)
    x = cell_map(mesh, reference)[0]
    load = problem.body_force if isinstance(problem, Elasticity) else problem.source
    squares = (
        field(x, mesh.regions[:, None]) ** 2 @ weights @ cell_areas(mesh) for field in (load, setup.material)
    )
    return np.array([np.sum(square) for square in squares])
