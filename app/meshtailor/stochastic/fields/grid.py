"""A spline grid whose axes need not be those of space."""

from dataclasses import dataclass

import numpy as np

from meshtailor.fields import ZERO, Constant, Field, Floats, Ints
from meshtailor.stochastic.fields.spline import Spline, SplineGrid


@dataclass(frozen=True, eq=False)
class MappedGrid:
    """Splines in the coordinates `frame` @ x. The frame has shape (axes, dim); None is the identity.

    Coefficients have shape (batch, *sizes), and points (batch or 1, dim, n).
    """

    splines: SplineGrid
    frame: Floats | None = None

    def values(self, coefficients: Floats, x: Floats) -> Floats:
        """(batch, n)"""
        return self.splines.evaluate(coefficients, self._mapped(x))

    def gradients(self, coefficients: Floats, x: Floats) -> Floats:
        """(batch, dim, n)"""
        x = self._mapped(x)
        orders = [(1, 0), (0, 1)][: x.shape[1]]
        slopes = np.stack([self.splines.evaluate(coefficients, x, each) for each in orders], axis=1)
        return slopes if self.frame is None else self.frame.T @ slopes

    def field(self, coefficients: Floats) -> Field:
        """One spline, with coefficients of shape `sizes`."""
        spline = Spline(self.splines, coefficients)
        return spline if self.frame is None else _Mapped(spline, self.frame)

    def _mapped(self, x: Floats) -> Floats:
        return x if self.frame is None else self.frame @ x


class _Mapped(Field):
    def __init__(self, inner: Field, frame: Floats) -> None:
        self.inner, self.frame = inner, frame

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        return self.inner(np.tensordot(self.frame, x, 1))

    def derivative(self, axis: int) -> Field:
        parts = (Constant(rate) * self.inner.derivative(i) for i, rate in enumerate(self.frame[:, axis]))
        return _Mapped(sum(parts, ZERO), self.frame)
