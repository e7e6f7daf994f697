"""A run with one material: a plain solve, or one with its mesh moved or refined."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from meshtailor.adapt.settings import Motion, Refinement
from meshtailor.errors import SolveError
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.parallel import Comm
from meshtailor.problem import Diffusion, Exact, Output
from meshtailor.report.progress import say
from meshtailor.solution import Outcome, Solution
from meshtailor.stopwatch import net_clock
from meshtailor.study import accuracy, load_steps
from meshtailor.study.setup import Setup


@dataclass
class _Watcher:
    """Adds true errors to each step and shows it, on a clock of its own."""

    exact: Exact | None
    show: bool
    errors: list[dict[str, float]] = field(default_factory=list)
    seconds: float = 0.0
    latest: Solution | None = None

    def errors_of(self, solution: Solution) -> dict[str, float]:
        """The true errors, which for the latest step are known already. Collective."""
        if solution is self.latest:
            return self.errors[-1]
        return solution.errors(self.exact) if self.exact else {}

    def __call__(self, solution: Solution, entry: dict[str, Any]) -> None:
        start = net_clock()
        self.errors.append(self.errors_of(solution))
        self.latest = solution
        if self.show:
            words = [f"{entry['cells']} cells", f"{entry['dofs']} unknowns"]
            for key in ("estimated_error", "true_error"):
                if (value := (entry | self.errors[-1]).get(key)) is not None:
                    words.append(f"{key.replace('_', ' ')} {value:.3g}")
            say(f"step {entry.get('step', len(self.errors))}: {', '.join(words)}")
        self.seconds += net_clock() - start


def solve_once(setup: Setup, comm: Comm, progress: bool) -> tuple[Outcome, dict[str, Any]]:
    """The outcome and its summary. Collective."""
    watcher = _Watcher(setup.exact, progress and comm.rank == 0)
    start, unbounded = net_clock(), accuracy.unbounded_names(setup, comm)
    estimating = net_clock() - start
    work = _method(_without_goals(setup, unbounded), comm, watcher)
    start = net_clock()
    outcome = work()
    seconds = net_clock() - start - watcher.seconds

    solution = outcome.solution
    size = {"cells": len(solution.degrees), "dofs": solution.dofs}
    errors = watcher.errors_of(solution)
    outputs = solution.outputs(setup.outputs)
    for name, value in outputs.items():
        if not np.isfinite(value):
            raise SolveError(
                f"outputs.{name} is {value}: the data are too large or too small for floating point"
            )
    start, found = net_clock(), accuracy.estimate(setup, outcome, outputs, unbounded, comm)
    estimating += net_clock() - start
    outcome = replace(outcome, output_errors=found, limit=accuracy.judge(setup, outcome, found))
    history = [dict(entry) for entry in outcome.history] or [{"step": 0, **size, **errors}]
    for entry, known in zip(history, watcher.errors, strict=False):
        entry.update(known)
    steps = load_steps.history(setup, solution, comm)
    refinement = {"refinement": history} if steps and isinstance(setup.adaptivity, Refinement) else {}
    if getattr(setup.problem, "point_loads", ()) and setup.mesh.dim == 2:  # the energy is infinite
        outcome = replace(outcome, estimated_error=None)
        history[:] = [
            {key: value for key, value in entry.items() if key != "estimated_error"} for entry in history
        ]
    return outcome, {
        **size,
        "solves": outcome.solves,
        "converged": outcome.limit is None,
        "limit": outcome.limit,
        "estimated_error": outcome.estimated_error,
        **errors,
        "outputs": outputs,
        **({"output_places": places} if (places := solution.places(setup.outputs)) else {}),
        "output_errors": {name: found[name].error if name in found else None for name in outputs},
        **(
            {"unbounded": infinite}
            if (infinite := [name for name in found if np.isinf(found[name].error)])
            else {}
        ),
        **({} if outcome.singular_points is None else {"singular_points": outcome.singular_points}),
        **outcome.details,
        "history": steps or history,
        **refinement,
        "seconds": {"solve": seconds, "estimate": estimating},
    }


def _without_goals(setup: Setup, names: set[str]) -> Setup:
    """No mesh would meet a tolerance on these. If they are all there is, a finite energy stands in."""
    settings = setup.adaptivity
    if not (isinstance(settings, Refinement) and settings.goals and names):
        return setup
    goals = tuple(goal for goal in settings.goals if goal.name not in names)
    if not goals and setup.case.points:
        return replace(setup, adaptivity=replace(settings, goals=(), tolerance=None, steps=0))
    return replace(setup, adaptivity=replace(settings, goals=goals or (Output("energy", "energy"),)))


def _method(setup: Setup, comm: Comm, watcher: _Watcher) -> Callable[[], Outcome]:
    """The work to do. Only its own solver is imported, and before the clock starts."""
    mesh, problem, settings = setup.mesh, setup.problem, setup.adaptivity
    if isinstance(mesh, IntervalMesh):
        assert isinstance(problem, Diffusion)
        if isinstance(settings, Refinement):
            from meshtailor.adapt.interval.loop import adapt_interval

            return lambda: adapt_interval(mesh, problem, settings, watcher)
        if isinstance(settings, Motion):
            from meshtailor.adapt.interval.motion import move_interval

            return lambda: move_interval(mesh, problem, settings, setup.mean)
        from meshtailor.interval.solve import solve_interval

        return lambda: Outcome(solve_interval(mesh, problem.degree, problem))
    if isinstance(settings, Refinement):
        from meshtailor.adapt.triangles.loop import adapt_triangles

        return lambda: adapt_triangles(mesh, problem, settings, comm, watcher)
    if isinstance(settings, Motion):
        from meshtailor.adapt.motion.single import adapt_nodes

        return lambda: adapt_nodes(mesh, problem, settings, comm, setup.mean)
    from meshtailor.equations.problems import solve_problem

    def plain() -> Outcome:
        solution = solve_problem(mesh, problem, comm)
        return Outcome(solution, solution.history, limit=solution.limit, details=dict(solution.details))

    return plain
