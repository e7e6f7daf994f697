"""The kinds of value in a case file, as pydantic types, and the base of its tables.

Validation runs with a Scope as its context. Constants become numbers, while expressions in x and y
are checked and stay text, so that a validated case can be written out again.
"""

import math
import numbers
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, cast, get_args, get_origin

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo, model_validator

from meshtailor.case.expression import Scope, parse
from meshtailor.case.names import fold, listing, lookup, suggestion
from meshtailor.errors import InputError


class Function:
    """A Python function of position, given in a dict in place of an expression."""

    #: What stands for it in case.toml.
    TEXT = "<a Python function>"

    def __init__(self, call: Callable[..., Any], shapes: tuple[tuple[int, ...], ...] = ((),)) -> None:
        if hasattr(call, "ufl_shape"):
            raise InputError(
                "must be a function of the points x, such as lambda x: x[0], not a UFL or DOLFINx one"
            )
        self.call, self.shapes = call, shapes


class Drawn:
    """An expression whose value differs from sample to sample, by these `random` parameters."""

    def __init__(self, text: str, random: frozenset[str]) -> None:
        self.text, self.random = text, random

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Drawn) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)


type Scalar = float | str | Function | Drawn
type Tensor = Scalar | tuple[Tensor, ...]
type Data = Tensor | dict[str, Tensor]

_SHAPE_WORDS = {
    (): "a number or an expression",
    (1,): "a list of one",
    (2,): "a pair [x, y]",
    (2, 2): "a 2×2 table [[a, b], [c, d]]",
}


class KeyedError(InputError):
    """An error about one key, raised while its whole table is being validated."""

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(reason)
        self.key = key


def _shown(value: Any) -> str:
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def is_zero(value: Data) -> bool:
    return all(map(is_zero, value)) if isinstance(value, tuple) else value == 0


def drawn_in(value: Any) -> Iterator[Drawn]:
    if isinstance(value, Drawn):
        yield value
    elif isinstance(value, tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from drawn_in(item)


def scalar(value: Any, scope: Scope, may_be_random: bool = False) -> Scalar:
    """A finite number, or the text of an expression that depends on position."""
    if callable(value) and scope.coordinates:
        return Function(value)
    if isinstance(value, str):
        own = replace(scope, used=set())
        constant = parse(value, own).constant
        scope.used.update(own.used)
        if random := frozenset().union(*(scope.random.get(name, ()) for name in own.used)):
            if not may_be_random:
                raise InputError(
                    f"depends on the random parameter {min(random)!r}, but is the same for all samples; "
                    "only materials, variances, loads and boundary values may be random"
                )
            return Drawn(value.strip(), random)
        return value.strip() if constant is None else constant
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"must be a number or an expression, not {_shown(value)}")
    if not -sys.float_info.max <= cast(float, value) <= sys.float_info.max:  # also NaN, and a huge integer
        raise InputError(f"must be finite, not {_shown(value)}")
    return float(value)


def constant(value: Any, scope: Scope) -> float:
    """A number, which may be written as an expression in the parameters."""
    return cast(float, scalar(value, replace(scope, coordinates=())))


def _number(value: Any, info: ValidationInfo) -> float:
    return constant(value, info.context or Scope())


def _integer(value: Any, info: ValidationInfo) -> int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    if isinstance(value, str) and value.isascii() and value.strip().isdigit() and len(value) < 100:
        return int(value)  # a long seed has more digits than a float
    number = _number(value, info)
    if not number.is_integer():
        raise InputError(f"must be a whole number, not {_shown(value)}")
    return int(number)


def within(least: float, most: float = math.inf, *, exclusive: bool = False) -> AfterValidator:
    """Bounds on a number. With `exclusive`, it may equal neither."""

    def check(value: float) -> float:
        if value < least or (exclusive and value == least):
            raise InputError(
                f"must be {'greater than' if exclusive else 'at least'} {least:,}, not {_shown(value)}"
            )
        if exclusive and value >= most:
            raise InputError(f"must be less than {most:,}, not {_shown(value)}")
        if value > most:
            raise InputError(f"is {_shown(value)}, and the limit is {most:,}")
        return value

    return AfterValidator(check)


def several(*lengths: int, what: str) -> BeforeValidator:
    """A list of one of these lengths, or of any length if none is given. A list of one needs no brackets."""

    def check(value: Any) -> list[Any]:
        items = list(value) if _is_list(value) else [value]
        if len(items) not in lengths if lengths else not _is_list(value):
            hint = " (is there a decimal comma?)" if lengths and len(items) > max(lengths) else ""
            raise InputError(f"must be {what}, not {_shown(value)}{hint}")
        return items

    return BeforeValidator(check)


def data(*shapes: tuple[int, ...], by_region: bool = False, exact: bool = False) -> BeforeValidator:
    """Physical data of one of these shapes; perhaps a table of them by region, or the word "exact"."""

    def shaped(value: Any, shape: tuple[int, ...]) -> bool:
        if not shape:
            return not _is_list(value)
        return _is_list(value) and len(value) == shape[0] and all(shaped(item, shape[1:]) for item in value)

    def entries(value: Any, scope: Scope) -> Tensor:
        return (
            tuple(entries(item, scope) for item in value)
            if _is_list(value)
            else scalar(value, scope, may_be_random=True)
        )

    def tensor(value: Any, scope: Scope) -> Tensor:
        if callable(value):
            return Function(value, shapes)
        if not any(shaped(value, shape) for shape in shapes):
            raise InputError(
                f"must be {' or '.join(_SHAPE_WORDS[shape] for shape in shapes)}, not {_shown(value)}"
            )
        return entries(value, scope)

    def check(value: Any, info: ValidationInfo) -> Data:
        scope = info.context or Scope()
        if exact and isinstance(value, str) and fold(value) == "exact":
            return "exact"
        if not (by_region and isinstance(value, Mapping)):
            return tensor(value, scope)
        table = {}
        for region, item in value.items():
            try:
                table[str(region)] = tensor(item, scope)
            except InputError as error:
                raise KeyedError(str(region), str(error)) from None
        if not table:
            raise InputError("the table of regions is empty")
        return table

    return BeforeValidator(check)


def _name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise InputError(f"must be a name or a tag number, not {_shown(value)}")
    return str(value)


def _condition(value: Any, info: ValidationInfo) -> Scalar:
    return float(value) if isinstance(value, bool) else scalar(value, info.context or Scope())


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Number, within(0, exclusive=True)]
Fraction = Annotated[Number, within(0, 1, exclusive=True)]
Integer = Annotated[int, BeforeValidator(_integer)]
Name = Annotated[str, BeforeValidator(_name)]
Point = Annotated[tuple[Number, ...], several(1, 2, what="a point: [x, y], or x on an interval")]
Pair = Annotated[tuple[Number, ...], several(2, what="a pair of numbers [x, y]")]
Condition = Annotated[Scalar, BeforeValidator(_condition)]
ScalarData = Annotated[Data, data(())]
VectorData = Annotated[Data, data((2,))]
Material = Annotated[Data, data((), by_region=True)]


def _choices(annotation: Any) -> tuple[str, ...]:
    annotation = getattr(annotation, "__value__", annotation)
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    parts = get_args(annotation)
    return _choices(parts[0]) if parts[1:] == (type(None),) else ()


class Table(BaseModel):
    """A table of the case file. Keys and choices are matched in any letter case."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        defer_build=True,
        coerce_numbers_to_str=True,
        arbitrary_types_allowed=True,
    )
    #: Sets of keys of which a table holds at most one. An override displaces the others.
    alternatives: ClassVar[tuple[tuple[str, ...], ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _spell(cls, table: Any) -> dict[str, Any]:
        if not isinstance(table, Mapping):
            raise InputError(
                f"must be a table with keys among {listing(cls.model_fields)}, not {_shown(table)}"
            )
        spelled: dict[str, Any] = {}
        for typed, value in table.items():
            key = lookup(str(typed), cls.model_fields)
            if key is None:
                raise KeyedError(str(typed), f"unknown key{suggestion(str(typed), cls.model_fields)}")
            if key in spelled:
                raise KeyedError(key, "given twice, in different spellings")
            if value is not None:
                spelled[key] = cls._choose(key, value)
        for keys in cls.alternatives:
            if len(given := [key for key in keys if key in spelled]) > 1:
                raise InputError(f"give only one of {listing(given)}")
        return spelled

    @classmethod
    def _choose(cls, key: str, value: Any) -> Any:
        choices = _choices(cls.model_fields[key].annotation)
        if choices and (choice := lookup(str(value), choices)) is None:
            raise KeyedError(key, f"{_shown(value)} is not one of {listing(choices)}")
        return choice if choices else value

    def given(self, *keys: str) -> list[str]:
        """Those of the keys that the user wrote."""
        return [key for key in keys if key in self.model_fields_set]

    def ignored(self) -> dict[str, str]:
        """Keys that were given but have no effect, each with the setting that makes it so."""
        return {}

    def _unless(self, used: bool, setting: str, *keys: str) -> dict[str, str]:
        return {} if used else dict.fromkeys(self.given(*keys), setting)
