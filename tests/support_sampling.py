"""Models with closed-form statistics, on which the samplers are tested without a solver."""

import numpy as np
from mpi4py import MPI

from meshtailor.errors import SolveError
from meshtailor.solution import SampleBatch
from meshtailor.stochastic.bias import Stage
from meshtailor.stochastic.store import Records, SampleStore
from meshtailor.stochastic.team import Team


class Lognormal:
    """Outputs exp(g·ξ)(1 + bias (1 + ξ₀/2)) − offset and its double, with gₖ² = variance·weightₖ.

    The field is the first output on three nodes.
    """

    outputs, batch_size = 2, 256

    def __init__(self, weights, variance=0.1, bias=0.0, cost=1e-4, offset=0.0, fails_above=np.inf):
        self.slopes, self.modes = np.sqrt(variance * weights), len(weights)
        self.bias, self.cost, self.offset, self.fails_above = bias, cost, offset, fails_above
        self.name, self.solves = f"{self.modes} modes, bias {bias}", 0

    @property
    def mean(self):
        unbiased = np.exp(self.slopes @ self.slopes / 2)
        return (unbiased * (1 + self.bias * (1 + self.slopes[0] / 2)) - self.offset) * np.array([1, 2])

    def solve(self, normals, fields):
        if (normals[:, 0] > self.fails_above).any():
            raise SolveError("the residual is too large")
        self.solves += len(normals)
        value = np.exp(normals @ self.slopes) * (1 + self.bias * (1 + normals[:, 0] / 2)) - self.offset
        return SampleBatch(np.outer(value, [1, 2]), np.outer(value, np.ones(3)) if fields else None)


def falling(count, power):
    weights = np.arange(1.0, count + 1) ** -power
    return weights / weights.sum()


class ToyHierarchy:
    """Rungs whose bias falls by `ratio` for four times the cost. Those above `last` are excluded."""

    max_dofs, max_modes, first_modes, modes_are_fixed = 10**8, 10**6, 8, False
    parameters, obstacle, variant_gain = 0, None, 0.5

    def __init__(self, weights, ratio=0.25, last=99, **options):
        self.weights, self.ratio, self.last, self.options = weights, ratio, last, options
        self.truth = Lognormal(weights, **options).mean

    def stage(self, index):
        return Stage(
            "mesh" if index else "start", 0.5, 100 * 4**index, False, "excluded" * (index > self.last)
        )

    def model(self, index, modes):
        return Lognormal(
            self.weights[:modes], bias=0.1 * self.ratio**index, cost=1e-5 * 4**index, **self.options
        )

    def unresolved(self, index):
        return 0.0

    def variant(self, index, modes):
        return None

    def coarse_levels(self, modes):
        return []

    def lost(self, modes):
        return self.weights[modes:].sum()

    def modes_for(self, lost):
        return min(int(np.searchsorted(np.cumsum(self.weights), 1 - lost)) + 1, len(self.weights))


def store():
    return SampleStore(Team(MPI.COMM_SELF, MPI.COMM_SELF), Records(2))
