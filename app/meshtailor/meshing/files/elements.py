"""What the readers of all formats share: kinds of element, node numbers, and streams of numbers."""

import warnings
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from meshtailor.fields import Floats, Ints
from meshtailor.meshing.faces import joined

#: The corners and the order of a face of order 1 or 2, by its number of nodes.
SHAPES = {3: (3, 1), 4: (4, 1), 6: (3, 2), 8: (4, 2), 9: (4, 2)}
#: The largest integer that a double holds exactly.
_LARGEST_INTEGER = 2**53


class FormatError(ValueError):
    """A fault in a file. The message completes a sentence that starts with the file's name."""


def truncated(what: str) -> FormatError:
    return FormatError(f"is truncated: {what}")


def refuse_volumes(count: int) -> None:
    if count:
        raise FormatError(f"is a 3D mesh, with {count} volume cells; only plane meshes are supported")


def stacked(blocks: list[Ints]) -> Ints:
    """Blocks of faces as one array."""
    blocks = [block for block in blocks if len(block)] or [np.zeros((0, 3, 1), dtype=np.int64)]
    if len({block.shape[2] for block in blocks}) > 1:
        raise FormatError("mixes cells of different orders")
    return joined(blocks)


def line_ends(blocks: list[Ints]) -> Ints:
    """The first two nodes of the lines in all blocks."""
    return np.vstack([np.zeros((0, 2), dtype=np.int64), *(block[:, :2] for block in blocks)])


class Numbering:
    """From the numbers that a file gives its nodes or elements to their positions."""

    def __init__(self, numbers: Ints, what: str) -> None:
        self.order, self.what = np.argsort(numbers, kind="stable"), what
        self.numbers = numbers[self.order]
        if len(twice := self.numbers[1:][np.diff(self.numbers) == 0]):
            raise FormatError(f"defines {what} {twice[0]} twice")

    def __call__(self, numbers: Ints) -> Ints:
        at = np.searchsorted(self.numbers, numbers)
        known = at < len(self.numbers)
        known[known] = self.numbers[at[known]] == numbers[known]
        if not known.all():
            raise FormatError(f"refers to {self.what} {numbers[~known][0]}, which it does not define")
        return self.order[at]


def integers(values: np.ndarray) -> Ints:
    """Numbers that must be whole."""
    if not ((np.abs(values) <= _LARGEST_INTEGER) & (values == np.round(values))).all():
        raise FormatError("is damaged: it has a number that should be an integer and is not")
    return values.astype(np.int64)


def parse_numbers(text: str | bytes, what: str) -> Floats:
    """Numbers that are separated by white space."""
    if not text.strip():
        return np.zeros(0)
    with warnings.catch_warnings():
        # Older NumPy only warns of what it could not read.
        warnings.simplefilter("error", DeprecationWarning)
        try:
            return np.fromstring(text, sep=" ")
        except (ValueError, DeprecationWarning):
            pass
    words = (text if isinstance(text, str) else text.decode(errors="replace")).split()
    word = next((word for word in words if not _is_number(word)), "")
    hint = "; decimals need a point, not a comma" if "," in word else ""
    raise FormatError(f"has {word[:30]!r} in {what}, where a number should be{hint}")


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


class Numbers:
    """A stream of numbers from text. No count is believed unless that many numbers are left."""

    def __init__(self, text: str | bytes, what: str) -> None:
        self.values, self.what, self.position = parse_numbers(text, what), what, 0

    def left(self, kind: str) -> int:
        return (len(self.values) - self.position) // len(kind.split())

    def peek(self, kind: str, count: int) -> np.ndarray:
        """The next numbers. `kind` is "int", "size", "float", or several of these words for a record."""
        self._require(kind, count)
        return self.values[self.position : self.position + count * len(kind.split())]

    def skip(self, kind: str, count: int) -> None:
        self.position += len(self.peek(kind, count))

    def take(self, kind: str, count: int) -> Any:
        values = self.peek(kind, count)
        self.skip(kind, count)
        return values.astype(float) if "float" in kind else integers(values)

    def count(self, kind: str = "size") -> int:
        """A number of items to come."""
        (count,) = self.take(kind, 1).tolist()
        self._require("int", count)
        return count

    def finish(self) -> None:
        if self.left("int"):
            raise FormatError(f"is damaged: {self.what} holds more than it declares")

    def _require(self, kind: str, count: int) -> None:
        if not 0 <= count <= self.left(kind):
            raise FormatError(f"is truncated or damaged: {self.what} holds less than it declares")


class BinaryNumbers(Numbers):
    """The same from bytes, with `types` giving the NumPy type of each kind."""

    def __init__(self, data: memoryview, what: str, types: dict[str, str]) -> None:
        self.data, self.what, self.types, self.position = data, what, types, 0

    def left(self, kind: str) -> int:
        return (len(self.data) - self.position) // self._type(kind).itemsize

    def peek(self, kind: str, count: int) -> np.ndarray:
        self._require(kind, count)
        values = np.frombuffer(self.data, self._type(kind), count, self.position)
        return structured_to_unstructured(values, np.dtype(float)).ravel() if values.dtype.names else values

    def skip(self, kind: str, count: int) -> None:
        self._require(kind, count)
        self.position += count * self._type(kind).itemsize

    def _type(self, kind: str) -> np.dtype:
        return np.dtype(",".join(self.types[word] for word in kind.split()))
