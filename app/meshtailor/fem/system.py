"""The linear system of an operator under its constraints: factorised once, and solved for many loads."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, eye_array

from meshtailor.fem.condensation import Block, Operator, eliminate
from meshtailor.fem.constraints import Constraints, Ties
from meshtailor.fem.evaluation import OperatorKind
from meshtailor.fem.linear import LinearSolver, negative_eigenvalues
from meshtailor.fem.multigrid import CoarseSpace
from meshtailor.fem.schur import DiagonalSchurSolver
from meshtailor.fem.space import Space, add_at
from meshtailor.fields import Floats, Ints
from meshtailor.parallel import Comm, summed
from meshtailor.problem import SolverOptions


class Response(NamedTuple):
    state: Floats
    #: A u − b, which vanishes but at the supported dofs.
    reactions: Floats
    #: The net load on each part, which a uniform load took up if the part floats.
    net_loads: Floats


class System:
    """Keeps the factor, or the multigrid, of the last operator. Collective; use `with`, or call `close`.

    `reused` says that more operators of the same pattern will follow. A saddle point that comes
    uncondensed has its multiplier eliminated, by a block that must be diagonal.
    """

    def __init__(self, options: SolverOptions, reused: bool = False) -> None:
        self._options, self._reused = options, reused
        self.solver: LinearSolver | DiagonalSchurSolver | None = None
        self._ties: Ties | None = None
        self._pattern: tuple[Ints, ...] = ()

    def factorise(self, operator: Operator, constraints: Constraints) -> None:
        self.operator, self.constraints, space = operator, constraints, operator.space
        self._diagonal = not operator.condensed and bool(space.is_multiplier.any())
        if not self._reused:
            self.close()
        if self.solver is None or constraints.ties is not self._ties:
            self._number()
        #: The size of each dof that carries a unit of energy, so that entries do not depend on units.
        self.scale = self._row_scale = dof_scales(operator)
        if self._diagonal:
            weights = np.repeat([u.weight for u in space.unknowns], [u.size for u in space.unknowns])
            self._row_scale = self.scale * weights[space.components]
        rows = self.rows(operator)
        if self._ties and self._reused:  # a product of sparse matrices drops the entries that cancel
            rows.sort_indices()
            before, self._pattern = self._pattern, (rows.indptr, rows.indices)
            if space.comm.allreduce(not all(map(np.array_equal, before, self._pattern))):
                self.close()
        if isinstance(self.solver, LinearSolver):
            self.solver.refactorise(rows, operator.kind)
        elif self._diagonal:
            is_multiplier = space.is_multiplier[space.components[self._mine]]
            self.solver = DiagonalSchurSolver(rows, is_multiplier, space.comm, self._options, self._levels)
        else:
            self.solver = LinearSolver(
                rows, space.comm, operator.kind, self._options, self._reused, self._levels
            )

    def _number(self) -> None:
        operator, constraints, self._ties = self.operator, self.constraints, self.constraints.ties
        self.free = operator.kept & ~constraints.held & ~constraints.null_space.pins
        self._numbers, self._mine = operator.space.numbering(self.free), self.free & operator.space.owned
        #: The dofs of the matrix that is assembled: the free ones and their followers.
        self._active = active = self.free | (operator.kept & self._ties.tied if self._ties else False)
        self._assemble = operator.assembler(active) if self._reused else lambda each: each.assemble(active)

    @property
    def iterations(self) -> int:
        """Krylov iterations of the last solve, or 0 for a direct one."""
        return self.solver.iterations if self.solver else 0

    def solve(self, load: Floats, given: Floats | None = None) -> Response:
        """The solution that has the `given` values, or zero, at the held dofs."""
        return self._solve(load, given, transposed=False)

    def solve_transposed(self, load: Floats) -> Floats:
        """The adjoint z for a functional's derivative. A load b then changes that functional by z·b."""
        return self._solve(load, None, transposed=True).state

    def norm(self, state: Floats) -> float:
        """A norm in which all unknowns are comparable."""
        space = self.operator.space
        return float(np.sqrt(summed(space.comm, np.square(state / self.scale) @ space.owned)))

    def unstable_modes(self, operator: Operator) -> int:
        """The negative eigenvalues of a symmetric operator, beyond the one that each multiplier brings."""
        space = operator.space
        multipliers = space.comm.allreduce(int(space.is_multiplier[space.components[self._mine]].sum()))
        return max(negative_eigenvalues(self.rows(operator), space.comm) - multipliers, 0)

    def rows(self, operator: Operator, alike: bool = True) -> csr_array:
        """This rank's rows of the scaled matrix of the free dofs, with global columns.

        `alike` says that the operator has the blocks of the one that was factorised.
        """
        matrix, space = self._assemble(operator) if alike else operator.assemble(self._active), operator.space
        if not self._reused and operator.sparse is not None and matrix.diagonal().all():
            matrix.eliminate_zeros()  # right angles leave many
        if self._ties:
            matrix = self._spread(self._row_scale).T.tocsr() @ matrix @ self._spread(self.scale)
            return _owned_rows(matrix, np.arange(matrix.shape[0]), int(self._mine.sum()), space.comm)
        if space.is_multiplier.any():
            matrix.data *= np.repeat(self._row_scale[self.free], np.diff(matrix.indptr))
            matrix.data *= self.scale[self.free][matrix.indices]
        return _owned_rows(matrix, self._numbers[self.free], int(self._mine.sum()), space.comm)

    def _spread(self, scale: Floats) -> csr_array:
        """Takes the scaled free dofs, by their global numbers, to the dofs that are assembled."""
        ties, space = self._ties, self.operator.space
        assert ties
        numbers = ties.extended(self._numbers.astype(float)).astype(np.int64)
        entries = (ties.matrix + eye_array(*ties.matrix.shape)).tocsr()[self._active].tocoo()
        rows, columns, values = (each[numbers[entries.col] >= 0] for each in (*entries.coords, entries.data))
        shape = entries.shape[0], space.comm.allreduce(int(self._mine.sum()))
        return csr_array((values * ties.extended(scale)[columns], (rows, numbers[columns])), shape=shape)

    def close(self) -> None:
        if self.solver is not None:
            self.solver.close()
        self.solver = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _solve(self, load: Floats, given: Floats | None, transposed: bool) -> Response:
        operator = self.operator.transposed() if transposed else self.operator
        null = self.constraints.null_space
        start = (
            np.zeros(len(load)) if given is None or not operator.space.comm.allreduce(given.any()) else given
        )
        lifted = operator.multiply(start) if start is given else 0.0
        uniform, null_vector, condensed = np.zeros(len(null.parts)), None, operator.condense(load)
        if null.exists:
            masses, rest = operator.condense(null.masses).skeleton, condensed.skeleton - lifted
            if operator.kind < OperatorKind.GENERAL:
                uniform = null.uniform_loads(rest)
            else:  # the left null vector is not known, but λ leaves no force on the pins
                left, unit = (b - operator.multiply(self._substitute(b, transposed)) for b in (rest, masses))
                with np.errstate(invalid="ignore"):
                    uniform = np.where(
                        null.floats, null.sums(left * null.pins) / null.sums(unit * null.pins), 0
                    )
                if transposed:
                    at_pins = null.pins - self._substitute(operator.multiply(null.pins.astype(float)), True)
                    null_vector = operator.extend(at_pins, operator.condense(0 * load))
            condensed = operator.condense(load - null.spread(uniform) * null.masses)
        state = operator.extend(start + self._substitute(condensed.skeleton - lifted, transposed), condensed)
        if null.exists:
            state = null.centred(state, null_vector)
            uniform = uniform * null.sums(null.masses * null.constants)
        return Response(state, operator.multiply(state) - condensed.skeleton, uniform)

    def _substitute(self, load: Floats, transposed: bool) -> Floats:
        assert self.solver
        before, after = (self.scale, self._row_scale)[:: 1 if transposed else -1]
        solution = np.zeros(len(load))
        solve = self.solver.solve_transposed if transposed else self.solver.solve
        load = load + self._ties.collect(load) if self._ties else load
        solution[self._mine] = solve((before * load)[self._mine])
        solution = self.operator.space.summed(solution) * after
        return solution + self._ties.follow(solution) if self._ties else solution

    def _levels(self) -> CoarseSpace:
        """What multigrid needs: the piecewise linear fields, their rigid motions, the multiplier's mass."""
        space, u = self.operator.space, self.operator.space.unknowns[0]
        count, is_multiplier = len(space.is_multiplier), space.is_multiplier[space.components[self._mine]]
        if count == 1 and space.comm.allreduce(int(space.degrees.max(initial=1)) > 1) == 0:
            return CoarseSpace(is_multiplier)
        hats = space.hats()[
            :, (count * np.arange(len(space.mesh.points))[:, None] + np.arange(u.size)).ravel()
        ]
        at_vertices = hats[:, :: u.size].tocoo()
        dofs, vertices = (index[at_vertices.data == 1] for index in at_vertices.coords)
        numbers = np.zeros(len(space.mesh.points), dtype=np.int64)
        numbers[vertices] = space.numbering(np.isin(np.arange(space.size), dofs))[dofs]
        total = u.size * space.comm.allreduce(int(space.owned[dofs].sum()))
        fine = diags_array(1 / self.scale[self._mine]) @ hats[self._mine]
        columns = (u.size * numbers[:, None] + np.arange(u.size)).ravel()[fine.indices]
        motions = _rigid_motions(space, u.size)
        return CoarseSpace(
            is_multiplier,
            csr_array((fine.data, columns, fine.indptr), shape=(fine.shape[0], total)),
            u.size,
            motions[vertices[space.owned[dofs]]].reshape(-1, motions.shape[-1]).T,
            (fine @ motions.reshape(-1, motions.shape[-1])).T,
            self.rows(_multiplier_mass(self.operator), alike=False)
            if space.is_multiplier.any() and not self._diagonal
            else None,
            bool(space.comm.allreduce(int(space.degrees.max(initial=1)) > 1)),
        )


def dof_scales(operator: Operator) -> Floats:
    """For a saddle point, 1/√Σk for u and 1/√Σ(∫φ²/k) for the multiplier, with k the stiffness. Else 1."""
    space = operator.space
    if operator.stiffness is None or not space.is_multiplier.any():
        return np.ones(space.size)
    energies = np.zeros(space.size)
    for basis, places in space.groups(space.cells):
        cells = space.cells[places]
        (numbers, signs), stiffness = space.dofs(cells), operator.stiffness[cells, None]
        masses = _squared_volumes(space, cells)[:, None] * np.square(basis.modes).sum(axis=1)
        local = np.where(space.is_multiplier[basis.components], masses / stiffness, stiffness)
        energies += add_at(numbers, local * np.abs(signs), space.size)
    energies = space.summed(energies)
    return np.where(energies > 0, energies, 1.0) ** -0.5


def _squared_volumes(space: Space, cells: Ints) -> Floats:
    """The areas with the measure in them twice, since a stiffness holds it too."""
    return space.mesh.areas[cells] * space.cell_measures(cells) ** 2


def _multiplier_mass(operator: Operator) -> Operator:
    """∫pq/2k, condensed. It stands for the Schur complement B A⁻¹ Bᵀ of a stable pair."""
    space, blocks = operator.space, []
    assert operator.stiffness is not None
    for basis, places in space.groups(space.cells):
        cells, rows = space.cells[places], np.flatnonzero(space.is_multiplier[basis.components])
        numbers, signs = space.dofs(cells)
        numbers, signs = numbers[:, rows], signs[:, rows]
        used = (
            slice(None) if operator.active is None else (rows < basis.skeleton) | operator.active[numbers[0]]
        )
        modes, kept = basis.modes[rows[used]], int((rows < basis.skeleton).sum())
        reference = eliminate((modes @ modes.T)[None], kept, True)[0]
        weights = _squared_volumes(space, cells) / (2 * operator.stiffness[cells])
        blocks.append(Block(numbers, signs, weights[:, None, None] * reference))
    return replace(operator, blocks=blocks, sparse=None)


def _rigid_motions(space: Space, components: int) -> Floats:
    """At the vertices (vertices, components, motions): each constant, and for a vector the rotation."""
    points = space.mesh.points
    motions = np.tile(np.eye(components), (len(points), 1, 1))
    if components != 2:
        return motions
    return np.concatenate(
        [motions, ((points - space.box.mean(axis=0))[:, ::-1] * [-1, 1])[..., None]], axis=2
    )


def _owned_rows(matrix: csr_array, numbers: Ints, count: int, comm: Comm) -> csr_array:
    """Sum the ranks' matrices, whose rows and columns have these global numbers, into `count` rows each."""
    if comm.size == 1:
        return matrix
    ends = np.cumsum(comm.allgather(count))
    entries, numbers = matrix.tocoo(), numbers.astype(np.int32 if ends[-1] < 2**31 else np.int64)
    owners = np.searchsorted(ends, numbers, side="right").astype(np.int32)[entries.row]
    parts: list[Any] = [
        (entries.data[to], numbers[entries.row[to]], numbers[entries.col[to]])
        for to in (owners == rank for rank in range(comm.size))
    ]
    own, parts[comm.rank] = parts[comm.rank], ()
    del entries, owners
    data, rows, columns = map(np.concatenate, zip(own, *filter(None, comm.alltoall(parts)), strict=True))
    return coo_array((data, (rows - int(ends[comm.rank] - count), columns)), shape=(count, ends[-1])).tocsr()
