import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from meshtailor.errors import InputError
from meshtailor.interval.quadrature import rules
from meshtailor.interval.survey import PanelSeries
from support_interval import field


def surveyed(text, **options):
    return PanelSeries({"g": field(text)}, (0.0, 1.0), **options)


def integral(survey):
    (rule,) = rules(np.zeros(1), np.ones(1), survey.edges, survey.poles, 0)
    return rule.integrate(survey.at(rule)[0]).item()


@pytest.mark.parametrize(
    ("text", "value", "accuracy"),
    [
        ("x^-0.99", 100, 1e-10),
        ("log(x)", -1, 1e-12),
        # A fortieth of this integral lies between 0.3 and the doubles next to it.
        ("abs(x - 0.3)^-0.9", 10 * (0.3**0.1 + 0.7**0.1), 1e-9),
        ("(1 - x^2)^-0.5", np.pi / 2, 1e-9),
        ("1 + 1e5*exp(-((x - 0.31371)/1e-5)^2)", 1 + np.sqrt(np.pi), 1e-11),
        ("where(abs(x - 0.4) < 1e-8, 1e8, 0)", 2, 1e-7),
    ],
)
def test_rough_functions_are_integrated(text, value, accuracy):
    assert integral(surveyed(text)) == pytest.approx(value, rel=accuracy)


def test_a_hint_shows_a_feature_between_the_probes():
    survey = surveyed("exp(-((x - 0.3141592)/1e-8)^2)", hints=[0.31415921])
    assert integral(survey) == pytest.approx(1e-8 * np.sqrt(np.pi), rel=1e-7)


def test_jumps_poles_and_kinks_are_told_apart_and_located():
    survey = surveyed("where(x <= 0.1, 1, 2) + where(x < 0.5, 0, 1e-6) + max(x - 0.7, 0)^0.3 + abs(x - 0.9)")
    assert_array_equal(survey.jumps, [0.1, 0.5])
    assert_array_equal(survey.poles, [0.7])
    assert_allclose(survey.kinks, [0.9], atol=1e-9)


def test_a_steep_front_is_no_break():
    assert not len(surveyed("atan((x - 0.4)/1e-7)").breaks)


def test_a_function_without_values_is_refused():
    with pytest.raises(InputError, match="g must be finite"):
        surveyed("sqrt(x - 0.2)")
