"""Whether the displacement conditions hold a body against rigid motion."""

import numpy as np
from scipy.linalg import null_space

from meshtailor.errors import InputError, warn
from meshtailor.fem.evaluation import Evaluator
from meshtailor.fem.points import SidePoints
from meshtailor.fem.solution import TriangleSolution
from meshtailor.fem.ties import roller_holds
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mapping import edge_lengths, edge_turning
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import clusters, components, edge_sides, marked_vertices
from meshtailor.problem import Elasticity, RigidPlate

#: A motion is free if the supports resist it by less than this, in units of the piece's size.
_FREE = 1e-9
#: The normals of a curve have fewer digits.
_FREE_ON_ROLLERS = 1e-6
#: A body may leave a curved roller by this share of its displacement there.
_LIFT = 0.01


def held_edges(mesh: TriangleMesh, problem: Elasticity) -> Bools:
    """For each row of `mesh.edges`, whether x and whether y is given there: (edges, 2)."""
    held = np.zeros((len(mesh.edges), 2), dtype=bool)
    for condition in problem.dirichlet:
        held[np.isin(mesh.edge_labels, list(condition.labels)), condition.component] = True
    return held


def free_directions(mesh: TriangleMesh, problem: Elasticity, plate: RigidPlate) -> Floats:
    """A basis (n, 2) of the ways in which a plate may move, beyond what is given on its own edges.

    A support that it touches counts only if it stands still.
    """
    sides = edge_sides(mesh, plate.labels)
    holds = list(np.eye(2)[held_edges(mesh, problem)[sides.rows].all(axis=0)])
    for held in problem.dirichlet:
        if held.value.is_zero and np.isin(edge_sides(mesh, held.labels).ends, sides.ends).any():
            holds.append(np.eye(2)[held.component])
    for pin in problem.point_supports:
        if not pin.value and np.isin(marked_vertices(mesh, [pin.at]), sides.ends).any():
            holds.append(np.eye(2)[pin.component])
    for vertex, rolling in roller_holds(mesh, problem.rollers).items():
        holds += [hold.normal for hold in rolling if not hold.value and vertex in sides.ends]
    return null_space(np.array([np.zeros(2), *holds]), _FREE_ON_ROLLERS).T


def check_supports(mesh: TriangleMesh, problem: Elasticity) -> None:
    """Raise InputError, naming the motion, if any piece of the body can move without strain.

    Cells that share edges form a piece. Pieces that share a vertex are hinged there.
    """
    pieces, (held, directions) = components(mesh), _holds(mesh, problem)
    plates = [np.unique(edge_sides(mesh, plate.labels).ends) for plate in problem.plates]
    _check_plates(problem, plates, held, directions)
    vertex, piece = _memberships(mesh, pieces)
    hinges = np.flatnonzero(vertex[1:] == vertex[:-1])
    # Pairs of memberships that move alike.
    on_plates = (np.flatnonzero(np.isin(vertex, plate)) for plate in plates)
    joints = np.vstack(
        [np.column_stack([hinges, hinges + 1]), *(np.column_stack([on[:-1], on[1:]]) for on in on_plates)]
    )
    linkage, holders = clusters(pieces.max() + 1, piece[joints])[piece], np.searchsorted(vertex, held)
    for index in range(linkage.max() + 1):
        members = linkage == index
        places, mine = np.cumsum(members) - 1, members[holders]
        _check_linkage(
            mesh.points[vertex[members]],
            piece[members],
            (places[holders[mine]], directions[mine]),
            places[joints[members[joints[:, 0]]]],
            _FREE_ON_ROLLERS if problem.rollers else _FREE,
            whole=pieces.max() == 0,
        )


def check_sliding(solution: TriangleSolution) -> None:
    """Warn where finite strain takes a body off a curved roller, along its tangent. Collective."""
    space = solution.space
    for roller in solution.equation.rollers if not solution.equation.is_linear else ():
        sides, gap, size = edge_sides(space.mesh, roller.labels & space.mesh.curves.keys()), 0.0, 0.0
        if len(sides):
            points, curvatures = SidePoints(space, sides), edge_turning(space.mesh) / edge_lengths(space.mesh)
            u = Evaluator(solution.equation, points, points.jets(solution.state)).array(
                solution.equation.lower(solution.equation.quantities["u"])
            )
            slides = u[0] * points.normal[1] - u[1] * points.normal[0]
            gap, size = (curvatures[sides.rows, None] * slides**2 / 2).max(), np.hypot(*u).max()
        gap, size = np.max(space.comm.allgather((gap, size)), axis=0)
        if gap > _LIFT * size:
            warn(
                f"{roller.name}: the body slides along the tangents of this curved side, and so leaves it by "
                f"{gap:.2g}; a roller does not follow a curve at finite strain"
            )


def _holds(mesh: TriangleMesh, problem: Elasticity) -> tuple[Ints, Floats]:
    """Vertices (n,), and a direction (n, 2) in which each cannot move."""
    edges, found = held_edges(mesh, problem), []
    edges[:, 0] |= problem.axisymmetric  # a ring resists any radial motion
    found += [(np.unique(mesh.edges[edges[:, axis]]), np.eye(2)[axis]) for axis in range(2)]
    found += [(marked_vertices(mesh, [pin.at]), np.eye(2)[pin.component]) for pin in problem.point_supports]
    for vertex, holds in roller_holds(mesh, problem.rollers).items():
        found += [(np.array([vertex]), hold.normal) for hold in holds]
    directions = np.repeat([direction for _, direction in found], [len(some) for some, _ in found], axis=0)
    return np.concatenate([some for some, _ in found]), directions


def _check_plates(problem: Elasticity, plates: list[Ints], held: Ints, directions: Floats) -> None:
    for index, (plate, vertices) in enumerate(zip(problem.plates, plates, strict=True)):
        for other, theirs in zip(problem.plates[:index], plates, strict=False):
            if np.isin(vertices, theirs).any():
                raise InputError(f"{other.name} and {plate.name} are rigid and touch; make them one boundary")
        holds, force = directions[np.isin(held, vertices)], np.array(plate.force)
        if force.any() and np.linalg.matrix_rank(
            np.vstack([holds, force / np.hypot(*force)]), _FREE_ON_ROLLERS
        ) == (np.linalg.matrix_rank(holds, _FREE_ON_ROLLERS) if len(holds) else 0):
            raise InputError(
                f"{plate.name}.force: the plate touches a support that would take all of this force"
            )


def _memberships(mesh: TriangleMesh, pieces: Ints) -> tuple[Ints, Ints]:
    """Every pair of a vertex on a labelled edge or a mark and a piece that holds it, sorted by vertex."""
    counts = np.zeros(len(mesh.points), dtype=bool)
    counts[mesh.edges] = counts[marked_vertices(mesh)] = True
    cell, corner = np.nonzero(counts[mesh.cells])
    vertex, piece = np.unique(np.stack([mesh.cells[cell, corner], pieces[cell]]), axis=1)
    return vertex, piece


def _rigid_motions(x: Floats) -> Floats:
    """The two translations and the rotation about the origin, at points (n, 2): (n, 2, 3)."""
    motions = np.zeros((len(x), 2, 3))
    motions[:, :, :2] = np.eye(2)
    motions[:, :, 2] = x[:, ::-1] * [-1, 1]
    return motions


def _check_linkage(
    x: Floats, piece: Ints, holds: tuple[Ints, Floats], joints: Ints, least: float, whole: bool
) -> None:
    """Look for rigid motions of the pieces that agree at the `joints`, and that no hold resists."""
    piece = np.unique(piece, return_inverse=True)[1]
    centre, size = x.mean(axis=0), np.ptp(x, axis=0).max()
    motions = np.zeros((len(x), 2, piece.max() + 1, 3))
    motions[np.arange(len(x)), :, piece] = _rigid_motions((x - centre) / size)
    motions = motions.reshape(len(x), 2, -1)
    unknowns, resisted = motions.shape[-1], np.einsum("nim,ni->nm", motions[holds[0]], holds[1])
    gaps = np.subtract(*motions[joints.T]).reshape(-1, unknowns)
    constraints = np.concatenate([resisted, gaps, np.zeros((unknowns, unknowns))])
    _, resistance, modes = np.linalg.svd(constraints, full_matrices=False)
    free = modes[resistance < least * max(resistance[0], 1)]
    if not len(free):
        return
    by_piece = free.reshape(len(free), -1, 3)
    loosest = np.linalg.norm(by_piece, axis=(0, 2)).argmax()
    where = _point(x[piece == loosest].mean(axis=0), size)
    subject = "the body" if whole else f"the piece of the body around {where}"
    raise InputError(
        f"boundary: {subject} is free to {_describe(by_piece[:, loosest], centre, size)}; "
        "hold it with displacement, displacement_x or displacement_y, on a side or under [points]"
    )


def _describe(motions: Floats, centre: Floats, size: float) -> str:
    """In words, the span of rigid motions (n, 3), each given as x, y and rotation about `centre`."""
    _, weights, basis = np.linalg.svd(motions, full_matrices=False)
    basis = basis[weights > 1e-6 * weights[0]]
    spanned = np.linalg.norm(basis, axis=0)
    words = [f"translate in {name}" for name, share in zip("xy", spanned, strict=False) if share > 1 - 1e-9]
    along_x, along_y, turn = basis[0]
    if spanned[2] <= 1e-6:
        words = words or [f"translate along {_point(basis[0, :2], 1)}"]
    elif len(basis) == 1:
        words.append(f"rotate about {_point(centre + size * np.array([-along_y, along_x]) / turn, size)}")
    else:
        words.append("rotate")
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _point(x: Floats, size: float) -> str:
    return "({:.6g}, {:.6g})".format(*np.where(np.abs(x) < 1e-9 * size, 0, x))
