"""The expected values come from GSTools. scripts/benchmarks/gstools_peer.py compares samples as well."""

import numpy as np
import pytest

from meshtailor.fields import ONE
from meshtailor.solution import Sites
from meshtailor.stochastic.fields.kriging import Measurements
from meshtailor.stochastic.fields.lognormal import LognormalField

gstools = pytest.importorskip("gstools")

MEASURED, VALUES = np.array([[20.0, 52, 62], [5, 12, 8]]), np.array([0.3, 4.0, 1.5])
POINTS = np.array([[50.0, 60, 45, 100], [10, 16, 7, 20]])


@pytest.mark.parametrize("error", [0.0, 0.3])
@pytest.mark.parametrize(
    ("name", "keys", "truncation"),
    [("gaussian", {"rescale": 1}, 1e-6), ("matern", {"nu": 2.5, "rescale": np.sqrt(2)}, 1e-3)],
)
def test_a_turned_and_conditioned_field_has_the_moments_of_kriging(name, keys, truncation, error):
    model = getattr(gstools, name.title())(dim=2, len_scale=[30, 8], angles=np.radians(30), **keys)
    mean, variance = gstools.krige.Simple(model, MEASURED, np.log(VALUES), cond_err=error**2)(POINTS)
    measured = Measurements(Sites(MEASURED, np.ones(3, int)), VALUES, error)
    field = LognormalField(
        [[0, 0], [100, 20]], ONE, ONE, name, [30, 8], keys.get("nu"), truncation=truncation, angle=30,
        logarithmic=True, center="geometric", measured=measured,
    )  # fmt: skip
    logs = np.log(field.factors(np.eye(field.modes + 1, field.modes, -1)).at(Sites(POINTS, np.ones(4, int))))
    assert logs[0] == pytest.approx(mean, abs=1e-8)
    assert ((logs[1:] - logs[0]) ** 2).sum(axis=0) == pytest.approx(variance, abs=10 * truncation)
