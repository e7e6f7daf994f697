"""From a case file or a dict to the validated runs that it asks for."""

import itertools
import math
import os
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from meshtailor.case.case import Case, plain_tables
from meshtailor.case.document import Tables, overridden, read_tables
from meshtailor.case.expression import Scope
from meshtailor.case.measurements import read_measurements
from meshtailor.case.names import fold, lookup, suggestion
from meshtailor.case.parameters import ParameterTable, dependence, parameter_values
from meshtailor.case.values import KeyedError, Table
from meshtailor.errors import InputError, warn

MAX_RUNS = 100_000

type Source = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Sweep:
    """A case for every combination of the swept values, with the last key varying fastest."""

    #: The tables as given, with the mesh file's full path and the rows of `random.measured`.
    tables: Tables
    settings: tuple[dict[str, Any], ...]
    cases: tuple[Case, ...]

    def resolved(self) -> Tables:
        return plain_tables(self.tables)


def load(source: Source, overrides: Mapping[str, Any] | None = None) -> Case | Sweep:
    """Read and validate a case. Paths are relative to its file, or for a dict to the current folder."""
    if isinstance(source, Mapping):
        tables, folder = dict(source), Path.cwd()
    else:
        tables, folder = read_tables(Path(source)), Path(source).parent
    for key, value in (overrides or {}).items():
        tables = overridden(tables, key, value)
    tables = _with_files(tables, folder)
    sweep = lookup("sweep", map(str, tables))
    swept = dict(_swept(tables[sweep])) if sweep else {}
    base = {name: table for name, table in tables.items() if name != sweep}
    if (runs := math.prod(map(len, swept.values()))) > MAX_RUNS:
        raise InputError(f"sweep: asks for {runs:,} runs, and the limit is {MAX_RUNS:,}")
    settings = tuple(dict(zip(swept, values, strict=True)) for values in itertools.product(*swept.values()))
    for key in (key for key in swept if fold(key) == "random.measured"):
        paths = [str(_path(key, each, folder)) if isinstance(each, str) else each for each in swept[key]]
        tables = tables | {str(sweep): swept | {key: paths}}
    used: set[str] = set()
    cases = tuple(_validated(base, setting, folder, used) for setting in settings)
    _report_unused(cases, swept, used)
    return Sweep(tables, settings, cases) if swept else cases[0]


def validated_table[T: Table](kind: type[T], keys: Mapping[str, Any]) -> T:
    """One table on its own, with the messages of a case."""
    try:
        return kind.model_validate(keys, context=Scope())
    except ValidationError as error:
        raise InputError(_message(error)) from None


def describe(setting: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in setting.items())


def _swept(table: Any, prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    if not isinstance(table, Mapping):
        raise InputError("sweep: must be a table of lists, such as alpha = [1, 2]")
    for key, values in table.items():
        if isinstance(values, Mapping):
            yield from _swept(values, f"{prefix}{key}.")
            continue
        values = values.tolist() if hasattr(values, "tolist") else values
        if not isinstance(values, list | tuple | range) or not values:
            raise InputError(f"sweep.{prefix}{key}: must be a list of at least one value")
        yield f"{prefix}{key}", list(values)


def _validated(tables: Tables, setting: Mapping[str, Any], folder: Path, used: set[str]) -> Case:
    try:
        for key, value in setting.items():
            tables = overridden(tables, key if "." in key else f"parameters.{key}", value)
        tables = _with_files(tables, folder)
        tables, random = _random_parameters(tables, used)
        written = _find(tables, "parameters")
        parameters = parameter_values(written, used)
        roots, formulas = dependence(written or {}, parameters, random)
        if parameters:
            tables = overridden(tables, "parameters", parameters)
        case = Case.model_validate(tables, context=Scope(parameters, _coordinates(tables), used, roots))
        return case.with_formulas(formulas)
    except (ValidationError, InputError) as error:
        message = _message(error) if isinstance(error, ValidationError) else str(error)
        raise InputError(f"{message} (in the run with {describe(setting)})" if setting else message) from None


def _find(tables: Any, *path: str) -> Any:
    for name in path:
        tables = tables.get(lookup(name, map(str, tables))) if isinstance(tables, Mapping) else None
    return tables


def _random_parameters(tables: Tables, used: set[str]) -> tuple[Tables, dict[str, ParameterTable]]:
    """The distributions, and the tables with them as numbers. A uniform parameter takes its middle value."""
    given, table = _find(tables, "random", "parameters"), _find(tables, "parameters") or {}
    if not (isinstance(given, Mapping) and given and isinstance(table, Mapping)):
        return tables, {}
    written = {unicodedata.normalize("NFC", str(name)): value for name, value in table.items()}
    names = [lookup(str(typed), written) or unicodedata.normalize("NFC", str(typed)) for typed in given]
    # A uniform parameter needs no value, and until it has one, those that follow it have none either.
    values, random = parameter_values(written, used, skip_errors=not set(names) <= set(written)), {}
    for name, keys in zip(names, given.values(), strict=True):
        key = f"random.parameters.{name}"
        if name in random:
            raise InputError(f"{key}: given twice, in different spellings")
        try:
            each = random[name] = ParameterTable.model_validate(keys, context=Scope(values, used=used))
        except ValidationError as error:
            raise InputError(_message(error, key)) from None
        if each.low is not None and each.high is not None:
            middle = (each.low + each.high) / 2
            written = written | {name: middle} if name in written else {name: middle} | written
        elif name not in written:
            raise InputError(
                f"{key}: needs its mean in [parameters]{suggestion(name, written) if written else ''}"
            )
        elif each.distribution == "lognormal" and values.get(name) == 0:
            raise InputError(f"{key}: a lognormal parameter cannot have the mean 0")
    tables = overridden(tables, "parameters", written)
    return _replaced(tables, "random", "parameters", plain_tables(random)), random


def _with_files(tables: Tables, folder: Path) -> Tables:
    """With the mesh file's full path, and the rows of a file of measurements: a change in them must show."""
    if (name := _find(tables, "mesh", "file")) is not None:
        tables = _replaced(tables, "mesh", "file", str(_path("mesh.file", name, folder)))
    if isinstance(name := _find(tables, "random", "measured"), str | os.PathLike):
        topology = getattr(_find(tables, "mesh", "dolfinx"), "topology", None)
        dim = topology.dim if topology else len(_coordinates(tables))
        rows = read_measurements(_path("random.measured", name, folder), dim)
        tables = _replaced(tables, "random", "measured", rows)
    return tables


def _coordinates(tables: Tables) -> tuple[str, ...]:
    return ("x",) if _find(tables, "mesh", "interval") is not None else ("x", "y")


def _path(key: str, name: Any, folder: Path) -> Path:
    if not isinstance(name, str | os.PathLike) or not str(name).strip() or "\0" in str(name):
        raise InputError(f"{key}: must be the path of a file, not {name!r}")
    tidy = os.path.expanduser(str(name).strip().replace("\\", "/"))
    # macOS stores an accent apart from its letter, and other systems keep what was typed.
    spellings = [str(name), tidy, unicodedata.normalize("NFC", tidy), unicodedata.normalize("NFD", tidy)]
    path = next((folder / spelling for spelling in spellings if os.path.isfile(folder / spelling)), None)
    if path is None:
        raise InputError(f"{key}: there is no file {folder / tidy}")
    return path.parent.resolve() / path.name


def _replaced(tables: Tables, table: str, key: str, value: Any) -> Tables:
    table = lookup(table, map(str, tables)) or table
    return tables | {table: {**tables[table], lookup(key, map(str, tables[table])) or key: value}}


def _message(failure: ValidationError, *table: str) -> str:
    error = failure.errors()[0]
    path = [*table, *(str(part) for part in error["loc"] if not isinstance(part, int))]
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, KeyedError):
        path.append(cause.key)
    plain = {"missing": "is missing", "dict_type": "must be a table", "bool_parsing": "must be true or false"}
    reason = str(cause) if cause else plain.get(error["type"], error["msg"].replace("Input should", "must"))
    return f"{'.'.join(path)}: {reason}" if path else reason


def _report_unused(cases: tuple[Case, ...], swept: Mapping[str, Any], used: set[str]) -> None:
    """Report what has no effect on any run, since it is probably not what the user meant."""
    swept_names = {fold(key).removeprefix("parameters.") for key in swept}
    for name in cases[0].parameters:
        if name not in used and fold(name) in swept_names:
            raise InputError(
                f"sweep.{name}: no expression uses this parameter{suggestion(name, sorted(used))}"
            )
        if name not in used:
            warn(f"parameters.{name} is ignored: no expression uses it")
    ignored = [case.ignored() for case in cases]
    for key, setting in ignored[0].items():
        if all(key in others for others in ignored):
            warn(f"{key} is ignored with {setting}")
