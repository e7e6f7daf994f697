"""One draw of the parameters at a time, each with its own problem."""

import re
import warnings
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, suppress
from copy import copy
from typing import Any

import numpy as np

from meshtailor.equations.problems import equation_of
from meshtailor.errors import InputError, MeshtailorWarning, SolveError, unwarned, warn
from meshtailor.fem.batch.restated import RestatedSamples
from meshtailor.fields import Floats
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.nodes import lagrange_nodes
from meshtailor.parallel import Comm
from meshtailor.problem import Problem
from meshtailor.solution import Factors, SampleBatch, SampleSolver
from meshtailor.stochastic.fields.inputs import RandomInputs
from meshtailor.stochastic.fields.lognormal import LognormalField
from meshtailor.study.data import NOT_NEGATIVE
from meshtailor.study.parameters.problems import DrawnProblems
from meshtailor.study.parameters.roles import ParameterRoles
from meshtailor.study.sampling.discretisation import Discretisation
from meshtailor.study.sampling.transfer import evaluate
from meshtailor.study.setup import Setup, material_of

#: The solver of a problem, given whether it will be restated.
type MakeSolver = Callable[[Problem, bool], SampleSolver]


class SingleDraws:
    """Serves every case. `normals` are those of one sample, of shape (1, modes). Collective."""

    def __init__(
        self,
        setup: Setup,
        roles: ParameterRoles,
        discretisation: Discretisation,
        make: MakeSolver,
        comm: Comm,
    ) -> None:
        self.discretisation, self.make, self._case, self._roles = discretisation, make, setup.case, roles
        self._problems, self._comm = DrawnProblems(setup), comm
        #: That of the case's own problem, whose mesh and degree the fields have.
        self.solver = make(discretisation.problem, True)

    def problem(self, normals: Floats, fixed: Collection[str] = ()) -> Problem:
        """That of a draw, apart from the data under the `fixed` keys."""
        return self._problems.like(self.discretisation.problem, self._values(normals), fixed)

    def factors(self, inputs: RandomInputs, normals: Floats, problem: Problem) -> Factors:
        """Those of the material of the draw's problem."""
        field, spread = inputs.field, self._case.random and self._case.random.spread
        if not (self._roles.changes_field and isinstance(field, LognormalField) and spread):
            return inputs.factors(normals)
        variance = self._problems.data(self._values(normals)).material(*spread, NOT_NEGATIVE)
        return field.about(material_of(problem), variance).factors(normals[:, len(inputs.names) :])

    def solve(self, inputs: RandomInputs, normals: Floats, fields: bool) -> SampleBatch:
        try:
            with unwarned():
                problem = self.problem(normals)
                batch = self._solve(problem, self.factors(inputs, normals, problem), fields)
            if not batch.failures:
                return batch
            reason = batch.failures[0]
        except (InputError, SolveError) as error:
            reason = str(error)
        draw = ", ".join(f"{name} = {self._values(normals)[name]:.6g}" for name in inputs.names)
        outputs = np.full((1, len(self.discretisation.outputs)), np.nan)
        return SampleBatch(outputs, None, {0: f"with {draw}: {reason}"})

    def solve_by(self, own: SampleSolver, factors: Factors, fields: bool) -> SampleBatch:
        """With the fields on the common mesh. An interval has a node wherever a draw's data jump."""
        batch = own.solve(factors, fields)
        if batch.fields is None or np.array_equal(own.mesh.points, self.solver.mesh.points):
            return batch
        tables = batch.fields.T[lagrange_nodes(own.mesh, own.degree)[1]]
        nodal = evaluate(own.mesh, own.degree, tables, lagrange_nodes(self.solver.mesh, own.degree)[0])
        return SampleBatch(batch.outputs, nodal.T, batch.failures)

    def warn_of_extremes(self, count: int) -> None:
        """Give once what the solver warns of at two deviations of a parameter, and not at its median."""
        known = set()
        for index, normals in enumerate(np.vstack([np.zeros(count), 2 * np.eye(count), -2 * np.eye(count)])):
            with warnings.catch_warnings(record=True) as held, suppress(InputError, SolveError):
                warnings.simplefilter("always", MeshtailorWarning)
                problem = self.problem(normals[None])
                if isinstance(self.solver, RestatedSamples):
                    equation_of(self.solver.mesh, problem, self._comm)
                elif self.discretisation.mesh.dim == 1:
                    self.make(problem, True)
            for text in (str(each.message) for each in held):
                words = re.sub(r"[^A-Za-z]|e[-+]", "", text)
                if index and words not in known:
                    warn(f"for some draws of the random parameters: {text}")
                known.add(words)

    def _values(self, normals: Floats) -> Mapping[str, float]:
        return {name: each.item() for name, each in self._case.draws(normals).items()}

    def _solve(self, problem: Problem, factors: Factors, fields: bool) -> SampleBatch:
        solver = self.solver
        if isinstance(solver, RestatedSamples):
            if solver.restate(equation_of(solver.mesh, problem, self._comm), self._roles.keeps_matrix):
                return solver.solve(factors, fields)
        elif isinstance(solver.mesh, TriangleMesh):  # each sample is refined, so there is nothing to keep
            adaptive: Any = copy(solver)
            adaptive.problem = problem
            return adaptive.solve(factors, fields)
        with ExitStack() as stack:
            stack.callback(close, own := self.make(problem, True))
            return self.solve_by(own, factors, fields)


def close(solver: object) -> None:
    if hasattr(solver, "close"):
        solver.close()
