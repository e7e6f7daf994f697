"""Quantiles and probabilities from the polynomial through a sparse grid's values."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from meshtailor.fields import Bools, Floats
from meshtailor.stochastic.distribution import PROBABILITIES, Distribution
from meshtailor.stochastic.level_outputs import LevelOutputs, keeps_its_sign
from meshtailor.stochastic.limits import Limit, with_indicators
from meshtailor.stochastic.points import SobolPoints
from meshtailor.stochastic.sparse_grid import INTERPOLATED, SparseGrid
from meshtailor.stochastic.statistics import Estimate, estimate

#: Values of the polynomial: those taken at once, which serve the quantiles, and the most for a probability.
SAMPLES, MOST_SAMPLES = 4096, 2**18
REPLICATES = 16


class Surrogate:
    """The polynomial through `values` (points, outputs), and the one with a third of its terms.

    Their difference stands for its error. An output that keeps its sign is interpolated in its logarithm
    where that difference is the smaller, as it is for a wide lognormal, whose polynomial would cross zero.
    """

    def __init__(self, grid: SparseGrid, values: Floats) -> None:
        self.grid, self.values = grid, values
        self._points = SobolPoints(0, replicates=REPLICATES)
        may = keeps_its_sign([LevelOutputs(values)])
        both = self._evaluate(0, np.tile(values, 2), np.r_[may & False, may])
        plain, logarithmic = np.split(np.abs(both[0] - both[1]).mean(axis=0), 2)
        self._in_logs = may & (logarithmic <= plain)
        #: With all terms and with a third: (2, samples, outputs).
        self._first = np.where(self._in_logs, *np.split(both, 2, axis=2)[::-1])

    def distribution(self, lost_variance: Floats) -> Distribution:
        """`lost_variance` is what the modes that the grid leaves out would add to each output's."""
        full = self._first[0]
        low, high = self.values.min(axis=0), self.values.max(axis=0)
        found = Distribution.of([LevelOutputs(full.clip(low, high), None, REPLICATES)])
        others = np.quantile(self._first, PROBABILITIES, axis=1).swapaxes(0, 1)
        narrowing = np.divide(lost_variance, 2 * full.var(axis=0), out=0 * low, where=full.var(axis=0) > 0)
        lost = np.abs(found.quantiles - np.median(full, axis=0)) * np.minimum(narrowing, 1)
        return replace(
            found, errors=np.hypot(found.errors, np.abs(others - found.quantiles).max(axis=0) + lost)
        )

    def probabilities(self, limits: Sequence[Limit]) -> tuple[Estimate, Floats]:
        """The estimate from enough values for each tolerance, and the polynomial's own errors."""
        outputs, parts = self.values.shape[1], [self._first]
        asked = np.array([limit.tolerance or np.inf for limit in limits])
        while True:
            full, rough = np.concatenate(parts, axis=1)
            found = estimate([LevelOutputs(full, None, REPLICATES)], limits)
            chances, errors = found.mean[outputs:], found.standard_error[outputs:]
            is_hopeless = (chances == 0) & (len(full) > SAMPLES)
            if len(full) >= MOST_SAMPLES or (is_hopeless | (errors / asked <= chances / 4)).all():
                return found, np.abs(with_indicators(rough, limits)[:, outputs:].mean(axis=0) - chances)
            parts += [
                self._evaluate(at, self.values, self._in_logs) for at in range(len(parts), 4 * len(parts))
            ]

    def _evaluate(self, block: int, values: Floats, in_logs: Bools) -> Floats:
        xi = self._points.normals(
            block * SAMPLES + np.arange(SAMPLES), max(min(self.grid.modes, INTERPOLATED), 1)
        )
        found = self.grid.interpolants(np.log(np.abs(values), out=values.copy(), where=in_logs), xi)
        # A polynomial may run away beyond the grid, and must not overflow there.
        return np.where(in_logs, np.sign(values[0]) * np.exp(found.clip(max=300) * in_logs), found)
