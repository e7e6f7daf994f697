"""Rotated fields, the spherical and separable covariances, and very long lengths."""

import numpy as np
import pytest
from scipy import special

from meshtailor.fields import ONE
from meshtailor.solution import Sites
from meshtailor.stochastic.fields.correlation import correlation
from meshtailor.stochastic.fields.lognormal import LognormalField

BOX = np.array([[1.0, -1.0], [3.0, 0.0]])
FORMULAS = {
    "gaussian": lambda d, r: np.exp(-(r**2)),
    "exponential": lambda d, r: np.exp(-r),
    "triangular": lambda d, r: np.prod(np.sinc(d / 2) ** 2, axis=0),
    "spherical": lambda d, r: np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0),
    "separable-exponential": lambda d, r: np.exp(-np.abs(d).sum(axis=0)),
}


def sites_in(box, count=14):
    t = np.random.default_rng(0).random((box.shape[1], count))
    t[:, 0], t[:, 1] = 0, 1
    return Sites(box[0][:, None] + (box[1] - box[0])[:, None] * t, np.ones(count, int))


def field_of(box, name, length, angle=0.0, **series):
    return LognormalField(
        box, ONE, ONE, name, length, angle=angle, logarithmic=True, center="geometric", **series
    )


@pytest.mark.parametrize(
    ("box", "name", "length", "angle", "truncation", "tolerance"),
    [
        (BOX, "gaussian", (1.5, 0.3), 30, 1e-7, 1e-5),
        (np.add(BOX, [5e5, 6e6]), "gaussian", (1.5, 0.3), -70, 1e-7, 1e-5),
        (BOX, "gaussian", (1e9, 0.3), 30, 1e-7, 1e-5),
        (BOX, "gaussian", (1e9, 0.005), 0, 1e-6, 1e-4),
        (BOX, "triangular", (1.5, 0.5), 120, 1e-7, 1e-5),
        (BOX, "exponential", (4.0, 1.5), 45, 0.02, 3e-3),
        (BOX, "exponential", (1e4, 0.5), 0, 3e-3, 1e-3),
        (BOX, "exponential", (0.5, 1e9), 20, 3e-3, 1e-3),
        (BOX, "exponential", (200, 1), 0, 0.02, 4e-3),
        (BOX, "exponential", 1e300, 0, 1e-6, 1e-4),
        (BOX, "spherical", (3.0, 1.2), 90, 0.03, 4e-3),
        (BOX, "spherical", (1e9, 0.5), 0, 3e-3, 1e-3),
        (BOX, "spherical", 400, 0, 5e-4, 5e-4),
        (BOX[:, :1], "spherical", 0.7, 0, 3e-3, 5e-4),
        (BOX, "separable-exponential", (4.0, 3.0), 30, 0.02, 6e-3),
        (BOX, "separable-exponential", (0.15, 1e3), 0, 0.02, 3e-3),
        (BOX, "separable-exponential", 1e9, 0, 1e-6, 1e-6),
    ],
)
def test_covariance_is_the_formula(box, name, length, angle, truncation, tolerance):
    field, sites = field_of(box, name, length, angle, truncation=truncation), sites_in(box)
    modes = np.log(field.factors(np.eye(field.modes)).at(sites))
    offsets = sites.x[:, :, None] - sites.x[:, None]
    if len(offsets) == 2:
        turned = (offsets[0] + 1j * offsets[1]) * np.exp(-1j * np.radians(angle))
        offsets = np.array([turned.real, turned.imag])
    d = offsets / np.reshape(length, (-1, 1, 1))
    exact = FORMULAS[name](d, np.linalg.norm(d, axis=0))
    error = modes.T @ modes - exact
    assert correlation(name, None, d) == pytest.approx(exact, abs=1e-14)
    assert field.modes < 1500
    assert np.abs(error[exact < 0.9]).max(initial=0) < tolerance
    assert np.abs(error).max() < truncation + tolerance


@pytest.mark.parametrize("name", ["spherical", "separable-exponential"])
def test_more_modes_extend_fewer(name):
    few, many = (field_of(BOX, name, 1.0, modes=modes) for modes in (4000, 9000))
    xi, sites = np.random.default_rng(3).standard_normal((1, 4000)), sites_in(BOX)
    padded = np.pad(xi, ((0, 0), (0, 5000)))
    assert few.factors(xi).at(sites) == pytest.approx(many.factors(padded).at(sites), rel=1e-3)


@pytest.mark.parametrize("nu", [0.05, 0.3, 1.0, 2.5, 40.0])
def test_the_table_of_the_matern_covariance(nu):
    r = np.geomspace(1e-4, 30, 200)
    z = np.sqrt(2 * nu) * r
    exact = 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)
    assert correlation("matern", nu, np.r_[0, r][None]) == pytest.approx(np.r_[1, exact], abs=1e-10)


@pytest.mark.parametrize(("name", "length"), [("gaussian", (1.5, 0.3)), ("exponential", (1e9, 2.0))])
def test_gradients_of_a_turned_field_are_derivatives(name, length):
    field, sites = field_of(BOX, name, length, 30, modes=60), sites_in(BOX)
    factors, step = field.factors(np.ones((1, 60))), 1e-6 * np.array([[0.6], [0.8]])
    change = (factors[0](sites.x + step) - factors[0](sites.x - step)) / 2
    for gradient in (factors.gradient_at(sites)[0], factors[0].gradient(sites.x)):
        assert (step * gradient).sum(axis=0) == pytest.approx(change, rel=1e-5)
