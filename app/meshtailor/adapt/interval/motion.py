"""r-adaptivity on an interval: the one-dimensional strategy of Cottereau and Díez, and equidistribution.

The ends stay, and so do the nodes where a coefficient jumps.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from meshtailor.adapt.motion.sizes import stretches
from meshtailor.adapt.settings import Motion
from meshtailor.fields import Constant, Field, Floats
from meshtailor.interval.data import REGION, IntervalData
from meshtailor.interval.distance import EnergyNorm
from meshtailor.interval.meshes import remeshed, through
from meshtailor.interval.quadrature import CompositeRule, rules
from meshtailor.interval.reference import reference_for
from meshtailor.interval.solve import IntervalSolution, prepare, solve_interval
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.problem import Diffusion
from meshtailor.solution import Outcome

#: Rounds of equidistribution for `auto`, and for `optimize` unless the case sets its steps.
AUTO_ROUNDS, OPTIMIZE_ROUNDS = 3, 10
#: h_max / H of those two, unless the case sets it.
FREE_STRETCH = 8.0
#: The tolerance for which `reference` and `optimize` make their reference solution.
REFERENCE_TOLERANCE = 1e-6
#: The mean problem is solved with this many more degrees, so that it has a curvature.
EXTRA_DEGREES = 3


def move_interval(
    mesh: IntervalMesh, problem: Diffusion, motion: Motion, mean: Field | None = None
) -> Outcome:
    """Solve on a moved mesh. The fluctuation is measured from `mean`, or from the average conductivity."""
    data = prepare(mesh, problem)
    mean_problem = replace(problem, conductivity=mean or _average_conductivity(data))
    mover = IntervalMover(mesh, mean_problem, motion, data.interfaces)
    nodes, solves = mover.move(data, problem.conductivity)
    solution = solve_interval(IntervalMesh(nodes), problem.degree, data)
    ratios = np.diff(nodes) / np.diff(mover.mesh.nodes)
    details = {
        "indicator": motion.indicator,
        "min_stretch": ratios.min().item(),
        "max_stretch": ratios.max().item(),
    }
    history = [{"step": 0, "cells": len(ratios), "dofs": solution.dofs, "max_degree": problem.degree}]
    return Outcome(solution, history, solves + 1, unmoved=mover.mesh, details={"motion": details})


def _average_conductivity(data: IntervalData) -> Field:
    (rule,) = rules(data.edges[:1], data.edges[-1:], data.edges, data.poles, 0)
    return Constant(rule.integrate(data.weights(rule)[0]).item() / data.length)


class IntervalMover:
    """Moves the nodes of one mesh for any conductivity. `problem` is the mean problem."""

    def __init__(self, mesh: IntervalMesh, problem: Diffusion, motion: Motion, fixed: Floats) -> None:
        self.mesh, self.problem, self.motion = through(mesh, fixed), problem, motion
        self.fixed = np.union1d(fixed, mesh.nodes[[0, -1]])

    @cached_property
    def mean(self) -> IntervalSolution:
        return solve_interval(
            self.mesh, self.problem.degree + EXTRA_DEGREES, prepare(self.mesh, self.problem)
        )

    def move(self, data: IntervalData, conductivity: Field) -> tuple[Floats, int]:
        """The nodes for these data, whose conductivity is also given as a field, and the solves it took."""
        match self.motion.indicator:
            case "paper":
                return self._by_size_law(self._paper_indicator(data, conductivity)), 1
            case "mean":
                return self._by_size_law(self._curvatures(EnergyNorm(self.mean.data, self.mean))), 1
            case "auto" if data.has_velocity or data.has_reaction:
                # The flux is then no longer known in advance, and a guess can do worse than no motion.
                first = solve_interval(self.mesh, self.problem.degree + EXTRA_DEGREES, data)
                return self._equidistributed(EnergyNorm(data, first), AUTO_ROUNDS), 1
            case "auto":
                return self._equidistributed(EnergyNorm(data, _predicted(self.mean, data)), AUTO_ROUNDS), 1
        reference = reference_for(data, REFERENCE_TOLERANCE)
        if self.motion.indicator == "reference":
            return self._by_size_law(self._curvatures(reference.energy_norm)), reference.solves
        rounds = OPTIMIZE_ROUNDS if self.motion.steps is None else self.motion.steps
        return self._equidistributed(reference.energy_norm, rounds), reference.solves

    def _paper_indicator(self, data: IntervalData, conductivity: Field) -> Floats:
        """Eq. 3 for a mean a₀ that varies: the cell averages of |(f + a₀′u₀′)(1 − δa/a₀) + δa′u₀′| / a₀.

        Here f stands for the whole load, less b u₀′ + c u₀.
        """
        nodes, mean = self.mesh.nodes, self.problem.conductivity
        parts = []
        for rule in rules(nodes[:-1], nodes[1:], nodes, np.empty(0), 0):
            x, (u, slope) = rule.x[None], self.mean.at(rule)
            _, b, c, _, _ = (part.reshape(u.shape) for part in data.near(x.ravel()))
            load = self.problem.pointwise_load()(x, REGION) - b * slope - c * u
            a0, change = mean(x, REGION), conductivity - mean
            first = (load + mean.derivative(0)(x, REGION) * slope) * (1 - change(x, REGION) / a0)
            parts.append(rule.integrate(np.abs(first + change.derivative(0)(x, REGION) * slope) / a0))
        return np.concatenate(parts) / np.diff(nodes)

    def _curvatures(self, energy_norm: EnergyNorm) -> Floats:
        """|u″| in each cell, up to a factor: the error of a linear cell is |u″| √(a h³ / 12)."""
        nodes = self.mesh.nodes
        widths = np.diff(nodes)
        errors = energy_norm.errors_by_degree(nodes[:-1], nodes[1:], 1)[:, 0]
        return _above_rounding(errors) / np.sqrt(energy_norm.data.near(nodes[:-1] + widths / 2).a * widths**3)

    def _by_size_law(self, indicator: Floats) -> Floats:
        """Each cell takes the size of Eq. 5."""
        nodes = self.mesh.nodes.copy()
        for first, last in self._parts():
            widths = np.diff(self.mesh.nodes[first : last + 1])
            widths = (
                widths * stretches(indicator[None, first:last], widths, self.motion.max_stretch, dim=1)[0]
            )
            nodes[first + 1 : last] = (
                nodes[first] + np.cumsum(widths)[:-1] * (nodes[last] - nodes[first]) / widths.sum()
            )
        return nodes if np.all(np.diff(nodes) > 0) else self.mesh.nodes

    def _equidistributed(self, energy_norm: EnergyNorm, rounds: int) -> Floats:
        """The best of some rounds towards equal errors in all cells, which minimises their sum of squares."""
        nodes = best = self.mesh.nodes
        degree, least = self.problem.degree, np.inf
        longest = (self.motion.max_stretch or FREE_STRETCH) * np.diff(nodes)
        for _ in range(rounds + 1):
            errors = _above_rounding(energy_norm.errors_by_degree(nodes[:-1], nodes[1:], degree)[:, -1])
            if (total := float(errors @ errors)) < least:
                best, least = nodes, total
            counts, fewest = errors ** (1 / (degree + 0.5)), np.diff(nodes) / longest
            for first, last in self._parts():
                part = slice(first, last)
                counts[part] = _with_floor(counts[part], fewest[part])
            nodes = remeshed(nodes, counts, self.fixed, keep_count=True)
            if len(nodes) < len(best):  # floating point has merged two nodes
                break
            nodes = self.within(nodes, longest)
        return best

    def within(self, nodes: Floats, longest: Floats) -> Floats:
        """The motion, scaled back until no cell is too long."""
        start = self.mesh.nodes
        growth = np.max((np.diff(nodes) - np.diff(start)) / np.maximum(longest - np.diff(start), 1e-300))
        return nodes if growth <= 1 else start + (nodes - start) / growth

    def _parts(self) -> list[tuple[int, int]]:
        return list(pairwise(np.searchsorted(self.mesh.nodes, self.fixed)))


def _above_rounding(errors: Floats) -> Floats:
    """Zeros, if the relative errors are all rounding and would move the nodes at random."""
    return errors * (np.linalg.norm(errors) > 1e-13)


def _with_floor(counts: Floats, fewest: Floats) -> Floats:
    """Counts in these proportions that sum to their number, each at least its `fewest`."""
    if not counts.any():
        return np.ones(len(counts))
    scale = len(counts) / counts.sum()
    for _ in range(20):
        scale *= len(counts) / np.maximum(scale * counts, fewest).sum()
    return np.maximum(scale * counts, fewest)


@dataclass(frozen=True, eq=False)
class _Prediction:
    """A `Target` that needs no solve: the mean flux, plus a constant, through the new conductivity."""

    mean: IntervalSolution
    data: IntervalData
    shift: float
    edges: Floats
    poles: Floats
    end_values: Floats

    def at(self, rule: CompositeRule) -> tuple[Floats, Floats]:
        u, slope = self.mean.at(rule)
        return u, (self.mean.data.weights(rule)[0] * slope + self.shift) / self.data.weights(rule)[0]


def _predicted(mean: IntervalSolution, data: IntervalData) -> _Prediction:
    """With no velocity or reaction, the flux of any conductivity is that of the mean plus a constant."""
    edges = np.unique(np.concatenate([mean.edges, mean.data.edges, data.edges]))
    prediction = _Prediction(mean, data, 0.0, edges, data.poles, mean.end_values)
    if any(end.value is None and not end.robin for end in data.ends):
        return prediction  # a flux condition fixes the constant
    (rule,) = rules(edges[:1], edges[-1:], edges, data.poles, int(mean.degrees.max()))
    resistance = rule.integrate(1 / data.weights(rule)[0]) + sum(
        1 / end.robin for end in data.ends if end.robin
    )
    missing = np.diff(mean.end_values) - rule.integrate(prediction.at(rule)[1])
    return replace(prediction, shift=(missing / resistance).item())
