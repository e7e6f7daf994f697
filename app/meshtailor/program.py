"""Lists of array operations with exact derivatives, for the formulas of a case and for weak forms.

Equal subexpressions are stored once, so a derivative costs a few operations for each one in the
formula. Nothing is expanded or reordered, as a computer algebra system would: x − 0.3 has to stay
exact beside a singular point at 0.3.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from meshtailor import ranges

#: Whole powers up to this are multiplied out, which is many times faster than pow.
LARGEST_EXPANDED_POWER = 16


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    # An undefined operand must not turn into a quiet "false".
    return lambda *values: np.where(np.isnan(sum(np.abs(value) for value in values)), np.nan, test(*values))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "atan2": np.arctan2, "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "exp": np.exp, "log": np.log,
    "sqrt": np.sqrt, "abs": np.abs, "min": np.minimum, "max": np.maximum,
    "where": lambda c, a, b: np.where(np.isnan(c), np.nan, np.where(c != 0, a, b)),
}  # fmt: skip
_TESTS: dict[str, Callable[..., Any]] = {
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal,
    "!=": np.not_equal, "not": np.logical_not,
}  # fmt: skip
COMPARISONS = frozenset(_TESTS)
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power, "neg": np.negative,
    "sign": np.sign,
    # The chain rule's product. Where the inner function is flat, as in max(x, 0)**0.6 for x < 0,
    # the derivative is 0 even if the outer one is infinite.
    "chain": lambda outer, inner: np.where(inner == 0, 0.0, outer * inner),
    **FUNCTIONS,
    **{name: _truth(test) for name, test in _TESTS.items()},
}  # fmt: skip

type Step = tuple[Any, ...]  # ("number", value), ("input", key) or (operation, *earlier steps)


class Program:
    """Steps in the order of evaluation. Each is known by its position."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._positions: dict[Step, int] = {}
        #: For each step, whether it may be constant on a part of the domain.
        self._piecewise: list[bool] = []
        self._schedules: dict[tuple[int, ...], list[tuple[int, set[int]]]] = {}
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def number(self, value: float) -> int:
        return self._add(("number", float(value)))

    def input(self, key: Hashable) -> int:
        """A variable, such as the number of a coordinate."""
        return self._add(("input", key))

    def value(self, position: int) -> float | None:
        """The value of a step that depends on no input."""
        step = self.steps[position]
        return step[1] if step[0] == "number" else None

    def apply(self, operation: str, *operands: int) -> int:
        values = [self.value(operand) for operand in operands]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.number(_OPERATIONS[operation](*np.array(values)))
        match operation, *values:
            case "where", float(condition), _, _ if not np.isnan(condition):
                return operands[1 if condition else 2]
            case ("+" | "-", _, 0) | ("*" | "/" | "**" | "chain", _, 1):
                return operands[0]
            case ("+", 0, _) | ("*" | "chain", 1, _):
                return operands[1]
            case "**", _, 0.5:
                return self.apply("sqrt", operands[0])
            case "**", _, float(n) if n.is_integer() and 1 < n <= LARGEST_EXPANDED_POWER:
                half = self.apply("**", operands[0], self.number(n // 2))
                square = self.apply("*", half, half)
                return self.apply("*", square, operands[0]) if n % 2 else square
        return self._add((operation, *operands))

    def needed(self, results: Sequence[int]) -> list[int]:
        """The steps that the results depend on, in order."""
        found = set(results)
        for position in range(max(results, default=-1), -1, -1):
            if position in found:
                found.update(self._operands(self.steps[position]))
        return sorted(found)

    def evaluate(self, results: Sequence[int], inputs: Callable[[Any], Any]) -> list[Any]:
        """The results, as numbers or arrays. `inputs` gives each key's value."""
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):  # callers check the result; an unused branch may be undefined
            for position, spent in self._schedule(tuple(results)):
                operation, *operands = self.steps[position]
                if operation == "number":
                    values[position] = operands[0]
                elif operation == "input":
                    values[position] = inputs(operands[0])
                else:
                    values[position] = _OPERATIONS[operation](*[values[i] for i in operands])
                for earlier in spent:
                    del values[earlier]
        return [values[result] for result in results]

    def bounds(self, results: Sequence[int], inputs: Callable[[Any], ranges.Range]) -> list[ranges.Range]:
        """The lower and upper bounds of the results, by interval arithmetic, from those of the inputs."""
        found: dict[int, ranges.Range] = {}
        with np.errstate(all="ignore"):
            for position, spent in self._schedule(tuple(results)):
                operation, *operands = self.steps[position]
                if operation == "number":
                    found[position] = (np.float64(operands[0]),) * 2
                elif operation == "input":
                    found[position] = inputs(operands[0])
                elif operation == "*" and operands[0] == operands[1]:
                    found[position] = ranges.square(found[operands[0]])
                else:
                    found[position] = ranges.RULES[operation](*[found[i] for i in operands])
                for earlier in spent:
                    del found[earlier]
        return [found[result] for result in results]

    def switches(self, result: int) -> dict[int, bool]:
        """The steps at whose change of sign the result changes its formula, and whether it may jump there."""
        levels: dict[int, bool] = {}
        for position in self.needed([result]):
            operation, *operands = self.steps[position]
            if operation in ("<", "<=", ">", ">=", "min", "max"):
                level = self.apply("-", *operands)
            elif operation in ("abs", "sign"):
                level = operands[0]
            else:
                continue
            levels[level] = levels.get(level, False) or operation not in ("min", "max", "abs")
        return levels

    def _schedule(self, results: tuple[int, ...]) -> list[tuple[int, set[int]]]:
        """The steps in order, each with those that it is the last to need. Freed arrays stay in the cache."""
        if results not in self._schedules:
            later, schedule = set(results), []
            for position in reversed(self.needed(results)):
                schedule.append((position, set(self._operands(self.steps[position])) - later))
                later |= schedule[-1][1]
            self._schedules[results] = schedule[::-1]
        return self._schedules[results]

    def degree(self, results: Sequence[int], counts: Callable[[Any], bool]) -> float:
        """The highest degree of the results in the inputs whose key `counts`; infinite if no polynomial."""
        degrees: dict[int, float] = {}
        for position in self.needed(results):
            step = self.steps[position]
            inner = [degrees[operand] for operand in self._operands(step)]
            if not any(inner):
                degrees[position] = step[0] == "input" and counts(step[1])
            elif step[0] in ("+", "-", "neg", "*") or (step[0] == "/" and not inner[1]):
                degrees[position] = sum(inner) if step[0] == "*" else max(inner)
            else:
                degrees[position] = np.inf
        return max((degrees[result] for result in results), default=0)

    def differentiate(self, result: int, key: Hashable) -> int:
        slopes: dict[int, int] = {}
        for position in self.needed([result]):
            step = self.steps[position]
            inner = [slopes[operand] for operand in self._operands(step)]
            if step == ("input", key):
                slopes[position] = self.one
            elif step[0] in _TESTS or step[0] == "sign" or all(slope == self.zero for slope in inner):
                slopes[position] = self.zero
            else:
                slopes[position] = self._slope(position, inner)
        return slopes[result]

    def _slope(self, f: int, inner: list[int]) -> int:
        """The derivative of step f, given those of its operands."""
        operation, *operands = self.steps[f]
        if operation in ("+", "-", "neg"):
            return self.apply(operation, *inner)
        if operation == "where":
            return self.apply("where", operands[0], *inner[1:])
        if operation in ("min", "max"):
            return self.apply("where", self.apply("<=" if operation == "min" else ">=", *operands), *inner)
        total = self.zero
        for which, slope in enumerate(inner):
            if slope == self.zero:
                continue
            if (operation, which) == ("chain", 0):
                term = self.apply("chain", slope, operands[1])
            else:
                product = "chain" if self._piecewise[slope] else "*"
                term = self.apply(product, self._partial(f, which), slope)
            total = self.apply("+", total, term)
        return total

    def _partial(self, f: int, which: int) -> int:
        """The partial derivative of step f in one of its operands."""
        operation, *operands = self.steps[f]
        u, v, do, one = operands[0], operands[-1], self.apply, self.one

        def square(w: int) -> int:
            return do("*", w, w)

        rules: dict[str, Callable[[], int]] = {
            "*": lambda: operands[1 - which],
            "chain": lambda: u,
            "/": lambda: do("neg", do("/", f, v)) if which else do("/", one, v),
            "**": lambda: do("*", f, do("log", u)) if which else do("*", v, do("**", u, do("-", v, one))),
            "atan2": lambda: do("/", do("neg", u) if which else v, do("+", square(u), square(v))),
            "sin": lambda: do("cos", u),
            "cos": lambda: do("neg", do("sin", u)),
            "tan": lambda: do("+", one, square(f)),
            "asin": lambda: do("/", one, do("sqrt", do("-", one, square(u)))),
            "acos": lambda: do("/", self.number(-1), do("sqrt", do("-", one, square(u)))),
            "atan": lambda: do("/", one, do("+", one, square(u))),
            "sinh": lambda: do("cosh", u),
            "cosh": lambda: do("sinh", u),
            "tanh": lambda: do("-", one, square(f)),
            "exp": lambda: f,
            "log": lambda: do("/", one, u),
            "sqrt": lambda: do("/", self.number(0.5), f),
            "abs": lambda: do("sign", u),
        }
        return rules[operation]()

    @staticmethod
    def _operands(step: Step) -> Step:
        return () if step[0] in ("number", "input") else step[1:]

    def _add(self, step: Step) -> int:
        if step not in self._positions:
            self._positions[step] = len(self.steps)
            self.steps.append(step)
            switches = step[0] in _TESTS or step[0] in ("where", "sign", "min", "max")
            self._piecewise.append(switches or any(self._piecewise[i] for i in self._operands(step)))
        return self._positions[step]
