"""Sparse factorisation, substitution and products on lanes.

A = L S Uᵀ without pivoting, where L and U are lower triangular with one `Structure`. A block of
`factors` holds L and then U; for a symmetric matrix it holds only L, and U = L. S is −1 for the
multipliers of a symmetric saddle point, and otherwise 1. The diagonals are stored as reciprocals.
"""

from typing import Any

from numba import njit

from meshtailor.fem.batch.lanes import dot, item, load, multiply_add, splat, sqrt, store
from meshtailor.fields import Floats, Ints

_LANES, _INDEX = "f8[:, :, ::1]", "i8[::1]"
_STRUCTURE = f"{_INDEX}, {_INDEX}, {_INDEX}, {_INDEX}, {_INDEX}"


@njit(inline="always")
def _update(
    factors: Floats,
    rows: Ints,
    places: Ints,
    target: int,
    left: int,
    right: int,
    depth: int,
    positive: int,
    start: int,
    begin: int,
    end: int,
    stop: int,
) -> None:
    """Subtract the products of a panel's rows from `begin` to `stop` with those from `begin` to `end`.

    Two rows meet two others at a time, so that each load feeds two products.
    """
    for i in range(begin, stop, 2):
        two_rows = i + 1 < stop
        row, next_row = target + item(places, item(rows, i)), target + item(places, item(rows, i + two_rows))
        first_left = left + (i - start) * depth
        next_left = first_left + depth * two_rows
        for j in range(begin, min(end, i + 1), 2):
            two_columns = j + 1 < end
            first_right = right + (j - start) * depth
            next_right = first_right + depth * two_columns
            s00 = s01 = s10 = s11 = zero = splat(0.0)
            for k in range(depth - 1, -1, -1):
                l0, l1 = load(factors, first_left + k), load(factors, next_left + k)
                r0, r1 = load(factors, first_right + k), load(factors, next_right + k)
                s00, s01 = multiply_add(l0, r0, s00), multiply_add(l0, r1, s01)
                s10, s11 = multiply_add(l1, r0, s10), multiply_add(l1, r1, s11)
                if k == positive:
                    s00, s01, s10, s11 = zero - s00, zero - s01, zero - s10, zero - s11
            # A missing row or column repeats its neighbour, and then stores the same number twice.
            at, next_at = item(rows, j), item(rows, j + two_columns)
            s00, s01 = load(factors, row + at) - s00, load(factors, row + next_at) - s01
            s10, s11 = load(factors, next_row + at) - s10, load(factors, next_row + next_at) - s11
            store(factors, row + at, s00)
            store(factors, row + next_at, s01)
            store(factors, next_row + at, s10)
            store(factors, next_row + next_at, s11)


@njit(inline="always")
def _signed_dot(factors: Floats, left: int, right: int, count: int, positive: int) -> Any:
    total = dot(factors, left, factors, right, min(count, positive))
    if count > positive:
        total = total - dot(factors, left + positive, factors, right + positive, count - positive)
    return total


@njit(inline="always")
def _eliminate(factors: Floats, lower: int, upper: int, width: int, height: int, positive: int) -> None:
    """Factorise one dense panel, which has had all its updates."""
    one = splat(1.0)
    for j in range(width):
        diagonal, sign = j * width + j, splat(1.0 if j < positive else -1.0)
        pivot = load(factors, lower + diagonal) - _signed_dot(
            factors, lower + j * width, upper + j * width, j, positive
        )
        store(factors, upper + diagonal, one)
        store(factors, lower + diagonal, one / (sqrt(sign * pivot) if lower == upper else pivot))
        mine, other = lower, upper
        for _ in range(1 if lower == upper else 2):
            scale = sign * load(factors, other + diagonal)
            for i in range(j + 1, height):
                row = mine + i * width
                known = _signed_dot(factors, row, other + j * width, j, positive)
                store(factors, row + j, (load(factors, row + j) - known) * scale)
            mine, other = other, mine


@njit(f"void({_LANES}, {_LANES}, {_INDEX}, {_STRUCTURE}, i8[:, ::1], {_INDEX}, {_INDEX})", cache=True)
def factorise(
    factors: Floats,
    values: Floats,
    sources: Ints,
    columns: Ints,
    row_starts: Ints,
    rows: Ints,
    offsets: Ints,
    positives: Ints,
    updates: Ints,
    update_starts: Ints,
    places: Ints,
) -> None:
    """Left-looking, by supernodes. `sources` gives each entry's value, or −1; `places` is work space."""
    size = offsets[-1]
    last = factors.shape[1] - size
    for block in range(len(factors)):
        base, first_value = block * factors.shape[1], block * values.shape[1]
        for node in range(len(columns) - 1):
            column, offset, first_row = item(columns, node), item(offsets, node), item(row_starts, node)
            width, height = item(columns, node + 1) - column, item(row_starts, node + 1) - first_row
            for i in range(height):
                places[item(rows, first_row + i)] = offset + i * width - column
            for triangle in range(2 if last else 1):
                side = triangle * size
                for entry in range(side + offset, side + offset + width * height):
                    source = item(sources, entry)
                    store(
                        factors,
                        base + entry,
                        load(values, first_value + source) if source >= 0 else splat(0.0),
                    )
                for update in range(item(update_starts, node), item(update_starts, node + 1)):
                    child = item(updates, 3 * update)
                    begin = item(updates, 3 * update + 1)
                    end = item(updates, 3 * update + 2)
                    panel = base + item(offsets, child)
                    depth = item(columns, child + 1) - item(columns, child)
                    start, stop = item(row_starts, child), item(row_starts, child + 1)
                    _update(
                        factors,
                        rows,
                        places,
                        base + side,
                        panel + side,
                        panel + last - side,
                        depth,
                        item(positives, child),
                        start,
                        begin,
                        end,
                        stop,
                    )
            _eliminate(factors, base + offset, base + last + offset, width, height, item(positives, node))


@njit(f"void({_LANES}, {_LANES}, {_STRUCTURE})", cache=True)
def substitute(
    factors: Floats, x: Floats, columns: Ints, row_starts: Ints, rows: Ints, offsets: Ints, positives: Ints
) -> None:
    """Overwrite loads with solutions, in the order of elimination."""
    for block in range(len(x)):
        lower, base = block * factors.shape[1], block * x.shape[1]
        upper = lower + factors.shape[1] - offsets[-1]
        for node in range(len(columns) - 1):
            own, width = base + item(columns, node), item(columns, node + 1) - item(columns, node)
            first, panel = item(row_starts, node), lower + item(offsets, node)
            for i in range(item(row_starts, node + 1) - first):
                row, at = panel + i * width, base + item(rows, first + i)
                rest = load(x, at) - dot(factors, row, x, own, min(i, width))
                store(x, at, rest * load(factors, row + i) if i < width else rest)
        for node in range(len(columns) - 2, -1, -1):
            own, width = base + item(columns, node), item(columns, node + 1) - item(columns, node)
            first, panel = item(row_starts, node), upper + item(offsets, node)
            for j in range(width - 1, -1, -1):
                total = splat(0.0)
                for i in range(j + 1, item(row_starts, node + 1) - first):
                    total = multiply_add(
                        load(factors, panel + i * width + j), load(x, base + item(rows, first + i)), total
                    )
                known = load(x, own + j) * splat(1.0 if j < item(positives, node) else -1.0)
                store(x, own + j, (known - total) * load(factors, panel + j * width + j))


@njit(f"void({_LANES}, {_LANES}, {_LANES}, {_INDEX}, {_INDEX}, {_INDEX})", cache=True)
def multiply(product: Floats, values: Floats, x: Floats, starts: Ints, columns: Ints, entries: Ints) -> None:
    """A x by compressed rows, whose `entries` point into the values."""
    for block in range(len(x)):
        first_value, base = block * values.shape[1], block * x.shape[1]
        for row in range(x.shape[1]):
            total = splat(0.0)
            for k in range(item(starts, row), item(starts, row + 1)):
                total = multiply_add(
                    load(values, first_value + item(entries, k)), load(x, base + item(columns, k)), total
                )
            store(product, base + row, total)
