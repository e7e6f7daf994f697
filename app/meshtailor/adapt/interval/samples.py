"""Samples of a random conductivity on an interval: on one mesh, or on one moved or designed for each."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from meshtailor.adapt.interval.estimator import hints_of
from meshtailor.adapt.interval.goals import estimator_for
from meshtailor.adapt.interval.layers import Layers, LayerSearch, Steps
from meshtailor.adapt.interval.loop import IntervalLoop
from meshtailor.adapt.interval.motion import IntervalMover
from meshtailor.adapt.settings import Motion, Refinement, check_two_phase
from meshtailor.errors import InputError, SolveError
from meshtailor.fields import Field, Floats
from meshtailor.interval.data import REGION
from meshtailor.interval.meshes import through, uniform_mesh
from meshtailor.interval.outputs import output_value, values_at
from meshtailor.interval.quadrature import rules
from meshtailor.interval.solve import RESIDUAL, SINGULAR, IntervalSolution, prepare, solve_interval
from meshtailor.interval.system import cell_basis, products, solve_system
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.meshing.nodes import lagrange_nodes
from meshtailor.problem import Diffusion, Output
from meshtailor.solution import Factors, SampleBatch, Sites, phases_of, scales_of

#: Numbers in the largest array of a batch on the fixed mesh.
BATCH_NUMBERS = 2**21
#: Where each sample has its own hp mesh, fields are gathered with at least this degree.
FIELD_DEGREE = 6
#: The reference solution of a sample starts from at least this many cells.
FIRST_CELLS = 16


class IntervalSamples:
    """A `SampleSolver`. `mesh` and `dofs` are those that every sample starts from."""

    def __init__(
        self,
        mesh: IntervalMesh,
        problem: Diffusion,
        outputs: Sequence[Output],
        adaptivity: Refinement | Motion | None = None,
    ) -> None:
        self.problem, self.outputs, self.adaptivity = problem, outputs, adaptivity
        self._searches: dict[int, LayerSearch] = {}
        refinement = adaptivity if isinstance(adaptivity, Refinement) else Refinement()
        self.data = prepare(mesh, problem, hints_of(refinement), finite_energy=not refinement.goals)
        self.mean = solve_interval(through(mesh, self.data.interfaces), problem.degree, self.data)
        self.mean.outputs(outputs)  # refuses a bad output before any sample
        self.mesh, self.degree, self.dofs, self.batch_size = self.mean.mesh, problem.degree, self.mean.dofs, 4
        if self.data.floating and self.data.has_velocity:
            raise InputError(
                "with a velocity and flux conditions only, the load cannot balance for every sample"
            )
        if isinstance(adaptivity, Refinement):
            if adaptivity.steer_by is not None:
                raise InputError("adapt.error = 'exact' cannot steer samples, whose solutions are not known")
            self.degree = max(problem.degree, FIELD_DEGREE)
            estimator_for(self.data, adaptivity, problem.degree)  # refuses bad settings before any sample
        elif isinstance(adaptivity, Motion):
            self.mover = IntervalMover(self.mesh, problem, adaptivity, self.data.interfaces)
        else:
            nodes = self.mesh.nodes
            self.tables = [
                (
                    rule,
                    self.data.weights(rule)[0],
                    cell_basis(rule, nodes, self.degree)[1],
                    Sites(rule.x.reshape(1, -1), REGION),
                )
                for rule in rules(nodes[:-1], nodes[1:], self.data.edges, self.data.poles, self.degree)
            ]
            numbers = sum(slopes.size for _, _, slopes, _ in self.tables)
            self.batch_size = int(np.clip(BATCH_NUMBERS // numbers, 1, 1024))

    def solve(self, factors: Factors, fields: bool) -> SampleBatch:
        points = lagrange_nodes(self.mesh, self.degree)[0][:, 0] if fields else np.empty(0)
        solve = self._on_fixed_mesh if self.adaptivity is None else self._one_by_one
        outputs, values, failures = solve(factors, self._layers(factors), points)
        outputs[list(failures)] = values[list(failures)] = np.nan
        return SampleBatch(outputs, values if fields else None, failures)

    def _layers(self, factors: Factors) -> list[Layers]:
        """Those of each sample, or none if the field is smooth."""
        if (phases := phases_of(factors)) is None:
            return []
        if isinstance(self.adaptivity, Motion):
            check_two_phase(self.adaptivity)
        if (modes := factors.field.modes) not in self._searches:
            self._searches[modes] = LayerSearch(self.data.bounds, modes)
        layers, scales = self._searches[modes](phases), scales_of(factors, REGION)
        if scales is None:
            return layers
        return [Layers(each.edges, each.values * scale) for each, scale in zip(layers, scales, strict=True)]

    def _on_fixed_mesh(
        self, factors: Factors, layers: list[Layers], points: Floats
    ) -> tuple[Floats, Floats, dict[int, str]]:
        if layers:
            means = np.array([each.means(self.mesh.nodes) for each in layers])
            stiffness = self.mean.system.stiffness * means[..., None, None]
        else:
            parts = [
                products(rule, a * factors.at(sites).reshape(-1, *a.shape), slopes, slopes)
                for rule, a, slopes, sites in self.tables
            ]
            stiffness = np.concatenate(parts, axis=1)
        system = replace(self.mean.system, stiffness=stiffness)
        solved, nodes = solve_system(system, self.data.floating), self.mesh.nodes
        outputs = np.empty((len(factors), len(self.outputs)))
        for column, output in enumerate(self.outputs):
            outputs[:, column] = output_value(output, nodes, system, solved.state)
        failures = {int(index): SINGULAR for index in np.flatnonzero(~(solved.backward_error <= RESIDUAL))}
        return outputs, values_at(nodes, solved.state, points), failures

    def _one_by_one(
        self, factors: Factors, layers: list[Layers], points: Floats
    ) -> tuple[Floats, Floats, dict[int, str]]:
        outputs, values = np.empty((len(factors), len(self.outputs))), np.empty((len(factors), len(points)))
        failures = {}
        for index in range(len(factors)):
            try:
                solution = self._solve_layers(layers[index]) if layers else self.solve_sample(factors[index])
            except SolveError as error:
                failures[index] = str(error)
            else:
                outputs[index] = list(solution.outputs(self.outputs).values())
                values[index] = solution(points)
        return outputs, values, failures

    def solve_sample(self, factor: Field) -> IntervalSolution:
        """One sample on its own mesh. Raises SolveError if it misses the tolerance."""
        if isinstance(self.adaptivity, Refinement):
            return self._refined(self.adaptivity, factor, np.empty(0))
        data, mesh = self.data.scaled(factor, np.empty(0)), self.mesh
        if self.adaptivity is not None:
            mesh = IntervalMesh(self.mover.move(data, factor * self.problem.conductivity)[0])
        return solve_interval(mesh, self.degree, data)

    def _solve_layers(self, layers: Layers) -> IntervalSolution:
        if isinstance(self.adaptivity, Refinement):
            return self._refined(self.adaptivity, Steps(layers.edges, layers.values), layers.edges[1:-1])
        assert self.adaptivity
        start, nodes = self.mesh.nodes, layers.fitted(self.mesh.nodes, self.mover.fixed)
        if self.adaptivity.max_stretch:
            nodes = self.mover.within(nodes, self.adaptivity.max_stretch * np.diff(start))
        data = self.data.scaled(Steps(nodes, layers.means(nodes)), np.empty(0))
        return solve_interval(IntervalMesh(nodes), self.degree, data)

    def _refined(self, refinement: Refinement, factor: Field, jumps: Floats) -> IntervalSolution:
        data = self.data.scaled(factor, np.r_[uniform_mesh(self.data.bounds, FIRST_CELLS).nodes, jumps])
        estimator = estimator_for(data, refinement, self.problem.degree)
        outcome = IntervalLoop(through(self.mesh, jumps), self.problem.degree, estimator, staged=False).run()
        if outcome.limit is not None:
            raise SolveError(outcome.limit)
        assert isinstance(outcome.solution, IntervalSolution)
        return outcome.solution
