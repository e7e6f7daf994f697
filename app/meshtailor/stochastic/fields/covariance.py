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
from meshtailor.stochastic.fields.correlation import correlation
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
#: Gauss points for the spherical spectrum, up to the wavenumber from which its closed form does not cancel.
_SPHERICAL_NODES = 32
#: Weighting the axes differently keeps the eigenvalues of a square apart, so that its modes are unique.
_TILTS = (0.0, 0.03)


@dataclass(frozen=True)
class Parts:
    """A covariance as the sum of a part with known eigenmodes and a part with a known spectrum."""

    eigenmodes: Family | None = None
    spectrum: Callable[..., Floats] | None = None
    #: How far the second part reaches.
    reach: float | Floats = 0.0
    #: The distance in wavenumbers between the crests of a spectrum that does not fall steadily.
    ripple: float = 0.0
    #: Whether the waves are listed from long to short, and not by weight.
    by_length: bool = False


def split(covariance: str, smoothness: float | None, widths: Floats) -> Parts:
    """The parts of a covariance on a box with these sides."""
    if covariance == "spherical":
        return _spherical(widths)
    if covariance == "separable-exponential" and len(widths) > 1:
        return _separable_exponential(widths)
    if covariance not in _PRODUCTS:
        return _matern(smoothness or 0.5, widths)
    kernel, spectrum, reach = _PRODUCTS[covariance]
    if widths.max() <= _WIDEST_EIGENPROBLEM:
        return Parts(ProductModes([AxisBasis(kernel, width) for width in widths]))
    return Parts(None, lambda *waves: np.prod([spectrum(k) for k in waves], axis=0), reach)


def needs_waves(covariance: str, widths: Floats) -> bool:
    """Whether some of the modes are Fourier modes."""
    return covariance not in _PRODUCTS or float(widths.max()) > _WIDEST_EIGENPROBLEM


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


def _spherical(widths: Floats) -> Parts:
    """1 − 3r/2 + r³/2 up to r = 1. On a small box that is exp(−3r/2), whose modes suit the box."""
    if 9 / 8 * (widths**2).sum() <= _WRAP_AROUND:
        return _matern(0.5, widths, scale=2 / 3)
    s, weights = special.roots_legendre(_SPHERICAL_NODES)
    r = (s + 1) / 2
    weights = weights * correlation("spherical", None, r[None])

    def spectrum(*waves: Floats) -> Floats:
        k = np.sqrt(np.sum(np.square(waves), axis=0))
        slow, z = k < _SPHERICAL_NODES, np.maximum(k, 1)
        if len(waves) == 1:
            density = 3 / z**2 - 6 * np.sin(z) / z**3 + 6 * (1 - np.cos(z)) / z**4
            density[slow] = np.cos(k[slow, None] * r) @ weights
        else:
            j0, j1, integral = special.j0(z), special.j1(z), special.itj0y0(z)[0]
            density = 3 * np.pi * (integral / z**3 - 3 * j1 / z**3 + 3 * (integral - z * j0) / z**5)
            density[slow] = special.j0(k[slow, None] * r) @ (np.pi * r * weights)
        return density

    return Parts(None, spectrum, 1.0, ripple=2 * np.pi)


def _separable_exponential(widths: Floats) -> Parts:
    """Along each axis exp(−d) up to half the period, mirrored. That is a covariance, as exp(−d) is convex.

    Its heaviest waves lie along the axes, where a few of them would need a very fine spline grid.
    """
    reach = np.minimum(widths, -np.log(_WRAP_AROUND))

    def spectrum(*waves: Floats) -> Floats:
        density = np.ones(1)
        for k, half in zip(waves, (widths + reach) / 2, strict=True):
            is_odd = np.cos(k * half) < 0
            density = density * 2 * np.where(is_odd, 1 + np.exp(-half), -np.expm1(-half)) / (1 + k**2)
        return density

    return Parts(None, spectrum, reach, by_length=True)


def _matern(nu: float, widths: Floats, scale: float = 1.0) -> Parts:
    dim, rate = len(widths), 2 * nu / scale**2
    # The second width bounds the eigenproblem of a slender box.
    cut = (max(widths.prod() ** (1 / dim), widths.max() / 3) / _SPLIT) ** 2

    def spectrum(*waves: Floats) -> Floats:
        decay = rate + sum(k**2 for k in waves)
        whole = special.poch(nu, dim / 2) * (4 * np.pi / decay) ** (dim / 2) * (rate / decay) ** nu
        return whole * special.gammainc(nu + dim / 2, decay * cut)

    widest = min(cut, special.gammainccinv(nu, _WRAP_AROUND) / rate)
    return Parts(
        _wide_gaussians(nu, rate, cut, widths), spectrum, 2 * np.sqrt(-widest * np.log(_WRAP_AROUND))
    )


def _wide_gaussians(nu: float, rate: float, cut: float, widths: Floats) -> Family | None:
    """The part of the Matérn mixture with t > cut, by Gauss quadrature in log t."""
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
