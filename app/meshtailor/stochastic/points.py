"""Standard normal vectors, by sample index.

Sample i depends on (seed, family, i) alone, and asking for more modes only appends to its vector.
Only the raw bits of NumPy's generator are used, since those are the same in every release.
"""

from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from meshtailor.fields import Floats, Ints
from meshtailor.stopwatch import compiling

#: So many samples share one generator for so many modes, since making one takes as long as a small solve.
BLOCK, BLOCK_MODES = 64, 256
#: Later modes get random numbers: a few thousand Sobol points are no more even there.
SOBOL_MODES = 256
DIGITS = 32

type Words = NDArray[np.uint32]


class PointSequence(Protocol):
    """A sequence of normal vectors. `name` tells it from every other, in a checkpoint too."""

    @property
    def name(self) -> str: ...

    def normals(self, indices: ArrayLike, modes: int) -> Floats:
        """The vectors of these samples: (indices, modes)."""


def _raw_bits(count: int, seed: int, *key: int) -> NDArray[np.uint64]:
    return np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)).random_raw(count)


class RandomPoints:
    """Independent samples. Different families of one seed are independent of each other."""

    replicates: int | None = None
    #: The variance of a mean of n points is expected to fall as n to this power.
    rate = 1.0

    def __init__(self, seed: int, family: int = 0) -> None:
        self.seed, self.family = seed, family
        self.name = f"random, seed {seed}, family {family}"
        self._last: tuple[int, NDArray[np.uint64]] = (-1, np.zeros((0, BLOCK), dtype=np.uint64))

    def normals(self, indices: ArrayLike, modes: int) -> Floats:
        samples, shared = np.atleast_1d(indices), min(modes, BLOCK_MODES)
        blocks, columns = np.divmod(samples, BLOCK)
        bits = np.empty((len(blocks), modes), dtype=np.uint64)
        for block in set(blocks.tolist()):
            rows = blocks == block
            bits[rows, :shared] = self._block(block, shared)[:shared, columns[rows]].T
        if modes > shared:
            for row, sample in enumerate(samples.tolist()):
                bits[row, shared:] = _raw_bits(modes - shared, self.seed, 2, self.family, sample)
        return ndtri(((bits >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52)

    def _block(self, block: int, modes: int) -> NDArray[np.uint64]:
        if self._last[0] != block or len(self._last[1]) < modes:
            self._last = block, _raw_bits(modes * BLOCK, self.seed, 0, self.family, block).reshape(-1, BLOCK)
        return self._last[1]


class SobolPoints:
    """Independent scramblings of Sobol's sequence, taken in turn.

    Sample i is point i // replicates of scrambling i % replicates, so any count gives error bars.
    The scrambling is Matoušek's: a random triangular matrix on the binary digits, then a random shift.
    """

    #: A cautious choice between the 1 of random points and the 3 that smooth integrands reach in the limit.
    rate = 1.7

    def __init__(self, seed: int, family: int = 0, replicates: int = 8) -> None:
        self.seed, self.family, self.replicates = seed, family, replicates
        self.name = f"Sobol in {replicates} scramblings, seed {seed}, family {family}"
        self._padding = RandomPoints(seed, family)
        self._words = np.zeros((0, replicates, 0), dtype=np.uint32)

    def normals(self, indices: ArrayLike, modes: int) -> Floats:
        points, replicate = np.divmod(np.atleast_1d(indices), self.replicates)
        digits, even = int(points.max(initial=0)).bit_length(), min(modes, SOBOL_MODES)
        if len(self._words) <= digits or self._words.shape[2] < even:
            self._words = self._scrambled(max(digits, 10), even)
        chosen = np.column_stack([np.ones_like(points), points[:, None] >> np.arange(digits) & 1])
        words = self._words[: digits + 1, replicate, :even] * chosen.T.astype(np.uint32)[..., None]
        normals = ndtri((np.bitwise_xor.reduce(words, axis=0) + 0.5) * 2.0**-DIGITS)
        if even == modes:
            return normals
        return np.hstack([normals, self._padding.normals(indices, modes)[:, even:]])

    def _scrambled(self, digits: int, modes: int) -> Words:
        """The shift, and then the word that each digit of a point's number adds to it."""
        raw = _raw_bits(modes * self.replicates * DIGITS, self.seed, 1, self.family)
        random = (raw >> np.uint64(DIGITS)).astype(np.uint32).reshape(modes, self.replicates, DIGITS).T
        directions = _directions(digits, modes)
        words = np.zeros((digits + 1, self.replicates, modes), dtype=np.uint32)
        words[0] = random[0]
        for digit in range(digits):  # direction j has only its first j + 1 digits set
            diagonal = np.uint32(1 << (DIGITS - 1 - digit))
            column = diagonal | random[digit + 1] & (diagonal - np.uint32(1))
            words[1:] ^= column * (directions & diagonal > 0)[:, None]
        return words


@cache
def _directions(digits: int, modes: int) -> Words:
    """Sobol's direction numbers (digits, modes). In SciPy's Gray-code order, j is point 2^(j+1) − 1."""
    with compiling():
        from scipy.stats import qmc

        sequence = qmc.Sobol(modes, scramble=False)  # the first one loads the tables
    rows = [
        sequence.fast_forward(2**digit - 1).random(1)[0] if digit else sequence.random(2)[1]
        for digit in range(digits)
    ]
    return (np.array(rows) * 2.0**DIGITS).astype(np.uint32)


@dataclass(frozen=True)
class ScaledTail:
    """Other points, with every mode from `start` on multiplied by `factor`."""

    points: PointSequence
    start: int
    factor: int

    @property
    def name(self) -> str:
        return f"{self.points.name}, modes from {self.start} times {self.factor}"

    def normals(self, indices: ArrayLike, modes: int) -> Floats:
        return self.points.normals(indices, modes) * np.where(np.arange(modes) < self.start, 1, self.factor)


class Selected:
    """Some of other points, numbered afresh."""

    replicates, rate = None, 1.0

    def __init__(self, points: PointSequence, indices: Ints) -> None:
        self.points, self.indices, self.name = points, indices, f"{points.name}, only {indices.tolist()}"

    def normals(self, indices: ArrayLike, modes: int) -> Floats:
        return self.points.normals(self.indices[np.atleast_1d(indices)], modes)


#: Points of equal weight.
type EqualWeightPoints = RandomPoints | SobolPoints | Selected
