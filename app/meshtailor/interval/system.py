"""The Galerkin equations on an interval, and their solution.

Neighbouring cells may differ in size by many orders of magnitude. The difference of two nodal values then
loses all its digits, and so does elimination in a banded matrix. Each cell therefore carries its increment
of u as an unknown of its own, and the elimination works with row sums, which involves no cancellation.

Conductivities may come in a batch, whose axis leads in every array that depends on them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meshtailor.fields import Bools, Floats, Ints
from meshtailor.interval.data import End, IntervalData
from meshtailor.interval.quadrature import CompositeRule, rules

#: Passes of solving for the residual, the first included. They end once a correction is below
#: the share SETTLED of the solution.
MOST_PASSES, SETTLED = 8, 1e-11
#: Below these shares of the lifting, a value has lost some of its digits to cancellation, and all of them.
CANCELLED, LOST = 1e-3, 1e-13


@dataclass(frozen=True, eq=False)
class IntervalState:
    """A function: its coefficients (..., cells, k) in the hierarchical basis, and its increments."""

    coefficients: Floats
    increments: Floats

    @property
    def slopes(self) -> Floats:
        """Coefficients with the same derivative, that are zero at the left of each cell."""
        slopes = self.coefficients.copy()
        slopes[..., 0], slopes[..., 1] = 0.0, self.increments
        return slopes

    @property
    def size(self) -> Floats:
        """The largest coefficient: (...)."""
        return np.abs(self.coefficients).max(axis=(-2, -1))

    def plus(self, other: "IntervalState", factor: Floats | float = 1.0) -> "IntervalState":
        factor = np.asarray(factor)[..., None]
        return IntervalState(
            self.coefficients + factor[..., None] * other.coefficients,
            self.increments + factor * other.increments,
        )


@dataclass(frozen=True, eq=False)
class IntervalSystem:
    """Cell matrices (..., cells, k, k) and loads (cells, k), padded to the highest degree."""

    #: ∫ a u′v′
    stiffness: Floats
    #: ∫ b u′v
    advection: Floats
    #: ∫ c u v
    mass: Floats
    #: ∫ f v + F v′
    load: Floats
    degrees: Ints
    widths: Floats
    ends: tuple[End, End]

    @cached_property
    def transport(self) -> Floats:
        return self.stiffness + self.advection

    @property
    def integrals(self) -> Floats:
        """∫ v: (cells, k)."""
        reference = np.zeros(max(self.load.shape[1], 3))
        reference[:3] = 0.5, 0.5, -1 / np.sqrt(6)
        return self.widths[:, None] * reference[: self.load.shape[1]]

    @property
    def active(self) -> Bools:
        """Whether each function belongs to its cell's degree: (cells, k)."""
        return np.arange(self.load.shape[1]) <= self.degrees[:, None]

    def apply(self, state: IntervalState) -> Floats:
        """The bilinear form of each cell, for each test function."""
        return times(self.transport, state.slopes) + times(self.mass, state.coefficients)

    def energy(self, state: IntervalState) -> Floats:
        """a(u, u), the Robin term included: (...)."""
        slopes, u = state.slopes, state.coefficients
        cells = slopes * times(self.stiffness, slopes) + u * (
            times(self.advection, slopes) + times(self.mass, u)
        )
        left, right = self.ends
        return cells.sum(axis=(-2, -1)) + left.robin * u[..., 0, 0] ** 2 + right.robin * u[..., -1, 1] ** 2

    def end_loads(self, state: IntervalState) -> list[Floats]:
        """a u′ n − F n at the ends that are not held, as their conditions give it."""
        values = state.coefficients[..., 0, 0], state.coefficients[..., -1, 1]
        return [
            0 * u if end.value is not None else end.load - end.flux - end.robin * u
            for end, u in zip(self.ends, values, strict=True)
        ]

    def residual(self, state: IntervalState, load: Floats) -> Floats:
        """Each cell's part of the residual, with the end conditions: (..., cells, k)."""
        residual = (load - self.apply(state)) * self.active
        left, right = self.end_loads(state)
        residual[..., 0, 0] += left
        residual[..., -1, 1] += right
        return residual

    def backward_error(self, state: IntervalState, load: Floats) -> Floats:
        """The largest residual of an equation, as a share of the terms in it: (...)."""
        residual = self.residual(state, load)
        terms = np.abs(load) + times(np.abs(self.transport) + np.abs(self.mass), np.abs(state.coefficients))
        terms = np.broadcast_to(terms.max(axis=-1, keepdims=True), terms.shape) + 1e-250
        for end, at in zip(self.ends, ((..., 0, 0), (..., -1, 1)), strict=True):
            terms[at] += abs(end.load) + (abs(end.flux) if end.value is None else np.inf)
        for array in (residual, terms):
            array[..., 1:, 0] = array[..., :-1, 1] = array[..., 1:, 0] + array[..., :-1, 1]
        return (np.abs(residual) / terms).max(axis=(-2, -1))


def times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def products(rule: CompositeRule, values: Floats, test: Floats, trial: Floats) -> Floats:
    """∫ values × test × trial, for values (..., pieces, q): (..., intervals, k, k)."""
    sums = ((rule.weights * values)[..., None] * test).swapaxes(-1, -2) @ trial
    return np.moveaxis(rule.gather(np.moveaxis(sums, -3, 0)), 0, -3)


def cell_basis(rule: CompositeRule, nodes: Floats, degree: int) -> tuple[Floats, Floats]:
    """The basis of the mesh and its derivatives in x: (pieces, q, degree + 1)."""
    cell = rule.cells_in(nodes)
    values, slopes = rule.basis(nodes[cell], nodes[cell + 1], degree)
    return values, slopes * (2 / (nodes[cell + 1] - nodes[cell]))[:, None, None]


def assemble(nodes: Floats, degrees: Ints, data: IntervalData) -> IntervalSystem:
    degree = int(degrees.max())
    stiffness, advection, mass = np.zeros((3, len(degrees), degree + 1, degree + 1))
    load = np.zeros((len(degrees), degree + 1))
    for rule in rules(nodes[:-1], nodes[1:], data.edges, data.poles, degree):
        a, b, c, f, flux = data.at(rule)
        values, slopes = cell_basis(rule, nodes, degree)
        stiffness[rule.chunk] = products(rule, a, slopes, slopes)
        if data.has_velocity:
            advection[rule.chunk] = products(rule, b, values, slopes)
        if data.has_reaction:
            mass[rule.chunk] = products(rule, c, values, values)
        load[rule.chunk] = rule.moments(f, values) + rule.moments(flux, slopes)
    return IntervalSystem(stiffness, advection, mass, load, degrees, np.diff(nodes), data.ends)


class IntervalFactors:
    """The factors of a system: bubbles are condensed cell by cell, then nodes from left to right.

    With `pinned`, the last node is held, and `solve` also tells what force that takes.
    """

    def __init__(self, system: IntervalSystem, pinned: bool) -> None:
        self.held = [end.value is not None for end in system.ends]
        self.held[1] |= pinned
        active = system.active
        matrix = (system.transport + system.mass) * (active[:, :, None] & active[:, None, :])
        row_sums = system.mass[..., :2].sum(axis=-1) * active
        bubbles = matrix[..., 2:, 2:] + np.eye(active.shape[1] - 2) * ~active[:, 2:, None]
        try:
            self.inverse = np.linalg.inv(bubbles)
        except np.linalg.LinAlgError:
            self.inverse = np.full_like(bubbles, np.nan)
        self.coupling = matrix[..., :2, 2:]
        self.by_level, self.by_increment = (
            times(self.inverse, column[..., 2:]) for column in (row_sums, matrix[..., 1])
        )
        leaks = row_sums[..., :2] - times(self.coupling, self.by_level)
        forward = times(self.coupling, self.by_increment)[..., 0] - matrix[..., 0, 1]
        backward = times(self.coupling, times(self.inverse, matrix[..., 2:, 0]))[..., 1] - matrix[..., 1, 0]

        # `conductance` is that of everything left of the node, as the node sees it.
        conductance = system.ends[0].robin + 0 * forward[..., 0]
        steps: list[tuple[Floats, Floats, Floats, Floats]] = []
        for near, far, ahead, back in _by_cell(leaks[..., 0], leaks[..., 1], forward, backward):
            if self.held[0] and not steps:
                inverse, share = 0 * ahead, 1 + 0 * ahead
            else:
                inverse = 1 / (conductance + near + ahead)
                share = (conductance + near) * inverse
            conductance = far + back * share
            steps.append((inverse, share, ahead * inverse, back * inverse))
        self.steps, self.last_pivot = steps, conductance + system.ends[1].robin

    def solve(self, residual: Floats) -> tuple[IntervalState, Floats]:
        """The correction that is zero at held ends, and the force left over at the last node."""
        bubbles = times(self.inverse, residual[..., 2:])
        loads = residual[..., :2] - times(self.coupling, bubbles)
        force, forces = 0 * loads[..., 0, 0], []
        for (_, _, _, passed), (near, far) in zip(
            self.steps, _by_cell(loads[..., 0], loads[..., 1]), strict=True
        ):
            forces.append(force + near)
            force = far + passed * forces[-1]
        values, increments = [0 * force if self.held[1] else force / self.last_pivot], []
        for (inverse, share, follows, _), own in zip(self.steps[::-1], forces[::-1], strict=True):
            increments.append(share * values[-1] - inverse * own)
            values.append(follows * values[-1] + inverse * own)
        u, rises = (np.moveaxis(np.array(part[::-1]), 0, -1) for part in (values, increments))
        bubbles -= self.by_level * u[..., :-1, None] + self.by_increment * rises[..., None]
        return IntervalState(
            np.concatenate([u[..., :-1, None], u[..., 1:, None], bubbles], axis=-1), rises
        ), force


def _by_cell(*arrays: Floats) -> zip:
    return zip(*(np.moveaxis(array, -1, 0) for array in arrays), strict=True)


@dataclass(frozen=True, eq=False)
class SolveResult:
    state: IntervalState
    #: The last correction, which is what rounding does to the solution.
    rounding: IntervalState
    backward_error: Floats
    #: Of a floating problem: the uniform source that had to be taken away, as a share of the load.
    imbalance: Floats


def solve_system(system: IntervalSystem, floating: bool) -> SolveResult:
    """Solve by elimination and iterative refinement. A `floating` solution gets zero mean."""
    with np.errstate(all="ignore"):  # a singular system shows in the backward error
        factors = IntervalFactors(system, floating)
        state = lifting = _lifting(system)
        load, integrals = system.load, system.integrals
        sink = np.zeros(system.transport.shape[:-3])
        if floating:
            uniform, uniform_force = factors.solve(np.broadcast_to(integrals, state.coefficients.shape))
        for done in range(MOST_PASSES):
            correction, force = factors.solve(system.residual(state, load))
            if floating:
                correction = correction.plus(uniform, -force / uniform_force)
                sink = sink + force / uniform_force
                load = system.load - sink[..., None, None] * integrals
            state = state.plus(correction) if done else _without_cancellation(lifting, correction)
            if done and np.all(correction.size <= SETTLED * state.size):
                break
        if floating:
            mean = (state.coefficients * integrals).sum(axis=(-2, -1)) / system.widths.sum()
            state.coefficients[..., :2] -= mean[..., None, None]
        size = np.abs(system.load).sum() + sum(abs(end.load) for end in system.ends) + np.finfo(float).tiny
        imbalance = np.abs(sink) * system.widths.sum() / size
        return SolveResult(state, correction, system.backward_error(state, load), imbalance)


def _lifting(system: IntervalSystem) -> IntervalState:
    """The held values, each kept up to the widest cell, so that corrections are small in narrow cells."""
    held = [end.value for end in system.ends if end.value is not None] or [0.0]
    cells = len(system.widths)
    u = np.where(np.arange(cells + 1) <= system.widths.argmax(), held[0], held[-1])
    coefficients = np.zeros(system.transport.shape[:-1])
    coefficients[..., 0], coefficients[..., 1] = u[:-1], u[1:]
    return IntervalState(coefficients, coefficients[..., 1] - coefficients[..., 0])


def _without_cancellation(lifting: IntervalState, correction: IntervalState) -> IntervalState:
    """Their sum, prepared so that the next pass finds all digits of values far below the lifting.

    The residual does not show where increments and values disagree, so there the increments give way.
    """
    state = lifting.plus(correction)
    u = state.coefficients
    shares = np.abs(u[..., :2]) / lifting.size[..., None, None]
    u[..., 2:][(shares < LOST).all(axis=-1)] = 0.0
    u[..., :2][(shares < LOST) & (correction.coefficients[..., :2] != 0)] = 0.0  # held values stay
    cancelled = (shares < CANCELLED).any(axis=-1)
    return IntervalState(u, np.where(cancelled, u[..., 1] - u[..., 0], state.increments))
