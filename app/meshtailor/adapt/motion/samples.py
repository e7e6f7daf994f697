"""A moved mesh for each random sample."""

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from meshtailor.adapt.motion.materials import Material, Multiples, interfaces_of, material_of
from meshtailor.adapt.motion.response import LinearResponse, fitted_response
from meshtailor.adapt.motion.sliding import Sliding
from meshtailor.adapt.motion.strategies import Strategy
from meshtailor.adapt.settings import Motion
from meshtailor.equations.problems import degree_of
from meshtailor.errors import SolveError
from meshtailor.fem.batch.lanes import LANES
from meshtailor.fields import Bools, Floats
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm
from meshtailor.problem import Problem
from meshtailor.solution import Factors, FactorSource

#: Samples times cells that are moved together. Larger arrays fall out of the cache.
_CELLS_AT_ONCE = 20_000


class SampleMover:
    """Moves a mesh for multiples of the material of the mean `problem`.

    Collective, with the same answers on every rank. A motion does not depend on the rest of its batch.
    """

    def __init__(
        self, mesh: TriangleMesh, problem: Problem, motion: Motion, comm: Comm, pinned: Bools | None = None
    ) -> None:
        self.mesh, self.problem, self._mean = mesh, problem, Material(material_of(problem))
        self._sliding = Sliding(mesh, interfaces_of(mesh, problem), pinned)
        self._strategy = Strategy(self._sliding, problem, motion, comm, batched=True)
        # Above degree 1 the best motion turns with the derivatives of a sample, and is far from linear.
        self._may_respond = motion.indicator == "auto" and degree_of(problem) == 1
        self._responses: WeakKeyDictionary[FactorSource, LinearResponse | None] = WeakKeyDictionary()

    def move(self, factors: Factors) -> tuple[Floats, Floats]:
        """Points (batch, vertices, 2), NaN for a sample that fails, and edge parameters (batch, edges, 2)."""
        q = self._motions(factors)
        failed = np.isnan(q).any(axis=1)
        q[failed] = 0
        points = self._sliding.points(q)
        points[failed] = np.nan
        return points, self._sliding.edge_parameters(q)

    def moved_mesh(self, factors: Factors, index: int) -> TriangleMesh:
        """The mesh of one sample."""
        q = self._motions(factors)[index]
        if np.isnan(q).any():
            raise SolveError("the mesh could not be moved")
        return self._sliding.moved(q)

    def close(self) -> None:
        """Free the PETSc objects."""
        self._strategy.close()

    def _motions(self, factors: Factors) -> Floats:
        with np.errstate(all="ignore"):  # a sample that overflows is not moved, and fails in its own solve
            if response := self._may_respond and self._response(factors.field):
                return self._strategy.guard.scale_back(response(factors.normals))[0]
            return self._searched(factors)

    def _response(self, field: FactorSource) -> LinearResponse | None:
        if field not in self._responses:
            self._responses[field] = fitted_response(field, self._sliding, self._searched)
        return self._responses[field]

    def _searched(self, factors: Factors) -> Floats:
        """Each sample's own motion by the indicator: (batch, size), and NaN for one that fails."""
        materials, size = (
            Multiples(self._mean, factors),
            LANES * max(1, _CELLS_AT_ONCE // (LANES * len(self.mesh.cells))),
        )
        parts = [materials.part(start, size) for start in range(0, len(factors), size)]
        q = np.full((len(factors), self._sliding.size), np.nan)
        while parts:
            part = parts.pop()
            try:
                q[part.rows] = self._strategy.motions(part, partial(self._problem_of, factors, part.rows))[0]
            except SolveError:  # one sample must not take its batch with it
                parts += [part.part(i, 1) for i in range(len(part)) if len(part) > 1]
        return q

    def _problem_of(self, factors: Factors, rows: range, index: int) -> Problem:
        return self.problem.scaled(factors[rows[index]])
