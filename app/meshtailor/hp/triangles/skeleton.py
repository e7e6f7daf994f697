"""The linear system on the skeleton, held as dense blocks that are shared among the ranks.

Vectors on the skeleton are whole, and the same on every rank.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from meshtailor.fields import Bools, Floats, Ints
from meshtailor.parallel import Comm
from meshtailor.physics.linear import Kind, LinearSolver, petsc_matrix
from meshtailor.problem import SolverOptions


@dataclass(frozen=True)
class Block:
    """Matrices (n, k, k) and loads (n, k), with the number and the sign (n, k) of each local function."""

    numbers: Ints
    signs: Floats
    matrices: Floats
    loads: Floats

    def gather(self, vector: Floats) -> Floats:
        return vector[self.numbers] * self.signs

    def scatter(self, local: Floats, size: int) -> Floats:
        return np.bincount(self.numbers.ravel(), (local * self.signs).ravel(), size)


@dataclass(frozen=True)
class Floating:
    """Parts on which a field is fixed only up to a constant, by the unknowns at their vertices."""

    hats: Ints
    parts: Ints  # of each hat, from 0
    areas: Floats  # of each hat


@dataclass(frozen=True)
class System:
    """This rank's blocks, and a load that is already summed. Every method is collective."""

    blocks: list[Block]
    load: Floats
    comm: Comm

    def _summed(self, parts: list[Floats]) -> Floats:
        total = np.zeros(len(self.load))
        for block, part in zip(self.blocks, parts, strict=True):
            total += block.scatter(part, len(total))
        return total if self.comm.size == 1 else self.comm.allreduce(total)

    def apply(self, vector: Floats) -> Floats:
        return self._summed([times(block.matrices, block.gather(vector)) for block in self.blocks])

    def residual(self, vector: Floats) -> Floats:
        parts = [block.loads - times(block.matrices, block.gather(vector)) for block in self.blocks]
        return self.load + self._summed(parts)

    def relax(self, start: Floats, free: Bools, sweeps: int) -> Floats:
        """A few steps of conjugate gradients with Jacobi's preconditioner. Each reaches one cell further."""
        diagonal = self._summed([np.einsum("nii->ni", b.matrices) * b.signs for b in self.blocks])
        inverse = np.divide(1, diagonal, out=np.zeros(len(free)), where=free)
        x, residual = start.copy(), self.residual(start)
        direction, previous = np.zeros(len(x)), 1.0
        for _ in range(sweeps):
            smoothed = inverse * residual
            size = float(smoothed @ residual)
            direction = smoothed + size / previous * direction
            image = self.apply(direction)
            if not (curvature := direction @ image) > 0:
                break
            x += size / curvature * direction
            residual -= size / curvature * image
            previous = size
        return x

    def solve(
        self,
        start: Floats,
        free: Bools,
        floating: Floating,
        units: Floats,
        kind: Kind,
        options: SolverOptions,
    ) -> tuple[Floats, Floats]:
        """The solution that equals `start` where it is not `free`, and the net load on each floating part.

        On a floating part, an even load takes up what quadrature leaves out of balance. `units` is 0 for
        the unknowns of u, and for those of a pressure a scale that makes their rows about as large.
        """
        pins = floating.hats[np.unique(floating.parts, return_index=True)[1]]
        free = free.copy()
        free[pins] = False
        load = self.residual(start)
        with self._factorised(free, units, kind, options) as solve:
            step = solve(load)
            if not len(pins):
                return start + step, np.zeros(0)
            # The parts are not coupled, so one solve gives the response of each to an even load.
            even = np.bincount(floating.hats, floating.areas, len(free))
            left = (load - self.apply(step))[pins]
            densities = left / (even - self.apply(solve(even)))[pins]
            even[floating.hats] *= densities[floating.parts]
            return start + solve(load - even), densities * np.bincount(floating.parts, floating.areas)

    @contextmanager
    def _factorised(
        self, free: Bools, units: Floats, kind: Kind, options: SolverOptions
    ) -> Iterator[Callable[[Floats], Floats]]:
        """A function from a load to the solution that vanishes where it is not `free`."""
        comm, count = self.comm, int(free.sum())
        if not count:
            yield np.zeros_like
            return
        scale = np.where(units > 0, units, 1.0)
        ends = np.linspace(0, count, comm.size + 1).astype(int)
        rows = self._assemble(np.where(free, np.cumsum(free) - 1, -1).astype(np.int32), scale, count)
        if comm.size > 1:
            pieces = comm.alltoall([rows[ends[rank] : ends[rank + 1]] for rank in range(comm.size)])
            rows = sum(pieces[1:], pieces[0])
        mine = np.flatnonzero(free)[ends[comm.rank] : ends[comm.rank + 1]]
        matrix = petsc_matrix(rows, comm)
        del rows

        def solve(load: Floats) -> Floats:
            solution = np.zeros(len(load))
            solution[free] = np.concatenate(comm.allgather(solver.solve((load * scale)[mine])))
            return solution * scale

        try:
            with LinearSolver(matrix, kind, options) as solver:
                yield solve
        finally:
            matrix.destroy()

    def _assemble(self, index: Ints, scale: Floats, count: int) -> csr_array:
        """This rank's blocks as a sparse matrix, in the rows and columns `index`."""
        # A product of sparse matrices sums the local rows without sorting their entries. The first
        # rows are a negligible diagonal, which MUMPS needs and the product would drop if it were zero.
        diagonal: Ints = np.arange(count, dtype=np.int32)
        rows, factors, widths = [diagonal], [np.ones(count)], [np.ones(count, dtype=np.int32)]
        columns, values = [diagonal], [np.full(count, np.finfo(float).tiny)]
        for block in self.blocks:
            numbers = index[block.numbers]
            numbers, weights = numbers.clip(0), block.gather(scale) * (numbers >= 0)
            rows.append(numbers.ravel())
            factors.append(weights.ravel())
            widths.append(np.full(numbers.size, numbers.shape[1], dtype=np.int32))
            columns.append(np.repeat(numbers, numbers.shape[1], axis=0).ravel())
            values.append((block.matrices * weights[:, None, :]).ravel())
        starts = np.concatenate([[0], *widths]).cumsum()
        starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
        local = csr_array(
            (np.concatenate(values), np.concatenate(columns), starts), shape=(len(starts) - 1, count)
        )
        places = np.concatenate(rows), np.arange(local.shape[0], dtype=np.int32)
        return csr_array((np.concatenate(factors), places), shape=local.shape[::-1]) @ local


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Matrices (n, i, j) times vectors (n, j)."""
    return (matrices @ vectors[..., None])[..., 0]
