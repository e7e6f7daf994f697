"""The samples of a case with random parameters, on one discretisation."""

import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from copy import copy
from typing import Any

import numpy as np

from meshtailor.adapt.settings import Refinement
from meshtailor.equations.problems import equation_of
from meshtailor.errors import InputError, MeshtailorWarning, SolveError, warn
from meshtailor.fem.batch.restated import RestatedSamples
from meshtailor.fields import Floats
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.nodes import lagrange_nodes
from meshtailor.parallel import Comm
from meshtailor.problem import Problem
from meshtailor.solution import Factors, SampleBatch, SampleSolver
from meshtailor.stochastic.fields.inputs import RandomInputs
from meshtailor.stochastic.fields.lognormal import LognormalField
from meshtailor.stochastic.fields.samples import row_products
from meshtailor.stochastic.fields.scaled import ScaledFactors
from meshtailor.study.data import NOT_NEGATIVE
from meshtailor.study.parameters.problems import DrawnProblems
from meshtailor.study.parameters.roles import ParameterRoles
from meshtailor.study.parameters.superposition import Superposition, degree_in_loads
from meshtailor.study.sampling.discretisation import Discretisation
from meshtailor.study.sampling.transfer import evaluate
from meshtailor.study.setup import Setup, material_of

#: The draws among which a basis is chosen.
_TRIALS = 256
#: The most draws in a basis that is solved once, and in one that is solved for each sample's material.
_LARGEST_FIXED_BASIS, _LARGEST_BASIS = 100, 6
#: The most unknowns in all solvers of such a basis together, and in a batch of combined fields.
_BASIS_DOFS, _BATCH_NUMBERS = 500_000, 2**20
#: Modelled seconds to make a sample's problem and constraints, and to combine the results of a basis.
_RESTATING, _COMBINING = 4e-3, 1e-5

type Values = Mapping[str, Floats]


class DrawnSamples:
    """Solves each draw's own problem, or combines those of a few draws if the case `is_separable`.

    `make` gives the solver of a problem, and whether it may be restated. Collective.
    """

    def __init__(
        self,
        setup: Setup,
        inputs: RandomInputs,
        discretisation: Discretisation,
        make: Callable[[Problem, bool], SampleSolver],
        comm: Comm,
    ) -> None:
        self._case, self._discretisation, self._make, self._comm = setup.case, discretisation, make, comm
        self._roles, self._problems, self._names = ParameterRoles(setup), DrawnProblems(setup), inputs.names
        #: That of the nominal problem, whose mesh and degree the fields have.
        self.solver = make(discretisation.problem, True)
        self._is_fixed = not (inputs.field or self._roles.material)
        self._superposition: Superposition | None = None
        self._solvers: list[SampleSolver] = []
        self._solved: list[SampleBatch] = []
        self.batch_size, self.cost = 1, discretisation.cost + _RESTATING
        if self._roles.is_separable and not isinstance(discretisation.adaptivity, Refinement):
            # A basis draw may be unsolvable, as with loads out of balance. Each sample then says so.
            with suppress(InputError, SolveError), _quiet():
                self._set_up_basis(inputs)
        if not self._roles.keeps_operator:
            self._warn_of_extremes()

    def solve(self, inputs: RandomInputs, normals: Floats, fields: bool) -> SampleBatch:
        values, count = self._case.draws(normals), len(normals)
        parts, is_left = [], np.ones(count, dtype=bool)
        if self._superposition:
            with np.errstate(all="ignore"):
                weights, fits = self._superposition.weights(self._roles.load_coefficients(values, count))
                scales = self._roles.scales(values, count)
            is_left = ~(fits & ((scales > 0) & np.isfinite(scales)).all(axis=1))
            if len(rows := np.flatnonzero(~is_left)):
                factors = self._scaled(inputs.factors(normals[rows]), scales[rows])
                parts.append((rows, self._combined(factors, weights[rows], fields)))
        for index in np.flatnonzero(is_left).tolist():
            parts.append(
                (np.array([index]), self._alone(inputs, normals[[index]], _row(values, index), fields))
            )
        return parts[0][1] if len(parts) == 1 else _gathered(parts, count)

    def moved_by(self, inputs: RandomInputs, normals: Floats) -> Factors:
        """The factors that the mover gets for one sample."""
        factors = inputs.factors(normals)
        if self._superposition and ((scales := self._roles.scales(self._case.draws(normals), 1)) > 0).all():
            return self._scaled(factors, scales)
        return factors

    def own_factors(self, inputs: RandomInputs, normals: Floats) -> tuple[Problem, Factors]:
        """The problem of one sample, and the factor of that problem's material."""
        return self._drawn(inputs, normals, _row(self._case.draws(normals), 0))

    def close(self) -> None:
        for solver in self._solvers:
            _close(solver)

    def _set_up_basis(self, inputs: RandomInputs) -> None:
        discretisation, roles = self._discretisation, self._roles
        values = self._case.draws(np.random.default_rng(0).standard_normal((_TRIALS, len(self._names))))
        trials, degree = roles.load_coefficients(values, _TRIALS), degree_in_loads(discretisation.outputs)
        valid = np.flatnonzero(np.isfinite(trials).all(axis=1))
        if (trials.size and not degree) or not len(valid):
            return
        superposition = Superposition(trials[valid], degree or 1)
        count = len(superposition.basis)
        most = min(_LARGEST_BASIS, max(_BASIS_DOFS // max(self.solver.dofs, 1), 1))
        if count > (_LARGEST_FIXED_BASIS if self._is_fixed else most):
            return
        for index in valid[superposition.basis]:
            fixed: Collection[str] = [roles.material] if roles.material else []
            problem = self._problems.like(discretisation.problem, _row(values, index), fixed)
            if not self._is_fixed:
                self._solvers.append(self._make(problem, False))
                continue
            self._solved.append(self._solve(problem, inputs.factors(np.zeros((1, inputs.modes))), True))
            if self._solved[-1].failures:
                return
        self._superposition = superposition
        if self._is_fixed:
            self.batch_size, self.cost = max(_BATCH_NUMBERS // discretisation.size, 1), _COMBINING
            self.cost += 1e-8 * discretisation.size
        else:
            self.batch_size, self.cost = self._solvers[0].batch_size, count * discretisation.cost

    def _scaled(self, factors: Factors, scales: Floats) -> Factors:
        return ScaledFactors(factors, self._roles.labels, scales) if self._roles.material else factors

    def _combined(self, factors: Factors, weights: Floats, fields: bool) -> SampleBatch:
        solved = self._solved or [self._on_nodes(each, each.solve(factors, fields)) for each in self._solvers]

        def combined(arrays: list[Any]) -> Floats:
            if not self._is_fixed:
                return np.einsum("bs,sb...->b...", weights, np.array(arrays))
            return row_products(weights, np.reshape(arrays, (len(arrays), -1))).reshape(
                -1, *arrays[0].shape[1:]
            )

        failures = {index: reason for each in solved for index, reason in each.failures.items()}
        nodal = combined([each.fields for each in solved]) if fields else None
        return SampleBatch(combined([each.outputs for each in solved]), nodal, failures)

    def _alone(
        self, inputs: RandomInputs, normals: Floats, values: dict[str, float], fields: bool
    ) -> SampleBatch:
        try:
            with _quiet():
                batch = self._solve(*self._drawn(inputs, normals, values), fields)
            if not batch.failures:
                return batch
            reason = batch.failures[0]
        except (InputError, SolveError) as error:
            reason = str(error)
        draw = ", ".join(f"{name} = {values[name]:.6g}" for name in self._names)
        outputs = np.full((1, len(self._discretisation.outputs)), np.nan)
        return SampleBatch(outputs, None, {0: f"with {draw}: {reason}"})

    def _drawn(
        self, inputs: RandomInputs, normals: Floats, values: dict[str, float]
    ) -> tuple[Problem, Factors]:
        problem = self._problems.like(self._discretisation.problem, values)
        field, spread = inputs.field, self._case.random and self._case.random.spread
        if not (self._roles.changes_field and isinstance(field, LognormalField) and spread):
            return problem, inputs.factors(normals)
        variance = self._problems.data(values).material(*spread, NOT_NEGATIVE)
        return problem, field.about(material_of(problem), variance).factors(normals[:, len(self._names) :])

    def _solve(self, problem: Problem, factors: Factors, fields: bool) -> SampleBatch:
        solver, mesh = self.solver, self._discretisation.mesh
        if isinstance(solver, RestatedSamples):
            same_matrix = self._is_fixed and self._roles.keeps_operator
            if solver.restate(equation_of(solver.mesh, problem, self._comm), same_matrix):
                return solver.solve(factors, fields)
        elif isinstance(mesh, TriangleMesh):  # each sample is refined, so there is nothing to keep
            adaptive: Any = copy(solver)
            adaptive.problem = problem
            return adaptive.solve(factors, fields)
        with ExitStack() as stack:
            stack.callback(_close, own := self._make(problem, True))
            return self._on_nodes(own, own.solve(factors, fields))

    def _on_nodes(self, own: SampleSolver, batch: SampleBatch) -> SampleBatch:
        """With its fields on the nominal mesh. An interval has a node wherever a draw's data jump."""
        if batch.fields is None or np.array_equal(own.mesh.points, self.solver.mesh.points):
            return batch
        tables = batch.fields.T[lagrange_nodes(own.mesh, own.degree)[1]]
        nodal = evaluate(own.mesh, own.degree, tables, lagrange_nodes(self.solver.mesh, own.degree)[0])
        return SampleBatch(batch.outputs, nodal.T, batch.failures)

    def _warn_of_extremes(self) -> None:
        """Give once what the solver warns of at two deviations of a parameter, and not at its mean."""
        steps = 2 * np.eye(len(self._names))
        values, known = self._case.draws(np.vstack([0 * steps[:1], steps, -steps])), set()
        for index in range(2 * len(steps) + 1):
            with warnings.catch_warnings(record=True) as held, suppress(InputError, SolveError):
                warnings.simplefilter("always", MeshtailorWarning)
                problem = self._problems.like(self._discretisation.problem, _row(values, index))
                if isinstance(self.solver, RestatedSamples):
                    equation_of(self.solver.mesh, problem, self._comm)
                elif self._discretisation.mesh.dim == 1:
                    self._make(problem, True)
            for text in (str(each.message) for each in held):
                if index and re.sub(r"[^A-Za-z]|e[-+]", "", text) not in known:
                    warn(f"for some draws of the random parameters: {text}")
                known.add(re.sub(r"[^A-Za-z]|e[-+]", "", text))


@contextmanager
def _quiet() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MeshtailorWarning)
        yield


def _row(values: Values, index: int) -> dict[str, float]:
    return {name: float(each[index]) for name, each in values.items()}


def _close(solver: object) -> None:
    if hasattr(solver, "close"):
        solver.close()


def _gathered(parts: list[tuple[Any, SampleBatch]], count: int) -> SampleBatch:
    """One batch from those of some of its rows."""
    shape = next((batch.fields.shape[1:] for _, batch in parts if batch.fields is not None), None)
    outputs = np.empty((count, parts[0][1].outputs.shape[1]))
    failures: dict[int, str] = {}
    nodal = None if shape is None else np.full((count, *shape), np.nan)
    for rows, batch in parts:
        outputs[rows] = batch.outputs
        if nodal is not None and batch.fields is not None:
            nodal[rows] = batch.fields
        failures |= {int(rows[index]): reason for index, reason in batch.failures.items()}
    return SampleBatch(outputs, nodal, failures)
