"""The expression grammar of case files. Text is parsed here and is never run as Python."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce

from meshtailor.case.formula import Formula
from meshtailor.case.names import lookup, suggestion
from meshtailor.errors import InputError
from meshtailor.program import FUNCTIONS, Program

MAX_LENGTH = 100_000
MAX_DEPTH = 100

RESERVED = frozenset({"x", "y", "pi", "and", "or", "not", *FUNCTIONS})
NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|{NAME.pattern}|\*\*|[<>=!]=|\S")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "^": "**"})
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# As in Python: -x**2 is -(x**2), and `not` binds more loosely than a comparison.
_NOT, _COMPARISON, _SIGN = 3, 4, 7
_BINDING = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "**": 8} | dict.fromkeys(
    _COMPARISONS, _COMPARISON
)
_ARGUMENTS = {"atan2": 2, "where": 3}


@dataclass
class Scope:
    """The names that an expression may use, and a record of the parameters that were used."""

    parameters: Mapping[str, float] = field(default_factory=dict)
    coordinates: tuple[str, ...] = ("x", "y")
    used: set[str] = field(default_factory=set)
    #: For each parameter that differs from sample to sample, the random ones behind it.
    random: Mapping[str, frozenset[str]] = field(default_factory=dict)
    #: The parameters that become inputs of the program, under their names, and not numbers.
    inputs: frozenset[str] = frozenset()


def parse(text: str, scope: Scope) -> Formula:
    """The formula that `text` spells. Raises InputError for anything outside the grammar."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression has {len(text):,} characters, and the limit is {MAX_LENGTH:,}")
    try:
        return _Parser(text, scope).formula()
    except InputError as error:
        shown = text if len(text) <= 80 else f"{text[:77]}..."
        raise InputError(f"{error} in {shown!r}") from None


class _Parser:
    """Precedence climbing. Each method returns the position of a step in the program."""

    def __init__(self, text: str, scope: Scope) -> None:
        self.tokens = ["", *reversed(_TOKEN.findall(text.translate(_TYPOGRAPHY)))]
        self.scope, self.program, self.depth = scope, Program(), 0
        self.has_decimal_comma = bool(re.search(r"[0-9],[0-9]", text))

    def formula(self) -> Formula:
        result = self.expression(0)
        self.expect("")
        constants = (self.program.value(step) for step in self.program.needed([result]))
        if not all(value is None or math.isfinite(value) for value in constants):
            raise InputError("a value is not finite (too large, or undefined)")
        return Formula(self.program, result)

    @property
    def next(self) -> str:
        return self.tokens[-1].lower()

    def expect(self, token: str) -> None:
        if self.next != token:
            raise self.unexpected()
        self.tokens.pop()

    def unexpected(self) -> InputError:
        token = self.tokens[-1]
        if not token:
            return InputError("a value or a closing bracket is missing at the end")
        if token == "," and self.has_decimal_comma:
            return InputError(
                "a comma is ambiguous (write a decimal comma as a point, and no thousands separator)"
            )
        if token == "(" or token[0].isalnum():
            return InputError(f"an operator such as * is missing before {token!r}")
        return InputError(f"unexpected {token!r}")

    def expression(self, floor: int) -> int:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"the nesting is deeper than the limit of {MAX_DEPTH}")
        left = self.operand()
        while (binding := _BINDING.get(self.next, 0)) > floor:
            if binding == _COMPARISON:
                left = self.comparisons(left)
            else:
                operator = self.tokens.pop().lower()
                # A power groups from the right, and its exponent may carry a sign.
                left = self.combine(operator, left, self.expression(_SIGN if operator == "**" else binding))
        self.depth -= 1
        return left

    def combine(self, operator: str, left: int, right: int) -> int:
        program = self.program
        if operator not in ("and", "or"):
            return program.apply(operator, left, right)
        # As a choice, so that `x > 0 and log(x) < 1` is defined everywhere.
        truth = program.apply("!=", right, program.zero)
        return program.apply(
            "where", left, *((truth, program.zero) if operator == "and" else (program.one, truth))
        )

    def comparisons(self, left: int) -> int:
        """A chain such as 0 < x < 1."""
        tests = []
        while self.next in _COMPARISONS:
            operator, right = self.tokens.pop(), self.expression(_COMPARISON)
            tests.append(self.program.apply(operator, left, right))
            left = right
        return reduce(lambda first, second: self.combine("and", first, second), tests)

    def operand(self) -> int:
        if self.next not in ("+", "-", "(") and not re.match(rf"{_NUMBER}|{NAME.pattern}", self.next):
            raise self.unexpected()
        token = self.tokens.pop()
        match token.lower():
            case "+":
                return self.expression(_SIGN)
            case "-":
                return self.program.apply("neg", self.expression(_SIGN))
            case "not":
                return self.program.apply("not", self.expression(_NOT))
            case "(":
                inner = self.expression(0)
                self.expect(")")
                return inner
        if not NAME.match(token):
            return self.program.number(float(token))
        return self.call(token) if self.next == "(" else self.variable(token)

    def call(self, token: str) -> int:
        name = token.lower()
        if name not in FUNCTIONS:
            hint = "; the natural logarithm is 'log'" if name == "ln" else suggestion(name, FUNCTIONS)
            raise InputError(f"unknown function {token!r}{_aside(hint)}")
        arguments: list[int] = []
        while self.next == ("," if arguments else "("):
            self.tokens.pop()
            arguments.append(self.expression(0))
        self.expect(")")
        variadic, count = name in ("min", "max"), _ARGUMENTS.get(name, 1)
        if len(arguments) < 2 if variadic else len(arguments) != count:
            wanted = "2 or more arguments" if variadic else f"{count} argument{'s' * (count > 1)}"
            hint = " (is there a decimal comma?)" * self.has_decimal_comma
            raise InputError(f"{name} takes {wanted}, not {len(arguments)}{hint},")
        if variadic:
            return reduce(lambda first, second: self.program.apply(name, first, second), arguments)
        return self.program.apply(name, *arguments)

    def variable(self, token: str) -> int:
        known = [*self.scope.parameters, *self.scope.coordinates, "pi", "π"]
        name = lookup(token, known)
        if name is None and token.lower() in ("x", "y"):
            reason = "an interval has no y" if self.scope.coordinates else "a constant is needed"
            raise InputError(f"{reason}, but {token} appears")
        if name is None:
            raise InputError(f"unknown name {token!r}{_aside(suggestion(token, known[:-1]))}")
        if name in self.scope.parameters:
            self.scope.used.add(name)
            if name in self.scope.inputs:
                return self.program.input(name)
            return self.program.number(self.scope.parameters[name])
        if name in self.scope.coordinates:
            return self.program.input(self.scope.coordinates.index(name))
        return self.program.number(math.pi)


def _aside(hint: str) -> str:
    return f" ({hint.removeprefix('; ')})" if hint else ""
