"""The map from the reference triangle to each cell, exact on curved cells, and its inverse.

A curved side from vertex a to vertex b adds λa λb D(s) / (s (1 − s)) to the affine map, where
s = (1 + λb − λa) / 2 and D is the curve's offset from its chord. This is the blending of Szabó and
Babuška: it is as smooth as the curve, and leaves the other two sides straight.
"""

from itertools import chain

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mesh import SIDES, Mesh, TriangleMesh
from meshtailor.meshing.topology import by_value, labelled_sides, topology

EPSILON = float(np.finfo(float).eps)
_BARYCENTRIC_GRADIENTS = np.array([[-1.0, -1.0], [1.0, 0.0], [0.0, 1.0]])
#: This near the end of a side, D(s) / s is taken from the tangent, since the quotient cancels.
_NEAR_END = 1e-5
#: A point may lie outside its cell by this share of the cell's height.
SLACK = 1e-6
#: Points that judge a curved cell: its Jacobian is smallest on its sides.
_PROBES = np.array([(i / 4, j / 4) for i in range(5) for j in range(5 - i)])


def curved_rows(mesh: TriangleMesh) -> Ints:
    """The rows of `mesh.edges` that lie on curves."""
    return np.flatnonzero(np.isin(mesh.edge_labels, list(mesh.curves)))


def curved_cells(mesh: Mesh) -> Ints:
    """The indices of the cells that have a curved side, in increasing order."""
    if not isinstance(mesh, TriangleMesh) or not mesh.curves:
        return np.zeros(0, dtype=np.int64)
    return np.unique(labelled_sides(mesh, mesh.curves).cells)


def edge_map(mesh: TriangleMesh, s: Floats, rows: Ints | None = None) -> tuple[Floats, Floats]:
    """Points on rows of `mesh.edges`, and their derivatives in s, each of shape (2, rows, q).

    s, of shape (q,) or (rows, q), runs from 0 at a row's first vertex to 1 at its second.
    """
    rows = np.arange(len(mesh.edges)) if rows is None else rows
    s = np.broadcast_to(s, (len(rows), np.shape(s)[-1]))
    start, end = mesh.points[mesh.edges[rows].T].transpose(0, 2, 1)[..., None]
    offset, slope = _offsets(mesh, rows, s)
    return np.where(s == 1, end, start + s * (end - start)) + offset, end - start + slope


def _offsets(mesh: TriangleMesh, rows: Ints, s: Floats) -> tuple[Floats, Floats]:
    """D(s) and D′(s), of shape (2, rows, q). They vanish on straight pieces."""
    offset, slope = np.zeros((2, 2, *s.shape))
    for label, chosen in by_value(mesh.edge_labels[rows]) if mesh.curves else ():
        if label not in mesh.curves:
            continue
        curve, ends = mesh.curves[label], mesh.edge_parameters[rows[chosen]]
        step = ends[:, 1:] - ends[:, :1]
        t = ends[:, :1] + s[chosen] * step
        x = curve(np.concatenate([ends, t], axis=1))
        chord = x[:, 1:2] - x[:, :1]
        # The offset of a very short edge is below the rounding of the curve, and is only noise.
        resolved = np.abs(step[..., None]) > np.sqrt(EPSILON) * np.maximum(np.abs(ends[:, :1, None]), 1)
        resolved &= np.abs(chord).max(axis=2, keepdims=True) > 1e4 * EPSILON * np.abs(x[:, :1]).max()
        along = x[:, 2:] - x[:, :1] - s[chosen, :, None] * chord
        offset[:, chosen] = np.moveaxis(resolved * along, -1, 0)
        slope[:, chosen] = np.moveaxis(resolved * (step[..., None] * curve(t, 1) - chord), -1, 0)
    return offset, slope


def cell_map(mesh: Mesh, reference: Floats, cells: Ints | None = None) -> tuple[Floats, Floats]:
    """Points x (dim, c, q) and Jacobians (dim, dim, c, q), with [i, j] = ∂xᵢ/∂ξⱼ.

    `reference` is (q, dim), or (c, q, dim) to give each cell points of its own. Where no cell is
    curved, the Jacobian is a read-only view that repeats along q.
    """
    reference = np.asarray(reference, dtype=float)
    corners = mesh.points.T[:, mesh.cells if cells is None else mesh.cells[cells]]
    spans = corners[..., 1:] - corners[..., :1]
    if reference.ndim == 2:
        x = (spans.reshape(-1, mesh.dim) @ reference.T).reshape(*spans.shape[:2], len(reference))
    else:
        x = np.einsum("icj,cqj->icq", spans, reference)
    x += corners[..., :1]
    jacobian = np.broadcast_to(spans.transpose(0, 2, 1)[..., None], (mesh.dim, *x.shape))
    if not isinstance(mesh, TriangleMesh) or not mesh.curves:
        return x, jacobian
    return _blend(mesh, reference, np.arange(len(mesh.cells)) if cells is None else cells, x, jacobian)


def _blend(
    mesh: TriangleMesh, reference: Floats, cells: Ints, x: Floats, jacobian: Floats
) -> tuple[Floats, Floats]:
    links = topology(mesh)
    side_rows = links.rows[links.cell_edges[cells]]
    is_curved = np.zeros(len(mesh.edges) + 1, dtype=bool)
    is_curved[curved_rows(mesh)] = True
    at, side = np.nonzero(is_curved[side_rows])
    if not len(at):
        return x, jacobian
    rows = side_rows[at, side]
    forward = mesh.cells[cells][at, SIDES[side, 0]] == mesh.edges[rows, 0]
    a, b = np.where(forward[:, None], SIDES[side], SIDES[side, ::-1]).T
    weights = barycentric(np.broadcast_to(reference, (*x.shape[1:], 2))[at])
    each = np.arange(len(at))
    la, lb = weights[each, :, a], weights[each, :, b]
    grad_a, grad_b = (_BARYCENTRIC_GRADIENTS[end].T[..., None] for end in (a, b))

    s = (1 + lb - la) / 2
    bubble = s * (1 - s)
    near = np.abs(bubble) < _NEAR_END
    offset, slope = _offsets(mesh, rows, s)
    kernel = offset / np.where(near, 1, bubble)
    if near.any():
        i, j = np.nonzero(near)
        end = np.round(s[i, j])
        halfway = _offsets(mesh, rows[i], ((s[i, j] + end) / 2)[:, None])[1][..., 0]
        kernel[:, i, j] = halfway / (1 - end - s[i, j])
    kernel_slope = (slope - kernel * (1 - 2 * s)) * (la * lb / np.where(bubble == 0, 1, bubble))
    change = kernel[:, None] * (la * grad_b + lb * grad_a) + kernel_slope[:, None] * (grad_b - grad_a) / 2

    jacobian = jacobian.copy()
    for chosen in (side == 0, side == 1, side == 2):
        x[:, at[chosen]] += (la * lb * kernel)[:, chosen]
        jacobian[:, :, at[chosen]] += change[:, :, chosen]
    return x, jacobian


def barycentric(reference: Floats) -> Floats:
    """The weights (..., dim + 1) of the corners at reference points (..., dim)."""
    return np.concatenate([1 - reference.sum(axis=-1, keepdims=True), reference], axis=-1)


def determinant(jacobian: Floats) -> Floats:
    """Determinants of 2 × 2 matrices (2, 2, ...)."""
    return jacobian[0, 0] * jacobian[1, 1] - jacobian[0, 1] * jacobian[1, 0]


def adjugate(jacobian: Floats) -> Floats:
    """det J times the inverse of J, for matrices (2, 2, ...)."""
    return np.array([[jacobian[1, 1], -jacobian[0, 1]], [-jacobian[1, 0], jacobian[0, 0]]])


def solve_two(matrix: Floats, right: Floats) -> Floats:
    """Solve 2 × 2 systems (2, 2, ...) with right-hand sides (2, ...)."""
    (a, b), (c, d) = matrix
    return np.stack([d * right[0] - b * right[1], a * right[1] - c * right[0]]) / determinant(matrix)


def cross(a: Floats, b: Floats) -> Floats:
    """Cross products of plane vectors (..., 2)."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def angle_between(a: Floats, b: Floats) -> Floats:
    """Angles in [0, π] between plane vectors (..., 2)."""
    return np.arctan2(np.abs(cross(a, b)), (a * b).sum(axis=-1))


def side_lengths(mesh: TriangleMesh, cells: Ints | None = None) -> Floats:
    """The chord of each side of each cell: (cells, 3)."""
    z = (mesh.points[:, 0] + 1j * mesh.points[:, 1])[mesh.cells if cells is None else mesh.cells[cells]]
    return np.abs(z[:, SIDES[:, 0]] - z[:, SIDES[:, 1]])


def smallest_jacobians(mesh: TriangleMesh, cells: Ints | None = None) -> Floats:
    """Each cell's smallest Jacobian determinant, curves included. A valid cell's is positive."""
    if cells is not None:
        return determinant(cell_map(mesh, _PROBES, cells)[1]).min(axis=1)
    smallest, curved = 2 * mesh.areas, curved_cells(mesh)
    if len(curved):
        smallest[curved] = smallest_jacobians(mesh, curved)
    return smallest


def locate(mesh: Mesh, points: ArrayLike, slack: float = SLACK) -> tuple[Ints, Floats]:
    """The cell that holds each of the points (n, dim), or −1, and the reference coordinates (n, dim).

    A point may lie outside by `slack` times the height of the cell.
    """
    points = np.asarray(points, dtype=float).reshape(-1, mesh.dim)
    if not isinstance(mesh, TriangleMesh):
        cell = (np.searchsorted(mesh.nodes, points[:, 0], side="right") - 1).clip(0, len(mesh.nodes) - 2)
        along = (points[:, 0] - mesh.nodes[cell]) / np.diff(mesh.nodes)[cell]
        return np.where(np.abs(along - 0.5) <= 0.5 + slack, cell, -1), along[:, None]
    found, reference = np.full(len(points), -1), np.zeros(points.shape)
    point, cell, inside = cells_holding(mesh, points, slack)
    order = np.lexsort((-barycentric(inside).min(axis=1), point))
    best = order[np.unique(point[order], return_index=True)[1]]
    found[point[best]], reference[point[best]] = cell[best], inside[best]
    return found, reference


def cells_holding(mesh: TriangleMesh, points: Floats, slack: float) -> tuple[Ints, Ints, Floats]:
    """Every pair of a point and a cell that holds it, with the reference coordinates."""
    corners = (mesh.points[:, 0] + 1j * mesh.points[:, 1])[mesh.cells.T]
    middles = corners.mean(axis=0)
    centres = middles.view(float).reshape(-1, 2)
    radii = np.abs(corners - middles).max(axis=0) * (1.01 + 3 * slack)
    radii[curved_cells(mesh)] *= 2
    point, cell = within_circles(points, centres, radii)
    reference = _pull_back(mesh, cell, points[point])
    holds = barycentric(reference).min(axis=1) >= -slack
    return point[holds], cell[holds], reference[holds]


def within_circles(points: Floats, centres: Floats, radii: Floats) -> tuple[Ints, Ints]:
    """Every pair of a point and a circle that holds it."""
    if len(points) == 1:
        circles = np.flatnonzero(np.hypot(*(centres - points).T) <= radii)
        return 0 * circles, circles
    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    tree = KDTree(points[finite])
    near = np.flatnonzero(tree.query(centres, distance_upper_bound=2 * radii.max(initial=0))[0] <= radii)
    hits = tree.query_ball_point(centres[near], radii[near], return_sorted=False)
    counts = np.fromiter(map(len, hits), dtype=np.int64, count=len(hits))
    return finite[np.fromiter(chain.from_iterable(hits), dtype=np.int64)], np.repeat(near, counts)


def _pull_back(mesh: TriangleMesh, cells: Ints, points: Floats) -> Floats:
    """Invert the map of each cell at one point, by Newton's method. NaN where that fails."""
    active, is_curved = np.arange(len(cells)), np.isin(cells, curved_cells(mesh))
    # From a corner, a straight cell's one step holds no rounding of the coordinates, however small it is.
    reference = np.full(points.shape, 1 / 3) * is_curved[:, None]
    noise = EPSILON * np.abs(points).max(axis=1, initial=0) / np.sqrt(np.abs(mesh.areas[cells]))
    for _ in range(20):
        x, jacobian = cell_map(mesh, reference[active, None], cells[active])
        with np.errstate(divide="ignore", invalid="ignore"):
            step = solve_two(jacobian[..., 0], points[active].T - x[..., 0]).T
        reference[active] = (reference[active] + step).clip(-0.5, 1.5)
        active = active[is_curved[active] & (np.abs(step).max(axis=1) > 1e-9 + 100 * noise[active])]
        if not len(active):
            break
    reference[active] = np.nan
    return reference


def curved_copies(mesh: TriangleMesh, points: Floats, edge_parameters: Floats) -> TriangleMesh:
    """The curved cells of moved copies (batch, ...) of a mesh as one mesh, so that one call maps them all."""
    cells, rows, batch = curved_cells(mesh), curved_rows(mesh), len(points)
    shifts = len(mesh.points) * np.arange(batch)[:, None, None]
    return TriangleMesh(
        points=points.reshape(-1, 2),
        cells=(mesh.cells[cells] + shifts).reshape(-1, 3),
        regions=np.tile(mesh.regions[cells], batch),
        edges=(mesh.edges[rows] + shifts).reshape(-1, 2),
        edge_labels=np.tile(mesh.edge_labels[rows], batch),
        edge_parameters=edge_parameters[:, rows].reshape(-1, 2),
        curves=mesh.curves,
    )


def bounds(mesh: Mesh) -> Floats:
    """The lower and upper corners of the box round the domain: (2, dim)."""
    points = mesh.points
    if isinstance(mesh, TriangleMesh) and mesh.curves:
        on_curves = edge_map(mesh, np.linspace(0, 1, 17)[1:-1], curved_rows(mesh))[0]
        points = np.concatenate([points, on_curves.reshape(2, -1).T])
    return np.array([[column.min(), column.max()] for column in points.T]).T


def _gauss() -> tuple[Floats, Floats]:
    points, weights = np.polynomial.legendre.leggauss(12)
    return (points + 1) / 2, weights / 2


def edge_lengths(mesh: TriangleMesh) -> Floats:
    """The length of each row of `mesh.edges`, along its curve."""
    s, weights = _gauss()
    return np.hypot(*edge_map(mesh, s)[1]) @ weights


def edge_turning(mesh: TriangleMesh) -> Floats:
    """The angle through which the tangent turns, either way, along each row of `mesh.edges`."""
    tangents = np.moveaxis(edge_map(mesh, np.linspace(0, 1, 9))[1], 0, -1)
    return angle_between(tangents[:, :-1], tangents[:, 1:]).sum(axis=1)


def cell_areas(mesh: Mesh) -> Floats:
    """The area of each cell, curves included; for intervals, the length."""
    if not isinstance(mesh, TriangleMesh):
        return np.diff(mesh.nodes)
    areas, curved = mesh.areas.copy(), curved_cells(mesh)
    if len(curved):
        s, weights = _gauss()
        reference = np.column_stack([np.repeat(s, len(s)), np.outer(1 - s, s).ravel()])
        collapsed = np.outer(weights * (1 - s), weights).ravel()
        areas[curved] = determinant(cell_map(mesh, reference, curved)[1]) @ collapsed
    return areas


def area(mesh: Mesh) -> float:
    """The area of the domain, curves included; for an interval, the length."""
    return float(cell_areas(mesh).sum())


def format_point(point: Floats) -> str:
    """A point as messages give it."""
    return f"({', '.join(f'{coordinate + 0.0:.6g}' for coordinate in point)})"
