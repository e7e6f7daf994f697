"""An operator as dense matrices of cells, with the unknowns inside each cell eliminated."""

from collections.abc import Callable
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


class Pattern:
    """The entries of a matrix assembled from cells, or those of one triangle if it is symmetric."""

    def __init__(self, dofs: Ints, size: int, symmetric: bool) -> None:
        self.size, self.symmetric = size, symmetric
        keys, slots = np.unique(self._keys(dofs), return_inverse=True)
        self.cell_slots = slots.reshape(len(dofs), len(self.pairs(dofs.shape[1])[0]))
        self.rows, self.columns = np.divmod(keys, size)

    def pairs(self, count: int) -> tuple[Ints, Ints]:
        """The local test and trial function of each stored entry of an element with `count` dofs."""
        test, trial = np.nonzero(np.tri(count) if self.symmetric else np.ones((count, count)))
        return test, trial

    def _keys(self, dofs: Ints) -> Ints:
        rows, columns = (dofs[:, local].astype(np.int64) for local in self.pairs(dofs.shape[1]))
        if self.symmetric:
            rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        return rows * self.size + columns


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
        blocks = [block.transposed() for block in self.blocks]
        sparse = None if self.sparse is None else self.sparse.T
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

    def assemble(self, chosen: Bools) -> csr_array:
        """This rank's part of the condensed matrix, in some rows and columns."""
        if self.sparse is not None:
            return csr_array(self.sparse[chosen][:, chosen])
        count, index = int(chosen.sum()), np.where(chosen, np.cumsum(chosen) - 1, -1).astype(np.int32)
        if not (count and self.blocks):
            return csr_array((count, count))
        rows, gathers, cells = [], [], []
        for block in self.blocks:
            kept = block.matrices.shape[1]
            numbers = index[block.numbers[:, :kept]]
            numbers, weights = numbers.clip(0), block.signs[:, :kept] * (numbers >= 0)
            rows.append((block.matrices * weights[:, None, :], np.repeat(numbers, kept, axis=0), kept))
            gathers.append((weights, numbers, 1))
            cells.append((np.abs(weights), numbers, kept))
        # A product of sparse matrices sums the local rows without sorting their entries.
        matrix = _stacked(gathers, count).T.tocsr() @ _stacked(rows, count)
        if self.space.degrees.max() > 2 and not self.space.is_multiplier.any():
            return matrix
        # It drops those that cancel. At a low degree that hides from the ordering that a vertex's dofs are
        # alike, and makes the factorisation a third dearer. A multiplier may also lose its diagonal.
        incidence = _stacked(cells, count)
        return matrix + np.finfo(float).tiny * (incidence.T.tocsr() @ incidence)

    def assembler(self, chosen: Bools) -> Callable[["Operator"], csr_array]:
        """The same for operators with these blocks and no signs, all in one pattern, and faster."""
        if not self.blocks:
            return lambda operator: operator.assemble(chosen)
        kept, count = self.blocks[0].matrices.shape[1], int(chosen.sum())
        pattern = Pattern(np.vstack([block.numbers[:, :kept] for block in self.blocks]), len(chosen), False)
        inside, index = chosen[pattern.rows] & chosen[pattern.columns], np.cumsum(chosen, dtype=np.int32) - 1
        structure = (
            index[pattern.columns[inside]],
            np.searchsorted(index[pattern.rows[inside]], np.arange(count + 1)),
        )

        def assemble(operator: Operator) -> csr_array:
            values = np.concatenate([block.matrices.ravel() for block in operator.blocks])
            return csr_array(
                (np.bincount(pattern.cell_slots.ravel(), values)[inside], *structure), (count, count)
            )

        return assemble


def _stacked(parts: list[tuple[Any, Any, int]], columns: int) -> csr_array:
    """The matrix whose rows come in parts, each with its values, their columns, and the number in a row."""
    starts = np.concatenate(
        [[0], *(np.full(values.size // width, width) for values, _, width in parts)]
    ).cumsum()
    values = np.concatenate([part[0].ravel() for part in parts])
    indices = np.concatenate([part[1].ravel() for part in parts])
    return csr_array(
        (values, indices, starts.astype(np.int32) if starts[-1] < 2**31 else starts),
        (len(starts) - 1, columns),
    )


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Matrices (n, i, j) times vectors (n, j)."""
    if matrices.shape[1] * matrices.shape[2] < 200:  # where a call of BLAS for each costs more than it saves
        return np.einsum("nij,nj->ni", matrices, vectors)
    return (matrices @ vectors[..., None])[..., 0]
