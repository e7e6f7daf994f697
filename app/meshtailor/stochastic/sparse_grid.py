"""Anisotropic sparse grids of Gauss–Hermite rules.

The rule is Σ_α ⊗_j (U_(α_j) − U_(α_j − 1)), where U_k has 2k + 1 points. Index α is expected to add
Π t_j^(α_j) to a mean, with t_j the variance that mode j gives to the logarithm of the material, and
indices are taken in that order. A smaller grid is therefore a prefix of a larger one.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, cached_property, reduce
from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander
from numpy.typing import ArrayLike
from scipy import sparse

from meshtailor.fields import Floats, Ints

#: The rule of this order reaches 7.8 standard deviations.
HIGHEST_ORDER = 10
#: Keeps the expected sizes falling along every axis, however large or small the variance.
VARIANCE_RANGE = (1e-30, 0.3)
#: The indices that the interpolant uses. Later ones do not show in a quantile.
INTERPOLATED = 600

#: Modes in increasing order, each as often as its order α_j.
type MultiIndex = tuple[int, ...]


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


def _orders(index: MultiIndex) -> list[tuple[int, int]]:
    return [(mode, index.count(mode)) for mode in dict.fromkeys(index)]


def _by_size(variances: Floats) -> Iterator[tuple[float, MultiIndex]]:
    """Every index with its expected size, the largest first. `variances` must not rise."""
    decay = (-np.log(variances)).tolist()
    waiting: list[tuple[float, int, MultiIndex]] = [(0.0, 0, ())]
    while waiting:
        score, _, index = heapq.heappop(waiting)
        if len(index) <= HIGHEST_ORDER or all(order <= HIGHEST_ORDER for _, order in _orders(index)):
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


def _expected_sum(variances: Floats) -> float:
    """The expected sizes of all indices together."""
    return float(np.exp(-np.log1p(-variances).sum()))


def _new_points(index: MultiIndex) -> int:
    return math.prod(2 * order for _, order in _orders(index))


def can_leave(variances: Floats, left: float, most: float) -> bool:
    """Whether a grid of at most so many points leaves out indices of no more than this expected size."""
    variances = np.clip(variances, *VARIANCE_RANGE)
    to_come = _expected_sum(variances)
    for size, index in _by_size(variances):
        to_come, most = to_come - size, most - _new_points(index)
        if most < 0 or to_come <= left:
            break
    return most >= 0


class SparseGrid:
    """The largest grid of at most `most` points. Level L keeps the indices within 10^−L of the first mode.

    It is a sequence of `PointSequence`, with a quadrature weight for each.
    """

    def __init__(self, variances: Floats, most: int, level: int | None = None) -> None:
        self.variances = np.clip(variances, *VARIANCE_RANGE)
        smallest = 0 if level is None else self.variances[0] * 10.0**-level * (1 - 1e-6)
        self.indices: list[MultiIndex] = []
        #: Whether it was `most` that ended the grid.
        self.is_full = False
        sizes, counts = [], [0]
        for size, index in _by_size(self.variances):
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
        varied = self._tables[0][np.atleast_1d(indices)].toarray()[:, :modes]
        return np.pad(varied, ((0, 0), (0, modes - varied.shape[1])))

    def error(self, values: Floats) -> Floats:
        """An estimate of the quadrature error in the modes that vary, from values (points, outputs).

        It is the farthest that the mean has been from its last value since the grid had a third of its
        points, and more where the indices to come are expected to add more than those did.
        """
        start = max(int(np.searchsorted(self._counts, len(self) / 3, side="right")), 1)
        if start == len(self.indices):
            return np.zeros(values.shape[1])
        changes = np.cumsum((self._differences[start:] @ values)[::-1], axis=0)
        to_come = _expected_sum(self.variances[: self.modes]) - self._sizes.sum()
        return np.abs(changes).max(axis=0) * max(1, (to_come - 1e-12) / self._sizes[start:].sum())

    def interpolants(self, values: Floats, xi: Floats) -> Floats:
        """The polynomial through values (points, outputs), and the one with a third of its terms.

        Both are evaluated at normal vectors (n, at least `modes`): (2, n, outputs).
        """

        @cache
        def basis(mode: int, order: int) -> Floats:
            return _difference(_cardinal(order, xi[:, mode]), _cardinal(order - 1, xi[:, mode])).T.copy()

        total, rows = np.tile(values[0][:, None], len(xi)), self._differences
        used, rough = self.indices[:INTERPOLATED], total
        for row, index in enumerate(used[1:], start=1):
            if row == -(-len(used) // 3):
                rough = total.copy()
            first, *others = (basis(mode, order) for mode, order in _orders(index))
            at_nodes = values[rows.indices[rows.indptr[row] : rows.indptr[row + 1]]]
            term = at_nodes.reshape(len(first), -1).T @ first
            for factor in others:
                term = np.einsum("kn,krn->rn", factor, term.reshape(len(factor), -1, len(xi)))
            total += term
        return np.stack([total.T, rough.T])

    @cached_property
    def _tables(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The points (points, modes), and each index's difference rule (indices, points) in tensor order.

        Every rank makes these before it can solve, so indices with the same orders are treated at once.
        """
        first_point = dict(zip(self.indices, [0, *self._counts.tolist()], strict=False))
        alike, starts = defaultdict(list), [0]
        for index in self.indices:
            orders = dict(_orders(index))
            alike[tuple(orders.values())].append((starts[-1], *orders))
            starts.append(starts[-1] + math.prod(4 * order - 1 for order in orders.values()))
        columns, weights, entries = np.empty(starts[-1], int), np.empty(starts[-1]), []
        for pattern, members in alike.items():
            offsets, modes = np.hsplit(np.array(members), [1])
            factors = [_difference(_rule(order)[1], _rule(order - 1)[1]) for order in pattern]
            rule = reduce(np.multiply.outer, factors, np.ones(())).ravel()
            slots = offsets + np.arange(len(rule))
            columns[slots], weights[slots] = _point_numbers(pattern, modes, first_point), rule
            nodes = np.array(list(product(*(_rule(order)[0][1:] for order in pattern))))
            own = _own_points(pattern, modes, first_point).reshape(len(modes), -1, 1)
            entries.append([each.ravel() for each in np.broadcast_arrays(nodes, own, modes[:, None])])
        coordinates, *places = map(np.concatenate, zip(*entries, strict=True))
        return (
            sparse.csr_array((coordinates, places), shape=(len(self), self.modes)),
            sparse.csr_array((weights, columns, starts), shape=(len(self.indices), len(self))),
        )


def _own_points(orders: Sequence[int], modes: Ints, first_point: dict[MultiIndex, int]) -> Ints:
    """The points (indices, *nodes) that indices with these orders add, where none of their modes is 0."""
    firsts = [first_point[tuple(index)] for index in modes.repeat(np.array(orders, int), axis=1).tolist()]
    shape = [2 * order or 1 for order in orders]
    return np.add.outer(firsts, np.arange(math.prod(shape)).reshape(shape))


def _point_numbers(orders: Sequence[int], modes: Ints, first_point: dict[MultiIndex, int]) -> Ints:
    """The points (indices, points) of their difference rules. On each axis one has order 0, k or k − 1."""
    numbers = np.empty((len(modes), *(4 * k - 1 for k in orders)), int)
    axes = [{k - 1: slice(2 * k + 1, None), k: slice(1, 2 * k + 1), 0: slice(1)} for k in orders]
    for lower in product(*axes):
        numbers[:, *(axis[k] for axis, k in zip(axes, lower, strict=True))] = _own_points(
            lower, modes, first_point
        )
    return numbers.reshape(len(modes), -1)
