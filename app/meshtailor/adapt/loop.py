"""The adaptive loop, on an interval and on triangles: solve and estimate, stop or plan the next mesh."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

from meshtailor.adapt.settings import Refinement
from meshtailor.errors import SolveError, warn
from meshtailor.solution import Outcome, Solution

type History = list[dict[str, Any]]
type OnStep = Callable[[Solution, dict[str, Any]], None]


class Step(Protocol):
    """One solve, with its error."""

    @property
    def solution(self) -> Solution: ...

    @property
    def error(self) -> float:
        """The relative error that steers."""


class AdaptiveLoop[S: Step](ABC):
    """Refines until the error is within the tolerance, the steps are done, or a limit is hit."""

    #: The most steps, unless the case sets them.
    most_steps: int

    def __init__(self, settings: Refinement) -> None:
        self.settings = settings
        self.history: History = []

    @abstractmethod
    def first(self) -> S: ...

    @abstractmethod
    def following(self, step: S) -> S | str:
        """The solve on the next mesh, or the limit that leaves none."""

    @abstractmethod
    def entry(self, step: S) -> dict[str, Any]:
        """The step's `estimated_error`, and anything else for the history beside its size."""

    @abstractmethod
    def outcome(self, best: S, limit: str | None) -> Outcome: ...

    def shortfall(self, step: S) -> str | None:
        """Why the solve itself fell short, if it did. That ends the run."""
        return None

    def missed(self, best: S) -> str:
        return f"the best error, {best.error:.3g}, is above the tolerance {self.settings.tolerance:g}"

    def run(self, on_step: OnStep | None = None) -> Outcome:
        """If a limit ends the run, the outcome names it and holds the best solution met."""
        tolerance, steps = self.settings.tolerance, self.settings.steps
        finishes = self.settings.method == "hp-design" and tolerance is not None
        allowed = self.most_steps if steps is None else steps + self.most_steps * finishes
        best = step = self.first()
        while True:
            self._record(step, on_step)
            best = min(step, best, key=self.rank)
            if (limit := self.shortfall(step)) or step.error <= (tolerance or 0.0):
                return self.outcome(step, limit)
            if len(self.history) > allowed:
                if tolerance is None:
                    return self.outcome(step, None)
                following: S | str = f"the limit on steps (adapt.steps = {allowed}) was reached"
            else:
                try:
                    following = self.following(step)
                except SolveError as error:
                    following = f"the next step failed: {error}"
            if isinstance(following, str):
                break
            step = following
        if tolerance is None:
            warn(f"only {len(self.history) - 1} of {allowed} steps were taken: {following}")
            return self.outcome(best, None)
        return self.outcome(best, f"{self.missed(best)}: {following}")

    def _record(self, step: S, on_step: OnStep | None) -> None:
        solution = step.solution
        size = {
            "cells": len(solution.degrees),
            "dofs": solution.dofs,
            "max_degree": int(solution.degrees.max()),
        }
        self.history.append({"step": len(self.history), **size, **self.entry(step)})
        if on_step is not None:
            on_step(solution, self.history[-1])

    def rank(self, step: S) -> tuple[bool, float]:
        """Only the first mesh can have too many unknowns. Among errors above 100 %, the later step wins."""
        return step.solution.dofs > self.settings.max_dofs, min(step.error, 1.0)
