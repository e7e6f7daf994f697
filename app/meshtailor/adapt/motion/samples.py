"""A moved mesh for each random sample."""

import numpy as np

from meshtailor.adapt.motion.materials import Material, Multiples, interfaces_of, material_of
from meshtailor.adapt.motion.sliding import Sliding
from meshtailor.adapt.motion.strategies import Strategy
from meshtailor.adapt.settings import Motion
from meshtailor.errors import SolveError
from meshtailor.fem.batch.lanes import LANES
from meshtailor.fields import Floats
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm
from meshtailor.problem import Problem
from meshtailor.solution import Factors

#: Samples times cells that are moved together. Larger arrays fall out of the cache.
_CELLS_AT_ONCE = 20_000


class SampleMover:
    """Moves a mesh for multiples of the material of the mean `problem`.

    Collective, with the same answers on every rank. A motion does not depend on the rest of its batch.
    """

    def __init__(self, mesh: TriangleMesh, problem: Problem, motion: Motion, comm: Comm) -> None:
        self.mesh, self.problem, self._mean = mesh, problem, Material(material_of(problem))
        self._sliding = Sliding(mesh, interfaces_of(mesh, problem))
        self._strategy = Strategy(self._sliding, problem, motion, comm, batched=True)

    def move(self, factors: Factors) -> tuple[Floats, Floats]:
        """Points (batch, vertices, 2), NaN for a sample that fails, and edge parameters (batch, edges, 2)."""
        sliding, materials = self._sliding, Multiples(self._mean, factors)
        size = LANES * max(1, _CELLS_AT_ONCE // (LANES * len(self.mesh.cells)))
        parts = [materials.part(start, size) for start in range(0, len(factors), size)]
        q, failed = np.zeros((len(factors), sliding.size)), np.zeros(len(factors), dtype=bool)
        while parts:
            part = parts.pop()
            try:
                q[part.rows] = self._motions(part, factors)
            except SolveError:  # one sample must not take its batch with it
                failed[part.rows] = len(part) == 1
                parts += [part.part(i, 1) for i in range(len(part)) if len(part) > 1]
        points = sliding.points(q)
        points[failed] = np.nan
        return points, sliding.edge_parameters(q)

    def moved_mesh(self, factors: Factors, index: int) -> TriangleMesh:
        """The mesh of one sample."""
        sample = Multiples(self._mean, factors).part(index, 1)
        return self._sliding.moved(self._motions(sample, factors)[0])

    def close(self) -> None:
        """Free the PETSc objects."""
        self._strategy.close()

    def _motions(self, part: Multiples, factors: Factors) -> Floats:
        with np.errstate(all="ignore"):  # a sample that overflows is not moved, and fails in its own solve
            return self._strategy.motions(part, lambda i: self.problem.scaled(factors[part.rows[i]]))[0]
