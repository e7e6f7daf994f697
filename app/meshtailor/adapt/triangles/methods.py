"""The methods: each turns a solved step into the next grid."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from meshtailor.adapt.rules import feedback
from meshtailor.adapt.settings import Refinement
from meshtailor.adapt.triangles.design import Freedom, Grid, design_step, possible_rounds
from meshtailor.adapt.triangles.singular import Singularities
from meshtailor.adapt.triangles.solvers import Step
from meshtailor.meshing.refine import bisect

#: The last step aims at this share of the tolerance, so that a small miss still meets it.
LANDING = 0.88
#: The most that one step aims to divide the error by, with the degree free and fixed.
REDUCTION, FIXED_DEGREE_REDUCTION = 12.0, 3.0
#: Within this factor of the tolerance, steps only refine: those that also coarsen circle above it.
FINISH = 2.0
#: They also do once the error has risen this often.
SETBACKS = 3


class Method(Protocol):
    def aim(self, step: Step) -> float:
        """The error that the next grid should have."""

    def next_grid(self, step: Step, points: Singularities, aim: float) -> Grid: ...


class Optimal:
    """`hp`, and with less freedom `h` and `p`: the fewest unknowns for an error that falls in stages."""

    def __init__(self, freedom: Freedom, tolerance: float | None) -> None:
        self._freedom, self._tolerance = freedom, tolerance
        self._errors: list[float] = []
        self._reduction = (
            REDUCTION
            if freedom.lowest < freedom.highest
            else FIXED_DEGREE_REDUCTION ** min(freedom.lowest, 2)
        )

    def aim(self, step: Step) -> float:
        error = step.survey.error
        self._errors.append(error)
        if self._tolerance is None:
            return error / self._reduction
        excess = error / (LANDING * self._tolerance)
        return error / excess ** (1 / np.ceil(np.log(excess) / np.log(self._reduction)))

    def next_grid(self, step: Step, points: Singularities, aim: float) -> Grid:
        error, freedom = step.survey.error, self._freedom
        setbacks = np.sum(np.diff(self._errors) > 0)
        lowers = freedom.lowers and error > FINISH * (self._tolerance or 0.0) and bool(setbacks < SETBACKS)
        return design_step(step.grid, step.survey, points, replace(freedom, lowers=lowers), aim)


class Feedback:
    """`hp-feedback`: Gui and Babuška's rule, in which to halve a cell is to bisect it twice."""

    def __init__(self, freedom: Freedom, settings: Refinement) -> None:
        self._freedom, self._settings = freedom, settings
        self._threshold: float | None = None

    def aim(self, step: Step) -> float:
        return step.survey.error / 2

    def next_grid(self, step: Step, points: Singularities, aim: float) -> Grid:
        settings, mesh, degrees = self._settings, step.grid.mesh, step.grid.degrees
        errors, ratios = step.survey.errors, step.survey.decays
        if settings.indicator == "paper" and (terms := step.survey.terms) is not None:
            errors, next_errors = feedback.paper_indicator(terms[:2], terms[1:])
            ratios = feedback.error_ratios(errors, next_errors)
        ratios = np.where(points.touching(mesh), np.maximum(ratios, 0.99), ratios)
        marked = feedback.mark(errors, settings.theta)
        change = feedback.transition(
            degrees, marked, ratios, settings.gamma, self._freedom.highest, settings.uniform_degree
        )
        new_degrees = change.degrees
        if settings.lower_degrees and not settings.uniform_degree:
            self._threshold = feedback.lowering_threshold(self._threshold, errors, ratios, settings.gamma)
            new_degrees = np.maximum(
                feedback.lowered(new_degrees, errors, self._threshold), self._freedom.lowest
            )
        finer, parents = bisect(mesh, np.minimum(2 * change.split, possible_rounds(mesh)))
        return Grid(finer, new_degrees[parents])
