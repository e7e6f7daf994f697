"""`hp-design`: the method of Novotny et al., with a new mesh from Gmsh in each design step."""

from dataclasses import dataclass, replace

import numpy as np

from meshtailor.adapt.rules import novotny
from meshtailor.adapt.settings import Refinement
from meshtailor.adapt.triangles.design import HpMesh, RefinementLimits, layers_where_valid, most_layers
from meshtailor.adapt.triangles.methods import Optimal
from meshtailor.adapt.triangles.singular import Singularities, round_vertices
from meshtailor.adapt.triangles.solvers import TriangleStep
from meshtailor.errors import SolveError
from meshtailor.fem.basis import modal_rule
from meshtailor.fem.equation import Equation
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mapping import bounds, cell_map
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.outline import UNIT_CELL_AREA
from meshtailor.meshing.pinning import nearest_vertex
from meshtailor.meshing.refine import bisect
from meshtailor.meshing.remesh import parents_in, remesh
from meshtailor.meshing.topology import corner_vertices, topology
from meshtailor.parallel import Comm, on_root

#: The number of design steps unless the user sets it.
STEPS = 3
#: A cell shrinks by at most this factor in one step, since the formulas are extrapolations.
MOST_SHRINKAGE = 4.0
#: The size field grows by at most this share of the distance, so that Gmsh steps over nothing.
GRADATION = 0.7


@dataclass(frozen=True)
class Designed(HpMesh):
    """A mesh from a design step, with the mesh that its layers were cut into."""

    stage: int
    coarse: TriangleMesh
    parents: Ints
    layers: dict[int, int]


def follows_jumps(mesh: TriangleMesh, equation: Equation) -> bool:
    """Whether a coefficient jumps only on edges that have no label, which a new mesh would not keep."""
    x = cell_map(mesh, modal_rule(1).points)[0]
    values = [field(x, mesh.regions[:, None]) for field, _ in equation.rough_materials]
    return any((value == value[..., :1]).all() for value in values)


class Redesign:
    """Design steps, and then steps that only refine until the tolerance is met.

    With `keeps_edges`, or a singular point that is no corner of the geometry, bisection gives the
    sizes in place of Gmsh.
    """

    def __init__(
        self, allowed: RefinementLimits, settings: Refinement, keeps_edges: bool, comm: Comm
    ) -> None:
        self._allowed = allowed
        self._tolerance = settings.tolerance
        self._keeps_edges = keeps_edges
        self._comm = comm
        self._steps = STEPS if settings.steps is None else settings.steps
        self._highest = max(settings.max_degree or novotny.MAX_DEGREE, allowed.lowest)
        self._finish = Optimal(replace(allowed, lowers=False), settings.tolerance)
        self._first: HpMesh | None = None

    def _designed(self, hp_mesh: HpMesh) -> Designed | None:
        """The mesh with its history, if a design step is still due."""
        self._first = self._first or hp_mesh
        if hp_mesh is self._first:
            hp_mesh = Designed(
                hp_mesh.mesh, hp_mesh.degrees, 0, hp_mesh.mesh, np.arange(len(hp_mesh.degrees)), {}
            )
        return hp_mesh if isinstance(hp_mesh, Designed) and hp_mesh.stage < self._steps else None

    def aim(self, step: TriangleStep) -> float:
        hp_mesh = self._designed(step.hp_mesh)
        if hp_mesh is None or self._tolerance is None:
            return self._finish.aim(step)
        return min(novotny.staged_tolerance(self._tolerance, hp_mesh.stage + 1, self._steps), step.error)

    def next_mesh(self, step: TriangleStep, points: Singularities, aim: float) -> HpMesh:
        hp_mesh = self._designed(step.hp_mesh)
        if hp_mesh is None:
            return self._finish.next_mesh(step, points, aim)
        excess = novotny.excess_of(step.forecast.errors, aim)
        sizes, degrees = self._sizes_and_degrees(hp_mesh, excess, points)
        coarse, parents = self._mesh_with(hp_mesh.coarse, sizes, points)
        at_tips = np.sqrt(
            round_vertices(hp_mesh.mesh, excess**2) / round_vertices(hp_mesh.mesh, np.ones(len(excess)))
        )
        room, layers = most_layers(coarse, novotny.LAYER_RATIO), {}
        for vertex in points.tips:
            new = nearest_vertex(coarse, hp_mesh.mesh.points[vertex])
            more = int(novotny.layer_counts(at_tips[vertex, None])[0])
            layers[new] = min(hp_mesh.layers.get(vertex, 0) + more, int(room[new]))
        layered = layers_where_valid(coarse, {v: novotny.layer_fractions(n)[::-1] for v, n in layers.items()})
        degrees = degrees[parents[layered.parents]]
        deepest = np.zeros(len(coarse.cells), dtype=int)
        np.maximum.at(deepest, layered.parents, layered.depths)
        counts = deepest[layered.parents]
        for count in np.unique(counts[counts > 0]).tolist():
            inside = counts == count
            degrees[inside] = novotny.layer_degrees(count)[count - layered.depths[inside]]
        degrees = degrees.clip(self._allowed.lowest, self._highest)
        return Designed(layered.mesh, degrees, hp_mesh.stage + 1, coarse, layered.parents, layers)

    def _sizes_and_degrees(
        self, hp_mesh: Designed, excess: Floats, points: Singularities
    ) -> tuple[Floats, Ints]:
        """For each cell of the mesh without layers. The cells at a singular point keep their size."""
        coarse, diameter = hp_mesh.coarse, np.hypot(*np.ptp(bounds(hp_mesh.coarse), axis=0))
        sizes = np.sqrt(coarse.areas / UNIT_CELL_AREA) / diameter
        own = slice(len(sizes))  # `cut_layers` leaves the cells that it does not cut in their places
        wanted, degrees = novotny.hp_design(sizes, hp_mesh.degrees[own], excess[own], self._highest)
        wanted = np.maximum(novotny.limit_growth(sizes, wanted), sizes / MOST_SHRINKAGE)
        layered = np.isin(coarse.cells, [*points.tips, *hp_mesh.layers]).any(axis=1)
        return np.where(layered, sizes, wanted) * diameter, degrees

    def _mesh_with(
        self, mesh: TriangleMesh, sizes: Floats, points: Singularities
    ) -> tuple[TriangleMesh, Ints]:
        """A mesh with about these sizes, and the old cell under each of its cells."""
        parents: Ints
        new, parents = mesh, np.arange(len(sizes))
        if not self._keeps_edges and np.isin(list(points.tips), corner_vertices(mesh)).all():
            try:
                new = on_root(self._comm, lambda: remesh(mesh, graded_sizes(mesh, sizes), at="vertices"))
                parents = parents_in(mesh, new)
            except SolveError:
                pass  # bisection below gives the same sizes, only with more cells
        rounds = np.log2(new.areas / (UNIT_CELL_AREA * sizes[parents] ** 2))
        new, step = bisect(new, np.floor(rounds + (0.5 if new is mesh else -0.5)))
        return new, parents[step]


def graded_sizes(mesh: TriangleMesh, sizes: Floats) -> Floats:
    """Sizes at the vertices: the geometric mean of their cells', lowered where they would grow too fast."""
    at_vertices = np.exp(round_vertices(mesh, np.log(sizes)) / round_vertices(mesh, np.ones(len(sizes))))
    edges = topology(mesh).edges
    growth = GRADATION * np.hypot(*np.subtract(*mesh.points[edges.T]).T)
    while True:
        before = at_vertices.copy()
        np.minimum.at(at_vertices, edges, before[edges[:, ::-1]] + growth[:, None])
        if np.array_equal(before, at_vertices):
            return at_vertices
