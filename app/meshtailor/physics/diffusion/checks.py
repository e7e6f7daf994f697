"""What can be told of a diffusion problem before it is solved. Nothing is communicated."""

import numpy as np

from meshtailor.errors import InputError, warn
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mapping import cell_map, determinant, edge_map
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import components, topology
from meshtailor.physics.diffusion.boundary import held_labels
from meshtailor.physics.diffusion.outputs import conduct
from meshtailor.physics.integration import integrate
from meshtailor.physics.lagrange import INSIDE, quadrature_rule
from meshtailor.problem import Diffusion, Labels

#: The net load of a floating part may be this share of its gross load, beside quadrature error.
BALANCE_TOLERANCE = 1e-6
#: A polygon that turns by less than this angle at a vertex is taken to stand for a curve there.
_GENTLE_TURN = np.radians(40)


def data_degree(degree: int) -> int:
    """The degree of the rule for coefficients and loads. Its error is far below that of the elements."""
    return 2 * degree + 2


def check_problem(mesh: TriangleMesh, problem: Diffusion) -> None:
    """Refuse a load that no solution balances, and warn of cells too large for the velocity."""
    check_balance(mesh, problem, floating_parts(mesh, problem))
    check_peclet(mesh, problem)


def has_velocity(problem: Diffusion) -> bool:
    return problem.velocity is not None and not problem.velocity.is_zero


def floating_parts(mesh: TriangleMesh, problem: Diffusion) -> Ints:
    """For each cell, its part from 0 among those where u is free to shift by a constant, or −1."""
    parts, cells = components(mesh, "vertices"), _edge_cells(mesh)
    anchored = np.zeros(parts.max() + 1, dtype=bool)
    anchored[parts[cells[_on(mesh, held_labels(problem))]]] = True
    for robin in problem.robin:
        rows = np.flatnonzero(_on(mesh, robin.labels) & ~anchored[parts[cells]])
        x = edge_map(mesh, quadrature_rule(2 * problem.degree + 5, 1)[0][:, 0], rows)[0]
        anchored[parts[cells[rows]][robin.coefficient(x, mesh.regions[cells[rows], None]).any(axis=1)]] = True
    if problem.reaction is not None and not anchored.all():
        x = cell_map(mesh, quadrature_rule(data_degree(problem.degree))[0])[0]
        anchored[parts[problem.reaction(x, mesh.regions[:, None]).any(axis=1)]] = True
    return np.where(anchored, -1, np.cumsum(~anchored) - 1)[parts]


def check_balance(mesh: TriangleMesh, problem: Diffusion, parts: Ints) -> None:
    """Refuse a floating part whose sources and fluxes do not cancel.

    With a velocity the balance is weighted by the adjoint's null vector, so only a solve can tell.
    """
    if parts.max() >= 0 and not has_velocity(problem):
        refuse_imbalance(mesh, parts, *load_balance(mesh, problem, parts))


def load_balance(mesh: TriangleMesh, problem: Diffusion, parts: Ints) -> tuple[Floats, Floats]:
    """Each floating part's net load, and how much of it quadrature and a polygon's corners explain."""

    def source(cells: Ints, reference: Floats) -> Floats:
        x, jacobian = cell_map(mesh, reference, cells)
        return (problem.source(x, mesh.regions[cells, None]) * determinant(jacobian))[None]

    cells = np.flatnonzero(parts >= 0)
    (inner,), (inner_error,) = integrate(mesh, source, cells, 6, BALANCE_TOLERANCE)
    sizes = integrate(mesh, lambda *at: np.abs(source(*at)), cells, 2, 0.1)[0][0]
    (outer, outer_sizes), (rougher, _) = _edge_loads(mesh, problem, 8), _edge_loads(mesh, problem, 5)
    owners = 1 + np.concatenate([parts[cells], parts[_edge_cells(mesh)]])
    net, gross, error = (
        np.bincount(owners, np.concatenate(pair))[1:]
        for pair in ((inner, outer), (sizes, outer_sizes), (inner_error, np.abs(outer - rougher)))
    )
    return net, (BALANCE_TOLERANCE + _polygon_error(mesh)) * gross + 10 * error


def refuse_imbalance(mesh: TriangleMesh, parts: Ints, net: Floats, allowed: Floats) -> None:
    for part in np.flatnonzero(np.abs(net) > allowed):
        x, y = mesh.points[mesh.cells[np.argmax(parts == part)]].mean(axis=0)
        where = "the domain" if (parts == 0).all() else f"the part of the domain round ({x:.6g}, {y:.6g})"
        raise InputError(
            f"boundary: {where} has no value condition, Robin condition or reaction, so its source and "
            f"boundary fluxes must balance, but they add up to {net[part]:.6g}; this pure Neumann problem "
            "has no solution"
        )


def _edge_loads(mesh: TriangleMesh, problem: Diffusion, pieces: int) -> tuple[Floats, Floats]:
    """The net and gross inflow through each row of `mesh.edges`, by a composite Gauss rule."""
    s, weights = quadrature_rule(9, 1)
    x, tangent = edge_map(mesh, ((np.arange(pieces)[:, None] + s.T) / pieces).ravel())
    speed, cells, links = np.hypot(*tangent), _edge_cells(mesh), topology(mesh)
    net, gross = np.zeros((2, *speed.shape))
    for loaded in problem.neumann:
        rows = _on(mesh, loaded.labels)
        net[rows] += loaded.load(x[:, rows], mesh.regions[cells[rows], None]) * speed[rows]
    gross += np.abs(net)
    if problem.source_flux is not None:
        rows = links.on_boundary[links.labelled]
        side = links.edge_sides[links.labelled, 0]
        anticlockwise = mesh.cells[cells, (side + 1) % 3] == mesh.edges[:, 0]
        normal = (np.where(anticlockwise, 1, -1)[:, None] * np.stack([tangent[1], -tangent[0]]))[:, rows]
        flux = problem.source_flux(x[:, rows] - INSIDE * normal, mesh.regions[cells[rows], None])
        net[rows] -= (flux * normal).sum(axis=0)
        gross[rows] += np.hypot(*flux) * speed[rows]
    weights = np.tile(weights, pieces) / pieces
    return net @ weights, gross @ weights


def _polygon_error(mesh: TriangleMesh) -> float:
    """The relative error in lengths and areas, if gently turning straight edges stand for curves."""
    edges = mesh.edges[~np.isin(mesh.edge_labels, list(mesh.curves))]
    chords = np.subtract(*mesh.points[edges.T]) @ np.array([1, 1j])
    order = np.argsort(edges.T.ravel(), kind="stable")
    vertices, outgoing = edges.T.ravel()[order], np.concatenate([chords, -chords])[order]
    meet = np.flatnonzero(vertices[1:] == vertices[:-1])
    turns, lengths = np.abs(np.angle(-outgoing[meet] / outgoing[meet + 1])), np.abs(outgoing[meet])
    return (
        float(((turns < _GENTLE_TURN) * turns**2 * lengths).sum() / (4 * lengths.sum())) if len(meet) else 0.0
    )


def check_peclet(mesh: TriangleMesh, problem: Diffusion) -> None:
    """Warn where |b|h / (2pa) exceeds 1, with h and a taken along the flow."""
    if problem.velocity is None or problem.velocity.is_zero:
        return
    x, regions = cell_map(mesh, np.full((1, 2), 1 / 3))[0][..., 0], mesh.regions
    velocity = problem.velocity(x, regions)
    along = np.ptp(np.einsum("cki,ic->ck", mesh.points[mesh.cells], velocity), axis=1)
    spread = (velocity * conduct(problem.conductivity(x, regions), velocity)).sum(axis=0)
    peclet = along * (velocity**2).sum(axis=0) / (2 * problem.degree * np.where(spread > 0, spread, np.inf))
    worst = peclet.argmax()
    if peclet[worst] > 1:
        warn(
            f"the cell Péclet number reaches {peclet[worst]:.3g} at ({x[0, worst]:.6g}, {x[1, worst]:.6g}), "
            "so the solution may oscillate near layers: use smaller cells, a higher degree or hp adaptivity"
        )


def _on(mesh: TriangleMesh, labels: Labels) -> Bools:
    return np.isin(mesh.edge_labels, list(labels))


def _edge_cells(mesh: TriangleMesh) -> Ints:
    links = topology(mesh)
    return links.edge_cells[links.labelled, 0]
