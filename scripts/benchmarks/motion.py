"""Measures what moving the nodes gains and what it costs.

    python scripts/benchmarks/motion.py [geometries] [fields] [equal-time] [--quick]

Each part prints its table of docs/benchmarks/r-adaptivity.md. Run it on one core.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1]))  # for the script that repeats the paper
from paper_cottereau_diez import (
    COMM,
    RANDOM,
    SQUARE,
    energy,
    field_of,
    sample_outputs,
    setup_of,
    solver_of,
    table,
    true_error,
)

from meshtailor.adapt.motion.single import adapt_nodes
from meshtailor.adapt.settings import Motion
from meshtailor.equations.problems import solve_problem
from meshtailor.fem.solution import TriangleSolution
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.refine import bisect, refine_uniformly

ROOT = Path(__file__).parents[2]
WAVY = "2 + cos(7*x)*sin(5*y)"
PLATE = {
    "mesh": {"file": str(ROOT / "meshes" / "plate.geo")},
    "diffusion": {"conductivity": {"matrix": WAVY, "insert": f"10*({WAVY})"}},
    "boundary": {"hole": {"value": 1}, "right": {"value": 0}},
}
L_SHAPE = {
    "mesh": {"polygon": [[-1, -1], [0, -1], [0, 0], [1, 0], [1, 1], [-1, 1]], "size": 0.1},
    "diffusion": {"conductivity": WAVY, "source": 1},
    "boundary": {"all": {"value": 0}},
}
SLANTED = {
    "mesh": {"polygon": [[0, 0], [1, 0.3], [0.8, 1.1], [-0.2, 0.7]], "size": 0.05},
    "diffusion": {"conductivity": [[f"5*({WAVY})", 1], [1, WAVY]], "source": "1 + 3*x"},
    "boundary": {"all": {"value": 0}},
}
STEEP = {
    "mesh": {"rectangle": [0, 0, 1, 1], "size": 0.05},
    "diffusion": {"conductivity": "exp(4*sin(5*x)*y)"},
    "boundary": {"left": {"value": 1}, "right": {"value": 0}},
}
PEAK = STEEP | {
    "diffusion": {"source": "exp(-100*((x - 0.4)**2 + (y - 0.6)**2))"},
    "boundary": L_SHAPE["boundary"],
}
JUMP = SQUARE | {"diffusion": {"conductivity": "where(x < 0.4 and y < 0.6, 20, 1)", "source": 1}}
FLOW = {
    "diffusion": {"conductivity": 2},
    "boundary": STEEP["boundary"],
    "outputs": {"energy": {"kind": "energy"}},
}


def graded(mesh: TriangleMesh, rounds: int, corner: tuple[float, float] = (0, 0)) -> TriangleMesh:
    """Bisected towards a corner."""
    for _ in range(rounds):
        distances = np.linalg.norm(mesh.points[mesh.cells].mean(axis=1) - corner, axis=1)
        mesh = bisect(mesh, distances < 3 * np.sqrt(mesh.areas))[0]
    return mesh


def squared_error(solution: TriangleSolution, reference: TriangleSolution) -> float:
    """The squared energy error. On a polygon it is the difference of the energies."""
    return (
        true_error(solution, reference) if solution.mesh.curves else abs(energy(solution) - energy(reference))
    )


def geometries(options: argparse.Namespace) -> None:
    """The squared energy error over the unmoved mesh's, for one material."""
    cases = {
        "plate with a hole and an insert": (PLATE, 0),
        "L-shape": (L_SHAPE, 0),
        "L-shape, graded": (L_SHAPE, 10),
        "slanted sides, tensor": (SLANTED, 0),
        "contrast 3,000, no source": (STEEP, 0),
        "narrow source": (PEAK, 0),
        "jump along mesh lines": (JUMP, 0),
    }
    indicators, rows = ["paper", "mean", "reference", "auto", "optimize"], []
    for name, (case, rounds) in cases.items():
        setup = setup_of(case)
        mesh = graded(setup.mesh, rounds)
        fine = graded(
            refine_uniformly(mesh)[0], 40 * (case in (L_SHAPE, JUMP)), (0.4, 0.6) if case is JUMP else (0, 0)
        )
        exact = solve_problem(fine, replace(setup.problem, degree=4), COMM)
        for degree in (1,) if options.quick else (1, 2):
            problem = replace(setup.problem, degree=degree)
            moved = [adapt_nodes(mesh, problem, Motion(indicator=kind), COMM).solution for kind in indicators]
            unmoved, *errors = (
                squared_error(one, exact) for one in (solve_problem(mesh, problem, COMM), *moved)
            )
            rows.append(
                [name, f"{len(mesh.cells):,}", degree, *(f"{error / unmoved:.2f}" for error in errors)]
            )
    table(["Case", "Cells", "Degree", *(f"`{kind}`" for kind in indicators)], rows)


def fields(options: argparse.Namespace) -> None:
    """The bias of the mean energy over the unmoved mesh's, for other random fields."""
    square = SQUARE | {"random": RANDOM}
    cases = {
        "the paper's": square,
        "variance 16": square | {"random": RANDOM | {"variance": 16}},
        "no source": square | FLOW,
        "Matérn 1.5, length 0.2": square
        | {"random": RANDOM | {"covariance": "matern", "smoothness": 1.5, "length": 0.2}},
        "exponential, length 0.2": square
        | {"random": RANDOM | {"covariance": "exponential", "length": 0.2, "modes": 1000}},
        "plate": PLATE
        | {"diffusion": {"conductivity": {"matrix": 1, "insert": 4}}, "random": RANDOM | {"length": 0.25}},
    }
    rows = []
    for name, case in cases.items():
        count, ratios = 16 if options.quick else 96, []
        setup = setup_of(case)
        exact = sample_outputs(setup, count, degree=4)[:, 0].mean()
        for degree in (1, 2):
            unmoved, *biases = (
                sample_outputs(setup, count, degree, kind)[:, 0].mean() - exact
                for kind in (None, "paper", "auto")
            )
            ratios += [f"{bias / unmoved:.2f}" for bias in biases]
        rows.append([name, *ratios])
    table(["Field", *(f"`{kind}`, degree {p}" for p in (1, 2) for kind in ("paper", "auto"))], rows)


def seconds_a_sample(cells: int, degree: int, indicator: str | None, duration: float) -> float:
    setup = setup_of(SQUARE | {"random": RANDOM}, cells)
    field, random = field_of(setup), np.random.default_rng(0)
    with solver_of(setup, degree, indicator) as solver:
        times = [0.0]
        while sum(times[2:]) < duration:  # the first batch warms up
            start = time.process_time()
            solver.solve(field.factors(random.standard_normal((solver.batch_size, field.modes))), False)
            times.append(time.process_time() - start)
    return float(np.mean(times[2:])) / solver.batch_size


def equal_time(options: argparse.Namespace) -> None:
    """Bias and cost of a sample for each degree, moved and not."""
    count, case, rows = 16 if options.quick else 96, SQUARE | {"random": RANDOM}, []
    exact = sample_outputs(setup_of(case, 16), count, degree=5)[:, 0].mean()
    choices = [
        (25, 1, None),
        (25, 1, "paper"),
        (25, 1, "auto"),
        (50, 1, None),
        (12, 2, None),
        (12, 2, "auto"),
    ]
    choices += [(20, 2, None), (6, 3, None), (6, 3, "auto"), (10, 3, None)]
    for cells, degree, kind in choices:
        bias = sample_outputs(setup_of(case, cells), count, degree, kind)[:, 0].mean() / exact - 1
        cost = seconds_a_sample(cells, degree, kind, 0.2 if options.quick else 1)
        rows.append(
            [f"{4 * cells**2:,}", degree, f"`{kind}`" if kind else "none", f"{bias:.1e}", f"{1e3 * cost:.2f}"]
        )
    table(["Cells", "Degree", "Motion", "Relative bias", "ms a sample"], rows)


def run_parts(description: str | None, parts: dict[str, Callable[[argparse.Namespace], None]]) -> None:
    """Those that the command line names."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--quick", action="store_true", help="fewer samples and degrees")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    run_parts(__doc__, {"geometries": geometries, "fields": fields, "equal-time": equal_time})
