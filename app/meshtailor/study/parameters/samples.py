"""The samples of a case with random parameters, on one discretisation."""

from collections.abc import Sequence

import numpy as np

from meshtailor.adapt.settings import Refinement
from meshtailor.errors import InputError, SolveError
from meshtailor.fields import Field, Floats, Ints
from meshtailor.parallel import Comm
from meshtailor.solution import Factors, SampleBatch
from meshtailor.stochastic.fields.inputs import RandomInputs
from meshtailor.study.parameters.combined import combined_draws
from meshtailor.study.parameters.roles import ParameterRoles
from meshtailor.study.parameters.single import MakeSolver, SingleDraws
from meshtailor.study.sampling.discretisation import Discretisation
from meshtailor.study.setup import Setup, material_of

#: Modelled seconds to make a sample's own problem, equation and constraints.
_RESTATING = 1e-2


class DrawnSamples:
    """Combines a few draws where it can, and otherwise solves each sample's own problem. Collective."""

    def __init__(
        self, setup: Setup, inputs: RandomInputs, discretisation: Discretisation, make: MakeSolver, comm: Comm
    ) -> None:
        roles = ParameterRoles(setup)
        single = self._single = SingleDraws(setup, roles, discretisation, make, comm)
        can_combine = roles.is_separable and not isinstance(discretisation.adaptivity, Refinement)
        combined = self._combined = combined_draws(single, roles, inputs) if can_combine else None
        self.solver, self.batch_size = single.solver, combined.batch_size if combined else 1
        self.cost = combined.cost if combined else discretisation.cost + _RESTATING
        if not roles.keeps_operator:
            single.warn_of_extremes(len(inputs.names))

    def solve(self, inputs: RandomInputs, normals: Floats, fields: bool) -> SampleBatch:
        parts, served = [], np.zeros(len(normals), dtype=bool)
        if combined := self._combined:
            weights, served = combined.weights(normals)
            if len(rows := np.flatnonzero(served)):
                parts.append(
                    (rows, combined.solve(combined.factors(inputs, normals[rows]), weights[rows], fields))
                )
        for row in np.flatnonzero(~served)[:, None]:
            parts.append((row, self._single.solve(inputs, normals[row], fields)))
        return parts[0][1] if len(parts) == 1 else _gathered(parts, len(normals))

    def moved_by(self, inputs: RandomInputs, normals: Floats) -> Factors:
        """The factors that the mover gets for one sample."""
        if self._combined and self._combined.weights(normals)[1].all():
            return self._combined.factors(inputs, normals)
        return inputs.factors(normals)

    def multiplier(self, inputs: RandomInputs, normals: Floats) -> Field:
        """One sample's material over the case's."""
        single = self._single
        try:
            factor = single.factors(inputs, normals, problem := single.problem(normals))[0]
        except InputError as error:
            raise SolveError(str(error)) from None
        return factor * material_of(problem) / material_of(single.discretisation.problem)

    def close(self) -> None:
        if self._combined:
            self._combined.close()


def _gathered(parts: Sequence[tuple[Ints, SampleBatch]], count: int) -> SampleBatch:
    """One batch from those of some of its rows."""
    shape = next((batch.fields.shape[1:] for _, batch in parts if batch.fields is not None), None)
    outputs = np.empty((count, parts[0][1].outputs.shape[1]))
    nodal = None if shape is None else np.full((count, *shape), np.nan)
    for rows, batch in parts:
        outputs[rows] = batch.outputs
        if nodal is not None and batch.fields is not None:
            nodal[rows] = batch.fields
    failures = {int(rows[index]): reason for rows, batch in parts for index, reason in batch.failures.items()}
    return SampleBatch(outputs, nodal, failures)
