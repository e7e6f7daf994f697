"""The true error of `sampling.tolerance`, and the coverage of its 95 % intervals, over many seeds.

    python scripts/benchmarks/error_coverage.py [--seeds 40] [--quick] [WORD ...]

Words choose the cases whose labels have one. It exits 1 if a true error is above its tolerance, or if fewer
than 9 intervals in 10 cover.
"""

import argparse
import math
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Any

type Case = dict[str, Any]

REFERENCE_SEED = 10**6
#: With a flux of 1, the far end has u = ∫1/a, whose mean is that of 1/a for any correlation length.
BAR = {
    "mesh": {"interval": [0, 1]},
    "diffusion": {},
    "boundary": {"left": {"value": 0}, "right": {"flux": 1}},
    "outputs": {"end": {"kind": "point", "at": 1}},
}
#: So has a stack of layers, lying level or tilted by 30°, and the settlement of a column of them.
STACK = {
    "mesh": {"rectangle": [0, 0, 1, 1]},
    "diffusion": {},
    "boundary": {"bottom": {"value": 0}, "top": {"flux": 1}},
    "outputs": {"top": {"kind": "point", "at": [0.5, 1]}},
}
COS, SIN = math.sqrt(3) / 2, 0.5
TILTED = STACK | {
    "mesh": {
        "polygon": [[0, 0], [COS, SIN], [COS - SIN, SIN + COS], [-SIN, COS]],
        "sides": ["bottom", "right", "top", "left"],
    },
    "outputs": {"top": {"kind": "energy"}},
}
COLUMN = {
    "mesh": STACK["mesh"],
    "elasticity": {"young": 1, "poisson": 0},
    "boundary": {
        "bottom": {"displacement": [0, 0]},
        "left": {"displacement_x": 0},
        "right": {"displacement_x": 0},
        "top": {"traction": [0, 1]},
    },
    "outputs": {"top": {"kind": "point", "at": [0.5, 1], "component": "y"}},
}
#: By the duality of Keller and Dykhne, log(energy) is symmetric about the mean of log a in an isotropic
#: field. Along layers, the energy's mean is that of a.
SQUARE = STACK | {
    "boundary": {"left": {"value": 0}, "right": {"value": 1}},
    "outputs": {"energy": {"kind": "energy"}},
}
#: Cottereau and Díez, section 4.3.
PAPER = STACK | {
    "diffusion": {"conductivity": 2, "source": "x^2 - 1/3"},
    "boundary": {"left": {"value": 0}, "right": {"value": 0}},
    "outputs": {
        "energy": {"kind": "energy"},
        "flux": {"kind": "flux", "boundary": "right", "where": "y > 0.8"},
    },
}
LONG = 1e6


@dataclass(frozen=True)
class Study:
    label: str
    case: Case
    tolerance: float
    #: The right means by output, or what computes them. With `above`, the right probability.
    right: dict[str, float] | Callable[[Case], dict[str, float]]
    above: float | None = None


def lognormal(case: Case, log_variance: float, length: Any, **more: Any) -> Case:
    return case | {"random": {"log_variance": log_variance, "center": "geometric", "length": length, **more}}


def two_phase(case: Case, contrast: float, fraction: float, length: Any) -> Case:
    phases = {"distribution": "two-phase", "contrast": contrast, "fraction": fraction}
    return case | {"random": phases | {"length": length}}


def run(case: Case, **sampling: Any) -> Any:
    import meshtailor

    result = meshtailor.run(case | {"sampling": sampling})
    assert result.summary["converged"], result.summary["limit"]
    return result


def by_tight_run(tolerance: float, case: Case) -> dict[str, float]:
    found = run(case, tolerance=tolerance, seed=REFERENCE_SEED).summary["statistics"]
    return {name: entry["mean"] for name, entry in found.items()}


def by_duality(case: Case) -> dict[str, float]:
    """The energy E and contrast/E have one distribution. In their average, bias and noise nearly cancel."""
    fine = {"mesh": case["mesh"] | {"cells": [24, 24]}, "diffusion": {"degree": 2}, "adapt": {"method": "r"}}
    energies = run(case | fine, samples=8192, seed=REFERENCE_SEED).samples[:, 0]
    return {"energy": float((energies + case["random"]["contrast"] / energies).mean() / 2)}


def rough(case: Case, log_variance: float, length: float) -> Case:
    return lognormal(case, log_variance, length, covariance="exponential")


SMOOTH_PAPER = PAPER | {"random": {"variance": 1, "covariance": "triangular", "length": 1 / 3}}
ROUGH_PAPER = PAPER | {"random": {"variance": 1, "covariance": "exponential", "length": 0.1}}
ROOT_E = math.exp(0.5)
STUDIES = [
    Study("Paper's square, smooth", SMOOTH_PAPER, 1e-3, partial(by_tight_run, 2e-5)),
    Study("Paper's square, rough", ROUGH_PAPER, 6e-3, partial(by_tight_run, 1e-3)),
    Study("Bar, rough", rough(BAR, 0.25, 0.1), 5e-3, {"end": math.exp(0.125)}),
    Study("Bar, 500 lengths", lognormal(BAR, 1, 0.002), 0.02, {"end": ROOT_E}),
    Study("Bar, log-variance 4", lognormal(BAR, 4, 1), 0.03, {"end": math.exp(2)}),
    Study("Bar, rough, log-variance 4", rough(BAR, 4, 0.3), 0.1, {"end": math.exp(2)}),
    Study("Bar, two phases", two_phase(BAR, 100, 0.9, 0.05), 0.02, {"end": 0.1 + 0.9 / 100}),
    Study("Bar, a rare phase", two_phase(BAR, 1e-3, 0.003, LONG), 0.1, {"end": 0.997 + 3}),
    Study("Across 10 layers, two phases", two_phase(STACK, 10, 0.3, [LONG, 0.1]), 0.02, {"top": 0.73}),
    Study("Across thin clay seams", two_phase(STACK, 1e-3, 0.01, [LONG, 0.1]), 0.1, {"top": 0.99 + 10}),
    Study("Across 50 layers", lognormal(STACK, 1, [LONG, 0.02]), 0.02, {"top": ROOT_E}),
    Study("Across 20 layers, log-variance 4", lognormal(STACK, 4, [LONG, 0.05]), 0.1, {"top": math.exp(2)}),
    Study("Along 50 layers", lognormal(SQUARE, 1, [LONG, 0.02]), 0.02, {"energy": ROOT_E}),
    Study("Across 50 tilted layers", lognormal(TILTED, 1, [LONG, 0.02], angle=30), 0.03, {"top": ROOT_E}),
    Study("Column of 50 layers", lognormal(COLUMN, 0.25, [LONG, 0.02]), 0.01, {"top": math.exp(0.125)}),
    # The variance of log(energy) is π length² to first order, which adds 0.1 % to the mean.
    Study("Square, 40 lengths", lognormal(SQUARE, 1, 0.025), 0.05, {"energy": math.exp(math.pi / 3200)}),
    Study("Square, two phases", two_phase(SQUARE, 10, 0.5, 0.2), 0.02, by_duality),
    Study("Square, two phases, contrast 100", two_phase(SQUARE, 100, 0.5, 0.3), 0.05, by_duality),
    Study("Square, log-variance 4, median", lognormal(SQUARE, 4, 0.3), 0.03, {"energy": 0.5}, above=1),
    Study("Square, two phases, median", two_phase(SQUARE, 9, 0.5, 0.3), 0.03, {"energy": 0.5}, above=3),
    Study(
        "Uniform bar, rare", lognormal(BAR, 1, LONG), 0.1, {"end": NormalDist().cdf(-3)}, above=math.exp(3)
    ),
]


def rms(values: list[float]) -> float:
    return (sum(value**2 for value in values) / len(values)) ** 0.5


def measure(study: Study, seeds: int, widening: float) -> bool:
    """Print the study's rows, and say whether they hold."""
    case, tolerance, holds = study.case, widening * study.tolerance, True
    right = study.right(case) if callable(study.right) else study.right
    if study.above is not None:  # the tolerance is the probability's, and the mean's is too wide to matter
        limit = {"above": study.above, "probability_tolerance": tolerance}
        case = case | {"outputs": {name: table | limit for name, table in case["outputs"].items()}}
    start, own = time.process_time(), tolerance if study.above is None else 0.3
    runs = [run(case, tolerance=own, seed=seed).summary["statistics"] for seed in range(seeds)]
    seconds = (time.process_time() - start) / seeds
    for name, value in right.items():
        found = [each[name] if study.above is None else each[name]["above"] for each in runs]
        errors = [each.get("probability", each.get("mean")) / value - 1 for each in found]
        covered = sum(each["interval"][0] <= value <= each["interval"][1] for each in found)
        holds &= rms(errors) <= tolerance and covered >= 0.9 * seeds
        subject = name if study.above is None else f"P({name} > {study.above:.3g})"
        print(
            f"| {study.label} | {subject} | {tolerance:.0e} | {rms(errors):.1e} "
            f"| {rms([each['error']['relative'] for each in found]):.1e} | {sum(errors) / seeds:+.1e} "
            f"| {covered} of {seeds} | {seconds:.1f} |",
            flush=True,
        )
    return holds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--quick", action="store_true", help="5 seeds, and tolerances 3 times as wide")
    arguments = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    seeds, widening = (5, 3) if arguments.quick else (arguments.seeds, 1)
    print("| Case | Output | Tolerance | True RMS error | Estimated | Mean error | Covered | Seconds |")
    print("| --- | --- | --- | --- | --- | --- | --- | --- |")
    chosen = [each for each in STUDIES if any(word in each.label for word in arguments.words or [""])]
    sys.exit(sum(not measure(study, seeds, widening) for study in chosen) > 0)


if __name__ == "__main__":
    main()
