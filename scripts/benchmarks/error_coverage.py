"""The true error of `sampling.tolerance`, and the coverage of its 95 % intervals, over many seeds.

    python scripts/benchmarks/error_coverage.py [--seeds 40] [--quick]

The bar has a closed form. Each square's reference is a run with another seed and a much tighter tolerance.
"""

import argparse
import os
from typing import Any

SQUARE = {
    "mesh": {"rectangle": [0, 0, 1, 1]},
    "diffusion": {"conductivity": 2, "source": "x^2 - 1/3"},
    "boundary": {"left": {"value": 0}, "right": {"value": 0}},
    "outputs": {
        "energy": {"kind": "energy"},
        "flux": {"kind": "flux", "boundary": "right", "where": "y > 0.8"},
    },
}
#: With a flux of 1, u(1) = ∫1/a, whose mean is (1 + variance/mean²)/mean.
BAR = {
    "mesh": {"interval": [0, 1]},
    "diffusion": {"conductivity": 2},
    "boundary": {"left": {"value": 0}, "right": {"flux": 1}},
    "outputs": {"end": {"kind": "point", "at": 1}},
}
BAR_MEANS = {"end": (1 + 1 / 4) / 2}
SMOOTH = {"random": {"variance": 1, "covariance": "triangular", "length": 1 / 3}}
ROUGH = {"random": {"variance": 1, "covariance": "exponential", "length": 0.1}}
#: A label, the case, its tolerance, and its means or the tolerance of its reference.
STUDIES: list[tuple[str, dict[str, Any], float, dict[str, float] | float]] = [
    ("Square, smooth", SQUARE | SMOOTH, 1e-3, 2e-5),
    ("Square, rough", SQUARE | ROUGH, 6e-3, 1e-3),
    ("Bar, rough", BAR | ROUGH, 5e-3, BAR_MEANS),
]
REFERENCE_SEED = 10**6


def statistics(case: dict[str, Any], tolerance: float, seed: int) -> dict[str, Any]:
    import meshtailor

    summary = meshtailor.run(case | {"sampling": {"tolerance": tolerance, "seed": seed}}).summary
    assert summary["converged"], summary["limit"]
    return summary["statistics"]


def rms(values: list[float]) -> float:
    return (sum(value**2 for value in values) / len(values)) ** 0.5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--quick", action="store_true", help="5 seeds, and tolerances 3 times as wide")
    arguments = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    seeds, widening = (5, 3) if arguments.quick else (arguments.seeds, 1)

    print("| Case | Output | Tolerance | True RMS error | Estimated | Mean error | Intervals that cover |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for label, case, tolerance, means in STUDIES:
        if not isinstance(means, dict):
            reference = statistics(case, widening * means, REFERENCE_SEED)
            means = {name: found["mean"] for name, found in reference.items()}
        runs = [statistics(case, widening * tolerance, seed) for seed in range(seeds)]
        for name, mean in means.items():
            found = [run[name] for run in runs]
            errors = [each["mean"] / mean - 1 for each in found]
            covered = sum(each["interval"][0] <= mean <= each["interval"][1] for each in found)
            print(
                f"| {label} | {name} | {widening * tolerance:.0e} | {rms(errors):.1e} "
                f"| {rms([each['error']['relative'] for each in found]):.1e} | {sum(errors) / seeds:+.1e} "
                f"| {covered} of {seeds} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
