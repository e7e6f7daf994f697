"""The [parameters] table, and the draws of those that [random.parameters] names."""

import unicodedata
from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator
from scipy import special

from meshtailor.case.expression import NAME, RESERVED, Scope, parse
from meshtailor.case.values import KeyedError, Number, Table, constant
from meshtailor.errors import InputError
from meshtailor.fields import Floats


class ParameterTable(Table):
    """The distribution of one parameter."""

    distribution: Literal["normal", "lognormal", "uniform"]
    deviation: Number | None = None
    low: Number | None = None
    high: Number | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        needed = ("low", "high") if self.distribution == "uniform" else ("deviation",)
        for key in ("deviation", "low", "high"):
            if (key in needed) != bool(self.given(key)):
                verb = "is needed" if key in needed else "is not"
                raise KeyedError(key, f"{verb} for distribution = {self.distribution!r}")
        if (self.deviation or 0) < 0:
            raise KeyedError("deviation", f"must be at least 0, not {self.deviation}")
        if (self.high or 0) < (self.low or 0):
            raise KeyedError("high", f"is below low = {self.low}")
        return self

    def drawn(self, mean: Floats, normals: Floats) -> Floats:
        if self.low is not None and self.high is not None:
            return self.low + (self.high - self.low) * special.ndtr(normals)
        assert self.deviation is not None
        if self.distribution == "normal":
            return mean + self.deviation * normals
        with np.errstate(all="ignore"):  # a sample reports a value that is not finite
            square = np.log1p((self.deviation / mean) ** 2)
            return mean * np.exp(np.sqrt(square) * normals - square / 2)


def parameter_values(table: Any, used: set[str], skip_errors: bool = False) -> dict[str, float]:
    """Each parameter's value. One may be written in terms of those above it."""
    if not isinstance(table, Mapping | None):
        raise InputError("parameters: must be a table of name = number")
    values: dict[str, float] = {}
    for typed, value in (table or {}).items():
        name = unicodedata.normalize("NFC", str(typed))
        # X and Y stay free for parameters, but a function's name is reserved in any letter case.
        if not NAME.fullmatch(name) or name in RESERVED or name.lower() in RESERVED - {"x", "y"}:
            raise InputError(
                f"parameters.{name}: not a usable name; it is reserved, or not letters, digits and _"
            )
        try:
            values[name] = constant(value, Scope(values, used=used))
        except InputError as error:
            if not skip_errors:
                raise InputError(f"parameters.{name}: {error}") from None
    return values


def dependence(
    table: Mapping[str, Any], values: Mapping[str, float], random: Mapping[str, ParameterTable]
) -> tuple[dict[str, frozenset[str]], dict[str, str]]:
    """The random parameters behind each that varies, and the formulas of those that follow others."""
    roots: dict[str, frozenset[str]] = {}
    formulas: dict[str, str] = {}
    above: dict[str, float] = {}
    for name, written in zip(values, table.values(), strict=True):
        scope = Scope(above, ())
        constant(written, scope)
        if inherited := frozenset().union(*(roots.get(each, ()) for each in scope.used)):
            formulas[name] = written
        if inherited or name in random:
            roots[name] = inherited | ({name} & random.keys())
        above[name] = values[name]
    return roots, formulas


def draws(
    values: Mapping[str, float],
    formulas: Mapping[str, str],
    random: Mapping[str, ParameterTable],
    normals: Floats,
) -> dict[str, Floats]:
    """The values (batch,) of all that vary. The random ones take the columns of `normals` by name."""
    found: dict[str, Floats] = {}
    above: dict[str, float] = {}
    for name, value in values.items():
        if name in formulas:
            formula = parse(formulas[name], Scope(above, (), inputs=frozenset(found)))
            found[name] = formula.program.evaluate([formula.result], found.__getitem__)[0] + np.zeros(
                len(normals)
            )
        if name in random:
            mean = found.get(name, np.full(len(normals), value))
            found[name] = random[name].drawn(mean, normals[:, sorted(random).index(name)])
        above[name] = value
    return found
