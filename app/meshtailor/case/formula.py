"""A formula in the coordinates, as a field."""

from collections.abc import Sequence

import numpy as np

from meshtailor.fields import Field, Floats, Ints
from meshtailor.program import Program

#: Points evaluated at a time, so that the intermediate arrays stay in the cache.
CHUNK = 8192


class Formula(Field):
    """One result of a program, as a scalar field."""

    def __init__(self, program: Program, result: int) -> None:
        self.program, self.result = program, result
        #: The value, if it does not depend on position.
        self.constant = program.value(result)
        self.piecewise_constant = self.constant is not None
        self._derivatives: dict[int, Formula] = {}

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        return self._evaluate([self.result], x).reshape(x.shape[1:])

    def derivative(self, axis: int) -> "Formula":
        if axis not in self._derivatives:
            self._derivatives[axis] = Formula(self.program, self.program.differentiate(self.result, axis))
        return self._derivatives[axis]

    def gradient(self, x: Floats, regions: Ints | None = None) -> Floats:
        return self._evaluate([self.derivative(axis).result for axis in range(len(x))], x).reshape(x.shape)

    @property
    def is_zero(self) -> bool:
        return self.constant == 0

    def _evaluate(self, results: Sequence[int], x: Floats) -> Floats:
        x = x.reshape(len(x), -1)
        out = np.empty((len(results), x.shape[1]))
        for start in range(0, x.shape[1], CHUNK):
            part = slice(start, start + CHUNK)
            for row, values in enumerate(self.program.evaluate(results, x[:, part].__getitem__)):
                out[row, part] = values
        return out
