"""Anisotropic sparse grids of Gauss–Hermite rules.

The rule is Σ_α ⊗_j (U_(α_j) − U_(α_j − 1)), where U_k has 2k + 1 points. Index α is expected to add
Π t_j^(α_j) to a mean, with t_j the variance that mode j gives to the logarithm of the material, and
indices are taken in that order. A smaller grid is therefore a prefix of a larger one.
"""

import heapq
import math
from collections.abc import Iterator
from functools import cache, cached_property, reduce
from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander
from numpy.typing import ArrayLike
from scipy import sparse

from meshtailor.fields import Floats

#: The rule of this order reaches 7.8 standard deviations.
HIGHEST_ORDER = 10
#: Keeps the expected sizes falling along every axis, however large or small the variance.
STRENGTHS = (1e-30, 0.3)
#: The indices that the interpolant uses. Later ones do not show in a quantile.
INTERPOLATED = 600

#: Modes in increasing order, each as often as its order α_j.
type Index = tuple[int, ...]


@cache
def _rule(order: int) -> tuple[Floats, Floats]:
    """Nodes and weights of U, with the node at zero first."""
    nodes, weights = hermegauss(2 * order + 1)
    return np.roll(nodes - nodes[order], -order), np.roll(weights / weights.sum(), -order)


def _difference(upper: Floats, lower: Floats) -> Floats:
    """Coefficients of U_k − U_(k−1), along the last axis: at zero, then the other nodes of each."""
    return np.concatenate([upper[..., :1] - lower[..., :1], upper[..., 1:], -lower[..., 1:]], axis=-1)


def _cardinal(order: int, xi: Floats) -> Floats:
    """The Lagrange polynomials on a rule's nodes: (len(xi), nodes)."""
    nodes, weights = _rule(order)
    norms = [float(math.factorial(k)) for k in range(2 * order + 1)]
    return hermevander(xi, 2 * order) / norms @ hermevander(nodes, 2 * order).T * weights


def _orders(index: Index) -> list[tuple[int, int]]:
    return [(mode, index.count(mode)) for mode in sorted(set(index))]


def _by_size(strengths: Floats) -> Iterator[tuple[float, Index]]:
    """Every index with its expected size, the largest first. `strengths` must not rise."""
    decay = (-np.log(strengths)).tolist()
    waiting: list[tuple[float, int, Index]] = [(0.0, 0, ())]
    while waiting:
        score, _, index = heapq.heappop(waiting)
        if all(order <= HIGHEST_ORDER for _, order in _orders(index)):
            yield math.exp(-score), index
        elif len(index) > HIGHEST_ORDER * len(decay):
            continue
        last = index[-1] if index else 0
        followers = [(*index, last)] if decay else []
        if index and last + 1 < len(decay):
            followers.append((*index[:-1], last + 1))
        for follower in followers:  # rounded, so that modes of equal weight keep their order anywhere
            heapq.heappush(
                waiting, (round(sum(decay[mode] for mode in follower), 7), len(follower), follower)
            )


def _expected_sum(strengths: Floats) -> float:
    """The expected sizes of all indices together."""
    return float(np.exp(-np.log1p(-strengths).sum()))


def _new_points(index: Index) -> int:
    return math.prod(2 * order for _, order in _orders(index))


def can_leave(strengths: Floats, left: float, most: float) -> bool:
    """Whether a grid of at most so many points leaves out indices of no more than this expected size."""
    strengths = np.clip(strengths, *STRENGTHS)
    to_come = _expected_sum(strengths)
    for size, index in _by_size(strengths):
        to_come, most = to_come - size, most - _new_points(index)
        if most < 0 or to_come <= left:
            break
    return most >= 0


class SparseGrid:
    """The largest grid of at most `most` points. Level L keeps the indices within 10^−L of the first mode.

    It is a sequence of `Points`, with a quadrature weight for each.
    """

    def __init__(self, strengths: Floats, most: int, level: int | None = None) -> None:
        self.strengths = np.clip(strengths, *STRENGTHS)
        smallest = 0 if level is None else self.strengths[0] * 10.0**-level * (1 - 1e-6)
        self.indices: list[Index] = []
        #: Whether it was `most` that ended the grid.
        self.is_full = False
        sizes, counts = [], [0]
        for size, index in _by_size(self.strengths):
            count = counts[-1] + _new_points(index)
            if size < smallest or count > most:
                self.is_full = size >= smallest
                break
            self.indices.append(index)
            sizes.append(size)
            counts.append(count)
        self._sizes, self._counts = np.array(sizes), np.array(counts[1:])
        #: The modes that vary. The others stay at zero.
        self.modes = 1 + max((index[-1] for index in self.indices if index), default=-1)
        self.name = f"sparse grid of {len(self)} points"

    def __len__(self) -> int:
        return int(self._counts[-1])

    @cached_property
    def weights(self) -> Floats:
        return self._differences.sum(axis=0)

    @property
    def _differences(self) -> sparse.csr_array:
        return self._tables[1]

    def normals(self, indices: ArrayLike, modes: int) -> Floats:
        return np.pad(self._tables[0][np.atleast_1d(indices)].toarray(), ((0, 0), (0, modes - self.modes)))

    def error(self, values: Floats) -> Floats:
        """An estimate of the quadrature error in the modes that vary, from values (points, outputs).

        It is the farthest that the mean has been from its last value since the grid had a third of its
        points, and more where the indices to come are expected to add more than those did.
        """
        start = max(int(np.searchsorted(self._counts, len(self) / 3, side="right")), 1)
        if start == len(self.indices):
            return np.zeros(values.shape[1])
        changes = np.cumsum((self._differences[start:] @ values)[::-1], axis=0)
        to_come = _expected_sum(self.strengths[: self.modes]) - self._sizes.sum()
        return np.abs(changes).max(axis=0) * max(1, (to_come - 1e-12) / self._sizes[start:].sum())

    def interpolate(self, values: Floats, xi: Floats) -> Floats:
        """The polynomial through values (points, outputs), at normal vectors (n, at least `modes`)."""

        @cache
        def basis(mode: int, order: int) -> Floats:
            return _difference(_cardinal(order, xi[:, mode]), _cardinal(order - 1, xi[:, mode]))

        total, rows = np.tile(values[0], (len(xi), 1)), self._differences
        for row, index in enumerate(self.indices[1:INTERPOLATED], start=1):
            first, *others = (basis(mode, order) for mode, order in _orders(index))
            at_nodes = values[rows.indices[rows.indptr[row] : rows.indptr[row + 1]]]
            term = first @ at_nodes.reshape(first.shape[1], -1)
            for factor in others:
                term = np.einsum("nk,nkr->nr", factor, term.reshape(len(xi), factor.shape[1], -1))
            total += term
        return total

    @cached_property
    def _tables(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The points (points, modes), and each index's difference rule (indices, points) in tensor order."""
        numbers: dict[tuple[tuple[int, float], ...], int] = {}
        columns, weights, starts = [], [], [0]
        for index in self.indices:
            axes, factors = [], []
            for mode, order in _orders(index):
                (upper, upper_weights), (lower, lower_weights) = _rule(order), _rule(order - 1)
                axes.append([(), *(((mode, node),) for node in [*upper[1:].tolist(), *lower[1:].tolist()])])
                factors.append(_difference(upper_weights, lower_weights))
            columns += [numbers.setdefault(sum(parts, ()), len(numbers)) for parts in product(*axes)]
            weights.append(reduce(np.multiply.outer, factors, np.ones(())).ravel())
            starts.append(len(columns))
        entries = np.array([entry for point in numbers for entry in point]).reshape(-1, 2)
        points = (entries[:, 1], entries[:, 0].astype(int), np.cumsum([0, *map(len, numbers)]))
        return (
            sparse.csr_array(points, shape=(len(numbers), self.modes)),
            sparse.csr_array(
                (np.concatenate(weights), columns, starts), shape=(len(starts) - 1, len(numbers))
            ),
        )
