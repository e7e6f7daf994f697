"""The samples of a linear problem whose loads are random, as combinations of a few draws.

If the loads are Σ cⱼ(θ) fⱼ(x), then u and its linear outputs are affine in c, and the energy is quadratic.
Weights that give a sample's monomials of c from those of the basis draws thus give its results from theirs.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from meshtailor.fields import Bools, Floats
from meshtailor.problem import Output
from meshtailor.stochastic.fields.samples import row_products

_LINEAR_KINDS = ("point", "integral", "average", "flux", "reaction", "stress_intensity")
_LINEAR_COMPONENTS = (
    None, "u", "x", "y", "pressure", "gradient_x", "gradient_y", "stress_xx", "stress_yy", "stress_xy",
    "stress_zz", "mean_stress", "moment", "opening", "sliding",
)  # fmt: skip
#: Relative sizes that count as rounding: of a coefficient's scatter, and of what the basis leaves out.
_CONSTANT, _RESIDUAL = 1e-13, 1e-9


def degree_in_loads(outputs: Sequence[Output]) -> int | None:
    """That of the outputs as polynomials, or None if one is no polynomial."""
    others = [
        each for each in outputs if each.kind not in _LINEAR_KINDS or each.component not in _LINEAR_COMPONENTS
    ]
    return None if any(each.kind != "energy" for each in others) else 1 + bool(others)


class Superposition:
    """Chooses its `basis` among trial draws, which have these coefficients (draws, terms)."""

    def __init__(self, trials: Floats, degree: int) -> None:
        self._centre, spread = trials.mean(axis=0), trials.std(axis=0)
        size = np.where(self._centre == 0, 1, np.abs(self._centre))
        self._scale = np.where(spread > _CONSTANT * size, spread, size)
        # Only the independent coefficients need products: the same load often stands in several places.
        self._products: list[tuple[int, ...]] = []
        if degree == 2 and trials.size:
            free = _independent((trials - self._centre) / self._scale)
            self._products = list(combinations_with_replacement(free, 2))
        monomials = self._monomials(trials)
        self.basis = _independent(monomials.T)
        self._rows = monomials[self.basis]
        self._inverse = np.linalg.pinv(self._rows)

    def weights(self, coefficients: Floats) -> tuple[Floats, Bools]:
        """The weights (batch, basis), and whether they serve. A rare branch of a formula may be new."""
        monomials = self._monomials(coefficients)
        weights = row_products(monomials, self._inverse)
        misfit = np.abs(weights @ self._rows - monomials).max(axis=1)
        return weights, np.isfinite(misfit) & (misfit <= _RESIDUAL * np.abs(monomials).max(axis=1))

    def _monomials(self, coefficients: Floats) -> Floats:
        c = (coefficients - self._centre) / self._scale
        return np.column_stack([np.ones(len(c)), c, *(c[:, i] * c[:, j] for i, j in self._products)])


def _independent(matrix: Floats) -> list[int]:
    """Columns that span the rest, by a QR factorisation with pivoting."""
    triangle, order = linalg.qr(matrix, mode="r", pivoting=True)
    return order[: np.sum(np.abs(np.diag(triangle)) > _RESIDUAL)].tolist()
