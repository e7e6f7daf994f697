"""One elastic body, solved for many random stiffnesses."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from meshtailor.errors import SolveError
from meshtailor.fields import Field, Floats
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm, collectively
from meshtailor.physics.elasticity.body import Body
from meshtailor.physics.elasticity.checks import check_output
from meshtailor.physics.elasticity.solution import ElasticSolution
from meshtailor.physics.elasticity.solve import solve_body, with_clean_pressure
from meshtailor.physics.elasticity.systems import CellCondensed
from meshtailor.physics.probes import Probes
from meshtailor.problem import Elasticity, Output
from meshtailor.solution import Factors, Mover, SampleBatch
from meshtailor.stopwatch import compiling

if TYPE_CHECKING:
    from meshtailor.physics.batch.tracking import Tracker

#: Cells in a batch, summed over its samples.
_BATCH_CELLS = 20_000


class ElasticitySamples:
    """A `SampleSolver` for a random Young's modulus, at fixed ν.

    The numbering, the matrix and its symbolic factorisation serve all samples, moved or not.
    """

    def __init__(
        self,
        mesh: TriangleMesh,
        problem: Elasticity,
        outputs: Sequence[Output],
        comm: Comm,
        mover: Mover | None = None,
    ) -> None:
        for output in outputs:
            check_output(output)
        self._body, self._outputs, self._mover = Body(mesh, problem, comm), outputs, mover
        self.mesh, self.degree, self.dofs = mesh, self._body.space.element.degree, self._body.unknowns
        self.batch_size = int(np.clip(_BATCH_CELLS // len(mesh.cells), 1, 16))
        self._needs_pressure = problem.rubber is not None or any(
            output.kind == "reaction" or output.component in ("pressure", "von_mises") for output in outputs
        )
        self._system = CellCondensed(self._body, reused=True)

    def solve(self, factors: Factors, fields: bool) -> SampleBatch:
        values, failures = np.full((len(factors), len(self._outputs)), np.nan), {}
        nodal = np.full((len(factors), self._body.space.lagrange.size, 2), np.nan) if fields else None
        moved = self._mover.move(factors) if self._mover else None
        for index in range(len(factors)):
            try:
                body = self._body if moved is None else self._moved(moved[0][index], moved[1][index])
                solution = self._solve(body, factors[index])
            except SolveError as error:
                failures[index] = str(error)
                continue
            values[index] = list(solution.outputs(self._outputs).values())
            if nodal is not None:
                nodal[index] = self._on_unmoved_mesh(solution) if moved else solution.nodal_values()
        return SampleBatch(values, nodal, failures)

    def close(self) -> None:
        """Free the matrix and its factor. Collective."""
        self._system.close()

    def _moved(self, points: Floats, edge_parameters: Floats) -> Body:
        if not np.isfinite(points).all():
            raise SolveError("the mesh could not be moved")
        return self._body.moved(replace(self.mesh, points=points, edge_parameters=edge_parameters))

    def _solve(self, body: Body, factor: Field) -> ElasticSolution:
        with collectively(body.space.comm):
            values = factor(body.sites, self.mesh.regions[body.space.cells, None])
            if not (np.isfinite(values) & (values > 0)).all():
                raise SolveError("the sampled Young's modulus overflows or vanishes")
        solution = solve_body(body.scaled(body.problem.scaled(factor), values), self._system)
        if solution.limit:
            raise SolveError(solution.limit)
        return with_clean_pressure(solution, self._system) if self._needs_pressure else solution

    def _on_unmoved_mesh(self, solution: ElasticSolution) -> Floats:
        """u, without its bubbles, where the nodes were before they moved."""
        (nodes, tracker), space = self._tracking, solution.space
        located = tracker.locate(space.geometry, nodes)
        components = solution.state[: space.pressures.start].reshape(-1, 2).T
        return np.concatenate([nodes.read(values[None], space.geometry, located) for values in components]).T

    @cached_property
    def _tracking(self) -> tuple[Probes, "Tracker"]:
        with compiling():
            from meshtailor.physics.batch.tracking import Tracker
        return Probes.at_nodes(self._body.space.lagrange), Tracker(self.mesh)
