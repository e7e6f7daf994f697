"""Distances in the energy norm from a target function: the exact solution, or one that stands for it."""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np

from meshtailor.errors import InputError, SolveError
from meshtailor.fields import Field, Floats
from meshtailor.interval.data import IntervalData
from meshtailor.interval.quadrature import CompositeRule, rules
from meshtailor.interval.survey import PanelSeries

#: A function whose norm is below this share of its size is a constant.
CONSTANT = 1e-13
#: An exact solution that is less certain than this gives no true error.
MOST_UNCERTAIN = 1e-2
#: A jump of an exact solution, as a share of its size, that rounded constants in it cannot explain.
JUMP = 1e-4
#: Beyond this norm or its reciprocal, squares of errors leave the range of the doubles.
LARGEST_NORM = 1e130


class Target(Protocol):
    """A function that is smooth between `edges`, except towards `poles`."""

    @property
    def edges(self) -> Floats: ...

    @property
    def poles(self) -> Floats: ...

    @property
    def end_values(self) -> Floats: ...

    def at(self, rule: CompositeRule) -> tuple[Floats, Floats]:
        """u and u′ at the points of a rule that respects the edges."""


class ExactTarget:
    """A known solution. It is resolved at the data's singular points too, where a or c may be infinite."""

    def __init__(self, field: Field, data: IntervalData) -> None:
        bounds = data.bounds
        rows = {"diffusion.exact": field, "the slope of diffusion.exact": field.derivative(0)}
        self.survey = PanelSeries(rows, bounds, hints=data.hints, poles=data.poles.tolist())
        size = np.abs(self.survey.series[0]).max()
        for point in self.survey.jumps:
            if abs(self.survey.limits(point, 1)[0] - self.survey.limits(point, -1)[0]) > JUMP * size:
                raise InputError(f"diffusion.exact jumps at ({point:.6g}), and a solution is continuous")
        self.edges, self.poles = self.survey.edges, self.survey.poles
        self.end_values = np.array(
            [self.survey.limits(bounds[0], 1)[0], self.survey.limits(bounds[1], -1)[0]]
        )

    @cached_property
    def uncertainty(self) -> float:
        """How well the survey knows the slope, relative to its norm."""
        if self.survey.missed:
            return 1.0
        roots = np.sqrt(np.diff(self.edges))
        sizes = np.abs(self.survey.series[1]).max(axis=1) * roots
        return math.hypot(*(self.survey.uncertainties[1] * roots)) / (math.hypot(*sizes) or 1.0)

    def at(self, rule: CompositeRule) -> tuple[Floats, Floats]:
        u, slope = self.survey.at(rule)
        return u, slope


#: Every step of a run is compared with the same exact solution.
exact_target = lru_cache(maxsize=2)(ExactTarget)


class EnergyNorm:
    """Measures errors against a target, relative to its norm.

    `remainders` are the target's own errors between its edges, and count towards every error.
    """

    def __init__(self, data: IntervalData, target: Target, remainders: Floats | None = None) -> None:
        self.data, self.target = data, target
        self.edges, self.poles = np.union1d(data.edges, target.edges), np.union1d(data.poles, target.poles)
        self.robin = np.array([end.robin for end in data.ends])
        self._density = None if remainders is None else remainders**2 / np.diff(target.edges)

    @cached_property
    def of_target(self) -> float:
        """The target's energy norm; for a constant, that of a line of its size; for zero, 1."""
        square, size, resistance = self._end_squares(self.target.end_values).sum(), 0.0, 0.0
        for rule, a, c, u, slope in self._samples(self.edges[:-1], self.edges[1:], 6):
            with np.errstate(over="ignore", invalid="ignore"):
                square += rule.integrate(a * slope**2 + c * u**2).sum()
            size, resistance = max(size, np.abs(u).max()), resistance + rule.integrate(1 / a).sum()
        line = size / np.sqrt(resistance)
        norm = float(line if np.sqrt(square) <= CONSTANT * line else np.sqrt(square))
        if size and not 1 / LARGEST_NORM < norm < LARGEST_NORM:
            raise SolveError(
                f"a solution of size {size:.1g} has an energy beyond the range of floating point"
            )
        return norm or 1.0

    def cell_errors(self, function: Target, degree: int) -> Floats:
        """The errors (cells,) of a polynomial of at most `degree` between each two of its edges."""
        nodes, norm = function.edges, self.of_target
        squares = np.empty(len(nodes) - 1)
        for rule, a, c, u, slope in self._samples(nodes[:-1], nodes[1:], degree):
            value, derivative = function.at(rule)
            squares[rule.chunk] = rule.integrate(a * (slope - derivative) ** 2 + c * (u - value) ** 2)
            squares[rule.chunk] += self._remainders(rule)
        np.add.at(squares, [0, -1], self._end_squares(self.target.end_values - function.end_values))
        return np.sqrt(squares) / norm

    def errors_by_degree(self, lefts: Floats, rights: Floats, max_degree: int) -> Floats:
        """What cells would achieve with degrees 1 … max_degree: (cells, max_degree). They may overlap.

        These are errors of the interpolant that matches the target at the nodes and has the nearest
        slope. For −u″ = f, that is the finite element solution.
        """
        squares = np.empty((len(lefts), max_degree))
        for rule, a, c, u, slope in self._samples(lefts, rights, max(max_degree, 2)):
            sums, absorbs = np.empty((len(rule.owners), max_degree)), bool(c.any())
            a, c = rule.weights * a, rule.weights * c
            misses = interpolation_errors(rule, lefts, rights, u[None], slope[None], max_degree, absorbs)
            for column, ((value,), (derivative,)) in enumerate(misses):
                sums[:, column] = np.vecdot(a * derivative, derivative)
                if absorbs:
                    sums[:, column] += np.vecdot(c * value, value)
            squares[rule.chunk] = rule.gather(sums) + self._remainders(rule)[:, None]
        return np.sqrt(squares) / self.of_target

    def _samples(
        self, lefts: Floats, rights: Floats, degree: int
    ) -> Iterator[tuple[CompositeRule, Floats, Floats, Floats, Floats]]:
        for rule in rules(lefts, rights, self.edges, self.poles, degree):
            a, c = self.data.weights(rule)
            yield rule, a, c, *self.target.at(rule)

    def _remainders(self, rule: CompositeRule) -> Floats:
        if self._density is None:
            return np.zeros(rule.owners[-1] + 1)
        return rule.integrate(self._density[rule.cells_in(self.target.edges), None])

    def _end_squares(self, values: Floats) -> Floats:
        return self.robin * np.where(self.robin > 0, values, 0.0) ** 2


def interpolation_errors(
    rule: CompositeRule,
    lefts: Floats,
    rights: Floats,
    u: Floats,
    slope: Floats,
    max_degree: int,
    with_values: bool,
) -> Iterator[tuple[Floats, Floats]]:
    """For degrees 1 … max_degree, what the cells' interpolants miss of u and of u′: (functions, pieces, q).

    Each degree overwrites the arrays of the last. Without `with_values`, the first is left at zero.
    """
    left, right = (ends[rule.chunk][rule.owners] for ends in (lefts, rights))
    values, slopes = rule.basis(left, right, max(max_degree, 2))
    terms = np.array([rule.moments(one, slopes)[rule.owners] for one in slope])
    terms[..., 1] *= 2
    widths, miss, slope_miss = (right - left)[:, None], np.zeros_like(u), slope.copy()
    if with_values:
        # Of the bubbles only the first has a mean, so the mean of u gives its value at the left end.
        mean = np.array([rule.integrate(one)[rule.owners, None] for one in u]) / widths
        miss = u - (mean - terms[..., 1:2] / 2 + terms[..., 2:3] / np.sqrt(6))
    for k in range(1, max_degree + 1):
        slope_miss -= terms[..., k, None] * (2 / widths) * slopes[..., k]
        if with_values:
            miss -= terms[..., k, None] * values[..., k]
        yield miss, slope_miss
