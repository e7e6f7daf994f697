"""Composite Gauss rules that follow the data, graded towards singular points.

A point is an anchor plus an offset, so that points stay distinct in cells a few doubles wide.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from meshtailor.fem.legendre import gauss, hierarchical_between
from meshtailor.fields import Floats, Ints

#: Gauss points that a whole panel of the data needs, beyond those for the polynomials.
DATA_POINTS = 14
#: A piece that touches a singular point is cut this many times, each time to a quarter.
GRADED_PIECES = 32
#: Pieces in one rule, so that its tables stay in the cache.
CHUNK = 512


@dataclass(frozen=True, eq=False)
class CompositeRule:
    """A rule for each of the intervals in `chunk`, made of pieces with q points each."""

    chunk: slice
    #: (pieces,), rising: the interval of each piece, counted from the start of the chunk.
    owners: Ints
    #: (pieces,): a double at or left of the piece, with no edge between them.
    starts: Floats
    anchors: Floats
    #: (pieces, q)
    offsets: Floats
    weights: Floats
    #: The pieces nearest to a singular point. Each follows the next nearest.
    innermost: Ints

    @property
    def x(self) -> Floats:
        """The points, rounded to doubles."""
        return self.anchors[:, None] + self.offsets

    def cells_in(self, nodes: Floats) -> Ints:
        """The cell that holds each piece, in a mesh whose nodes the rule respects."""
        return np.searchsorted(nodes, self.starts, side="right") - 1

    def hats(self, lefts: Floats, rights: Floats) -> tuple[Floats, Floats]:
        """The two linear functions of one interval for each piece, each accurate near its zero."""
        widths = (rights - lefts)[:, None]
        return (
            ((rights - self.anchors)[:, None] - self.offsets) / widths,
            ((self.anchors - lefts)[:, None] + self.offsets) / widths,
        )

    def basis(self, lefts: Floats, rights: Floats, degree: int) -> tuple[Floats, Floats]:
        """The basis and its derivatives in t, of one interval for each piece: (pieces, q, degree + 1)."""
        return hierarchical_between(*self.hats(lefts, rights), degree)

    def gather(self, sums: Floats) -> Floats:
        """Integrals over intervals from those over pieces (pieces, ...), which it overwrites.

        Towards a singular point the pieces form a geometric series, whose remainder is added.
        """
        last, before = sums[self.innermost], sums[self.innermost - 1]
        ratio = np.divide(last, before, out=np.zeros_like(last), where=before != 0)
        sums[self.innermost] = last / (1 - np.where((ratio > 0) & (ratio < 1 - 1e-6), ratio, 0.0))
        return np.add.reduceat(sums, np.flatnonzero(np.diff(self.owners, prepend=-1)))

    def integrate(self, values: Floats) -> Floats:
        """The integral over each interval."""
        return self.gather((self.weights * values).sum(axis=1))

    def moments(self, values: Floats, basis: Floats) -> Floats:
        """The integrals of values (pieces, q) times each function of a basis (pieces, q, k)."""
        return self.gather(np.einsum("pq,pqk->pk", self.weights * values, basis))


def rules(
    lefts: Floats, rights: Floats, edges: Floats, poles: Floats, degree: int
) -> Iterator[CompositeRule]:
    """Rules for data times two polynomials of `degree`, on intervals that may overlap.

    The data are smooth between `edges`, which span the domain, except towards `poles`, which are edges.
    """
    first = np.searchsorted(edges, lefts, side="right") - 1
    counts = np.searchsorted(edges, rights, side="left") - first
    breaks = np.flatnonzero(np.diff((np.cumsum(counts) - counts) // CHUNK, prepend=-1))
    for start, stop in pairwise([*breaks, len(lefts)]):
        chunk = slice(start, stop)
        owners, rank = runs(counts[chunk])
        panels = first[chunk][owners] + rank
        low = np.maximum(edges[panels], lefts[chunk][owners])
        high = np.minimum(edges[panels + 1], rights[chunk][owners])
        # On a small part of a panel, the data's Legendre series falls that much faster.
        share = np.max((high - low) / (edges[panels + 1] - edges[panels]))
        extra = int(np.ceil(DATA_POINTS / (1 - np.log(share) / 1.3)))
        yield _graded_rule(chunk, owners, low, high, poles, degree + 2 + extra)


def runs(counts: Ints) -> tuple[Ints, Ints]:
    """For runs of these lengths laid end to end: each item's run, and its place in that run."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


def _graded_rule(
    chunk: slice, owners: Ints, low: Floats, high: Floats, poles: Floats, count: int
) -> CompositeRule:
    at_low, at_high = np.isin(low, poles), np.isin(high, poles)
    graded = at_low | at_high
    piece, level = runs(np.where(graded, GRADED_PIECES, 1))
    outer = (high - low)[piece] * 0.25**level
    inner = np.where(graded[piece], outer / 4, 0.0)
    points, weights = gauss(count)
    offsets = inner[:, None] + (outer - inner)[:, None] * (points + 1) / 2
    backwards = (at_high & ~at_low)[piece]
    offsets[backwards] *= -1
    return CompositeRule(
        chunk,
        owners[piece],
        low[piece],
        np.where(backwards, high[piece], low[piece]),
        offsets,
        (outer - inner)[:, None] * weights / 2,
        np.flatnonzero(level == GRADED_PIECES - 1),
    )
