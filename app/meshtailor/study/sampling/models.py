"""A discretisation, its solver and the random field, joined into a model that samplers can use."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from meshtailor.adapt.settings import Refinement
from meshtailor.equations.problems import equation_of
from meshtailor.errors import MeshtailorWarning, SolveError
from meshtailor.fem.batch.samples import TriangleSamples
from meshtailor.fields import Floats
from meshtailor.meshing.mesh import IntervalMesh, Mesh
from meshtailor.parallel import collectively
from meshtailor.problem import Diffusion
from meshtailor.solution import Mover, SampleBatch, SampleSolver
from meshtailor.stochastic.fields.inputs import RandomInputs
from meshtailor.stochastic.fields.series import Keep, SeriesField
from meshtailor.stochastic.streams import Model
from meshtailor.stochastic.team import Team
from meshtailor.stopwatch import compiling
from meshtailor.study.random_field import check_variance, random_field
from meshtailor.study.sampling.discretisation import Discretisation
from meshtailor.study.setup import Setup

#: The most normal numbers in a batch.
BATCH_NUMBERS = 2**21


class FieldModel:
    """A `Model`: normal numbers make a field, and the solver does the rest."""

    def __init__(self, discretisation: Discretisation, solver: SampleSolver, inputs: RandomInputs, keep: str):
        self.discretisation, self.solver, self.inputs = discretisation, solver, inputs
        assert inputs.field
        self.field = inputs.field
        self.modes, self.outputs = inputs.modes, len(discretisation.outputs)
        self.name = f"{discretisation.name}, {self.modes} modes keeping the {keep}"
        self.batch_size = max(1, min(solver.batch_size, BATCH_NUMBERS // self.modes))
        self.cost = discretisation.cost + 1e-7 * self.modes

    def solve(self, normals: Floats, fields: bool) -> SampleBatch:
        return self.solver.solve(self.inputs.factors(normals), fields)

    def describe(self) -> dict[str, Any]:
        size = {"cells": len(self.discretisation.mesh.cells), "dofs": self.solver.dofs}
        return size | self.discretisation.choices | {"modes": self.modes}


def random_inputs(setup: Setup) -> RandomInputs:
    """Those of the case's [random] table."""
    random, sampling = setup.case.random, setup.case.sampling
    assert random and sampling
    with warnings.catch_warnings():
        if sampling.has_tolerance:  # the pilot measures what is lost
            warnings.simplefilter("ignore", MeshtailorWarning)
        field = random_field(random, setup.mesh, setup.material, setup.variance)
    check_variance(random, field, setup.mesh)
    return RandomInputs(field, field.log_variance(setup.mesh))


class Models:
    """Makes the models of a case, and each solver once. Collective: all ranks ask in the same order."""

    def __init__(self, setup: Setup, team: Team) -> None:
        sampling = setup.case.sampling
        assert sampling
        self.team = team
        #: With a tolerance the aim is the whole series, which a field that keeps E[log a] stands in for best.
        self.keep: Keep = "log-mean" if sampling.has_tolerance else "mean"
        with collectively(team.comm):
            self.inputs = random_inputs(setup)
        assert self.inputs.field
        self.field, self.log_variance = self.inputs.field, self.inputs.log_variance
        self._truncated: dict[int, RandomInputs] = {}
        self._solvers: dict[str, SampleSolver] = {}
        self._movers: dict[str, Any] = {}
        self._warnings: dict[str, list[warnings.WarningMessage]] = {}
        self._compiled: set[tuple[Any, ...]] = set()

    def truncated(self, modes: int) -> SeriesField:
        return self.field.truncated(modes, self.keep)

    def get(self, discretisation: Discretisation, modes: int | None = None) -> FieldModel:
        modes = modes or self.inputs.modes
        if modes not in self._truncated:
            self._truncated[modes] = self.inputs.truncated(modes, self.keep)
        inputs = self._truncated[modes]
        if discretisation.name not in self._solvers:
            self._build(discretisation, inputs)
        return FieldModel(discretisation, self._solvers[discretisation.name], inputs, self.keep)

    def adopt(self, model: Model) -> None:
        """Give the warnings about a model, which were held back while it was only a candidate."""
        assert isinstance(model, FieldModel)
        discretisation = model.discretisation
        for held in self._warnings[discretisation.name]:
            warnings.warn(held.message, stacklevel=2)
        if self.keep == "mean" and not isinstance(discretisation.adaptivity, Refinement):
            model.field.check_resolution(discretisation.mesh, discretisation.degree)

    def mesh_for(self, model: FieldModel, normals: Floats) -> Mesh:
        """The mesh of one sample: the model's own, unless it moves. Collective over the group."""
        mover = self._movers.get(model.discretisation.name)
        return mover.moved_mesh(model.inputs.factors(normals), 0) if mover else model.discretisation.mesh

    def close(self) -> None:
        """Free what the solvers hold in PETSc."""
        for owner in [*self._solvers.values(), *self._movers.values()]:
            if hasattr(owner, "close"):
                owner.close()

    def _build(self, discretisation: Discretisation, inputs: RandomInputs) -> None:
        """Make the solver. For a new kind the first group goes ahead, so that only it compiles."""
        kind = tuple(discretisation.choices.get(key) for key in ("degree", "element", "adapt"))
        is_new, is_first = kind not in self._compiled, self.team.comm.rank < self.team.group.size

        def build() -> None:
            solver = self._solvers[discretisation.name] = self._solver(discretisation)
            with suppress(SolveError):  # each sample reports its own failure
                if not self._compiled:
                    solver.solve(inputs.factors(np.zeros((1, inputs.modes))), fields=True)

        with warnings.catch_warnings(record=True) as held:
            warnings.simplefilter("always", MeshtailorWarning)
            for mine in [is_first, not is_first] if is_new else [True]:
                self.team.everywhere(build if mine else lambda: None)
        self._warnings[discretisation.name] = held
        self._compiled.add(kind)

    def _solver(self, discretisation: Discretisation) -> SampleSolver:
        mesh, problem, outputs = discretisation.mesh, discretisation.problem, discretisation.outputs
        adaptivity, comm = discretisation.adaptivity, self.team.group
        if isinstance(mesh, IntervalMesh):
            from meshtailor.adapt.interval.samples import IntervalSamples

            assert isinstance(problem, Diffusion)
            return IntervalSamples(mesh, problem, outputs, adaptivity)
        if isinstance(adaptivity, Refinement):
            from meshtailor.study.sampling.adaptive import AdaptiveSamples

            return AdaptiveSamples(mesh, problem, outputs, adaptivity, comm)
        mover: Mover | None = None
        if adaptivity and self.inputs.is_two_phase:
            with compiling():
                from meshtailor.adapt.motion.phases import PhaseMover
            mover = self._movers[discretisation.name] = PhaseMover(mesh, problem, adaptivity)
        elif adaptivity:
            from meshtailor.adapt.motion.samples import SampleMover

            mover = self._movers[discretisation.name] = SampleMover(mesh, problem, adaptivity, comm)
        return TriangleSamples(mesh, equation_of(mesh, problem, comm), outputs, comm, mover)
