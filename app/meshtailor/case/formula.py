"""A formula in the coordinates, as a field."""

from collections.abc import Iterable, Sequence

import numpy as np

from meshtailor.case import branches
from meshtailor.fields import Bounds, Floats, Ints, Switch, Symbolic
from meshtailor.program import Program

#: Points evaluated at a time, so that the intermediate arrays stay in the cache.
CHUNK = 8192


class Formula(Symbolic):
    """One result of a program, as a scalar field."""

    def __init__(self, program: Program, result: int) -> None:
        self.program, self.result = program, result
        #: The value, if it does not depend on position.
        self.constant = program.value(result)
        self.piecewise_constant = self.constant is not None
        self._derivatives: dict[int, Formula] = {}
        self._anchored: dict[int, int] = {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and (self.program, self.result) == (other.program, other.result)

    def __hash__(self) -> int:
        return hash((self.program, self.result))

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        return self._evaluate([self.result], x).reshape(x.shape[1:])

    def derivative(self, axis: int) -> "Formula":
        if axis not in self._derivatives:
            self._derivatives[axis] = Formula(self.program, self.program.differentiate(self.result, axis))
        return self._derivatives[axis]

    def gradient(self, x: Floats, regions: Ints | None = None) -> Floats:
        return self._evaluate([self.derivative(axis).result for axis in range(len(x))], x).reshape(x.shape)

    def bounds(self, low: Floats, high: Floats, regions: Ints | None = None) -> Bounds:
        boxes = np.stack([low, high], axis=1).reshape(len(low), 2, -1)
        out = np.empty(boxes.shape[1:])
        for start in range(0, boxes.shape[2], CHUNK):
            part = slice(start, start + CHUNK)
            inputs = [tuple(axis) for axis in boxes[..., part]]
            out[0, part], out[1, part] = self.program.bounds([self.result], inputs.__getitem__)[0]
        return out[0].reshape(low.shape[1:]), out[1].reshape(low.shape[1:])

    def switches(self) -> list[Switch]:
        levels = self.program.switches(self.result)
        return [Switch(Formula(self.program, level), jumps) for level, jumps in levels.items()]

    def contours(self, height: float) -> list["Formula"]:
        return self._formulas(branches.contours(self.program, self.result, height))

    def switching_levels(self) -> list["Formula"]:
        steps = branches.switching_steps(self.program, self.result)
        return self._formulas(level for step in steps for level in branches.contours(self.program, step, 0.0))

    def continued(self, x: Floats, anchors: Floats) -> Floats:
        if len(x) not in self._anchored:
            self._anchored[len(x)] = branches.anchored(self.program, self.result, len(x))
        both = np.concatenate(np.broadcast_arrays(x, anchors))
        return self._evaluate([self._anchored[len(x)]], both).reshape(both.shape[1:])

    def reciprocal(self) -> "Formula":
        return Formula(self.program, self.program.apply("/", self.program.one, self.result))

    def steep_parts(self) -> list["Formula"]:
        return self._formulas(branches.steep_steps(self.program, self.result))

    def _formulas(self, results: Iterable[int]) -> list["Formula"]:
        return [Formula(self.program, result) for result in dict.fromkeys(results)]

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
