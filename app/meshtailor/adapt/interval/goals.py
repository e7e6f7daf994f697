"""The errors of outputs on an interval."""

from collections.abc import Sequence

import numpy as np

from meshtailor.adapt.interval.estimator import MARGIN
from meshtailor.interval.output_reference import OutputReference, output_reference
from meshtailor.interval.reference import ACCURACY, reference_for
from meshtailor.interval.solve import IntervalSolution
from meshtailor.problem import Diffusion, Output
from meshtailor.solution import OutputError

#: A solve that has no tolerance gets the reference of this one.
PLAIN_TOLERANCE = 1e-7


def output_errors(
    solution: IntervalSolution, problem: Diffusion, outputs: Sequence[Output]
) -> dict[str, OutputError]:
    """For any solution of the problem. Raises SolveError if the estimate's own solve fails."""
    if not outputs:
        return {}
    start = reference_for(solution.data, PLAIN_TOLERANCE).solution
    return errors_against(output_reference(start, outputs, ACCURACY * PLAIN_TOLERANCE), solution)


def errors_against(reference: OutputReference, solution: IntervalSolution) -> dict[str, OutputError]:
    nodes, degrees = solution.edges, solution.degrees
    table = reference.errors_by_degree(nodes[:-1], nodes[1:], int(degrees.max()))
    errors = {}
    for index, (name, value) in enumerate(solution.outputs(reference.outputs).items()):
        error = float(MARGIN * abs(value - reference.values[index]) + reference.uncertainties[index])
        shares = table[index, np.arange(len(degrees)), degrees - 1]
        shares = shares if shares.any() else np.diff(nodes)
        cells = shares / shares.sum() * error if np.isfinite(error) else None
        errors[name] = OutputError(value, error, float(reference.noise[index]), cells)
    return errors
