"""Sparse factorisation, substitution and products on lanes.

A = L Uᵀ without pivoting, where L and U are lower triangular with one `Structure`. A block of
`factors` holds L and then U; for a positive definite matrix it holds only L, and U = L. The
diagonals are stored as reciprocals.
"""

from numba import njit

from meshtailor.fields import Floats, Ints
from meshtailor.physics.batch.lanes import load, multiply_add, splat, sqrt, store

_LANES, _INDEX = "f8[:, :, ::1]", "i8[::1]"
_STRUCTURE = f"{_INDEX}, {_INDEX}, {_INDEX}, {_INDEX}"


@njit(f"void({_LANES}, i8, i8, i8)", cache=True)
def _eliminate_column(factors: Floats, entry: int, pivot_row: int, column: int) -> None:
    """Take from an entry the product of its row with the pivot's row, left of their column."""
    total = splat(0.0)
    for k in range(column):
        total = multiply_add(load(factors, entry - column + k), load(factors, pivot_row + k), total)
    store(factors, entry, load(factors, entry) - total)


@njit(f"void({_LANES}, {_LANES}, {_INDEX}, {_STRUCTURE}, i8[:, ::1], {_INDEX}, {_INDEX})", cache=True)
def factorise(
    factors: Floats,
    values: Floats,
    sources: Ints,
    columns: Ints,
    row_starts: Ints,
    rows: Ints,
    offsets: Ints,
    updates: Ints,
    update_starts: Ints,
    places: Ints,
) -> None:
    """Left-looking, by supernodes. `sources` gives each entry's value, or −1; `places` is work space."""
    size, zero, one = offsets[-1], splat(0.0), splat(1.0)
    last = factors.shape[1] - size
    for block in range(len(factors)):
        base, first_value = block * factors.shape[1], block * values.shape[1]
        for node in range(len(columns) - 1):
            column, width = columns[node], columns[node + 1] - columns[node]
            height = row_starts[node + 1] - row_starts[node]
            for i in range(height):
                places[rows[row_starts[node] + i]] = offsets[node] + i * width - column
            for side in range(0, last + 1, size):
                mine, other = base + side, base + last - side
                for entry in range(side + offsets[node], side + offsets[node + 1]):
                    source = sources[entry]
                    store(factors, base + entry, load(values, first_value + source) if source >= 0 else zero)
                for update in range(update_starts[node], update_starts[node + 1]):
                    child, begin, end = updates[update, 0], updates[update, 1], updates[update, 2]
                    depth, start = columns[child + 1] - columns[child], row_starts[child]
                    count = row_starts[child + 1] - start
                    # Two rows by two columns at a time, so that each load feeds two products.
                    for i in range(begin, count, 2):
                        two_rows = i + 1 < count
                        left = mine + offsets[child] + i * depth
                        next_left = left + depth * two_rows
                        row, next_row = (
                            mine + places[rows[start + i]],
                            mine + places[rows[start + i + two_rows]],
                        )
                        for j in range(begin, min(end, i + 1), 2):
                            two_columns = j + 1 < end
                            right = other + offsets[child] + j * depth
                            next_right = right + depth * two_columns
                            s00 = s01 = s10 = s11 = zero
                            for k in range(depth):
                                l0, l1 = load(factors, left + k), load(factors, next_left + k)
                                r0, r1 = load(factors, right + k), load(factors, next_right + k)
                                s00, s01 = multiply_add(l0, r0, s00), multiply_add(l0, r1, s01)
                                s10, s11 = multiply_add(l1, r0, s10), multiply_add(l1, r1, s11)
                            at, next_at = rows[start + j], rows[start + j + two_columns]
                            store(factors, row + at, load(factors, row + at) - s00)
                            if two_columns:
                                store(factors, row + next_at, load(factors, row + next_at) - s01)
                            if two_rows:
                                store(factors, next_row + at, load(factors, next_row + at) - s10)
                                if two_columns:
                                    store(
                                        factors, next_row + next_at, load(factors, next_row + next_at) - s11
                                    )
            lower, upper = base + offsets[node], base + last + offsets[node]
            for j in range(width):
                diagonal = j * width + j
                _eliminate_column(factors, lower + diagonal, upper + j * width, j)
                pivot = load(factors, lower + diagonal)
                store(factors, upper + diagonal, one)
                store(factors, lower + diagonal, one / (pivot if last else sqrt(pivot)))
                for side in range(0, last + 1, size):
                    mine, other = lower + side, upper - side
                    scale = load(factors, other + diagonal)
                    for entry in range(mine + diagonal + width, mine + height * width, width):
                        _eliminate_column(factors, entry, other + j * width, j)
                        store(factors, entry, load(factors, entry) * scale)


@njit(f"void({_LANES}, {_LANES}, {_STRUCTURE})", cache=True)
def substitute(
    factors: Floats, x: Floats, columns: Ints, row_starts: Ints, rows: Ints, offsets: Ints
) -> None:
    """Overwrite loads with solutions, in the order of elimination. One block of factors may serve all."""
    for block in range(len(x)):
        lower, base = min(block, len(factors) - 1) * factors.shape[1], block * x.shape[1]
        upper = lower + factors.shape[1] - offsets[-1]
        for node in range(len(columns) - 1):
            own, width = base + columns[node], columns[node + 1] - columns[node]
            for i in range(row_starts[node + 1] - row_starts[node]):
                row, at = lower + offsets[node] + i * width, base + rows[row_starts[node] + i]
                total = splat(0.0)
                for j in range(min(i, width)):
                    total = multiply_add(load(factors, row + j), load(x, own + j), total)
                rest = load(x, at) - total
                store(x, at, rest * load(factors, row + i) if i < width else rest)
        for node in range(len(columns) - 2, -1, -1):
            own, width = base + columns[node], columns[node + 1] - columns[node]
            for i in range(row_starts[node + 1] - row_starts[node] - 1, -1, -1):
                row, known = upper + offsets[node] + i * width, load(x, base + rows[row_starts[node] + i])
                if i < width:
                    known = known * load(factors, row + i)
                    store(x, own + i, known)
                for j in range(min(i, width)):
                    store(x, own + j, load(x, own + j) - load(factors, row + j) * known)


@njit(f"void({_LANES}, {_LANES}, {_LANES}, {_INDEX}, {_INDEX}, {_INDEX})", cache=True)
def multiply(product: Floats, values: Floats, x: Floats, starts: Ints, columns: Ints, entries: Ints) -> None:
    """A x by compressed rows, whose `entries` point into the values. One block of values may serve all."""
    for block in range(len(x)):
        first_value, base = min(block, len(values) - 1) * values.shape[1], block * x.shape[1]
        for row in range(x.shape[1]):
            total = splat(0.0)
            for k in range(starts[row], starts[row + 1]):
                total = multiply_add(
                    load(values, first_value + entries[k]), load(x, base + columns[k]), total
                )
            store(product, base + row, total)
