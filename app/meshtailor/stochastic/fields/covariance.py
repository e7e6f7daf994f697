"""The covariances of the underlying Gaussian field, each split into families of modes.

Distances are in correlation lengths. The Matérn covariance of smoothness ν is
2¹⁻ᵛ/Γ(ν) (√(2ν) r)ᵛ Kᵥ(√(2ν) r), which is exp(−r) at ν = 1/2. It equals the mean of exp(−r²/4t)
over t ~ Gamma(shape ν, rate 2ν). The wide Gaussians of that mixture are smooth, so a small
eigenproblem expands them; the narrow ones reach a short way, so a periodic box needs little margin.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from meshtailor.fields import Floats
from meshtailor.stochastic.fields.modes import AxisBasis, Family, Kernel, MixtureModes, ProductModes

#: A periodic box ends where the covariance has fallen to this.
_WRAP_AROUND = 1e-4
#: Boxes wider than this take Fourier modes, which are then close to the eigenfunctions.
_WIDEST_EIGENPROBLEM = 128
#: The box's width over √t at the split of the Matérn mixture.
_SPLIT = 16
_MIXTURE_NODES = 48
_MIXTURE_TAIL = 1e-12
_MIXTURE_BASIS_FLOOR = 1e-10
#: Weighting the axes differently keeps the eigenvalues of a square apart, so that its modes are unique.
_TILTS = (0.0, 0.03)


@dataclass(frozen=True)
class Parts:
    """A covariance as the sum of a part with known eigenmodes and a part with a known spectrum."""

    eigenmodes: Family | None = None
    spectrum: Callable[..., Floats] | None = None
    #: How far the second part reaches.
    reach: float = 0.0


def split(covariance: str, smoothness: float | None, widths: Floats) -> Parts:
    """The parts of a covariance on a box with these sides."""
    if covariance not in _PRODUCTS:
        return _matern(smoothness or 0.5, widths)
    kernel, spectrum, reach = _PRODUCTS[covariance]
    if widths.max() <= _WIDEST_EIGENPROBLEM:
        return Parts(ProductModes([AxisBasis(kernel, width) for width in widths]))
    return Parts(None, lambda *waves: np.prod([spectrum(k) for k in waves], axis=0), reach)


def _gaussian(distance: Floats, scale: float = 1.0) -> Floats:
    return np.exp(-((distance / scale) ** 2))


#: The factor along one axis, its Fourier transform, and its reach.
_PRODUCTS: dict[str, tuple[Kernel, Kernel, float]] = {
    "gaussian": (_gaussian, lambda k: np.sqrt(np.pi) * _gaussian(k, 2), 2 * np.sqrt(-np.log(_WRAP_AROUND))),
    "triangular": (
        lambda distance: np.sinc(distance / 2) ** 2,
        lambda k: 2 * np.maximum(1 - np.abs(k) / np.pi, 0),
        2 / np.pi / np.sqrt(_WRAP_AROUND),
    ),
}


def _matern(nu: float, widths: Floats) -> Parts:
    dim, rate = len(widths), 2 * nu
    # The second width bounds the eigenproblem of a slender box.
    cut = (max(widths.prod() ** (1 / dim), widths.max() / 3) / _SPLIT) ** 2

    def spectrum(*waves: Floats) -> Floats:
        decay = rate + sum(k**2 for k in waves)
        whole = special.poch(nu, dim / 2) * (4 * np.pi / decay) ** (dim / 2) * (rate / decay) ** nu
        return whole * special.gammainc(nu + dim / 2, decay * cut)

    widest = min(cut, special.gammainccinv(nu, _WRAP_AROUND) / rate)
    return Parts(_wide_gaussians(nu, cut, widths), spectrum, 2 * np.sqrt(-widest * np.log(_WRAP_AROUND)))


def _wide_gaussians(nu: float, cut: float, widths: Floats) -> Family | None:
    """The part of the Matérn mixture with t > cut, by Gauss quadrature in log t."""
    rate = 2 * nu
    low = max(cut, special.gammaincinv(nu, _MIXTURE_TAIL) / rate)
    high = special.gammainccinv(nu, _MIXTURE_TAIL) / rate
    if low >= high:
        return None
    s, weights = special.roots_legendre(_MIXTURE_NODES + int(4 * np.log(high / low)))
    t = low * (high / low) ** ((s + 1) / 2)
    masses = weights * np.log(high / low) / 2 * np.exp(nu * np.log(rate * t) - rate * t - special.gammaln(nu))
    # The eigenfunctions of the narrowest Gaussian span the wider ones too.
    scale = 2 * np.sqrt(cut)
    narrowest = partial(_gaussian, scale=scale)
    bases = [
        AxisBasis(narrowest, width, scale, _MIXTURE_BASIS_FLOOR, tilt)
        for width, tilt in zip(widths, _TILTS, strict=False)
    ]
    return MixtureModes(bases, masses, [partial(_gaussian, scale=2 * root) for root in np.sqrt(t)])
