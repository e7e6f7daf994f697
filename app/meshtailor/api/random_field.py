"""`meshtailor.RandomField`."""

import os
from collections.abc import Callable, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from meshtailor.case.load import validated_table
from meshtailor.case.measurements import read_measurements
from meshtailor.case.random import RandomTable
from meshtailor.case.values import Function
from meshtailor.errors import InputError, warn
from meshtailor.fields import Field, Floats
from meshtailor.meshing.foreign import from_dolfinx
from meshtailor.stochastic.points import RandomPoints
from meshtailor.study.data import NOT_NEGATIVE, POSITIVE, Fields
from meshtailor.study.random_field import check_variance, random_field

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
    """A random material over a DOLFINx mesh. Making one is collective; sampling it is not.

    `mean` is the material that the field multiplies. It and the variances are numbers or functions of
    points (3, n). The other arguments are the keys of [random], and a sample is the one that
    `sampling.method = "mc"` gives for them.
    """

    def __init__(
        self,
        domain: Any,
        *,
        mean: Datum,
        variance: Datum | None = None,
        length: float | Sequence[float],
        covariance: str = "gaussian",
        smoothness: float | None = None,
        modes: int | None = None,
        truncation: float | None = None,
        log_variance: Datum | None = None,
        center: str | None = None,
        angle: float | None = None,
        measured: ArrayLike | str | os.PathLike[str] | None = None,
        measurement_error: float | None = None,
        distribution: str | None = None,
        contrast: float | None = None,
        fraction: float | None = None,
    ) -> None:
        mesh = from_dolfinx(domain).mesh
        if isinstance(measured, str | os.PathLike):
            measured = read_measurements(Path(measured).expanduser(), mesh.dim)
        keys: dict[str, Any] = {"variance": variance, "log_variance": log_variance, "center": center}
        keys |= {"length": length, "angle": angle, "covariance": covariance, "smoothness": smoothness}
        keys |= {"modes": modes, "truncation": truncation}
        keys |= {"measured": measured, "measurement_error": measurement_error}
        keys |= {"distribution": distribution, "contrast": contrast, "fraction": fraction}
        table = validated_table(RandomTable, keys)
        table.check_dimension(mesh.dim)
        for key, setting in table.ignored().items():
            if key == "smoothness":
                raise InputError(f'random.smoothness applies to covariance = "matern", not "{covariance}"')
            warn(f"{key} is ignored with {setting}")
        data, self._dim = Fields({}, mesh), mesh.dim
        self._mean = data.material("mean", Function(mean) if callable(mean) else float(mean), POSITIVE)
        spread = data.material(*table.spread, NOT_NEGATIVE) if table.spread else None
        self._field = random_field(table, mesh, self._mean, spread)
        check_variance(table, self._field, mesh)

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
