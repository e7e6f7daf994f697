"""One diffusion problem solved for many random conductivities, each on its own moved mesh or on none."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from meshtailor.errors import InputError, SolveError
from meshtailor.fields import Bools, Floats
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm
from meshtailor.physics.diffusion.boundary import Boundary
from meshtailor.physics.diffusion.checks import (
    check_balance,
    check_peclet,
    data_degree,
    floating_parts,
    has_velocity,
)
from meshtailor.physics.diffusion.floating import Floating
from meshtailor.physics.diffusion.outputs import Gauges, Solved
from meshtailor.physics.diffusion.system import DiffusionSystem
from meshtailor.physics.lagrange import LagrangeSpace
from meshtailor.physics.probes import Located, Probes
from meshtailor.problem import Diffusion, Output
from meshtailor.solution import Factors, Mover, SampleBatch
from meshtailor.stopwatch import compiling

if TYPE_CHECKING:
    from meshtailor.physics.batch.tracking import Tracker
    from meshtailor.physics.diffusion.batched import BatchedSystem

#: The most entries in a sample's factors for the batched path, whose lanes then take 800 MB.
BATCHED_ENTRIES = 12_500_000
#: No factor of more unknowns is that small, so it need not be analysed.
_BATCHED_DOFS = 500_000
#: Entries of the matrices and factors in a whole batch. More would spread the calls' cost no further.
_BATCH_NUMBERS = 1_300_000
_LARGEST_BATCH = 256


class DiffusionSamples:
    """A `SampleSolver`. All data are evaluated on the moved mesh; point outputs and fields stay put.

    On one rank, samples are solved in batches by `BatchedSystem`. `DiffusionSystem` takes over on
    several ranks, for large meshes, where the case chooses a solver, and for any sample that fails
    in its batch. `batched = False` sends every sample there.
    """

    def __init__(
        self,
        mesh: TriangleMesh,
        problem: Diffusion,
        outputs: Sequence[Output],
        comm: Comm,
        mover: Mover | None = None,
        *,
        batched: bool = True,
    ) -> None:
        self.mesh, self.problem, self.degree = mesh, problem, problem.degree
        self.comm, self.mover = comm, mover
        parts = floating_parts(mesh, problem)
        if parts.max() >= 0 and has_velocity(problem):
            raise InputError(
                "diffusion.velocity: with no value condition, Robin condition or reaction, whether the load "
                "balances depends on the conductivity, so this problem cannot be sampled"
            )
        check_balance(mesh, problem, parts)
        check_peclet(mesh, problem)
        self._space = LagrangeSpace(mesh, problem.degree)
        boundary = Boundary(self._space, problem)
        self.dofs = int((~boundary.fixed).sum())
        self._gauges, self._outputs = Gauges(boundary, outputs), len(outputs)
        # The random field is the dearest thing to evaluate. Where the mean is integrated exactly,
        # two orders beyond the gradients' keep its quadrature error below that of the elements.
        exact = problem.conductivity.piecewise_constant and self._space.geometry_degree == 1
        self._conductivity_degree = 2 * self.degree if exact else data_degree(self.degree)
        self._plain: DiffusionSystem | None = None
        self._batched: BatchedSystem | None = None
        self.batch_size = 1
        chosen = problem.solver.method == "iterative" or problem.solver.petsc
        if batched and comm.size == 1 and not chosen and self.dofs <= _BATCHED_DOFS:
            self._set_up_batches(boundary, Floating(self._space, parts))
        if self._batched is None:
            self._system()

    def _set_up_batches(self, boundary: Boundary, floating: Floating) -> None:
        with compiling():
            from meshtailor.physics.batch.lanes import LANES
            from meshtailor.physics.diffusion.batched import BatchedSystem
        system = BatchedSystem(boundary, floating, self._conductivity_degree)
        if system.solver.entries <= BATCHED_ENTRIES:
            fitting = _BATCH_NUMBERS // (system.solver.entries + len(system.pattern.rows))
            fitting //= 1 if self.mover is None else 2
            self._batched, self.batch_size = system, min(max(fitting // LANES, 1) * LANES, _LARGEST_BATCH)

    def _system(self) -> DiffusionSystem:
        if self._plain is None:
            self._plain = DiffusionSystem(
                self._space,
                self.problem,
                self.comm,
                reused=True,
                conductivity_degree=self._conductivity_degree,
            )
        return self._plain

    def solve(self, factors: Factors, fields: bool) -> SampleBatch:
        batch = len(factors)
        motion, lost = self._move(factors)
        failures = dict.fromkeys(np.flatnonzero(lost).tolist(), "the mesh could not be moved")

        if self._batched is None:
            passed = np.zeros(batch, dtype=bool)
            outputs, nodal = np.empty((batch, self._outputs)), np.empty((batch, self._space.size * fields))
        else:
            nodes = self._space.nodes if motion is None else self._space.moved_nodes(*motion)
            with np.errstate(all="ignore"):  # a sample that overflows fails its check
                solved, passed = self._batched.solve(factors, nodes)
                outputs, nodal = self._read(solved, fields)
        for index in np.flatnonzero(~passed & ~lost).tolist():
            moved = motion and replace(self.mesh, points=motion[0][index], edge_parameters=motion[1][index])
            try:
                solved = self._system().solve(factors[index] * self.problem.conductivity, moved)
                outputs[index : index + 1], nodal[index : index + 1] = self._read(solved, fields)
            except SolveError as error:
                failures[index] = str(error)
        for index in np.flatnonzero(~np.isfinite(outputs).all(axis=1)).tolist():
            failures.setdefault(index, "an output is not finite")
        outputs[list(failures)] = nodal[list(failures)] = np.nan
        return SampleBatch(outputs, nodal if fields else None, failures)

    def _move(self, factors: Factors) -> tuple[tuple[Floats, Floats] | None, Bools]:
        """The mover's answer, and the samples for which it had none. Those are left at rest."""
        if self.mover is None:
            return None, np.zeros(len(factors), dtype=bool)
        points, parameters = self.mover.move(factors)
        lost = ~np.isfinite(points).all(axis=(1, 2))
        if lost.any():
            points, parameters = points.copy(), parameters.copy()
            points[lost], parameters[lost] = self.mesh.points, self.mesh.edge_parameters
        return (points, parameters), lost

    def _read(self, solved: Solved, fields: bool) -> tuple[Floats, Floats]:
        outputs = self._gauges.read(solved, self._track(solved, self._gauges.probes))
        if not fields:
            return outputs, np.empty((len(outputs), 0))
        if self.mover is None and self.degree < 3:  # Gauss–Lobatto nodes are then equispaced
            return outputs, solved.values
        return outputs, self._nodes.read(solved.values, solved.nodes, self._track(solved, self._nodes))

    def _track(self, solved: Solved, probes: Probes | None) -> Located | None:
        if self.mover is None or probes is None:
            return None
        return self._tracker.locate(solved.nodes, probes)

    @cached_property
    def _tracker(self) -> "Tracker":
        with compiling():
            from meshtailor.physics.batch.tracking import Tracker
        return Tracker(self.mesh)

    @cached_property
    def _nodes(self) -> Probes:
        return Probes.at_nodes(self._space)

    def close(self) -> None:
        """Free the PETSc objects, if there are any. Collective."""
        if self._plain is not None:
            self._plain.close()
            self._plain = None
