"""How much each tuned constant of hp on triangles matters, on the NIST problems that take under a second.

    python scripts/benchmarks/sensitivity.py [CONSTANT ...]

Each constant is set to 0.7 and to 1.4 times its value. The figures are geometric means over the problems, as
ratios to the defaults', of the unknowns and of the work: the sum of the unknowns of all steps.
"""

import sys
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
from nist import PROBLEMS, TOLERANCES, USUAL_TOLERANCE, case_for

import meshtailor
from meshtailor.adapt.triangles import design, forecast, limits, loop, methods, singular, solvers

NAMES = [
    "analytic",
    "lshape",
    "slit",
    "peak_mild",
    "peak_sharp",
    "boundary_layer_mild",
    "wavefront_mild",
    "kellogg",
    "multiple",
]
CONSTANTS = [
    "GRADING",
    "RING_SHARE",
    "RING_DECAY",
    "TIP_WEIGHT",
    "CLOSURE",
    "ORDER_SHARE",
    "REDUCTION",
    "FINISH",
    "LOCAL_SHARE",
    "CORNER_FOCUS",
    "SLOW_DECAY",
    "REGULAR_SHARE",
]
#: Shares that would mean nothing above 1.
SHARES = {"LOCAL_SHARE", "REGULAR_SHARE"}


def measure() -> tuple[np.ndarray, int]:
    """The geometric means, and the number of problems whose true error is above the tolerance."""
    sizes, misses = [], 0
    for name in NAMES:
        tolerance = TOLERANCES.get(name, USUAL_TOLERANCE)
        summary = meshtailor.run(case_for(PROBLEMS[name], tolerance, 0.25)).summary
        sizes.append([summary["dofs"], sum(step["dofs"] for step in summary["history"])])
        misses += summary["true_error"] > tolerance
    return np.exp(np.log(sizes).mean(axis=0)), misses


def main() -> None:
    usual = measure()[0]
    print(
        "| Constant | Value | Unknowns, work at 0.7 times | At 1.4 times | Missed tolerances |\n"
        + "| --- " * 5
        + "|"
    )
    for name in sys.argv[1:] or CONSTANTS:
        users = [
            each
            for each in (design, forecast, limits, loop, methods, singular, solvers)
            if hasattr(each, name)
        ]
        value, found = getattr(users[0], name), []
        for factor in (0.7, 1.4):
            with ExitStack() as changes:
                for module in users:
                    changes.enter_context(
                        patch.object(module, name, min(factor * value, 1 if name in SHARES else np.inf))
                    )
                found.append(measure())
        ratios = " | ".join("{:.2f}, {:.2f}".format(*sizes / usual) for sizes, _ in found)
        print(f"| `{name}` | {value:g} | {ratios} | {sum(misses for _, misses in found)} |", flush=True)


if __name__ == "__main__":
    main()
