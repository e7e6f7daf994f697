"""A file of measurements, as any spreadsheet saves it."""

import csv
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from meshtailor.errors import InputError
from meshtailor.text import decode

MAX_MEASUREMENTS = 5000
MAX_FILE_BYTES = 10_000_000
#: In the order of preference. A space stands for any run of blanks.
_DELIMITERS = "\t;|, "
#: A number with each decimal mark, perhaps with its thousands set apart.
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([ed][-+]?\d+)?",
        re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}
_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/?[AV]")
_TYPOGRAPHY = str.maketrans("−–’", "--'", "\u200b\x1a")
#: The first word of a heading, for x, y and the value; and of a column that only counts the rows.
_HEADINGS = (
    {"x", "easting", "east"},
    {"y", "northing", "north"},
    {"value", "values", "k", "conductivity", "young", "modulus"},
)
_SUMMARIES = {"total", "totals", "sum", "mean", "average", "median", "min", "max"}
_COUNTERS = {"", "id", "index", "no", "nr", "number", "unnamed", "well", "borehole", "name"}


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def numbers(self) -> int:
        return sum(map(_is_number, self.cells))

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def read_measurements(path: Path, dim: int) -> list[list[float]]:
    """Rows [x, y, value], or [x, value] if `dim` is 1."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
        if len(data) > MAX_FILE_BYTES:
            raise InputError(f"has more than {MAX_FILE_BYTES:,} bytes")
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError("is a workbook; save its sheet as CSV")
        return _table(unicodedata.normalize("NFKC", decode(data)[0]).translate(_TYPOGRAPHY), dim)
    except OSError as error:
        raise InputError(f"random.measured: cannot read {path}: {error.strerror}") from None
    except (InputError, csv.Error) as error:
        raise InputError(f"random.measured: {path}: {error}") from None


def _table(text: str, dim: int) -> list[list[float]]:
    splits = {delimiter: _rows(text, delimiter) for delimiter in _DELIMITERS}
    delimiter = max(splits, key=lambda each: _fit(splits[each], dim))
    header, rows = _header_and_body(splits[delimiter], dim)
    columns = _columns(header, rows, dim)
    for row in rows:
        if row[0].lower().rstrip(":") in _SUMMARIES:
            raise InputError(f"line {row.line}: {row[0]!r} is no measurement; remove that line")
        for column in columns:
            if not _is_number(row[column]):
                found = f"has {row[column][:40]!r}, which is not a number" if row[column] else "is empty"
                raise InputError(f"line {row.line}: column {column + 1} {found}; mend or remove that line")
    mark = _decimal_mark([row[column] for row in rows for column in columns], delimiter)
    table = [[_number(row, column, mark) for column in columns] for row in rows]
    for row, numbers in zip(rows, table, strict=True):
        if numbers[-1] <= 0:
            raise InputError(f"line {row.line}: {not_positive(row[columns[-1]])}")
    return table


def not_positive(value: object) -> str:
    return f"the value {value} is not positive; give the material itself, and not its logarithm"


def _rows(text: str, delimiter: str) -> list[_Row]:
    """Those that hold anything. A comment is kept only above the numbers, where it may be the header."""
    lines = (text.replace("\t", " ") if delimiter == " " else text).split("\n")
    rows, has_begun = [], False
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        # A spreadsheet marks a number as text with ="…" or an apostrophe.
        row = _Row(reader.line_num, [cell.strip().removeprefix("=").strip("\"' ") for cell in cells])
        if row[0].startswith("#") and not _ERROR.fullmatch(row[0]):
            row = _Row(row.line, [row[0].lstrip("# "), *row.cells[1:]])
            if has_begun or row.numbers or _is_number(row[0]):
                continue
            if delimiter == " " and not row[0]:
                row.cells.pop(0)
        if row.filled:
            rows.append(row)
            has_begun |= row.numbers > 1
    return rows


def _fit(rows: list[_Row], dim: int) -> tuple[bool, float]:
    """Whether a delimiter gives enough columns, and the share of numbers among the cells."""
    rows = [row for row in rows if any(map(str.isdigit, "".join(row.cells)))]
    shares = [row.numbers / row.filled for row in rows if row.numbers > 1]
    return any(row.numbers > dim for row in rows), sum(shares)


def _header_and_body(rows: list[_Row], dim: int) -> tuple[_Row | None, list[_Row]]:
    """Titles and units may come first. A line with a number in it is skipped only above a header."""
    first = next((i for i, row in enumerate(rows) if row.numbers > dim), None)
    if first is None:
        raise InputError(f"has no line with the {dim + 1} numbers {_layout(dim)}")
    headers = [i for i in range(first) if not rows[i].numbers and rows[i].filled > dim]
    named = [
        i for i in headers if any(_heading(cell) in names for cell in rows[i].cells for names in _HEADINGS)
    ]
    at = (named or headers or [-1])[-1]
    start = next(i for i in range(at + 1, len(rows)) if rows[i].numbers)
    header = rows[at] if at >= 0 else None
    return header, [row for row in rows[start:] if not header or row.cells != header.cells]


def _columns(header: _Row | None, rows: list[_Row], dim: int) -> list[int]:
    """Those of the coordinates and the value: by their headings, and otherwise in their order."""
    numeric = sorted({column for row in rows for column, cell in enumerate(row.cells) if _is_number(cell)})
    words = {column: _heading(header[column]) for column in numeric} if header else {}
    wanted = [*_HEADINGS[:dim], _HEADINGS[-1]]
    found = [[column for column in words if words[column] in names] for names in wanted]
    if header:
        width = max(column for column, cell in enumerate(header.cells) if cell) + 1
        if (long := next((row for row in rows if any(row.cells[width:])), None)) is not None:
            raise InputError(f"line {long.line} has more columns than the header (is there a decimal comma?)")
    others = [column for column in numeric if all(column not in each for each in found)]
    if any(words.get(column, "") in _COUNTERS - {""} for column in others) or len(numeric) > dim + 1:
        others = [column for column in others if not header or words[column] not in _COUNTERS]
    missing = found.count([])
    is_plane = dim == 1 and not missing and any(words[column] in _HEADINGS[1] for column in others)
    if is_plane or max(map(len, found)) > 1 or (missing and missing != len(others)):
        widest = max(rows, key=lambda row: row.numbers)
        raise InputError(
            f"line {widest.line} has {widest.numbers} numbers, and it is not clear which are {_layout(dim)}; "
            "give only those columns, or one of each under these headings (is there a decimal comma?)"
        )
    columns = [each[0] if each else others.pop(0) for each in found]
    if header and re.match(r"(log|ln|lg)(\d*|k|e)\b", header[columns[-1]].lower().replace("_", " ")):
        raise InputError(f"the column {header[columns[-1]]!r} holds logarithms; give the material itself")
    return columns


def _decimal_mark(cells: list[str], delimiter: str) -> str | None:
    """That of the whole file, if its cells or its delimiter show one."""
    marks = {found[0] for cell in cells if len(found := _marks(cell)) == 1}
    if not marks and delimiter not in ";\t" and not any("," in cell for cell in cells):
        return "."
    return marks.pop() if len(marks) == 1 else None


def _number(row: _Row, column: int, mark: str | None) -> float:
    cell = row[column].lower().replace("d", "e")
    values = {each: float(re.sub(rf"[^\d{each}e+-]", "", cell).replace(each, ".")) for each in _marks(cell)}
    if mark not in values and len(set(values.values())) > 1:
        raise InputError(
            f"line {row.line}: {row[column]!r} is ambiguous, as its mark may set off decimals or thousands; "
            "write one more decimal, or no thousands separator"
        )
    return values[mark] if mark in values else values.popitem()[1]


def _marks(cell: str) -> list[str]:
    """The decimal marks with which it is a number. 1.234 and 1,234 are numbers with either."""
    return [mark for mark, rule in _NUMBERS.items() if rule.fullmatch(cell)]


def _is_number(cell: str) -> bool:
    return bool(_marks(cell))


def _heading(cell: str) -> str:
    return next(iter(re.findall(r"[^\W\d_]+", cell.lower())), "")


def _layout(dim: int) -> str:
    return "x, y and value" if dim == 2 else "x and value"
