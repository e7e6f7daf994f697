"""A moved mesh for each random sample."""

import numpy as np

from meshtailor.adapt.motion.materials import Material, Multiples, material_of
from meshtailor.adapt.motion.strategies import Strategy
from meshtailor.adapt.settings import Motion
from meshtailor.errors import SolveError
from meshtailor.fields import Floats
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm
from meshtailor.problem import Problem
from meshtailor.solution import Factors


class SampleMover:
    """Moves a mesh for multiples of the material of the mean `problem`.

    Collective, with the same answers on every rank. A motion does not depend on the rest of its batch.
    """

    def __init__(self, mesh: TriangleMesh, problem: Problem, motion: Motion, comm: Comm) -> None:
        self.mesh, self.problem, self._mean = mesh, problem, Material(material_of(problem))
        self._strategy = Strategy(mesh, problem, motion, comm, batched=True)
        #: The number of samples so far whose motion was scaled back to protect a cell.
        self.scaled_back = 0

    def move(self, factors: Factors) -> tuple[Floats, Floats]:
        """Points (batch, vertices, 2), NaN for a sample that fails, and edge parameters (batch, edges, 2)."""
        sliding = self._strategy.sliding
        q, failed = np.zeros((len(factors), sliding.size)), np.zeros(len(factors), dtype=bool)
        try:
            q[:] = self._motions(factors, slice(None))
        except SolveError:  # one sample must not take its batch with it
            for i in range(len(factors)):
                try:
                    q[i] = self._motions(factors, slice(i, i + 1))[0]
                except SolveError:
                    failed[i] = True
        points = sliding.points(q)
        points[failed] = np.nan
        return points, sliding.edge_parameters(q)

    def moved_mesh(self, factors: Factors, index: int) -> TriangleMesh:
        """The mesh of one sample."""
        return self._strategy.sliding.moved(self._motions(factors, slice(index, index + 1))[0])

    def close(self) -> None:
        """Free the PETSc objects."""
        self._strategy.close()

    def _motions(self, factors: Factors, rows: slice) -> Floats:
        materials, indices = Multiples(self._mean, factors, rows), range(len(factors))[rows]
        with np.errstate(all="ignore"):  # a sample that overflows is not moved, and fails in its own solve
            q, scales = self._strategy.motions(materials, lambda i: self.problem.scaled(factors[indices[i]]))
        self.scaled_back += int((scales < 1).sum())
        return q
