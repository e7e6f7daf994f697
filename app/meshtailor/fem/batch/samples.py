"""One equation solved for many random materials, each on its own moved mesh or on none."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from meshtailor.errors import InputError, SolveError, unwarned
from meshtailor.fem.basis import mode_values
from meshtailor.fem.batch.material import MixedMaterial, SampledMaterial
from meshtailor.fem.batch.probes import NodalValues, Probes
from meshtailor.fem.equation import Equation
from meshtailor.fem.lagrange.geometry import Isoparametric
from meshtailor.fem.lagrange.solve import LagrangeSolver
from meshtailor.fem.outputs import functional_of
from meshtailor.fields import Bools, Floats
from meshtailor.meshing.mapping import locate
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm
from meshtailor.problem import Output
from meshtailor.solution import Factors, Mover, SampleBatch, phases_of, scales_of
from meshtailor.stopwatch import compiling

if TYPE_CHECKING:
    from meshtailor.fem.batch.mixtures import CellShares
    from meshtailor.fem.batch.system import BatchedSystem
    from meshtailor.fem.batch.tracking import Tracker

#: The most entries in a sample's factors for the lanes, which then take 800 MB.
BATCHED_ENTRIES = 12_500_000
#: No factor of more unknowns is that small, so it need not be analysed.
_BATCHED_DOFS = 500_000
#: Entries of the matrices and factors in a whole batch. More would spread the calls' cost no further.
_BATCH_NUMBERS, _LARGEST_BATCH = 1_300_000, 256
#: Without the lanes, a batch serves only the mover: its cells over all samples, and its most samples.
_PLAIN_CELLS, _LARGEST_PLAIN_BATCH = 20_000, 16

#: What a `Mover` gives.
type Moved = tuple[Floats, ...]


class TriangleSamples:
    """A `SampleSolver`. All data are evaluated on the moved mesh; point outputs and fields stay put.

    On one rank, an equation that `suits_lanes` is solved in batches. DOLFINx takes the samples one by one
    otherwise: on several ranks, for large meshes, where the case chooses a solver, and for any sample that
    fails in its batch. Every rank has the whole mesh. `two_phase` says that the factors will be such.
    """

    def __init__(
        self,
        mesh: TriangleMesh,
        equation: Equation,
        outputs: Sequence[Output],
        comm: Comm,
        mover: Mover | None = None,
        two_phase: bool = False,
    ) -> None:
        self.mover, self._two_phase = mover, two_phase
        equation = self._suited(equation)
        self.mesh, self.equation, self.degree = mesh, equation, equation.degree
        self._plain, self._outputs = LagrangeSolver(mesh, equation, comm, reused=True), outputs
        self._space, self.dofs = self._plain.space, self._plain.dofs
        if equation.check_net_loads and self._plain.constraints.null_space.exists:
            raise InputError(
                "diffusion.velocity: with no value condition, Robin condition or reaction, whether the load "
                "balances depends on the conductivity, so this problem cannot be sampled"
            )
        self._functionals = [functional_of(self._space, equation, output) for output in outputs]
        #: In a moved batch, the outputs of u at points are tracked. Some others are read one by one.
        at_points = [i for i, output in enumerate(outputs) if output.kind == "point" and mover]
        self._tracked = [
            i for i in at_points if outputs[i].component in (None, "x", "y") and not outputs[i].regions
        ]
        self._single = [
            i
            for i, functional in enumerate(self._functionals)
            if mover and not functional.takes_moved_batches and i not in self._tracked
        ]
        self._batched: BatchedSystem | None = None
        self._guess = None if equation.is_linear else self._mean_state()
        self.batch_size = (
            int(np.clip(_PLAIN_CELLS // len(mesh.cells), 1, _LARGEST_PLAIN_BATCH)) if mover else 1
        )
        chosen = equation.solver.method == "iterative" or equation.solver.petsc
        # The volume that given values add to an enclosed part differs from one moved mesh to the next.
        constraints = self._plain.constraints
        dilates = mover and equation.conserved is not None and constraints.null_space.parts
        is_small = self.dofs <= _BATCHED_DOFS
        if comm.size == 1 and is_small and not chosen and not (dilates and constraints.values.any()):
            self._set_up_batches()

    def _suited(self, equation: Equation) -> Equation:
        return equation.for_phases(bool(self.mover)) if self._two_phase and equation.for_phases else equation

    def _mean_state(self) -> Floats | None:
        """Where Newton's method starts for every sample, so that none depends on the one before."""
        if self._plain.constraints.null_space.parts:  # a pressure that floats would keep its old mean
            return None
        with suppress(SolveError), unwarned():
            mean = self._plain.solve()
            return None if mean.limit or "buckling_load_factor" in mean.details else mean.state
        return None

    def _set_up_batches(self) -> None:
        with compiling():
            from meshtailor.fem.batch.lanes import LANES
            from meshtailor.fem.batch.system import BatchedSystem, suits_lanes
        if suits_lanes(self.equation):
            system = BatchedSystem(self._space, self.equation)
            if system.entries <= BATCHED_ENTRIES:
                fitting = _BATCH_NUMBERS // (system.entries + len(system.pattern.rows))
                fitting //= 1 if self.mover is None else 2
                self._batched, self.batch_size = system, min(max(fitting // LANES, 1) * LANES, _LARGEST_BATCH)

    def solve(self, factors: Factors, fields: bool) -> SampleBatch:
        motion, lost = self._move(factors)
        failures = dict.fromkeys(np.flatnonzero(lost).tolist(), "the mesh could not be moved")
        material = self._material(factors, motion)
        if self._batched is None:
            passed = np.zeros(len(factors), dtype=bool)
            outputs = np.empty((len(factors), len(self._outputs)))
            nodal = np.empty(
                self._nodal(np.zeros((len(factors), self._space.size))).shape if fields else len(factors)
            )
        else:
            with np.errstate(all="ignore"):  # a sample that overflows fails its check
                outputs, nodal, passed = self._solve_batch(self._batched, material, motion, fields)
        for index in np.flatnonzero(~passed & ~lost).tolist():
            try:
                alone = motion and (motion[0][index : index + 1], motion[1][index : index + 1])
                outputs[index : index + 1], nodal[index : index + 1] = self._solve_alone(
                    material.alone(index), alone, fields
                )
            except SolveError as error:
                failures[index] = str(error)
        for index in np.flatnonzero(~np.isfinite(outputs).all(axis=1)).tolist():
            failures.setdefault(index, "an output is not finite")
        outputs[list(failures)] = nodal[list(failures)] = np.nan
        if not fields:
            return SampleBatch(outputs, None, failures)
        return SampleBatch(
            outputs, nodal.swapaxes(1, 2) if self.equation.unknowns[0].shape else nodal[:, 0], failures
        )

    def close(self) -> None:
        """Free the PETSc objects. Collective."""
        self._plain.close()

    def _move(self, factors: Factors) -> tuple[Moved | None, Bools]:
        """The mover's answer, and the samples for which it had none. Those are left at rest."""
        if self.mover is None:
            return None, np.zeros(len(factors), dtype=bool)
        points, parameters, *levels = self.mover.move(factors)
        lost = ~np.isfinite(points).all(axis=(1, 2))
        if lost.any():
            points, parameters = points.copy(), parameters.copy()
            points[lost], parameters[lost] = self.mesh.points, self.mesh.edge_parameters
        return (points, parameters, *levels), lost

    def _material(self, factors: Factors, motion: Moved | None) -> SampledMaterial | MixedMaterial:
        if (phases := phases_of(factors)) is None:
            return SampledMaterial(self.equation, factors)
        mixtures = self._shares(phases.level_set, (motion[0], motion[2]) if motion else None)
        return MixedMaterial(self.equation, mixtures, phases.contrast, scales_of(factors, self.mesh.regions))

    def _solve_batch(
        self,
        system: "BatchedSystem",
        material: SampledMaterial | MixedMaterial,
        motion: Moved | None,
        fields: bool,
    ) -> tuple[Floats, Floats, Bools]:
        """What `_solve_alone` gives, for all samples, and whether each passed its checks."""
        moved = self._geometry.moved(*motion[:2]) if motion else None
        space = self._space.placed(moved) if moved else self._space
        solved, passed = system.solve(material.together(), len(material), space)
        outputs = np.empty((len(material), len(self._outputs)))
        for index, functional in enumerate(self._functionals):
            if index not in self._tracked + self._single:
                outputs[:, index] = functional.value(solved)
        if moved and self._tracked:
            outputs[:, self._tracked] = self._at_points(solved.state, moved)
        for sample in np.flatnonzero(passed).tolist() if self._single else ():
            assert motion
            one = replace(
                solved,
                space=self._space.moved(self._mesh_of(motion, sample)),
                equation=material.alone(sample),
                state=solved.state[sample],
            )
            outputs[sample, self._single] = [self._functionals[index].value(one) for index in self._single]
        return outputs, self._fields(solved.state, moved) if fields else np.empty(len(material)), passed

    def _solve_alone(self, equation: Equation, motion: Moved | None, fields: bool) -> tuple[Floats, Floats]:
        """The outputs (1, outputs), and perhaps u at the unmoved nodes (1, components, nodes)."""
        if motion:
            self._plain.move(self._mesh_of(motion, 0))
        solution = self._plain.solve(equation, self._guess)
        if solution.limit:
            raise SolveError(solution.limit)
        outputs = np.array([[functional.value(solution) for functional in self._functionals]])
        if not fields:
            return outputs, np.empty(1)
        return outputs, self._fields(
            solution.state[None], self._geometry.moved(*motion[:2]) if motion else None
        )

    def _mesh_of(self, motion: Moved, index: int) -> TriangleMesh:
        return replace(self.mesh, points=motion[0][index], edge_parameters=motion[1][index])

    def _fields(self, states: Floats, moved: Isoparametric | None) -> Floats:
        nodal = self._nodal(states)
        if moved is None:
            return nodal
        return self._node_probes.read(nodal, moved, self._tracker.locate(moved.nodes, self._node_probes))

    def _at_points(self, states: Floats, moved: Isoparametric) -> Floats:
        """The tracked outputs (batch, n), bubbles included."""
        probes, basis = self._output_probes, self._space.basis(self.degree)
        located = self._tracker.locate(moved.nodes, probes)
        modes = mode_values(basis.degree, probes.reference(moved, located).reshape(-1, 2)).T
        numbers = self._space.dofs(located.cells.ravel())[0]
        local = np.take_along_axis(states, numbers.reshape(len(states), -1), axis=1).reshape(numbers.shape)
        values = np.einsum("ns,scm,nm->cn", local, basis.spread, modes).reshape(-1, *located.cells.shape)
        columns = []
        for column, index in enumerate(self._tracked):
            quantity = self.equation.quantity(self._outputs[index].component)
            assert quantity
            columns.append(quantity(lambda leaf, at=column: values[leaf.component, :, at])[0,])  # type: ignore[misc]
        return np.column_stack(columns)

    @cached_property
    def _shares(self) -> "CellShares":
        with compiling():
            from meshtailor.fem.batch.mixtures import CellShares
        return CellShares(self.mesh)

    @cached_property
    def _geometry(self) -> Isoparametric:
        return Isoparametric.of(self.mesh, self.degree)

    @cached_property
    def _nodal(self) -> NodalValues:
        return NodalValues(self._space, self.mesh)

    @cached_property
    def _node_probes(self) -> Probes:
        return Probes.at_nodes(self.mesh, self.degree)

    @cached_property
    def _output_probes(self) -> Probes:
        points = np.array([self._outputs[index].at for index in self._tracked], dtype=float)
        return Probes(self.mesh, self.degree, points, locate(self.mesh, points)[0])

    @cached_property
    def _tracker(self) -> "Tracker":
        with compiling():
            from meshtailor.fem.batch.tracking import Tracker
        return Tracker(self.mesh)
