import numpy as np
import pytest
from dolfinx import mesh
from mpi4py import MPI

import meshtailor
from meshtailor.errors import InputError, MeshtailorWarning

#: Sample 7 of seed 3 at two points, as the first release gave it: dimension, keys, modes and values.
RELEASED = [
    (2, {"length": [0.7, 0.3]}, 79, [2.87777686308, 1.43515229471]),
    (2, {"length": 0.4, "covariance": "triangular"}, 54, [0.890465602682, 1.38358883565]),
    (2, {"length": 0.5, "covariance": "exponential", "modes": 2000}, 2000, [2.48534135808, 1.983058211]),
    (
        2,
        {"length": [1.5, 0.6], "covariance": "matern", "smoothness": 2.5},
        512,
        [1.96531185845, 2.18990349543],
    ),
    (
        2,
        {"length": [200, 0.1], "covariance": "exponential", "modes": 500},
        500,
        [2.94649451692, 1.6172293963],
    ),
    (2, {"length": [10000.0, 0.1]}, 25, [2.81760756381, 2.10385957925]),
    (1, {"length": 0.3, "covariance": "exponential"}, 1897, [2.36500489642, 1.57415684437]),
    (1, {"length": 0.01}, 459, [2.87570775718, 1.36609364065]),
]


def domain(dim=2):
    if dim == 1:
        return mesh.create_interval(MPI.COMM_SELF, 2, [1, 3])
    return mesh.create_rectangle(MPI.COMM_SELF, [[1, -1], [3, 0]], [2, 2])


@pytest.mark.filterwarnings("ignore:.*modes lose")
@pytest.mark.parametrize(("dim", "keys", "modes", "values"), RELEASED)
def test_a_released_case_keeps_its_field(dim, keys, modes, values):
    field = meshtailor.RandomField(domain(dim), mean=2, variance=1, **keys)
    assert field.modes == modes
    assert field.sample(7, seed=3)(np.array([[1.3, 2.9], [-0.2, -0.75]])) == pytest.approx(values, rel=1e-8)


@pytest.mark.parametrize("center", ["mean", "geometric"])
def test_a_variance_and_its_log_variance_give_one_field(center):
    variance = 4 * np.expm1(0.7) * (np.exp(0.7) if center == "geometric" else 1)
    fields = [
        meshtailor.RandomField(domain(1), mean=2, length=0.5, center=center, **spread)
        for spread in ({"variance": variance}, {"log_variance": 0.7})
    ]
    x = np.array([[1.3, 2.9]])
    assert fields[0].sample(1)(x) == pytest.approx(fields[1].sample(1)(x), rel=1e-12)


def test_a_variance_that_was_meant_for_the_logarithm_warns():
    with pytest.warns(MeshtailorWarning, match="log-variance of 23.*random.log_variance"):
        meshtailor.RandomField(domain(1), mean=1e-5, variance=1, length=0.5)


def test_two_phases():
    keys = {"distribution": "two-phase", "contrast": 10, "fraction": 0.5, "length": [0.5, 0.1], "angle": 20}
    x = np.array([np.linspace(1, 3, 50), np.full(50, -0.5)])
    assert set(meshtailor.RandomField(domain(), mean=2, **keys).sample(0)(x)) == {2, 20}
    with pytest.raises(InputError, match="measured: needs a lognormal field"):
        meshtailor.RandomField(domain(), mean=2, measured=[[2, 0, 2]], **keys)


def test_measurements_from_a_file_in_and_outside_the_domain(tmp_path):
    (tmp_path / "wells.csv").write_text("x,y,k\n2,-0.5,3\n3.2,0,1\n90,0,7\n")
    keys = {"mean": 2, "log_variance": 1, "length": 0.8}
    with pytest.warns(MeshtailorWarning, match=r"2 of the 3 points, such as \(3.2, 0\).*1 .* too far"):
        field = meshtailor.RandomField(domain(), measured=tmp_path / "wells.csv", **keys)
    assert field.sample(4)(np.array([[2, 3.2], [-0.5, 0]])) == pytest.approx([3, 1])
    with pytest.raises(InputError, match="far outside"):
        meshtailor.RandomField(domain(), measured=np.array([[5e5, 6e6, 1.0]]), **keys)
