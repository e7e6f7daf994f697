"""Gui and Babuška, "The h, p and h-p versions of the finite element method in 1 dimension, Part 3".

Prints Markdown tables for Table 1, for the computable indicator of §5 and for the comparison of §6.
Under mpirun the runs are spread over the ranks.
"""

import argparse
from collections.abc import Callable, Iterable
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from meshtailor.adapt.interval.loop import adapt_interval
from meshtailor.adapt.rules.layers import BEST_GRADING, linear_degrees
from meshtailor.adapt.settings import Refinement
from meshtailor.case.expression import Scope, parse
from meshtailor.fields import ZERO, Floats, Ints, Stack
from meshtailor.interval.meshes import geometric_mesh, radical_mesh, uniform_mesh
from meshtailor.interval.solve import prepare, solve_interval
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.problem import Diffusion, Dirichlet, Exact

UNIT = (0.0, 1.0)
ONE_CELL = uniform_mesh(UNIT, 1)
#: κ by (α, ξ).
TABLE_ONE = {(0.7, 0.0): 0.3174, (0.7, 0.3): 0.3566, (1.1, 0.0): 0.5563, (1.1, 0.3): 0.6642}
#: The exponent of §6, where 1.7 is a misprint, and its strength.
ALPHA, STRENGTH = 0.7, 0.2
MOST_UNKNOWNS = 100
#: The unknowns that §6 reports for an error of 1 %.
REPORTED = {
    "h, radical, p = 2": "about 40",
    "p, 1 cell": "never",
    "p, 5 cells": "never",
    "p, 10 cells": "40 (p = 4)",
    "hp, geometric, linear degrees": "35",
    "hp, geometric, uniform degree": "50",
}


def model_problem(alpha: float, xi: float, reaction: str = "0", degree: int = 1) -> tuple[Diffusion, Exact]:
    scope = Scope(coordinates=("x",))
    u, c = parse(f"max(x - {xi}, 0)^{alpha} - {(1 - xi) ** alpha}*x", scope), parse(reaction, scope)
    ends = (Dirichlet("boundary.all", frozenset({1, 2}), ZERO),)
    flux = Stack([u.derivative(0)])
    return Diffusion(reaction=c, source=c * u, source_flux=flux, dirichlet=ends, degree=degree), Exact(u)


def feedback(case: tuple[Diffusion, Exact], mesh: IntervalMesh = ONE_CELL, **settings: Any) -> Floats:
    """Rows of the paper's N (the sum of the degrees) and the relative error."""
    problem, exact = case
    refinement = Refinement(
        method="hp-feedback", steps=500, max_dofs=MOST_UNKNOWNS - 1, steer_by=exact, **settings
    )
    history = adapt_interval(mesh, problem, refinement).history
    return np.array([(entry["dofs"] + 1, entry["estimated_error"]) for entry in history])


def a_priori(meshes: Iterable[tuple[IntervalMesh, Ints | int]]) -> Floats:
    problem, exact = model_problem(ALPHA, 0.0)
    data = prepare(ONE_CELL, problem)
    solutions = (solve_interval(mesh, degrees, data) for mesh, degrees in meshes)
    affordable = takewhile(lambda solution: solution.dofs < MOST_UNKNOWNS, solutions)
    return np.array([(solution.dofs + 1, solution.errors(exact)["true_error"]) for solution in affordable])


def comparison() -> dict[str, Callable[[], Floats]]:
    """The versions of §6."""
    jobs: dict[str, Callable[[], Floats]] = {}
    for p in (1, 2):
        counts = np.unique(np.geomspace(2, MOST_UNKNOWNS // p, 12).round().astype(int))
        jobs[f"h, uniform, p = {p}"] = partial(a_priori, [(uniform_mesh(UNIT, m), p) for m in counts])
        jobs[f"h, radical, p = {p}"] = partial(
            a_priori, [(radical_mesh(UNIT, m, p, STRENGTH), p) for m in counts]
        )
        jobs[f"h, feedback, p = {p}"] = partial(feedback, model_problem(ALPHA, 0.0, degree=p), gamma=0.0)
    case = model_problem(ALPHA, 0.0)
    for m, name in ((1, "1 cell"), (2, "2 cells"), (5, "5 cells"), (10, "10 cells")):
        mesh = geometric_mesh(UNIT, m, 0.15)
        jobs[f"p, {name}"] = partial(a_priori, [(mesh, p) for p in range(1, 11)])
        if m >= 5:
            jobs[f"p, feedback, {name}"] = partial(feedback, case, mesh, gamma=np.inf, max_degree=10)
    graded = [(geometric_mesh(UNIT, m, BEST_GRADING), linear_degrees(m - 1, STRENGTH)) for m in range(1, 24)]
    jobs["hp, geometric, linear degrees"] = partial(a_priori, graded)
    jobs["hp, geometric, uniform degree"] = partial(a_priori, [(mesh, p.max()) for mesh, p in graded])
    jobs["hp, feedback"] = partial(feedback, case)
    jobs["hp, feedback, uniform degree"] = partial(feedback, case, uniform_degree=True)
    return jobs


def rate(curve: Floats) -> float:
    """κ in error = C 10^(−κ√N), fitted from N = 10 on."""
    unknowns, errors = curve[curve[:, 0] >= 10].T
    return -float(np.polyfit(np.sqrt(unknowns), np.log10(errors), 1)[0])


def unknowns_for(curve: Floats, error: float) -> str:
    if curve[-1, 1] > error:
        return "not reached"
    return f"{np.exp(np.interp(-np.log(error), -np.log(curve[:, 1]), np.log(curve[:, 0]))):.0f}"


def print_tables(curves: dict[Any, Floats]) -> None:
    print("| α | ξ | κ | Paper | Difference |\n| --- | --- | --- | --- | --- |")
    for (alpha, xi), printed in TABLE_ONE.items():
        kappa = rate(curves[alpha, xi])
        print(f"| {alpha} | {xi:g} | {kappa:.3f} | {printed} | {100 * (kappa / printed - 1):+.1f} % |")
    print("\n| ξ | κ, exact errors | κ, the paper's indicator | κ, with degree lowering too |")
    print("| --- " * 4 + "|")
    for xi in (0.0, 0.3):
        print(f"| {xi:g} | " + " | ".join(f"{rate(curves['reaction', xi, k]):.3f}" for k in range(3)) + " |")
    # The paper's figures fit 1 % of the norm of x^α, which is larger than that of x^α − x.
    error = 0.01 * np.sqrt(ALPHA**2 / (ALPHA**2 - (2 * ALPHA - 1)))
    print("\n| Version | N for 1 % of the solution | N for 1 % of x^0.7 | Paper | Last N | Its error |")
    print("| --- " * 6 + "|")
    for name in comparison():
        curve = curves[name]
        needed = f"{unknowns_for(curve, 0.01)} | {unknowns_for(curve, error)}"
        print(f"| {name} | {needed} | {REPORTED.get(name, '')} | {curve[-1, 0]:.0f} | {curve[-1, 1]:.2e} |")


def draw(curves: dict[Any, Floats], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for version, axes in zip(("h", "p", "hp"), figure.subplots(1, 3, sharey=True), strict=True):
        for name in comparison():
            if name.startswith(f"{version}, "):
                axes.loglog(
                    *curves[name].T, "--" if "feedback" in name else "-", label=name.split(", ", 1)[1]
                )
        axes.set(title=f"{version} version", xlabel="N")
        axes.legend(fontsize="small", loc="lower left")
    figure.axes[0].set_ylabel("relative error, energy norm")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, help="a PNG file for the curves of §6")
    options, comm = parser.parse_args(), MPI.COMM_WORLD
    jobs: dict[Any, Callable[[], Floats]] = {key: partial(feedback, model_problem(*key)) for key in TABLE_ONE}
    for xi in (0.0, 0.3):
        case = model_problem(1.1, xi, reaction="x")
        jobs["reaction", xi, 0] = partial(feedback, case)
        jobs["reaction", xi, 1] = partial(feedback, case, indicator="paper")
        jobs["reaction", xi, 2] = partial(feedback, case, indicator="paper", lower_degrees=True)
    jobs |= comparison()
    parts = comm.allgather({key: jobs[key]() for key in list(jobs)[comm.rank :: comm.size]})
    if comm.rank == 0:
        curves = {key: curve for part in parts for key, curve in part.items()}
        print_tables(curves)
        if options.picture:
            draw(curves, options.picture)


if __name__ == "__main__":
    main()
