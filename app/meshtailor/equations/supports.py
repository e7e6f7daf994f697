"""Whether the displacement conditions hold a body against rigid motion."""

import numpy as np

from meshtailor.errors import InputError
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import clusters, components
from meshtailor.problem import Elasticity

#: A motion is free if the supports resist it by less than this, in units of the piece's size.
_FREE = 1e-9


def held_edges(mesh: TriangleMesh, problem: Elasticity) -> Bools:
    """For each row of `mesh.edges`, whether x and whether y is given there: (edges, 2)."""
    held = np.zeros((len(mesh.edges), 2), dtype=bool)
    for condition in problem.dirichlet:
        held[np.isin(mesh.edge_labels, list(condition.labels)), condition.component] = True
    return held


def check_supports(mesh: TriangleMesh, problem: Elasticity) -> None:
    """Raise InputError, naming the motion, if any piece of the body can move without strain.

    Cells that share edges form a piece. Pieces that share a vertex are hinged there.
    """
    pieces, edges = components(mesh), held_edges(mesh, problem)
    count = pieces.max() + 1
    held = np.zeros(mesh.points.shape, dtype=bool)
    for axis in range(2):
        held[mesh.edges[edges[:, axis]], axis] = True
    vertex, piece = _memberships(mesh, pieces)
    hinges = np.flatnonzero(vertex[1:] == vertex[:-1])
    linkage = clusters(count, np.column_stack([piece[hinges], piece[hinges + 1]]))[piece]
    for index in range(linkage.max() + 1):
        members = linkage == index
        _check_linkage(mesh.points, held, vertex[members], piece[members], whole=count == 1)


def _memberships(mesh: TriangleMesh, pieces: Ints) -> tuple[Ints, Ints]:
    """Every pair of a vertex on a labelled edge and a piece that holds it, sorted by vertex."""
    on_edges = np.zeros(len(mesh.points), dtype=bool)
    on_edges[mesh.edges] = True
    cell, corner = np.nonzero(on_edges[mesh.cells])
    vertex, piece = np.unique(np.stack([mesh.cells[cell, corner], pieces[cell]]), axis=1)
    return vertex, piece


def _rigid_motions(x: Floats) -> Floats:
    """The two translations and the rotation about the origin, at points (n, 2): (n, 2, 3)."""
    motions = np.zeros((len(x), 2, 3))
    motions[:, :, :2] = np.eye(2)
    motions[:, :, 2] = x[:, ::-1] * [-1, 1]
    return motions


def _check_linkage(points: Floats, held: Bools, vertex: Ints, piece: Ints, whole: bool) -> None:
    """Look for rigid motions of hinged pieces that agree at the hinges and vanish where `held`."""
    piece = np.unique(piece, return_inverse=True)[1]
    x = points[vertex]
    centre, size = x.mean(axis=0), np.ptp(x, axis=0).max()
    motions = np.zeros((len(x), 2, piece.max() + 1, 3))
    motions[np.arange(len(x)), :, piece] = _rigid_motions((x - centre) / size)
    motions = motions.reshape(len(x), 2, -1)
    hinges, unknowns = np.flatnonzero(vertex[1:] == vertex[:-1]), motions.shape[-1]
    gaps = (motions[hinges] - motions[hinges + 1]).reshape(-1, unknowns)
    constraints = np.concatenate([motions[held[vertex]], gaps, np.zeros((unknowns, unknowns))])
    _, resistance, modes = np.linalg.svd(constraints, full_matrices=False)
    free = modes[resistance < _FREE * max(resistance[0], 1)]
    if not len(free):
        return
    by_piece = free.reshape(len(free), -1, 3)
    loosest = np.linalg.norm(by_piece, axis=(0, 2)).argmax()
    where = _point(x[piece == loosest].mean(axis=0), size)
    subject = "the body" if whole else f"the piece of the body around {where}"
    raise InputError(
        f"boundary: {subject} is free to {_describe(by_piece[:, loosest], centre, size)}; "
        "hold it with displacement, displacement_x or displacement_y"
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
