"""The methods: each turns a solved step into the next mesh."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from meshtailor.adapt.rules import feedback
from meshtailor.adapt.settings import Refinement
from meshtailor.adapt.triangles.design import HpMesh, RefinementLimits, design_step, possible_rounds
from meshtailor.adapt.triangles.singular import Singularities
from meshtailor.adapt.triangles.solvers import TriangleStep
from meshtailor.meshing.refine import bisect

#: The last step aims at this share of the tolerance, so that a small miss still meets it.
LANDING = 0.88
#: The most that one step aims to divide the error by, with the degree free and fixed.
REDUCTION, FIXED_DEGREE_REDUCTION = 12.0, 3.0
#: Within this factor of the tolerance, steps only refine: those that also coarsen circle above it.
FINISH = 2.0
#: They also do once the error has risen this often.
SETBACKS = 3


class TriangleMethod(Protocol):
    def aim(self, step: TriangleStep) -> float:
        """The error that the next mesh should have."""

    def next_mesh(self, step: TriangleStep, points: Singularities, aim: float) -> HpMesh: ...


class Optimal:
    """`hp`, and with less freedom `h` and `p`: the fewest unknowns for an error that falls in stages."""

    def __init__(self, allowed: RefinementLimits, tolerance: float | None) -> None:
        self._allowed, self._tolerance = allowed, tolerance
        self._errors: list[float] = []
        self._reduction = (
            REDUCTION
            if allowed.lowest < allowed.highest
            else FIXED_DEGREE_REDUCTION ** min(allowed.lowest, 2)
        )

    def aim(self, step: TriangleStep) -> float:
        error = step.error
        self._errors.append(error)
        if self._tolerance is None:
            return error / self._reduction
        excess = error / (LANDING * self._tolerance)
        return error / excess ** (1 / np.ceil(np.log(excess) / np.log(self._reduction)))

    def limits(self, step: TriangleStep) -> RefinementLimits:
        """What the step after this one may change."""
        error, allowed = step.error, self._allowed
        setbacks = np.sum(np.diff(self._errors) > 0)
        lowers = allowed.lowers and error > FINISH * (self._tolerance or 0.0) and bool(setbacks < SETBACKS)
        return replace(allowed, lowers=lowers)

    def next_mesh(self, step: TriangleStep, points: Singularities, aim: float) -> HpMesh:
        return design_step(step.hp_mesh, step.forecast, points, self.limits(step), aim)


class Feedback:
    """`hp-feedback`: Gui and Babuška's rule, in which to halve a cell is to bisect it twice."""

    def __init__(self, allowed: RefinementLimits, settings: Refinement) -> None:
        self._allowed, self._settings = allowed, settings
        self._threshold: float | None = None

    def aim(self, step: TriangleStep) -> float:
        return step.error / 2

    def next_mesh(self, step: TriangleStep, points: Singularities, aim: float) -> HpMesh:
        settings, mesh, degrees = self._settings, step.hp_mesh.mesh, step.hp_mesh.degrees
        errors, ratios = step.forecast.errors, step.forecast.decays
        if settings.indicator == "paper" and (terms := step.forecast.terms) is not None:
            errors, next_errors = feedback.paper_indicator(terms[:2], terms[1:])
            ratios = feedback.error_ratios(errors, next_errors)
        ratios = np.where(points.touching(mesh), np.maximum(ratios, 0.99), ratios)
        marked = feedback.mark(errors, settings.theta)
        change = feedback.transition(
            degrees, marked, ratios, settings.gamma, self._allowed.highest, settings.uniform_degree
        )
        new_degrees = change.degrees
        if settings.lower_degrees and not settings.uniform_degree:
            self._threshold = feedback.lowering_threshold(self._threshold, errors, ratios, settings.gamma)
            new_degrees = np.maximum(
                feedback.lowered(new_degrees, errors, self._threshold), self._allowed.lowest
            )
        finer, parents = bisect(mesh, np.minimum(2 * change.split, possible_rounds(mesh)))
        return HpMesh(finer, new_degrees[parents])
