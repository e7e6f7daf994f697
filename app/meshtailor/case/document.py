"""From the bytes of a case file, and the overrides of a command line, to plain tables."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from meshtailor.case.names import fold, lookup
from meshtailor.case.random import RandomTable
from meshtailor.case.sampling import SamplingTable
from meshtailor.case.tables import BoundaryTable, MeshTable, PointTable
from meshtailor.errors import InputError, warn
from meshtailor.text import decode

MAX_FILE_BYTES = 10_000_000

type Tables = dict[str, Any]

_ALTERNATIVES = {
    "mesh": MeshTable.alternatives,
    "boundary": BoundaryTable.alternatives,
    "points": PointTable.alternatives,
    "random": RandomTable.alternatives,
    "sampling": SamplingTable.alternatives,
}
_FILE_ENTRY = re.compile(r"""(\b(?:file|measured)["']?\s*=\s*")([^"\n]*)""", re.IGNORECASE)
_STRING_OR_COMMENT = re.compile(
    r"""(\"{3}.*?\"{3}|'{3}.*?'{3}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*)""", re.DOTALL
)
_HINTS = (
    (
        r"=\s*[-+]?\d[\d.]*,\d",
        "a decimal comma is ambiguous: write it as a point, with no thousands separator",
    ),
    (r"[“”‘’„]", "typographic quotes must be plain ones"),
    (r"=\s*[-+]?\.\d|\d\.(?!\d)", "a decimal point needs a digit on each side"),
    (r"=\s*[^\s\"'\[{][^\"'#]*[A-Za-z*/^(]", "text and expressions go in quotes"),
)


def read_tables(path: Path) -> Tables:
    """The tables of a TOML file, in any of the encodings that editors save."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the case file {path}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path}: a case file may have at most {MAX_FILE_BYTES:,} bytes")
    text, guessed = decode(data)
    text = _tidy(text)
    if guessed and not text.isascii():
        warn(f"{path} is not Unicode and was read as Windows-1252; save it as UTF-8 if names look wrong")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {_explain(error, text)}") from None


def _tidy(text: str) -> str:
    """Mend what TOML refuses or misreads although its meaning is plain. Line numbers are kept."""
    # In "meshes\tube.geo" TOML would read a tab. Only \\ and \uXXXX are taken as escapes.
    backslash = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4})")
    text = _FILE_ENTRY.sub(lambda entry: entry[1] + backslash.sub("/", entry[2]), text.rstrip("\x1a"))
    parts = _STRING_OR_COMMENT.split(text)
    for i, part in enumerate(parts):
        if i % 2 == 0:
            part = re.sub(r"[^\S\n]", " ", part).replace("−", "-")
            part = re.sub(r"(?i)(= *)(true|false)\b", lambda word: word[0].lower(), part)
            # TOML wants quotes around a name with an accent.
            parts[i] = re.sub(
                r"(?<![\w-])[\w-]+", lambda key: key[0] if key[0].isascii() else f'"{key[0]}"', part
            )
        elif part.startswith("#"):
            parts[i] = ""
    return "".join(parts)


def _explain(error: Exception, text: str) -> str:
    if isinstance(error, RecursionError):
        return "its lists or tables are nested too deeply"
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    line = line.strip()[:120]
    hint = next((f"; {hint}" for pattern, hint in _HINTS if re.search(pattern, line)), "")
    return f"{error}: {line!r}{hint}"


def parse_override(text: str) -> tuple[str, Any]:
    """The key and value of `--set table.key=value`. A value that is not TOML is taken as text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise InputError(f"--set takes table.key=value, not {text!r}")
    try:
        return key, tomllib.loads(_tidy(f"value = {value}"))["value"]
    except (ValueError, RecursionError):
        return key, value


def overridden(tables: Mapping[str, Any], key: str, value: Any) -> Tables:
    """A copy of the tables with a dotted key set, and without the keys that it stands in for.

    A value of None removes the key.
    """
    *path, last = (name.strip().strip("\"'") for name in key.split("."))
    result = table = dict(tables)
    for name in path:
        name = lookup(name, map(str, table)) or name
        if not isinstance(table.get(name, {}), Mapping):
            raise InputError(f"{key}: cannot be set, because {name!r} is not a table")
        table[name] = dict(table.get(name, {}))
        table = table[name]
    last = lookup(last, map(str, table)) or last
    table[last] = value
    if value is None:
        del table[last]
    alternatives = _ALTERNATIVES.get(fold(path[0]), ()) if path and value is not None else ()
    rivals = [rival for keys in alternatives if fold(last) in keys for rival in keys if rival != fold(last)]
    for name in [name for name in table if fold(str(name)) in rivals]:
        del table[name]
    return result
