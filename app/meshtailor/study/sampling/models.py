"""A discretisation, its solver and the random field, joined into a model that samplers can use."""

import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from meshtailor.adapt.settings import Motion, Refinement
from meshtailor.equations.problems import equation_of
from meshtailor.errors import MeshtailorWarning, SolveError, warn
from meshtailor.fem.batch.restated import RestatedSamples
from meshtailor.fem.batch.samples import TriangleSamples
from meshtailor.fem.subsets import rim_vertices
from meshtailor.fem.ties import roller_vertices
from meshtailor.fields import Bools, Field, Floats
from meshtailor.meshing.mesh import IntervalMesh, Mesh, TriangleMesh
from meshtailor.parallel import collectively
from meshtailor.problem import Diffusion, Problem
from meshtailor.solution import Mover, SampleBatch, SampleSolver
from meshtailor.stochastic.fields.inputs import RandomInputs
from meshtailor.stochastic.fields.series import Keep
from meshtailor.stochastic.streams import Model
from meshtailor.stochastic.team import Team
from meshtailor.stopwatch import compiling
from meshtailor.study.parameters.roles import ParameterRoles
from meshtailor.study.parameters.samples import DrawnSamples
from meshtailor.study.random_field import check_variance, random_field
from meshtailor.study.sampling.discretisation import Discretisation
from meshtailor.study.setup import Setup

#: The most normal numbers in a batch.
BATCH_NUMBERS = 2**21


class FieldModel:
    """A `Model`: normal numbers make a field and the parameters, and the solver does the rest."""

    def __init__(
        self,
        discretisation: Discretisation,
        solver: SampleSolver,
        inputs: RandomInputs,
        keep: str,
        drawn: DrawnSamples | None,
    ) -> None:
        self.discretisation, self.solver, self.inputs, self.drawn = discretisation, solver, inputs, drawn
        self.modes, self.outputs = inputs.modes, len(discretisation.outputs)
        self.name = f"{discretisation.name}, {self.modes} modes keeping the {keep}"
        self.batch_size = max(1, min((drawn or solver).batch_size, BATCH_NUMBERS // self.modes))
        self.cost = (drawn or discretisation).cost + 1e-7 * self.modes

    def solve(self, normals: Floats, fields: bool) -> SampleBatch:
        if self.drawn:
            return self.drawn.solve(self.inputs, normals, fields)
        return self.solver.solve(self.inputs.factors(normals), fields)

    def multiplier(self, normals: Floats) -> Field:
        """One sample's material over the case's."""
        return self.drawn.multiplier(self.inputs, normals) if self.drawn else self.inputs.factors(normals)[0]

    def describe(self) -> dict[str, Any]:
        size = {"cells": len(self.discretisation.mesh.cells), "dofs": self.solver.dofs}
        return size | self.discretisation.choices | {"modes": self.modes}


def random_inputs(setup: Setup) -> RandomInputs:
    """Those of the case's [random] table."""
    random, sampling = setup.case.random, setup.case.sampling
    assert random and sampling
    names = tuple(sorted(random.parameters))
    ParameterRoles(setup).warn_of_moving_features()
    if not random.has_field:
        return RandomInputs(None, 0.0, names, setup.case.draws)
    with warnings.catch_warnings():
        if sampling.has_tolerance:  # the pilot measures what is lost
            warnings.filterwarnings("ignore", ".* modes lose", MeshtailorWarning)
        field = random_field(random, setup.mesh, setup.material, setup.variance)
    check_variance(random, field, setup.mesh)
    return RandomInputs(field, field.log_variance(setup.mesh), names, setup.case.draws)


class Models:
    """Makes the models of a case, and each solver once. Collective: all ranks ask in the same order."""

    def __init__(self, setup: Setup, team: Team) -> None:
        sampling = setup.case.sampling
        assert sampling
        self.setup, self.team = setup, team
        #: With a tolerance the aim is the whole series, which a field that keeps E[log a] stands in for best.
        self.keep: Keep = "log-mean" if sampling.has_tolerance else "mean"
        with collectively(team.comm):
            self.inputs = random_inputs(setup)
        self._truncated: dict[int, RandomInputs] = {}
        self._solvers: dict[str, SampleSolver] = {}
        self._drawn: dict[str, DrawnSamples] = {}
        self._movers: dict[str, Any] = {}
        self._warnings: dict[str, list[warnings.WarningMessage]] = {}
        self._compiled: set[tuple[Any, ...]] = set()

    def get(self, discretisation: Discretisation, modes: int | None = None) -> FieldModel:
        modes = modes or self.inputs.modes
        if modes not in self._truncated:
            self._truncated[modes] = self.inputs.truncated(modes, self.keep)
        inputs = self._truncated[modes]
        if discretisation.name not in self._solvers:
            self._build(discretisation, inputs)
        solver, drawn = self._solvers[discretisation.name], self._drawn.get(discretisation.name)
        return FieldModel(discretisation, solver, inputs, self.keep, drawn)

    def adopt(self, model: Model) -> None:
        """Give the warnings about a model, which were held back while it was only a candidate."""
        assert isinstance(model, FieldModel)
        discretisation = model.discretisation
        for held in self._warnings[discretisation.name]:
            warnings.warn(held.message, stacklevel=2)
        field = model.inputs.field
        if field and self.keep == "mean" and not isinstance(discretisation.adaptivity, Refinement):
            field.check_resolution(discretisation.mesh, discretisation.degree)

    def mesh_for(self, model: FieldModel, normals: Floats) -> Mesh:
        """The mesh of one sample: the model's own, unless it moves. Collective over the group."""
        if not (mover := self._movers.get(model.discretisation.name)):
            return model.discretisation.mesh
        drawn, inputs = model.drawn, model.inputs
        return mover.moved_mesh(drawn.moved_by(inputs, normals) if drawn else inputs.factors(normals), 0)

    def close(self) -> None:
        """Free what the solvers hold in PETSc."""
        for owner in [*self._solvers.values(), *self._drawn.values(), *self._movers.values()]:
            if hasattr(owner, "close"):
                owner.close()

    def _build(self, discretisation: Discretisation, inputs: RandomInputs) -> None:
        """Make the solver. For a new kind the first group goes ahead, so that only it compiles."""
        kind = tuple(discretisation.choices.get(key) for key in ("degree", "element", "adapt"))
        is_new, is_first = kind not in self._compiled, self.team.comm.rank < self.team.group.size

        def build() -> None:
            name, make = discretisation.name, partial(self._solver, discretisation)
            if inputs.names:
                drawn = self._drawn[name] = DrawnSamples(
                    self.setup, inputs, discretisation, make, self.team.group
                )
                self._solvers[name] = drawn.solver
            else:
                self._solvers[name] = make(discretisation.problem, False)
            with suppress(SolveError):  # each sample reports its own failure
                if not self._compiled:
                    self.get(discretisation, inputs.modes).solve(np.zeros((1, inputs.modes)), fields=True)

        with warnings.catch_warnings(record=True) as held:
            warnings.simplefilter("always", MeshtailorWarning)
            for mine in [is_first, not is_first] if is_new else [True]:
                self.team.everywhere(build if mine else lambda: None)
        self._warnings[discretisation.name] = held
        self._compiled.add(kind)

    def _solver(self, discretisation: Discretisation, problem: Problem, restated: bool) -> SampleSolver:
        """For the discretisation's problem, or for that of other values of the parameters."""
        mesh, outputs = discretisation.mesh, discretisation.outputs
        adaptivity, comm = discretisation.adaptivity, self.team.group
        if isinstance(mesh, IntervalMesh):
            from meshtailor.adapt.interval.samples import IntervalSamples

            assert isinstance(problem, Diffusion)
            return IntervalSamples(mesh, problem, outputs, adaptivity)
        if isinstance(adaptivity, Refinement):
            from meshtailor.study.sampling.adaptive import AdaptiveSamples

            if self.inputs.is_two_phase:
                warn(
                    f"adapt.method = '{adaptivity.method}' refines along every interface of a two-phase "
                    "sample, which is very slow; 'r' moves the nodes onto them"
                )
            return AdaptiveSamples(mesh, problem, outputs, adaptivity, comm)
        equation, name = equation_of(mesh, problem, comm), discretisation.name
        if adaptivity and name not in self._movers:
            pinned = rim_vertices(mesh, outputs) | roller_vertices(mesh, equation.rollers)
            self._movers[name] = self._mover(mesh, discretisation.problem, adaptivity, pinned)
        kind = RestatedSamples if restated else TriangleSamples
        return kind(mesh, equation, outputs, comm, self._movers.get(name), self.inputs.is_two_phase)

    def _mover(self, mesh: TriangleMesh, problem: Problem, motion: Motion, pinned: Bools) -> Mover:
        if self.inputs.is_two_phase:
            with compiling():
                from meshtailor.adapt.motion.phases import PhaseMover
            return PhaseMover(mesh, problem, motion, pinned)
        from meshtailor.adapt.motion.samples import SampleMover

        return SampleMover(mesh, problem, motion, self.team.group, pinned)
