"""Batches of samples of the Gaussian field, at fixed and at moving points."""

from collections.abc import Callable, Iterator
from weakref import WeakKeyDictionary

import numpy as np

from meshtailor.fields import Field, Floats
from meshtailor.solution import Sites
from meshtailor.stochastic.fields.gaussian import GaussianField

#: Spline coefficients made at once, and kept for a whole batch.
_CHUNK = 2**17
_KEPT = 2**23
#: The largest table of modes at fixed sites, and the samples that multiply it at once.
_TABLE_MODES, _TABLE_ENTRIES, _ROWS = 160, 2**21, 8


class ModeTables:
    """Tables for s·g − t at fixed sites, where `terms` gives s and t. They beat splines for few modes."""

    def __init__(self, gaussian: GaussianField, terms: Callable[[Sites], tuple[Floats, Floats]]) -> None:
        self._gaussian, self._terms = gaussian, terms
        self._tables: WeakKeyDictionary[Sites, tuple[Floats, Floats]] = WeakKeyDictionary()

    def at(self, sites: Sites, xi: Floats) -> Floats | None:
        """Values (batch, n), or None if the table would be too large."""
        gaussian, modes = self._gaussian, xi.shape[1]
        if modes > _TABLE_MODES or modes * max(sites.x.shape[1], gaussian.variance.size) > _TABLE_ENTRIES:
            return None
        if sites not in self._tables:
            scale, offset = self._terms(sites)
            values = gaussian.grid.values(gaussian.coefficients(np.eye(modes)), sites.x[None])
            self._tables[sites] = scale * values, offset
        table, offset = self._tables[sites]
        values = row_products(xi, table)
        values -= offset
        return values


def row_products(rows: Floats, matrix: Floats) -> Floats:
    """rows @ matrix, by products of one shape, so that rounding does not depend on the size of the batch."""
    blocks = np.zeros((-(-len(rows) // _ROWS), _ROWS, len(matrix)))
    blocks.reshape(-1, len(matrix))[: len(rows)] = rows
    return (blocks @ matrix).reshape(len(blocks) * _ROWS, matrix.shape[1])[: len(rows)]


class GaussianSamples:
    """g − offset for normal numbers `xi`, one row a sample. `offset` holds spline coefficients.

    Points have shape (batch, dim, n), or (1, dim, n) if the samples share them.
    """

    def __init__(self, gaussian: GaussianField, xi: Floats, offset: Floats | None = None) -> None:
        self.grid, self._gaussian, self._xi, self._offset = gaussian.grid, gaussian, xi, offset
        self._kept: dict[int, Floats] = {}

    def __len__(self) -> int:
        return len(self._xi)

    def __getitem__(self, index: int) -> Field:
        return self.grid.field(self._coefficients(self._xi[index][None])[0])

    def values(self, x: Floats, less: Floats | None = None) -> Floats:
        """(batch, n), less the spline with these coefficients."""
        parts = [self.grid.values(c if less is None else c - less, at) for c, at in self._pieces(x)]
        return _joined(parts, x.shape[2:])

    def gradients(self, x: Floats) -> Floats:
        """(batch, dim, n)"""
        return _joined([self.grid.gradients(*piece) for piece in self._pieces(x)], x.shape[1:])

    def _splines(self) -> Iterator[tuple[slice, Floats]]:
        """The coefficients (rows, *sizes) on `grid`, for some rows of the batch at a time."""
        size = self._gaussian.variance.size
        step = max(1, _CHUNK // size)
        for start in range(0, len(self), step):
            rows = slice(start, start + step)
            coefficients = self._kept.get(start)
            if coefficients is None:
                coefficients = self._coefficients(self._xi[rows])
                if start * size < _KEPT:
                    self._kept[start] = coefficients
            yield rows, coefficients

    def _coefficients(self, xi: Floats) -> Floats:
        coefficients = self._gaussian.coefficients(xi)
        if self._offset is not None:
            coefficients -= self._offset
        return coefficients

    def _pieces(self, x: Floats) -> Iterator[tuple[Floats, Floats]]:
        return ((coefficients, x if len(x) == 1 else x[rows]) for rows, coefficients in self._splines())


def _joined(parts: list[Floats], shape: tuple[int, ...]) -> Floats:
    return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty((0, *shape))])
