"""The small cells that the outputs need whatever the random field, as round a well's bore or a small hole.

Halving every cell would reach them far too late, and gaps between such meshes understate the bias. So one
sample, with the case's own material, is refined for its outputs, and meshes for all samples follow its sizes.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from meshtailor.adapt.settings import Refinement
from meshtailor.errors import InputError, SolveError, unwarned
from meshtailor.fields import Floats
from meshtailor.meshing.mapping import cell_map, locate
from meshtailor.meshing.mesh import CENTROID, TriangleMesh
from meshtailor.meshing.refine import bisect
from meshtailor.parallel import on_root
from meshtailor.problem import Elasticity
from meshtailor.study.sampling.discretisation import Discretisation
from meshtailor.study.sampling.first_mesh import FirstMesh
from meshtailor.study.setup import Setup, fit

#: The error of the outputs on cubic cells, from which a higher degree and halving go on well. It is
#: fixed, so that a run that is resumed with a tighter tolerance has the same meshes.
TOLERANCE = 0.02
#: The most cells from which it starts, and the most unknowns and steps that it takes.
MOST_CELLS, MOST_DOFS, MOST_STEPS = 5_000, 30_000, 25
#: A cell may be this many times wider than the guide's. Two bisections make a factor of 2.
SLACK = 1.5

#: A vertex on a curve may lie outside the guide's cell by this share of it.
_OUTSIDE = 1e-3

#: A mesh with the diameters of its cells, which are infinite where refinement has hardly changed them.
type Sized = tuple[TriangleMesh, Floats]


class Guide:
    """`unbounded` holds the positions of outputs with no finite value. Collective."""

    def __init__(self, meshes: FirstMesh, unbounded: Collection[int] = ()) -> None:
        self._meshes, self._unbounded = meshes, unbounded

    def first(self, setup: Setup, coarsening: float = 1.0) -> Discretisation:
        """For a mesh that has just been made, and so may be made in another way."""
        if isinstance(setup.mesh, TriangleMesh) and self._refined:
            guide, sizes = self._refined
            is_small = np.isfinite(sizes)
            narrowed = self._meshes.narrowed(setup, _middles(guide)[is_small], coarsening * sizes[is_small])
            if narrowed is not setup:
                return Discretisation.of(narrowed)
        return self.followed(Discretisation.of(setup), coarsening)

    def followed(self, discretisation: Discretisation, coarsening: float = 1.0) -> Discretisation:
        """Bisected wherever its cells are wider than so many of the guide's."""
        mesh = discretisation.mesh
        if not isinstance(mesh, TriangleMesh) or isinstance(discretisation.adaptivity, Refinement):
            return discretisation
        if self._refined is None:
            return discretisation
        guide, sizes = self._refined
        sizes, middles = SLACK * coarsening * sizes, _middles(guide)
        is_open, at_vertices = np.isfinite(sizes), np.empty(0)
        while True:
            # A flat cell may reach small ones with a corner alone, and would then tie them to its far end.
            under = locate(guide, mesh.points[len(at_vertices) :], _OUTSIDE)[0]
            at_vertices = np.append(at_vertices, np.append(sizes, np.inf)[under])
            is_coarse = mesh.diameters > at_vertices[mesh.cells].min(axis=1)
            cells = locate(mesh, middles[is_open])[0]
            is_open[is_open] = holds_small = (cells >= 0) & (mesh.diameters[cells] > sizes[is_open])
            is_coarse[cells[holds_small]] = True
            if not is_coarse.any():
                return discretisation if mesh is discretisation.mesh else replace(discretisation, mesh=mesh)
            mesh = bisect(mesh, is_coarse)[0]

    @cached_property
    def _refined(self) -> Sized | None:
        # Apart from the pilot's, which remembers how it stretched its last mesh.
        meshes = FirstMesh(self._meshes.setup, self._meshes.resolution, self._meshes.comm)
        with unwarned():
            setup = meshes.setup if meshes.table.is_meshed else meshes.own(np.full(2, np.inf))
            if len(setup.mesh.cells) > MOST_CELLS:
                return None
            setup = setup if setup.unfitted else fit(setup, meshes.comm)
            return on_root(meshes.comm, lambda: _refined_cells(setup, self._unbounded))


def _refined_cells(setup: Setup, unbounded: Collection[int]) -> Sized | None:
    from meshtailor.adapt.triangles.loop import adapt_triangles

    start, problem, table = setup.mesh, replace(setup.problem, degree=3), setup.case.sampling
    assert table and isinstance(start, TriangleMesh)
    if isinstance(problem, Elasticity):
        problem = replace(problem, rubber=None, element="taylor-hood")
    settings = Refinement(
        method="h",
        tolerance=TOLERANCE,
        goals=tuple(output for at, output in enumerate(setup.outputs) if at not in unbounded),
        absolute_tolerance=table.absolute_tolerance,
        is_automatic=True,
        steps=MOST_STEPS,
        max_dofs=MOST_DOFS,
    )
    if not settings.goals:
        return None
    try:
        outcome = adapt_triangles(start, problem, settings, MPI.COMM_SELF)
    except (InputError, SolveError):  # the samples will say what is wrong
        return None
    # No mesh settles an output that is zero, so cells that chase one are of no use.
    if (
        outcome.limit
        and max(map(settings.relative_error, (outcome.output_errors or {}).values()), default=1) >= 1
    ):
        return None
    mesh = outcome.solution.mesh
    assert isinstance(mesh, TriangleMesh)
    is_new = mesh.areas < start.areas[locate(start, _middles(mesh))[0]] / 3
    return (mesh, np.where(is_new, mesh.diameters, np.inf)) if is_new.any() else None


def _middles(mesh: TriangleMesh) -> Floats:
    return cell_map(mesh, CENTROID)[0][..., 0].T
