"""Limits on what is meshed or read, checked before anything is allocated."""

from meshtailor.errors import InputError

MAX_CELLS = 20_000_000
MAX_FILE_BYTES = 2 * 1024**3
#: Lengths outside this range would overflow or underflow in products of areas.
MAX_COORDINATE = 1e30
MIN_EXTENT = 1e-30


def check_cell_count(count: float, cause: str) -> None:
    """Refuse a mesh of `count` cells. `cause` names the key or file that asks for it."""
    if not count <= MAX_CELLS:
        raise InputError(f"{cause} gives about {count:.3g} cells, and the limit is {MAX_CELLS:,}")
