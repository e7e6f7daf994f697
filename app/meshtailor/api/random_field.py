"""`meshtailor.RandomField`."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from meshtailor.case.load import validated_table
from meshtailor.case.random import RandomTable
from meshtailor.case.values import Function
from meshtailor.errors import InputError
from meshtailor.fields import Field, Floats
from meshtailor.meshing.foreign import from_dolfinx
from meshtailor.meshing.mapping import bounds
from meshtailor.stochastic.fields.lognormal import LognormalField
from meshtailor.stochastic.points import RandomPoints
from meshtailor.study.data import NOT_NEGATIVE, POSITIVE, Fields

type Datum = float | Callable[[Floats], Any]


class RandomSample:
    """One sample of a random field, as a function of points (dim or 3, n)."""

    def __init__(self, field: Field, dim: int) -> None:
        self._field, self._dim = field, dim

    def __call__(self, x: Floats) -> Floats:
        """Values (n,)."""
        return self._field(*self._sites(x))

    def gradient(self, x: Floats) -> Floats:
        """Gradients (dim, n)."""
        return self._field.gradient(*self._sites(x))

    def _sites(self, x: Floats) -> tuple[Floats, Any]:
        points = np.ascontiguousarray(np.asarray(x, dtype=float)[: self._dim])
        return points, np.ones(points.shape[1:], dtype=np.int32)


class RandomField:
    """A lognormal field over a DOLFINx mesh. Making one is collective; sampling it is not.

    `mean` and `variance` are numbers or functions of points (3, n). The other arguments are the
    keys of [random], and a sample is the one that `sampling.method = "mc"` gives for them.
    """

    def __init__(
        self,
        domain: Any,
        *,
        mean: Datum,
        variance: Datum,
        length: float | Sequence[float],
        covariance: str = "gaussian",
        smoothness: float | None = None,
        modes: int | None = None,
        truncation: float | None = None,
    ) -> None:
        keys: dict[str, Any] = {"variance": variance, "length": length, "covariance": covariance}
        keys |= {"smoothness": smoothness, "modes": modes, "truncation": truncation}
        table, mesh = validated_table(RandomTable, keys), from_dolfinx(domain).mesh
        data, self._dim = Fields({}, mesh), mesh.dim
        self._mean = data.material("mean", Function(mean) if callable(mean) else float(mean), POSITIVE)
        self._field = LognormalField(
            bounds(mesh),
            self._mean,
            data.material("variance", table.variance or 0.0, NOT_NEGATIVE),
            table.covariance,
            table.length,
            table.smoothness,
            table.modes,
            table.truncation,
        )

    @property
    def modes(self) -> int:
        return self._field.modes

    @property
    def lost_variance(self) -> float:
        """The share of the Gaussian field's variance that truncation loses."""
        return self._field.lost_variance

    def sample(self, index: int, seed: int = 0) -> RandomSample:
        """The sample with this index and seed: the same function on every rank and every mesh."""
        if not all(isinstance(number, Integral) and number >= 0 for number in (index, seed)):
            raise InputError(f"index and seed must be whole numbers from 0, not {index!r} and {seed!r}")
        normals = RandomPoints(seed).normals([index], self.modes)
        return RandomSample(self._field.factors(normals)[0] * self._mean, self._dim)
