"""The outputs at each load step of a run at finite strain."""

from typing import Any

import numpy as np

from meshtailor.adapt.settings import Refinement
from meshtailor.errors import warn
from meshtailor.fem.hierarchical.space import HierarchicalSpace
from meshtailor.fem.solution import TriangleSolution
from meshtailor.parallel import Comm
from meshtailor.solution import Solution
from meshtailor.study.setup import Setup

#: Two ways to the full load have found one equilibrium if their states agree to this share.
_SAME_STATE = 1e-3


def history(setup: Setup, solution: Solution, comm: Comm) -> list[dict[str, Any]]:
    """A row for each step, or none if the run's history is that of its meshes. Collective."""
    if not isinstance(solution, TriangleSolution) or solution.equation.is_linear or not solution.load_factor:
        return []
    if isinstance(setup.adaptivity, Refinement) and not setup.case.gives("elasticity.load_steps"):
        return []
    last = _loaded_again(solution, comm) if isinstance(solution.space, HierarchicalSpace) else solution
    rows = []
    for entry, step in zip(last.history, last.path, strict=False):
        values = step.outputs(setup.outputs)
        rows.append(
            entry | {f"outputs.{name}" if name in entry else name: each for name, each in values.items()}
        )
    return rows


def _loaded_again(solution: TriangleSolution, comm: Comm) -> TriangleSolution:
    """An adaptive run takes each solve from the last, so its final mesh has not seen the smaller loads."""
    from meshtailor.adapt.triangles.outputs import ACCURACY
    from meshtailor.fem.hierarchical.solve import HierarchicalSolver

    solver = HierarchicalSolver(solution.mesh, solution.equation.at_load(1.0), comm)
    accuracy = ACCURACY * solver.load_size(solution.mesh)
    again = solver.follow_load(solution.mesh, solution.degrees, accuracy, solution.load_factor)
    is_u = ~solution.space.is_multiplier[solution.space.components]
    if again.limit:
        warn(f"history.csv ends at {100 * again.load_factor:.4g} % of the load: the last mesh stops there")
    elif np.linalg.norm((again.state - solution.state)[is_u]) > _SAME_STATE * np.linalg.norm(
        solution.state[is_u]
    ):
        warn("the load steps end in another equilibrium than that of the outputs, so the body has several")
    return again
