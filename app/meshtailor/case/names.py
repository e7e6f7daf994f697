"""Matching what a user typed to a known name."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

MOST_LISTED = 12


def fold(name: str) -> str:
    """A name without its letter case, outer spaces, and the choice of hyphen, space or underscore."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFC", name).strip().casefold())


def lookup(name: str, known: Iterable[str]) -> str | None:
    """The known name equal to `name`, or else the only one that is equal after folding."""
    known = list(dict.fromkeys(known))
    if name in known:
        return name
    matches = [other for other in known if fold(other) == fold(name)]
    return matches[0] if len(matches) == 1 else None


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else all of them."""
    known = list(dict.fromkeys(known))
    folded = {fold(other): other for other in known}
    if nearest := difflib.get_close_matches(fold(name)[:100], folded, n=1):
        return f"; did you mean {folded[nearest[0]]!r}?"
    return f"; known are {listing(known)}" if known else ""


def listing(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - MOST_LISTED} more" if len(names) > MOST_LISTED else ""
    return ", ".join(map(repr, names[:MOST_LISTED])) + more
