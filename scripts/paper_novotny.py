"""Novotny et al., "A fast hp adaptive finite element mesh design": Table 1, and Examples 1 to 3.

Prints Markdown tables. Under mpirun the runs are spread over the ranks.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import meshtailor
from meshtailor.adapt.rules import novotny

FRONT = "(1 - x)*(atan({0}*(x - 4/9)) + atan({0}*4/9))"
EXAMPLES = {1: (FRONT.format(50), 1e-5), 2: (FRONT.format(200), 1e-5), 3: ("x^0.6", 3e-2)}
STEPS = (3, 4, 5)
METHODS = ("hp", "hp-design", "hp-feedback")

type Summaries = dict[tuple[int, int | str], dict[str, Any]]


def print_table_one() -> None:
    print("| p | ξ | pₙ | rounded | hₙ |\n| --- | --- | --- | --- | --- |")
    for degree, sign in ((1, 1), (8, -1)):
        excess, sizes, degrees = 10.0 ** (sign * np.arange(5)), np.ones(5), np.full(5, degree)
        real = novotny.optimal_degrees(sizes, degrees, excess)
        for xi, p, h, rounded in zip(excess, real, *novotny.hp_design(sizes, degrees, excess), strict=True):
            print(f"| {degree} | {xi:g} | {p:.2f} | {rounded} | {h:#.3g} |")


def run(example: int, variant: int | str) -> dict[str, Any]:
    """The paper's method with so many steps and exact errors, or a method by name with estimated ones."""
    exact, tolerance = EXAMPLES[example]
    adapt: dict[str, Any] = {"method": variant}
    if variant in STEPS:
        adapt = {"method": "hp-design", "steps": variant, "error": "exact"}
    case = {
        "mesh": {"interval": [0, 1], "cells": 1 if variant == "hp-feedback" else 10},
        "diffusion": {"exact": exact},
        "boundary": {"all": {"value": "exact"}},
        "adapt": adapt | {"tolerance": tolerance},
    }
    return meshtailor.run(case, comm=MPI.COMM_SELF).summary


def print_examples(runs: Summaries) -> None:
    print("\n| Example | Tolerance | Steps | Unknowns then | Error then | At the end | Its error | Solves |")
    print("| --- " * 8 + "|")
    for example, (_, tolerance) in EXAMPLES.items():
        for steps in STEPS:
            end = runs[example, steps]
            designed = end["history"][: steps + 1][-1]
            cells = (f"{entry['dofs']} | {entry['true_error']:.2e}" for entry in (designed, end))
            print(f"| {example} | {tolerance:.0e} | {steps} | {' | '.join(cells)} | {end['solves']} |")
    print("\n| Example | Method | Unknowns | Solves | Estimate | True error | Unknowns of the reference |")
    print("| --- " * 7 + "|")
    for example in EXAMPLES:
        for method in METHODS:
            end = runs[example, method]
            errors = f"{end['estimated_error']:.2e} | {end['true_error']:.2e} | {end['reference']['dofs']}"
            print(f"| {example} | `{method}` | {end['dofs']} | {end['solves']} | {errors} |")


def draw(runs: Summaries, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for example, axes in zip(EXAMPLES, figure.subplots(1, 3), strict=True):
        for variant in (*STEPS, "hp-feedback", "hp"):
            history = runs[example, variant]["history"]
            dofs, errors = np.array([(entry["dofs"], entry["true_error"]) for entry in history]).T
            label = f"hp-design, {variant} steps" if variant in STEPS else variant
            style = {"color": "black", "marker": "o"} if variant == "hp" else {"marker": ".", "linewidth": 1}
            axes.semilogy(np.sqrt(dofs), errors, label=label, **style)
        axes.axhline(EXAMPLES[example][1], color="grey", linestyle=":")
        axes.set(title=f"Example {example}", xlabel="√unknowns")
    figure.axes[0].set_ylabel("relative error, energy norm")
    figure.axes[0].legend(fontsize="small")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, help="a PNG file for the convergence curves")
    options, comm = parser.parse_args(), MPI.COMM_WORLD
    jobs = [(example, variant) for example in EXAMPLES for variant in (*STEPS, *METHODS)]
    parts = comm.allgather({job: run(*job) for job in jobs[comm.rank :: comm.size]})
    if comm.rank == 0:
        runs = {job: summary for part in parts for job, summary in part.items()}
        print_table_one()
        print_examples(runs)
        if options.picture:
            draw(runs, options.picture)


if __name__ == "__main__":
    main()
