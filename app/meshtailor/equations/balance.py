"""What can be told of a diffusion problem without solving it. Nothing is communicated."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from meshtailor.equations.revolution import measure_of
from meshtailor.errors import InputError, warn
from meshtailor.fem.basis import quadrature_rule
from meshtailor.fem.equation import Part
from meshtailor.fem.points import Positions
from meshtailor.fem.projection import Simplices, edge_positions, map_pieces, project
from meshtailor.fields import Floats, Ints, dot
from meshtailor.meshing.mapping import cell_map, determinant, edge_map, format_point, locate
from meshtailor.meshing.mesh import CENTROID, TriangleMesh
from meshtailor.meshing.topology import components, edge_sides
from meshtailor.problem import Diffusion

#: The net load of a floating part may be this share of its gross load, beside quadrature error.
BALANCE_TOLERANCE = 1e-6
#: A polygon that turns by less than this angle at a vertex is taken to stand for a curve there.
GENTLE_TURN = np.radians(40)


def floating_parts(mesh: TriangleMesh, problem: Diffusion) -> tuple[Ints, Sequence[Part]]:
    """For each cell, its part from 0 among those where u is free to shift by a constant, or −1."""
    parts = components(mesh, "vertices")
    anchored = np.zeros(parts.max() + 1, dtype=bool)
    anchored[parts[edge_sides(mesh, problem.held_labels).cells]] = True
    for robin in problem.robin if not anchored.all() else ():
        sides = edge_sides(mesh, robin.labels)
        at = edge_positions(mesh, sides, quadrature_rule(2 * problem.degree + 5, 1)[0][:, 0])[0]
        anchored[parts[sides.cells[at.read(robin.coefficient).any(axis=1)]]] = True
    if problem.reaction is not None and not anchored.all():
        at = Positions(cell_map(mesh, quadrature_rule(2 * problem.degree + 2)[0])[0], mesh.regions[:, None])
        anchored[parts[at.read(problem.reaction).any(axis=1)]] = True
    return np.where(anchored, -1, np.cumsum(~anchored) - 1)[parts], [Part()] * int((~anchored).sum())


def check_balance(mesh: TriangleMesh, problem: Diffusion) -> None:
    """Refuse a floating part whose sources and fluxes do not cancel.

    With a velocity the balance is weighted by the adjoint's null vector, so only a solve can tell.
    """
    if not problem.has_velocity and (parts := floating_parts(mesh, problem)[0]).max() >= 0:
        _refuse_imbalance(mesh, parts, *_load_balance(mesh, problem, parts))


def check_net_loads(problem: Diffusion, mesh: TriangleMesh, rough: Floats, fine: Floats) -> None:
    """Refuse the net loads of a fine solve, beyond three times their change from a rough one."""
    parts = floating_parts(mesh, problem)[0]
    _refuse_imbalance(mesh, parts, fine, _load_balance(mesh, problem, parts)[1] + 3 * np.abs(fine - rough))


def _load_balance(mesh: TriangleMesh, problem: Diffusion, parts: Ints) -> tuple[Floats, Floats]:
    """Each floating part's net load, and how much of it quadrature and a polygon's corners explain."""
    cells = np.flatnonzero(parts >= 0)

    def source(items: Ints, corners: Floats, weights: Floats) -> Floats:
        x, jacobian = map_pieces(partial(cell_map, mesh), cells[items], corners, weights, bool(mesh.curves))
        density = problem.source(x, mesh.regions[cells[items], None]) * measure_of(problem)(x)
        return (density * determinant(jacobian) / 2)[None]

    simplices = Simplices.of(mesh, mesh.cells[cells])
    sizes = project(source, simplices, 2, -1, np.full(len(cells), np.inf)).beyond(-1)
    inner = project(source, simplices, 2, -1, BALANCE_TOLERANCE * (sizes + sizes.mean()))
    (outer, outer_sizes), (rougher, _) = _edge_loads(mesh, problem, 8), _edge_loads(mesh, problem, 5)
    wells = np.array([point.load[0] for point in problem.point_loads])
    hosts = locate(mesh, [point.at for point in problem.point_loads])[0] if len(wells) else cells[:0]
    owners = 1 + parts[np.concatenate([cells, edge_sides(mesh).cells, hosts])]
    net, gross, error = (
        np.bincount(owners, np.concatenate(loads))[1:]
        for loads in (
            (inner.modes[0, :, 0], outer, wells),
            (sizes, outer_sizes, np.abs(wells)),
            (inner.quadrature_error, np.abs(outer - rougher), 0 * wells),
        )
    )
    return net, (BALANCE_TOLERANCE + _polygon_error(mesh)) * gross + 10 * error


def _refuse_imbalance(mesh: TriangleMesh, parts: Ints, net: Floats, allowed: Floats) -> None:
    for part in np.flatnonzero(np.abs(net) > allowed):
        centre = format_point(mesh.points[mesh.cells[np.argmax(parts == part)]].mean(axis=0))
        where = "the domain" if (parts == 0).all() else f"the part of the domain round {centre}"
        raise InputError(
            f"boundary: {where} has no value condition, Robin condition or reaction, so its source and "
            f"boundary fluxes must balance, but they add up to {net[part]:.6g}; this pure Neumann problem "
            "has no solution"
        )


def _edge_loads(mesh: TriangleMesh, problem: Diffusion, pieces: int) -> tuple[Floats, Floats]:
    """The net and gross inflow through each row of `mesh.edges`, by a composite Gauss rule."""
    (s, weights), sides = quadrature_rule(9, 1), edge_sides(mesh)
    s, weights = ((np.arange(pieces)[:, None] + s.T) / pieces).ravel(), np.tile(weights, pieces) / pieces
    net, gross = np.zeros((2, len(sides), len(s)))
    for loaded in problem.neumann:
        some = edge_sides(mesh, loaded.labels)
        at, speed = edge_positions(mesh, some, s)
        net[some.rows] += at.read(loaded.load) * speed
    gross += np.abs(net)
    if problem.source_flux is not None:
        at, speed = edge_positions(mesh, sides[sides.outer], s)
        flux = at.read(problem.source_flux) * speed
        net[sides.outer] -= (flux * at.normal).sum(axis=0)
        gross[sides.outer] += np.hypot(*flux)
    measure = measure_of(problem)(edge_map(mesh, s)[0])
    return (net * measure) @ weights, (gross * measure) @ weights


def _polygon_error(mesh: TriangleMesh) -> float:
    """The relative error in lengths and areas, if gently turning straight edges stand for curves."""
    edges = mesh.edges[~np.isin(mesh.edge_labels, list(mesh.curves))]
    chords = np.subtract(*mesh.points[edges.T]) @ np.array([1, 1j])
    order = np.argsort(edges.T.ravel(), kind="stable")
    vertices, outgoing = edges.T.ravel()[order], np.concatenate([chords, -chords])[order]
    meet = np.flatnonzero(vertices[1:] == vertices[:-1])
    turns, lengths = np.abs(np.angle(-outgoing[meet] / outgoing[meet + 1])), np.abs(outgoing[meet])
    return (
        float(((turns < GENTLE_TURN) * turns**2 * lengths).sum() / (4 * lengths.sum())) if len(meet) else 0.0
    )


def check_peclet(mesh: TriangleMesh, problem: Diffusion) -> None:
    """Warn where |b|h / (2pa) exceeds 1, with h and a taken along the flow."""
    if problem.velocity is None or problem.velocity.is_zero:
        return
    x, regions = cell_map(mesh, CENTROID)[0][..., 0], mesh.regions
    velocity = problem.velocity(x, regions)
    along = np.ptp(np.einsum("cki,ic->ck", mesh.points[mesh.cells], velocity), axis=1)
    spread = dot(dot(problem.conductivity, problem.velocity), problem.velocity)(x, regions)
    peclet = along * (velocity**2).sum(axis=0) / (2 * problem.degree * np.where(spread > 0, spread, np.inf))
    worst = peclet.argmax()
    if peclet[worst] > 1:
        warn(
            f"the cell Péclet number reaches {peclet[worst]:.3g} at ({x[0, worst]:.6g}, {x[1, worst]:.6g}), "
            "so the solution may oscillate near layers: use smaller cells, a higher degree or hp adaptivity"
        )
