"""Limits on what is meshed or read, checked before anything is allocated."""

import numpy as np

from meshtailor.errors import InputError
from meshtailor.fields import Floats

MAX_CELLS = 20_000_000
MAX_FILE_BYTES = 2 * 1024**3
#: Lengths outside this range would overflow or underflow in products of areas.
MAX_COORDINATE = 1e30
MIN_EXTENT = 1e-30


def check_cell_count(count: float, cause: str) -> None:
    """Refuse a mesh of `count` cells. `cause` names the key or file that asks for it."""
    if not count <= MAX_CELLS:
        raise InputError(f"{cause} gives about {count:.3g} cells, and the limit is {MAX_CELLS:,}")


def check_coordinates(points: Floats, source: str) -> None:
    """Refuse points (n, dim) that cannot be computed with. `source` names the key or file."""
    if not np.isfinite(points).all():
        raise InputError(f"{source} has a coordinate that is not a finite number")
    if np.abs(points).max() > MAX_COORDINATE:
        raise InputError(f"{source} has a coordinate above the limit of {MAX_COORDINATE:g}")
    if np.ptp(points, axis=0).max() < MIN_EXTENT:
        raise InputError(f"{source} is degenerate: it is less than {MIN_EXTENT:g} across")
