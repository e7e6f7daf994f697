"""Redoes Lamichhane's figures for nearly incompressible elasticity, and measures what he only states.

    python scripts/paper_lamichhane.py [cook] [rates] [closed-forms] [motion] [--quick] [--picture FILE]

Each part prints its table of docs/benchmarks/elasticity.md.
"""

import argparse
import warnings
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from meshtailor.adapt.motion.samples import SampleMover
from meshtailor.adapt.motion.single import adapt_nodes
from meshtailor.adapt.settings import Motion
from meshtailor.case.load import load
from meshtailor.equations.problems import richer_distances, solve_problem
from meshtailor.meshing.mapping import bounds
from meshtailor.meshing.refine import refine_uniformly
from meshtailor.stochastic.fields.lognormal import LognormalField
from meshtailor.study.setup import Setup, prepare

COMM = MPI.COMM_WORLD
EXAMPLES = Path(__file__).parents[1] / "examples"
ELEMENTS = ["displacement", "g-biorthogonal", "mini", "biorthogonal", "stabilized", "taylor-hood"]
CONVERGED_TIP = 7.7713
INDICATORS = ["paper", "mean", "reference", "auto"]


def example(name: str, **changes: Any) -> Setup:
    """An example, with keys changed: mesh__size=0.1 sets mesh.size."""
    overrides = {key.replace("__", "."): value for key, value in changes.items()}
    return prepare(load(EXAMPLES / f"{name}.toml", overrides), COMM)


def outputs(setup: Setup) -> dict[str, float]:
    return solve_problem(setup.mesh, setup.problem, COMM).outputs(setup.outputs)


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
    if COMM.rank == 0:
        print(*lines, sep="\n", end="\n\n", flush=True)


def cook(options: argparse.Namespace) -> None:
    """The tip of Cook's membrane against the cells a side."""
    sides = [2, 4, 8] if options.quick else [2, 4, 8, 16, 32, 64]
    tips = {
        element: [
            outputs(example("cook", elasticity__element=element, mesh__cells=[n, n]))["tip"] for n in sides
        ]
        for element in ELEMENTS
    }
    table(
        ["Cells a side", *sides],
        [[f"`{name}`", *(f"{tip:.4f}" for tip in row)] for name, row in tips.items()],
    )
    if COMM.rank == 0:
        draw_tips(sides, tips, options.picture)


def draw_tips(sides: list[int], tips: dict[str, list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    axes.axhline(CONVERGED_TIP, color="black", linestyle=":", label="converged")
    for (element, row), marker in zip(tips.items(), "svD^xo", strict=True):
        axes.semilogx(sides, row, marker=marker, markersize=5, label=element)
    axes.set(
        xlabel="cells a side", ylabel="vertical displacement of the tip", title="Cook's membrane, ν = 0.4999"
    )
    axes.set_xticks(sides, map(str, sides))
    axes.minorticks_off()
    axes.legend(loc="center right")
    figure.savefig(path, dpi=100)


def manufactured_errors(element: str, ratio: float, cells: int) -> np.ndarray:
    """The errors in u and p for a smooth solution with a bounded pressure, on a perturbed square."""
    exact = [f"2*sin(1+3*x)*cos(2*y) + exp(x*y)/{ratio}", f"-3*cos(1+3*x)*sin(2*y) + sin(3*x+2*y)/{ratio}"]
    case = {
        "mesh": {"rectangle": [0, 0, 1, 1], "cells": [cells, cells]},
        "elasticity": {"lame_mu": 1, "lame_lambda": ratio, "element": element, "exact": exact},
        "boundary": {"all": {"displacement": "exact"}},
    }
    setup = prepare(load(case), COMM)
    shift = np.random.default_rng(0).uniform(-0.2, 0.2, setup.mesh.points.shape) / cells
    shift[setup.mesh.edges] = 0
    solution = solve_problem(replace(setup.mesh, points=setup.mesh.points + shift), setup.problem, COMM)
    errors = solution.errors(setup.exact)
    return np.array([errors["true_error"], errors["pressure_error"]])


def rates(options: argparse.Namespace) -> None:
    """Errors and their rates at λ/μ = 1e4, and their change from there to 1e8."""
    cells, rows = 8 if options.quick else 64, []
    for element in ELEMENTS[1:]:
        coarse, fine, stiffer = (
            manufactured_errors(element, *run) for run in [(1e4, cells // 2), (1e4, cells), (1e8, cells)]
        )
        (u, p), (u_rate, p_rate), change = fine, np.log2(coarse / fine), np.abs(stiffer / fine - 1).max()
        rows.append(
            [
                f"`{element}`",
                f"{u:.2e}",
                f"{u_rate:.2f}",
                f"{p:.2e}",
                f"{p_rate:.2f}",
                f"{100 * change:.2f} %",
            ]
        )
    table(["Element", "H¹ error", "Rate", "Pressure error", "Rate", "Largest change at λ/μ = 1e8"], rows)


def closed_forms(options: argparse.Namespace) -> None:
    """Relative errors on the meshes of the examples."""
    bore, rim = 1.6, np.sqrt(3 + 1.6**2) / 2
    rubber_tube = {
        "mesh": {"file": str(EXAMPLES.parent / "meshes" / "tube.geo")},
        "elasticity": {"material": "mooney-rivlin", "c10": 0.4, "c01": 0.1},
        "boundary": {
            "inner": {"pressure": float(np.log(bore / rim) + (rim**-2 - bore**-2) / 2)},
            "left": {"displacement_x": 0},
            "bottom": {"displacement_y": 0},
        },
        "outputs": {"widening": {"kind": "point", "at": [1, 0], "component": "x"}},
    }
    cases = [
        ("Tube, ν = 0.5: widening of the bore", example("thick_tube"), "widening", 0.02),
        ("Mooney–Rivlin tube, bore widened by 60 %", prepare(load(rubber_tube), COMM), "widening", bore - 1),
        ("Plate with a hole: stress concentration", example("plate_with_hole"), "concentration", 3.0),
    ]
    elements = ["biorthogonal"] if options.quick else ["biorthogonal", "stabilized", "taylor-hood"]
    rows = []
    for title, setup, name, exact in cases:
        runs = [replace(setup, problem=replace(setup.problem, element=element)) for element in elements]
        rows.append(
            [title, len(setup.mesh.cells), *(f"{abs(outputs(run)[name] / exact - 1):.1e}" for run in runs)]
        )
    table(["Case", "Cells", *(f"`{element}`" for element in elements)], rows)


def squared_error(mesh: Any, problem: Any) -> float:
    """The squared H¹ error, to a constant factor, judged by Taylor–Hood on the same mesh."""
    return float((richer_distances(solve_problem(mesh, problem, COMM), problem)[0] ** 2).sum())


def given_gains(setup: Setup) -> list[str]:
    meshes = [
        adapt_nodes(setup.mesh, setup.problem, Motion(indicator=name), COMM).solution.mesh
        for name in INDICATORS
    ]
    unmoved = squared_error(setup.mesh, setup.problem)
    return [f"{squared_error(mesh, setup.problem) / unmoved:.2f}" for mesh in meshes]


def random_gains(setup: Setup, samples: int) -> tuple[list[str], list[str]]:
    """The mean squared error and the bias of the energy, each against the unmoved mesh's."""
    random, mesh = setup.case.random, setup.mesh
    field = LognormalField(bounds(mesh), setup.material, setup.variance, random.covariance, random.length)
    factors = field.factors(np.random.default_rng(0).standard_normal((samples, field.modes)))
    problems = [setup.problem.scaled(factors[i]) for i in range(samples)]

    def energy(mesh: Any, problem: Any) -> float:
        return outputs(replace(setup, mesh=mesh, problem=problem))["energy"]

    finer = refine_uniformly(mesh)[0]
    true = sum(energy(finer, replace(problem, element="taylor-hood", degree=3)) for problem in problems)

    def faults(meshes: list[Any]) -> np.ndarray:
        return np.array(
            [sum(map(squared_error, meshes, problems)), sum(map(energy, meshes, problems)) - true]
        )

    unmoved, ratios = faults([mesh] * samples), []
    for name in INDICATORS:
        with closing(SampleMover(mesh, setup.problem, Motion(indicator=name), COMM)) as mover:
            ratios.append(faults([mover.moved_mesh(factors, i) for i in range(samples)]) / unmoved)
    errors, biases = ([f"{ratio:.2f}" for ratio in column] for column in np.transpose(ratios))
    return errors, biases


def motion(options: argparse.Namespace) -> None:
    """What moving the nodes gains: each figure is a ratio to that of the unmoved mesh."""
    cells, samples = (8, 1) if options.quick else (24, 8)
    rows = []
    for poisson in (0.3, 0.5):
        block = {
            "mesh": {"rectangle": [0, 0, 1, 1], "cells": [cells, cells]},
            "elasticity": {"young": "2 + 1.5*cos(3*pi*x)*cos(3*pi*y)", "poisson": poisson},
            "boundary": {
                "left": {"displacement_x": 0},
                "bottom": {"displacement_y": 0},
                "right": {"displacement_x": 0.01},
            },
        }
        rows.append(
            [
                f"Stretched block, given E, ν = {poisson}: squared error",
                *given_gains(prepare(load(block), COMM)),
            ]
        )
    block["elasticity"]["young"] = 1
    block["random"] = {"field": "young", "variance": 0.25, "covariance": "gaussian", "length": 0.25}
    block["sampling"] = {"samples": 2}
    for title, setup in [
        ("Stretched block", prepare(load(block), COMM)),
        ("Footing", example("random_young")),
    ]:
        errors, biases = random_gains(setup, samples)
        rows += [
            [f"{title}, random E: mean squared error", *errors],
            [f"{title}, random E: bias of the energy", *biases],
        ]
    table(["Against the unmoved mesh", *(f"`{name}`" for name in INDICATORS)], rows)


PARTS = {"cook": cook, "rates": rates, "closed-forms": closed_forms, "motion": motion}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", choices=PARTS, help="by default, all")
    parser.add_argument("--quick", action="store_true", help="small meshes and few samples")
    parser.add_argument("--picture", type=Path, default=Path("cook_convergence.png"))
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*will lock")
    for name in options.parts or PARTS:
        PARTS[name](options)


if __name__ == "__main__":
    main()
