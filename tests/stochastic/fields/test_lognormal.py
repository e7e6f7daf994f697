import numpy as np
import pytest
from scipy import special

from meshtailor.errors import InputError, MeshtailorWarning
from meshtailor.fields import ByRegion, Constant, FromCallable
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.solution import Sites
from meshtailor.stochastic.fields.lognormal import LognormalField

BOX = np.array([[1.0, -1.0], [3.0, 0.0]])
SQUARE = np.array([[0.0, 0.0], [1.0, 1.0]])
ONE = Constant(1.0)
#: Makes the logarithm's variance 1.
UNIT = Constant(np.e - 1)


def sites_in(box, count=12):
    """Random points, a close pair, and two opposite corners."""
    t = np.random.default_rng(0).random((box.shape[1], count))
    t[:, 0], t[:, 1], t[:, 2] = 0, 1, 0.98 * t[:, 3]
    return Sites(box[0][:, None] + (box[1] - box[0])[:, None] * t, np.arange(count) % 2 + 1)


def logarithm(field, sites):
    """The mean of log m at the sites, and its derivatives in the normal numbers."""
    logs = np.log(field.factors(np.vstack([np.zeros(field.modes), np.eye(field.modes)])).at(sites))
    return logs[0], logs[1:] - logs[0]


def covariance_of(name, smoothness, offsets):
    r = np.linalg.norm(offsets, axis=0)
    if name == "matern":
        z = np.sqrt(2 * smoothness) * np.maximum(r, 1e-8)
        return 2 ** (1 - smoothness) / special.gamma(smoothness) * z**smoothness * special.kv(smoothness, z)
    triangular = np.prod(np.sinc(offsets / 2) ** 2, axis=0)
    return {"gaussian": np.exp(-(r**2)), "exponential": np.exp(-r), "triangular": triangular}[name]


@pytest.mark.parametrize(
    ("box", "name", "smoothness", "length", "truncation", "tolerance"),
    [
        (BOX, "gaussian", None, (0.7, 0.3), 1e-8, 1e-6),
        (BOX, "triangular", None, 0.4, 1e-8, 1e-6),
        (BOX, "gaussian", None, 1e3, 1e-8, 1e-6),
        (BOX, "matern", 2.5, (1.5, 0.6), 1e-4, 3e-4),
        (BOX, "matern", 30.0, 0.5, 1e-5, 3e-4),
        (BOX, "exponential", None, (2.0, 0.8), 0.02, 3e-3),
        (BOX[:, :1], "exponential", None, 0.3, 3e-3, 5e-4),
        (BOX[:, :1], "matern", 1.5, 0.02, 1e-3, 1e-3),
        (BOX[:, :1], "gaussian", None, 0.01, 1e-5, 1e-4),
        (BOX[:, :1], "triangular", None, 0.01, 1e-6, 2e-3),
        (BOX[:, :1], "triangular", None, 0.2, 1e-8, 1e-6),
    ],
)
def test_covariance_is_the_one_named(box, name, smoothness, length, truncation, tolerance):
    field = LognormalField(box, ONE, UNIT, name, length, smoothness, truncation=truncation)
    sites = sites_in(box)
    mean, modes = logarithm(field, sites)
    scaled = sites.x / np.reshape(length, (-1, 1))
    error = modes.T @ modes - covariance_of(name, smoothness, scaled[:, :, None] - scaled[:, None])
    assert field.lost_variance <= truncation
    apart = np.linalg.norm(scaled[:, :, None] - scaled[:, None], axis=0) > 0.1
    assert np.abs(error[apart]).max(initial=0) < tolerance
    assert np.abs(error).max() < truncation + tolerance
    assert -np.diag(error) == pytest.approx(field.lost_variance, abs=tolerance)
    assert np.exp(mean + (modes**2).sum(axis=0) / 2) == pytest.approx(1, abs=tolerance / 5)
    assert (np.diff(field.weights) <= 0).all()


@pytest.mark.parametrize(("name", "modes"), [("gaussian", 3), ("exponential", 5), ("exponential", 150)])
def test_mean_is_one_however_few_modes_are_kept(name, modes):
    field = LognormalField(BOX, ONE, UNIT, name, 0.3).truncated(modes)
    mean, slopes = logarithm(field, sites_in(BOX))
    assert field.lost_variance > 0.1
    assert mean + (slopes**2).sum(axis=0) / 2 == pytest.approx(0, abs=1e-7)


def test_truncation_can_keep_the_mean_of_the_logarithm():
    field = LognormalField(BOX[:, :1], ONE, UNIT, "gaussian", 0.3).truncated(3, keep="log-mean")
    assert logarithm(field, sites_in(BOX[:, :1]))[0] == pytest.approx(-0.5)
    assert field.log_variance(IntervalMesh(np.linspace(1, 3, 4))) == pytest.approx(1)


VARYING = FromCallable(lambda x: 1 + x[0] ** 2 + x[1], (), 1.0)
MATERIALS = {
    "constant": (Constant(2.0), ONE),
    "varying mean": (VARYING, Constant(0.7)),
    "varying variance": (Constant(2.0), VARYING),
    "by region": (ByRegion({1: Constant(2.0), 2: Constant(5.0)}), ByRegion({1: Constant(0.0), 2: VARYING})),
    "constant by region": (ByRegion({1: Constant(2.0), 2: Constant(5.0)}), ONE),
    "tensor": (Constant([[3.0, 1.0], [1.0, 1.0]]), ONE),
}


@pytest.mark.parametrize("kind", MATERIALS)
def test_variance_is_that_of_the_material(kind):
    (mean, variance), sites = MATERIALS[kind], sites_in(BOX)
    _, modes = logarithm(LognormalField(BOX, mean, variance, "gaussian", 0.8), sites)
    scalar = 2.0 if kind == "tensor" else mean(sites.x, sites.regions)
    found = scalar**2 * np.expm1((modes**2).sum(axis=0))
    assert found == pytest.approx(variance(sites.x, sites.regions), rel=1e-4)


@pytest.mark.parametrize("kind", MATERIALS)
def test_every_way_to_evaluate_agrees_and_gradients_are_derivatives(kind):
    field, sites = LognormalField(BOX, *MATERIALS[kind], "triangular", (0.8, 0.5), modes=20), sites_in(BOX)
    factors = field.factors(np.random.default_rng(1).standard_normal((3, field.modes)))
    moved = sites.x + 1e-3 * np.arange(3)[:, None, None]
    for i in range(3):
        sample = factors[i]
        differences = FromCallable(lambda x, sample=sample: sample(x, sites.regions), (), 1.0)
        assert factors.at(sites)[i] == pytest.approx(sample(sites.x, sites.regions), rel=1e-13)
        assert factors.at_moved(moved, sites.regions)[i] == pytest.approx(sample(moved[i], sites.regions))
        assert factors.gradient_at(sites)[i] == pytest.approx(differences.gradient(sites.x), abs=1e-6)
        assert factors.gradient_at(sites)[i] == pytest.approx(sample.gradient(sites.x, sites.regions))


@pytest.mark.parametrize("name", ["triangular", "exponential"])
@pytest.mark.parametrize("dim", [1, 2])
def test_a_sample_depends_on_its_normal_numbers_alone(name, dim):
    """Not on its batch, on the unit of length, or on small changes of the mesh's bounds."""
    box = SQUARE[:, :dim]
    field, sites = LognormalField(box, ONE, ONE, name, 0.25, truncation=0.03), sites_in(box)
    xi = np.random.default_rng(2).standard_normal((9, field.modes))
    values = field.factors(xi).at(sites)
    assert np.array_equal(field.factors(xi[7:8]).at(sites)[0], values[7])
    nudged = LognormalField(box + np.array([[1e-4], [-1e-4]]), ONE, ONE, name, 0.25, truncation=0.03)
    assert np.array_equal(nudged.factors(xi).at(sites), values)
    millimetres = LognormalField(1000 * box, ONE, ONE, name, 250, truncation=0.03)
    assert millimetres.factors(xi).at(Sites(1000 * sites.x, sites.regions)) == pytest.approx(
        values, rel=1e-11
    )


@pytest.mark.parametrize("name", ["gaussian", "exponential"])
def test_more_modes_extend_fewer(name):
    sites = sites_in(SQUARE)
    few = LognormalField(SQUARE, ONE, UNIT, name, 0.2, truncation=0.2)
    many = LognormalField(SQUARE, ONE, UNIT, name, 0.2, modes=6000)
    xi = np.random.default_rng(3).standard_normal(few.modes)
    padded = np.pad(xi, (0, many.modes - few.modes))
    logs = [np.log(field.factors([z, 0 * z]).at(sites)) for field, z in ((few, xi), (many, padded))]
    assert logs[0][0] - logs[0][1] == pytest.approx(logs[1][0] - logs[1][1], abs=1e-5)
    assert np.array_equal(few.truncated(6000).weights, many.weights)


def test_leading_weights_are_near_the_karhunen_loeve_eigenvalues():
    t = (np.arange(24) + 0.5) / 24
    x = np.array(np.meshgrid(t, t)).reshape(2, -1) / 0.4
    best = np.linalg.eigvalsh(covariance_of("matern", 1.5, x[:, :, None] - x[:, None]))[::-1] / 24**2
    field = LognormalField(SQUARE, ONE, ONE, "matern", 0.4, 1.5)
    assert np.cumsum(field.weights[:20]) == pytest.approx(np.cumsum(best[:20]), abs=0.015)


def test_a_short_rough_field_has_the_right_statistics():
    field = LognormalField(SQUARE, Constant(2.0), ONE, "exponential", 0.025, truncation=0.05)
    x = np.random.default_rng(4).random((2, 20_000)) * 0.97
    factors = field.factors(np.random.default_rng(5).standard_normal((12, field.modes)))
    here, there = (factors.at(Sites(x + shift, np.ones(1, int))) for shift in (0, 0.025 / np.sqrt(2)))
    assert field.modes > 50_000
    assert here.mean() == pytest.approx(1, abs=0.02)
    assert 4 * here.var() == pytest.approx(0.95, abs=0.08)
    covariance = np.cov(np.log(here).ravel(), np.log(there).ravel())[0, 1]
    assert covariance / np.log(1.25) == pytest.approx(np.exp(-1), abs=0.03)


def test_warnings():
    with pytest.warns(MeshtailorWarning, match="modes lose"):
        LognormalField(SQUARE, ONE, ONE, "gaussian", 0.1, modes=10)
    field = LognormalField([[0], [1]], ONE, ONE, "gaussian", 0.1)
    with pytest.warns(MeshtailorWarning, match="too coarse") as caught:
        for degree in (1, 2):
            field.check_resolution(IntervalMesh(np.linspace(0, 1, 11)), degree)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("exponential", 5e-4), "random.length is too short"),
        (("gaussian", 1e-9), "too short"),
        (("gaussian", (1, 2, 3)), "one for each axis"),
        (("gaussian", 0), "positive"),
        (("matern", 1), "random.smoothness"),
        (("gaussian", 1, 2.5), "random.smoothness"),
        (("circular", 1), "random.covariance"),
        (("gaussian", 1, None, 0), "random.modes"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        LognormalField(SQUARE, ONE, ONE, *arguments)
