"""Samples as combinations of a few draws' solutions, for a case that `is_separable`."""

from contextlib import suppress
from typing import Any

import numpy as np

from meshtailor.errors import InputError, SolveError, unwarned
from meshtailor.fields import Bools, Floats
from meshtailor.solution import Factors, SampleBatch, SampleSolver
from meshtailor.stochastic.fields.inputs import RandomInputs
from meshtailor.stochastic.fields.samples import row_products
from meshtailor.stochastic.fields.scaled import ScaledFactors
from meshtailor.study.parameters.roles import ParameterRoles
from meshtailor.study.parameters.single import SingleDraws, close
from meshtailor.study.parameters.superposition import Proportion, Superposition

#: The draws among which a basis is chosen.
_TRIALS = 256
#: The most draws in a basis that is solved once, and in one that is solved for each sample's material.
_LARGEST_FIXED_BASIS, _LARGEST_BASIS = 100, 6
#: The most unknowns in all solvers of such a basis together, and in a batch of combined fields.
_BASIS_DOFS, _BATCH_NUMBERS = 500_000, 2**20
#: A solver with smaller batches takes its samples one by one, and one solve then beats a basis of them.
_LEAST_BATCH = 8
#: Modelled seconds to combine the results of a basis: for a sample, and for each of its unknowns.
_SAMPLE_COST, _DOF_COST = 1e-5, 1e-8
#: The relative difference from the witness that rounding explains.
_AGREEMENT = 1e-8


class CombinedDraws:
    """A random material becomes a factor of the case's own, and the loads are superposed. Collective."""

    def __init__(self, single: SingleDraws, roles: ParameterRoles, rule: Superposition | Proportion) -> None:
        self._single, self._roles, self._rule = single, roles, rule
        self._solvers: list[SampleSolver] = []
        #: The results of the basis, if they are the same for all samples.
        self._solved: list[SampleBatch] = []

    @property
    def batch_size(self) -> int:
        size = self._single.discretisation.size
        return max(_BATCH_NUMBERS // size, 1) if self._solved else self._solvers[0].batch_size

    @property
    def cost(self) -> float:
        own = self._single.discretisation
        return _SAMPLE_COST + _DOF_COST * own.size + len(self._solvers) * own.cost

    def set_up(self, inputs: RandomInputs, trials: Floats) -> bool:
        """Make the solvers of the basis, among draws with these normal numbers. Returns whether it serves."""
        rule, is_fixed = self._rule, self._roles.keeps_matrix
        most = min(_LARGEST_BASIS, max(_BASIS_DOFS // max(self._single.solver.dofs, 1), 1))
        if not rule.is_possible or len(rule.basis) > (_LARGEST_FIXED_BASIS if is_fixed else most):
            return False
        factors = inputs.factors(np.random.default_rng(0).standard_normal((1, inputs.modes)))
        for index in rule.basis:
            if is_fixed:
                self._solved.append(self._single.solve(inputs, trials[[index]], True))
            else:
                self._solvers.append(self._solver(trials[[index]]))
        if len(self._solvers) > 1 and self.batch_size < _LEAST_BATCH:
            return False
        if rule.witness is None:
            return not any(each.failures for each in self._solved)
        normals = trials[[rule.witness]]
        if is_fixed:
            wanted = self._single.solve(inputs, normals, True)
        else:
            wanted = self._single.solve_by(own := self._solver(normals), factors, True)
            close(own)
        if any(each.failures for each in (wanted, *self._solved)):
            return False
        found = self.solve(factors, self.weights(normals)[0], True)
        assert found.fields is not None and wanted.fields is not None
        return bool(
            np.allclose(found.outputs, wanted.outputs, _AGREEMENT, 0)
            and np.allclose(found.fields, wanted.fields, 0, _AGREEMENT * np.abs(wanted.fields).max())
        )

    def weights(self, normals: Floats) -> tuple[Floats, Bools]:
        """Those of the basis, and the samples that they serve."""
        with np.errstate(all="ignore"):
            weights, fits = self._rule.weights(self._roles.load_coefficients(normals))
            scales = self._roles.scales(normals)
        return weights, fits & ((scales > 0) & np.isfinite(scales)).all(axis=1)

    def factors(self, inputs: RandomInputs, normals: Floats) -> Factors:
        factors, roles = inputs.factors(normals), self._roles
        return ScaledFactors(factors, roles.labels, roles.scales(normals)) if roles.material else factors

    def solve(self, factors: Factors, weights: Floats, fields: bool) -> SampleBatch:
        solved = self._solved or [self._single.solve_by(each, factors, fields) for each in self._solvers]

        def combined(arrays: list[Any]) -> Floats:
            if not self._solved:
                return np.einsum("bs,sb...->b...", weights, np.array(arrays))
            sums = row_products(weights, np.reshape(arrays, (len(arrays), -1)))
            return sums.reshape(-1, *arrays[0].shape[1:])

        return SampleBatch(
            self._rule.finished(combined([each.outputs for each in solved]), weights),
            combined([each.fields for each in solved]) if fields else None,
            {index: reason for each in solved for index, reason in each.failures.items()},
        )

    def close(self) -> None:
        for solver in self._solvers:
            close(solver)

    def _solver(self, normals: Floats) -> SampleSolver:
        material = self._roles.material
        return self._single.make(self._single.problem(normals, [material] if material else []), False)


def combined_draws(single: SingleDraws, roles: ParameterRoles, inputs: RandomInputs) -> CombinedDraws | None:
    """The cheapest that serves."""
    trials = np.random.default_rng(0).standard_normal((_TRIALS, len(inputs.names)))
    coefficients = roles.load_coefficients(trials)
    if not (valid := np.isfinite(coefficients).all(axis=1)).any():
        return None
    for kind in (Proportion, Superposition):
        combined = CombinedDraws(single, roles, kind(coefficients[valid], single.discretisation.outputs))
        # A draw may be unsolvable, as with loads out of balance. Each sample then says so.
        with suppress(InputError, SolveError), unwarned():
            if combined.set_up(inputs, trials[valid]):
                return combined
        combined.close()
    return None
