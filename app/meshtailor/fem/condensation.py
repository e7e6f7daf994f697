"""An operator as dense matrices of cells, with the unknowns inside each cell eliminated."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from meshtailor.errors import SolveError
from meshtailor.fem.evaluation import OperatorKind
from meshtailor.fem.space import Space
from meshtailor.fields import Bools, Floats, Ints


class Elimination(NamedTuple):
    """For matrices [[A, B], [C, D]] whose last unknowns go: D⁻¹, D⁻¹C, and (BD⁻¹)ᵀ if that differs."""

    inverse: Floats
    extension: Floats
    adjoint_extension: Floats | None

    def transposed(self) -> "Elimination":
        if self.adjoint_extension is None:
            return self
        return Elimination(self.inverse.swapaxes(1, 2), self.adjoint_extension, self.extension)


def eliminate(matrices: Floats, kept: int, symmetric: bool) -> tuple[Floats, Elimination]:
    """Static condensation: the Schur complements A − BD⁻¹C on the first `kept` unknowns, and the way back."""
    try:
        # For such small blocks, an inverse and a product are several times faster than a solve.
        inverse = np.linalg.inv(matrices[:, kept:, kept:])
    except np.linalg.LinAlgError:
        raise SolveError("the problem inside a cell is singular: start from another mesh or degree") from None
    extension, coupling = inverse @ matrices[:, kept:, :kept], matrices[:, :kept, kept:]
    reduced = coupling @ extension
    np.subtract(matrices[:, :kept, :kept], reduced, out=reduced)
    return reduced, Elimination(
        inverse, extension, None if symmetric else (coupling @ inverse).swapaxes(1, 2)
    )


@dataclass(frozen=True, eq=False)
class Block:
    """Matrices (n, k, k) on the first k of some local functions, which have `numbers` and `signs`.

    The `eliminations` have removed later ones, in the order given. Any others take no part.
    """

    numbers: Ints
    signs: Floats
    matrices: Floats
    eliminations: tuple[Elimination, ...] = ()

    def gather(self, vector: Floats) -> Floats:
        kept = self.matrices.shape[1]
        return vector[self.numbers[:, :kept]] * self.signs[:, :kept]

    def transposed(self) -> "Block":
        eliminations = tuple(step.transposed() for step in self.eliminations)
        return Block(self.numbers, self.signs, self.matrices.swapaxes(1, 2), eliminations)


class CondensedLoad(NamedTuple):
    skeleton: Floats
    #: For each block and elimination, the response inside the cells while the rest is held.
    interiors: list[list[Floats]]


@dataclass(frozen=True, eq=False)
class Operator:
    """This rank's blocks, or the sparse matrix of its cells. Methods that give vectors are collective."""

    space: Space
    kind: OperatorKind
    blocks: list[Block] = field(default_factory=list)
    sparse: Any = None
    #: The `typical_stiffness` of the cells that this rank works on, by cell of the space's mesh.
    stiffness: Floats | None = None
    #: The dofs that it acts on, if not all.
    active: Bools | None = None
    condensed: bool = True

    @cached_property
    def kept(self) -> Bools:
        """The dofs of the matrix that is left to solve."""
        return (self.space.skeleton | (not self.condensed)) & (True if self.active is None else self.active)

    def transposed(self) -> "Operator":
        blocks, sparse = (
            [block.transposed() for block in self.blocks],
            None if self.sparse is None else self.sparse.T,
        )
        return replace(self, blocks=blocks, sparse=sparse)

    def scatter(self, parts: list[Floats]) -> Floats:
        """The sum of values (n, k) for each block, on this rank alone."""
        total = np.zeros(self.space.size)
        for block, part in zip(self.blocks, parts, strict=True):
            kept = part.shape[1]
            np.add.at(total, block.numbers[:, :kept].ravel(), (part * block.signs[:, :kept]).ravel())
        return total

    def multiply(self, vector: Floats) -> Floats:
        """The condensed matrix times a vector on the skeleton."""
        total = self.scatter([times(block.matrices, block.gather(vector)) for block in self.blocks])
        return self.space.summed(total if self.sparse is None else total + self.sparse @ vector)

    def condense(self, load: Floats) -> CondensedLoad:
        parts, interiors = [], []
        for block in self.blocks:
            kept, local, responses = block.matrices.shape[1], load[block.numbers], []
            local[:, :kept] = 0
            for step in block.eliminations:
                count, before = step.extension.shape[1:]
                inner = local[:, before : before + count]
                responses.append(times(step.inverse, inner))
                local[:, :before] -= times(step.transposed().extension.swapaxes(1, 2), inner)
            parts.append(local[:, :kept])
            interiors.append(responses)
        return CondensedLoad(load * self.kept + self.space.summed(self.scatter(parts)), interiors)

    def extend(self, skeleton: Floats, load: CondensedLoad) -> Floats:
        """The state with these values on the skeleton that balances the load inside the cells."""
        inside = np.zeros(self.space.size)
        for block, responses in zip(self.blocks, load.interiors, strict=True):
            local = np.zeros(block.numbers.shape)
            local[:, : block.matrices.shape[1]] = block.gather(skeleton)
            for step, response in zip(block.eliminations[::-1], responses[::-1], strict=True):
                count, before = step.extension.shape[1:]
                inner = slice(before, before + count)
                inside[block.numbers[:, inner]] = local[:, inner] = response - times(
                    step.extension, local[:, :before]
                )
        return skeleton + self.space.summed(inside)

    def assemble(self, chosen: Bools, keep_zeros: bool) -> csr_array:
        """This rank's part of the condensed matrix, in some rows and columns, with its whole diagonal."""
        if self.sparse is not None:
            matrix = csr_array(self.sparse[chosen][:, chosen])
            if not keep_zeros and matrix.diagonal().all():
                matrix.eliminate_zeros()
            return matrix
        # A product of sparse matrices sums the local rows without sorting their entries. It drops zeros,
        # so the first rows are a negligible diagonal, and an imaginary part can keep the whole pattern.
        count, index = int(chosen.sum()), np.where(chosen, np.cumsum(chosen) - 1, -1).astype(np.int32)
        diagonal: Ints = np.arange(count, dtype=np.int32)
        rows, factors, widths = [diagonal], [np.ones(count)], [np.ones(count, dtype=np.int32)]
        columns, values = [diagonal], [np.full(count, np.finfo(float).tiny)]
        for block in self.blocks if count else ():
            kept = block.matrices.shape[1]
            numbers = index[block.numbers[:, :kept]]
            numbers, weights = numbers.clip(0), block.signs[:, :kept] * (numbers >= 0)
            rows.append(numbers.ravel())
            factors.append(weights.ravel())
            widths.append(np.full(numbers.size, kept, dtype=np.int32))
            columns.append(np.repeat(numbers, kept, axis=0).ravel())
            values.append(
                ((block.matrices + 1j if keep_zeros else block.matrices) * weights[:, None, :]).ravel()
            )
        starts = np.concatenate([[0], *widths]).cumsum()
        starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
        local = csr_array(
            (np.concatenate(values), np.concatenate(columns), starts), shape=(len(starts) - 1, count)
        )
        places = np.concatenate(rows), np.arange(local.shape[0], dtype=np.int32)
        product = csr_array((np.concatenate(factors), places), shape=local.shape[::-1]) @ local
        return csr_array(
            (product.data.real.copy() if keep_zeros else product.data, product.indices, product.indptr),
            product.shape,
        )


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Matrices (n, i, j) times vectors (n, j)."""
    if matrices.shape[1] * matrices.shape[2] < 200:  # where a call of BLAS for each costs more than it saves
        return np.einsum("nij,nj->ni", matrices, vectors)
    return (matrices @ vectors[..., None])[..., 0]
