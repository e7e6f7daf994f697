"""What is fixed before a solve: given values, loads at points, and the means that are left open."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from meshtailor.errors import SolveError
from meshtailor.fem.equation import Equation, Part
from meshtailor.fem.evaluation import Evaluator
from meshtailor.fem.points import Points
from meshtailor.fem.space import Space, add_at
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.topology import Sides, edge_sides
from meshtailor.parallel import collectively, summed
from meshtailor.problem import Dirichlet, Labels

#: A space's own way to fit a condition on some sides: dofs (n,), which may repeat, and values (..., n).
type Fit = Callable[[Sides, Dirichlet], tuple[Ints, Floats]]


class NullSpace:
    """The constants by which the last unknown may shift on the floating parts, and the means that fix them.

    The system is A u + λm = b with m·u = 0 on each part, where m holds ∫φ. The multiplier λ is a uniform load
    that takes up what quadrature and the discrete geometry leave out of balance. Methods are collective.
    """

    def __init__(self, space: Space, cell_parts: Ints | None = None, parts: Sequence[Part] = ()) -> None:
        self.space, self.parts, self.cell_parts = space, parts, cell_parts
        self.floats = np.array([part.floats for part in parts], dtype=bool)
        #: Whether any part floats.
        self.exists = bool(self.floats.any())
        self.component = int(space.is_multiplier.argmax())

    @cached_property
    def dof_parts(self) -> Ints:
        """For each dof of the component, its part, and otherwise −1."""
        assert self.cell_parts is not None
        space, parts, every = self.space, np.zeros(self.space.size), np.arange(len(self.cell_parts))
        for basis, places in space.groups(every):
            numbers, signs = space.dofs(every[places])
            present = (signs != 0) & (basis.components == self.component)
            parts[numbers[present]] = np.broadcast_to(self.cell_parts[places, None] + 1, present.shape)[
                present
            ]
        return parts.astype(np.int64) - 1

    @cached_property
    def constants(self) -> Floats:
        """The state that is 1 on every part."""
        return self.space.hats().sum(axis=1) * (self.dof_parts >= 0)

    @cached_property
    def pins(self) -> Bools:
        """One dof of each floating part. Holding it keeps the matrix sparse and definite."""
        space, pins = self.space, np.zeros(self.space.size)
        for part in np.flatnonzero(self.floats):
            mine = np.flatnonzero(
                (self.dof_parts == part) & (self.constants > 0) & space.owned & space.skeleton
            )
            first = space.comm.allreduce(space.comm.rank if len(mine) else space.comm.size, MPI.MIN)
            pins[mine[:1]] = first == space.comm.rank
        return space.shared(pins) > 0 if self.exists else pins > 0

    @cached_property
    def masses(self) -> Floats:
        """m, of shape (..., size)."""
        space, total = self.space, np.zeros((*self.space.nodes.shape[1:-1], self.space.size))
        for points in self.rules():
            total += points.scatter({(self.component, 0): points.volumes})
        return space.summed(total) * (self.dof_parts >= 0)

    def rules(self) -> list[Points]:
        """Quadrature points in this rank's cells of the parts."""
        assert self.cell_parts is not None
        space = self.space
        chunks = space.chunks(space.cells[self.cell_parts[space.cells] >= 0], 12)
        return [Points.of_rule(space, cells, 3 * int(space.degrees[cells[0]]) + 1) for cells in chunks]

    def sums(self, values: Floats) -> Floats:
        """For each part, the sum (..., parts) of values (..., size) over its dofs."""
        totals = add_at(self.dof_parts + 1, values * self.space.owned, len(self.parts) + 1)
        return summed(self.space.comm, totals[..., 1:])

    def spread(self, values: Floats, floating: bool = True) -> Floats:
        """A value for each floating part, or for each of the others, given to all its dofs."""
        values = np.where(self.floats == floating, values, 0.0)
        return np.where(self.dof_parts >= 0, values[..., self.dof_parts], 0.0)

    def uniform_loads(self, load: Floats) -> Floats:
        """λ for a symmetric matrix, whose left null vectors are the constants."""
        return self.sums(self.constants * load) / self.sums(self.constants * self.masses)

    def centred(self, state: Floats, null_vector: Floats | None = None) -> Floats:
        """The state with zero means, by adding the constants or another null vector."""
        null_vector = self.constants if null_vector is None else null_vector
        with np.errstate(all="ignore"):  # a part that does not float has no null vector
            means = self.sums(self.masses * state) / self.sums(self.masses * null_vector)
        return state - self.spread(means) * null_vector


@dataclass(frozen=True, eq=False)
class Ties:
    """Held dofs that follow free ones, by `matrix` times the `extended` state. Methods are collective."""

    space: Space
    matrix: csr_array
    #: The free dofs that dofs on any rank may follow: each one's number on its owner, and −1 elsewhere.
    leaders: Ints
    #: All dofs of u on the tied edges, which may carry a reaction.
    tied: Bools
    #: The total force on each rigid plate, at one of its vertices.
    forces: Floats

    def extended(self, vector: Floats) -> Floats:
        """The vector, and then its entries at the leaders."""
        at_leaders = np.zeros(len(self.leaders))
        at_leaders[self.leaders >= 0] = vector[self.leaders[self.leaders >= 0]]
        return np.concatenate([vector, summed(self.space.comm, at_leaders)])

    def follow(self, state: Floats) -> Floats:
        """What the free dofs add to the given values of their followers."""
        return self.space.shared(self.matrix @ self.extended(state))

    def collect(self, load: Floats) -> Floats:
        """The transpose of `follow`: what the followers pass on of their load."""
        passed, at_leaders = np.split(self.matrix.T @ (load * self.space.owned), [self.space.size])
        passed[self.leaders[self.leaders >= 0]] += summed(self.space.comm, at_leaders)[self.leaders >= 0]
        return self.space.summed(passed)


@dataclass(frozen=True, eq=False)
class Constraints:
    held: Bools
    #: (..., size): the given values at the held dofs, and zero elsewhere.
    values: Floats
    null_space: NullSpace
    #: The loads at points, and those on rigid plates.
    load: Floats | float = 0.0
    ties: Ties | None = None

    @property
    def supported(self) -> Bools:
        """The dofs that may carry a reaction."""
        return self.held if self.ties is None else self.held | self.ties.tied

    def misfit(self, state: Floats, load_factor: float) -> Floats:
        """The change of the held dofs that makes a state meet the constraints. Collective."""
        wanted = load_factor * self.values + (self.ties.follow(state) if self.ties else 0.0)
        return np.where(self.held, wanted - state, 0.0)

    def part_loads(self, equation: Equation) -> Floats | float:
        """The uniform loads that the parts ask for, having seen the given values. Collective."""
        null, space = self.null_space, self.null_space.space
        if equation.conserved is None or null.cell_parts is None or not null.parts:
            return 0.0
        totals = np.zeros((2, len(null.parts)))
        for points in null.rules():
            density = Evaluator(equation, points, points.jets(self.values)).scalar(
                equation.lower(equation.conserved)
            )
            integrals = np.stack([density * points.volumes, points.volumes]).sum(axis=-1)
            totals += add_at(null.cell_parts[points.cells], integrals, len(null.parts))
        totals = summed(space.comm, totals)
        loads = np.array([part.load(*total) for part, total in zip(null.parts, totals.T, strict=True)])
        return null.spread(loads, floating=False) * null.masses


def held_labels(equation: Equation, component: int) -> Labels:
    return frozenset().union(*(held.labels for held in equation.dirichlet if held.component == component))


def supported_labels(equation: Equation, component: int) -> Labels:
    """The edges on which a component of the flux is not given."""
    tied = [each.labels for each in equation.rollers] + [each.labels for each in equation.plates]
    return held_labels(equation, component).union(*tied)


def constrain(space: Space, equation: Equation, fit: Fit, null_space: NullSpace) -> Constraints:
    """Where conditions meet, the later wins. Within one, sides that disagree take their mean. Collective."""
    held, values = np.zeros(space.size, dtype=bool), np.zeros((*space.nodes.shape[1:-1], space.size))
    with collectively(space.comm):
        for condition in equation.dirichlet:
            if len(sides := edge_sides(space.mesh, condition.labels)):
                numbers, fitted = fit(sides, condition)
                dofs, which, counts = np.unique(numbers, return_inverse=True, return_counts=True)
                held[dofs], values[..., dofs] = True, add_at(which, fitted, len(dofs)) / counts
    for support in equation.point_supports:
        dofs = _marked_dofs(space, support.name, support.at, support.component)[0]
        held[dofs], values[..., dofs] = True, support.value
    load = np.zeros(space.size)
    for point in equation.point_loads:
        for component, force in enumerate(point.load):
            dofs, count = _marked_dofs(space, point.name, point.at, component)
            load[dofs] += force / count
    return Constraints(
        space.shared(held) > 0, space.shared(values), null_space, load if equation.point_loads else 0.0
    )


def _marked_dofs(space: Space, name: str, at: Sequence[float], component: int) -> tuple[Ints, int]:
    """This rank's dofs at a mark, and their number on all ranks. Collective."""
    dofs = space.dofs_at(at, component)
    if not (count := space.comm.allreduce(int(space.owned[dofs].sum()))):
        raise SolveError(f"the mesh has lost its vertex at {name}")
    return dofs, count
