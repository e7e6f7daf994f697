"""The samples of a linear problem whose loads are Σ cⱼ(θ) fⱼ(x), as combinations of a few draws."""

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


class Superposition:
    """u and its linear outputs are affine in c, and the energy is quadratic.

    So weights that give a sample's monomials of c from those of the `basis` draws also give its results
    from theirs. The basis is chosen among trial draws, which have the coefficients (draws, terms).
    """

    #: A draw on which the weights must be tried before they are trusted.
    witness: int | None = None

    def __init__(self, trials: Floats, outputs: Sequence[Output]) -> None:
        self._centre, spread = trials.mean(axis=0), trials.std(axis=0)
        size = np.where(self._centre == 0, 1, np.abs(self._centre))
        self._scale = np.where(spread > _CONSTANT * size, spread, size)
        others = {each.kind for each in outputs if not _is_linear(each)} if trials.size else set()
        self.is_possible = others <= {"energy"}
        # Only the independent coefficients need products: the same load often stands in several places.
        free = _independent((trials - self._centre) / self._scale) if others else []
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

    def finished(self, outputs: Floats, weights: Floats) -> Floats:
        """The outputs, from the weighted sums of those of the basis."""
        return outputs

    def _monomials(self, coefficients: Floats) -> Floats:
        c = (coefficients - self._centre) / self._scale
        return np.column_stack([np.ones(len(c)), c, *(c[:, i] * c[:, j] for i, j in self._products)])


class Proportion:
    """The same where all loads are w times those of one draw. Extremes and von Mises stresses follow too.

    The coefficients do not show a load that is not random, but the results of the `witness` do.
    """

    def __init__(self, trials: Floats, outputs: Sequence[Output]) -> None:
        self._is_energy = np.array([each.kind == "energy" for each in outputs])
        self._is_norm = np.array([each.component == "von_mises" for each in outputs])
        self._takes_any_sign = (
            self._is_energy | self._is_norm | [_is_linear(each) for each in outputs]
        ).all()
        # The sign that most draws have is the one that serves for extremes.
        self._row = trials[np.argsort(trials[:, :1].sum(axis=1))[len(trials) // 2]]
        ratios, fits = self._ratios(trials) if self._row.any() else (np.zeros(len(trials)), np.zeros(1, bool))
        self.basis, self.witness = [int(ratios.argmax())], int(np.abs(ratios - ratios.max() / 2).argmin())
        self.is_possible = bool(fits.all() and 0 < ratios[self.witness] < ratios.max())
        self._row = trials[self.basis[0]]

    def weights(self, coefficients: Floats) -> tuple[Floats, Bools]:
        ratios, fits = self._ratios(coefficients)
        return ratios[:, None], fits & (self._takes_any_sign | (ratios >= 0))

    def finished(self, outputs: Floats, weights: Floats) -> Floats:
        return outputs * np.where(self._is_energy, weights, np.where(self._is_norm, np.sign(weights), 1))

    def _ratios(self, coefficients: Floats) -> tuple[Floats, Bools]:
        ratios = coefficients[:, (largest := np.abs(self._row).argmax())] / self._row[largest]
        misfit = np.abs(ratios[:, None] * self._row - coefficients)
        return ratios, (misfit <= _RESIDUAL * np.abs(coefficients)).all(axis=1) & np.isfinite(ratios)


def _is_linear(output: Output) -> bool:
    return output.kind in _LINEAR_KINDS and output.component in _LINEAR_COMPONENTS


def _independent(matrix: Floats) -> list[int]:
    """Columns that span the rest, by a QR factorisation with pivoting."""
    if not matrix.size:
        return []
    triangle, order = linalg.qr(matrix, mode="r", pivoting=True)
    return order[: np.sum(np.abs(np.diag(triangle)) > _RESIDUAL)].tolist()
