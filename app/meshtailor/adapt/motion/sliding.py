"""The ways in which vertices may move: freely inside, along their piece of the geometry, or not at all."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import corner_vertices, topology

#: Relative to an edge: a turn of a straight piece, or a jump of a curve's parameter, that makes a corner.
_KINK = 1e-4


class Sliding:
    """The unknowns q of a motion, all lengths: (dx, dy) of each free vertex, then one a sliding vertex.

    A vertex on a curve advances its parameter by q/|c′|, so it stays on the curve however far it goes.
    Arrays carry a leading batch axis.
    """

    def __init__(
        self, mesh: TriangleMesh, interfaces: Bools | None = None, pinned: Bools | None = None
    ) -> None:
        self.mesh = mesh
        #: The mesh with a label on the `interfaces` too, which mark edges of its topology.
        self.outlined = mesh = mesh if interfaces is None else _outlined(mesh, interfaces)
        held = np.zeros(len(mesh.points), dtype=bool) if pinned is None else pinned.copy()
        held[corner_vertices(mesh)] = True
        vertices, ends, tangents = _sliders(mesh, held)
        held[mesh.edges] = True
        free = np.flatnonzero(~held)
        self.size = 2 * len(free) + len(vertices)
        columns = 2 * len(free) + np.arange(len(vertices))
        speeds = np.hypot(*tangents.T)
        rows = (2 * np.r_[free, vertices][:, None] + [0, 1]).ravel()
        entries = np.r_[np.ones(2 * len(free)), (tangents / speeds[:, None]).ravel()]
        unknowns = np.r_[np.arange(2 * len(free)), np.repeat(columns, 2)]
        #: Small displacements (x and y of each vertex in turn) for each unknown.
        self.basis = sparse.csr_array((entries, (rows, unknowns)), shape=(mesh.points.size, self.size))
        self._owners = np.r_[np.repeat(free, 2), vertices]
        #: For each vertex, its number of unknowns.
        self.freedom = np.bincount(self._owners, minlength=len(mesh.points))
        # Each coordinate follows at most one unknown, so gathers do the work of products with the basis.
        self._unknown, self._share = np.zeros(mesh.points.size, dtype=np.intp), np.zeros(mesh.points.size)
        self._unknown[rows], self._share[rows] = unknowns, entries
        self._rows, self._first_slider = rows, 2 * len(free)
        labels = mesh.edge_labels[ends[:, 0] // 2]
        self._on_curves = [
            _CurveVertices(mesh, label, vertices[on], ends[on], columns[on], speeds[on])
            for label in mesh.curves
            if (on := labels == label).any()
        ]

    def moves_any(self, vertices: Ints) -> Bools:
        """For each unknown, whether it belongs to one of the vertices."""
        return np.isin(self._owners, vertices)

    def points(self, q: Floats) -> Floats:
        """Positions: (batch, vertices, 2)."""
        flat = q.take(self._unknown, axis=1) if self.size else np.zeros((len(q), len(self._share)))
        flat *= self._share
        flat += self.mesh.points.ravel()
        points = flat.reshape(len(q), -1, 2)
        for part in self._on_curves:
            points[:, part.vertices] = part.curve(part.parameters(q)) + part.misfit
        return points

    def edge_parameters(self, q: Floats) -> Floats:
        """(batch, edges, 2)"""
        parameters = np.tile(self.mesh.edge_parameters.astype(float).ravel(), (len(q), 1))
        for part in self._on_curves:
            parameters[:, part.ends] = part.parameters(q)[..., None]
        return parameters.reshape(len(q), -1, 2)

    def along(self, vectors: Floats) -> Floats:
        """The parts (batch, size) of vectors at the vertices that lie along the unknowns."""
        gathered, first = vectors.reshape(len(vectors), -1).take(self._rows, axis=1), self._first_slider
        sliding = gathered[:, first:] * self._share[self._rows[first:]]
        return np.hstack([gathered[:, :first], sliding[:, 0::2] + sliding[:, 1::2]])

    def gradient(self, q: Floats, by_point: Floats) -> Floats:
        """The gradient in q of a function whose gradient in the positions is `by_point`."""
        gradient = self.along(by_point)
        for part in self._on_curves:
            along = np.vecdot(by_point[:, part.vertices], part.curve(part.parameters(q), 1))
            gradient[:, part.columns] = along / part.speeds
        return gradient

    def moved(self, q: Floats) -> TriangleMesh:
        """The mesh after one motion (size,)."""
        points, parameters = self.points(q[None])[0], self.edge_parameters(q[None])[0]
        return replace(self.mesh, points=points, edge_parameters=parameters)


class _CurveVertices:
    def __init__(
        self, mesh: TriangleMesh, label: int, vertices: Ints, ends: Ints, columns: Ints, speeds: Floats
    ) -> None:
        self.curve, self.vertices, self.ends = mesh.curves[label], vertices, ends
        self.columns, self.speeds = columns, speeds
        self.start = mesh.edge_parameters.ravel()[ends[:, 0]]
        #: Rounding, kept so that q = 0 gives the mesh back.
        self.misfit = mesh.points[vertices] - self.curve(self.start)

    def parameters(self, q: Floats) -> Floats:
        return self.start + q[:, self.columns] / self.speeds


def _outlined(mesh: TriangleMesh, interfaces: Bools) -> TriangleMesh:
    links = topology(mesh)
    added = links.edges[interfaces & (links.rows < 0)]
    if not len(added):
        return mesh
    return replace(
        mesh,
        edges=np.vstack([mesh.edges, added]),
        edge_labels=np.r_[mesh.edge_labels, np.full(len(added), mesh.edge_labels.max() + 1)],
        edge_parameters=np.vstack([mesh.edge_parameters, np.zeros(added.shape)]),
    )


def _sliders(mesh: TriangleMesh, held: Bools) -> tuple[Ints, Ints, Floats]:
    """The vertices that slide, their two places (n, 2) in the flattened `mesh.edges`, and tangents."""
    flat, parameters = mesh.edges.ravel(), mesh.edge_parameters.ravel()
    loose = np.flatnonzero(~held[flat])
    ends = loose[np.argsort(flat[loose], kind="stable")].reshape(-1, 2)
    vertices, labels = flat[ends[:, 0]], mesh.edge_labels[ends[:, 0] // 2]
    # The other end of an edge is next to it in the flattened array.
    before, after = mesh.points[flat[ends.T ^ 1]] - mesh.points[vertices]
    tangents = after - before
    smooth = np.hypot(*(before.T / np.hypot(*before.T) + after.T / np.hypot(*after.T))) < _KINK
    for label, curve in mesh.curves.items():
        on = labels == label
        t = parameters[ends[on]]
        back, forth = (parameters[ends[on] ^ 1] - t).T
        tangents[on] = curve(t[:, 0], 1)
        # A closed curve's parameter jumps at its seam.
        smooth[on] = (np.abs(t[:, 0] - t[:, 1]) < _KINK * np.abs(back)) & (back * forth < 0)
    smooth &= tangents.any(axis=1)
    return vertices[smooth], ends[smooth], tangents[smooth]
