"""Redoes the examples of Cottereau and Díez's paper on r-adaptivity.

    python scripts/paper_cottereau_diez.py [4.1] [4.2] [table-1] [--quick] [--pictures DIR]

Each part prints its table of docs/benchmarks/r-adaptivity.md. Errors are squared energy errors, which
for these problems equal the exact energy less the computed one.
"""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.polynomial import Chebyshev

from meshtailor.adapt.motion.samples import SampleMover
from meshtailor.adapt.motion.single import adapt_nodes, move_by_sizes
from meshtailor.adapt.motion.sizes import stretches
from meshtailor.adapt.settings import Motion
from meshtailor.case.load import load
from meshtailor.equations.problems import equation_of, solve_problem
from meshtailor.fem.batch.samples import TriangleSamples
from meshtailor.fem.evaluation import Evaluator
from meshtailor.fem.lagrange.solve import LagrangeSolver
from meshtailor.fem.points import Points, SidePoints
from meshtailor.fem.solution import TriangleSolution
from meshtailor.fields import Floats
from meshtailor.meshing.mapping import bounds, locate
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import edge_sides
from meshtailor.problem import Output
from meshtailor.solution import Solution
from meshtailor.stochastic.fields.lognormal import LognormalField
from meshtailor.stochastic.points import RandomPoints
from meshtailor.study.setup import Setup, prepare

COMM = MPI.COMM_WORLD
SQUARE = {
    "mesh": {"rectangle": [0, 0, 1, 1], "cells": [25, 25], "diagonal": "crossed"},
    "diffusion": {"conductivity": 2, "source": "x**2 - 1/3"},
    "boundary": {"left": {"value": 0}, "right": {"value": 0}},
    "outputs": {
        "energy": {"kind": "energy"},
        "flux": {"kind": "flux", "boundary": "right", "where": "y > 0.8"},
    },
}
RANDOM = {"field": "conductivity", "variance": 1, "covariance": "triangular", "length": 1 / 3}
INDICATORS = ["mean", "reference", "paper", "auto", "optimize"]
#: The paper's figures for `mean`, `reference` and `paper`: as its §4.2 states them, and its Table 1.
PAPER_RATIOS = [0.85, 0.75, 0.75]
PAPER_TABLE = {
    "Average of the energy error": [1.00, 0.78, 0.64, 0.68],
    "Variance of the energy error": [0.20, 0.09, 0.05, 0.06],
    "Average of the error in Q": [1.00, 0.61, 0.47, 0.51],
    "Variance of the error in Q": [0.75, 0.30, 0.11, 0.17],
}


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
    if COMM.rank == 0:
        print(*lines, sep="\n", end="\n\n", flush=True)


def setup_of(case: dict[str, Any], cells: int | None = None, conductivity: str | None = None) -> Setup:
    changes = {"mesh.cells": cells and [cells, cells], "diffusion.conductivity": conductivity}
    changes["sampling.samples"] = 1000 if "random" in case else None
    return prepare(load(case, {key: value for key, value in changes.items() if value}), MPI.COMM_SELF)


def energy(solution: Solution) -> float:
    return solution.outputs([Output("energy", "energy")])["energy"]


def true_error(solution: TriangleSolution, reference: TriangleSolution) -> float:
    """∫a|∇(u − reference)|², for a scalar conductivity. Both solutions are whole on this rank."""
    points = Points.of_rule(solution.space, solution.space.cells, 2 * solution.equation.degree + 2)
    cells, inside = locate(reference.mesh, points.x.reshape(2, -1).T)
    found, exact = (
        points.jets(solution.state),
        Points(reference.space, cells, inside[:, None]).jets(reference.state),
    )
    squares = sum((found(0, axis) - exact(0, axis).reshape(points.weights.shape)) ** 2 for axis in (1, 2))
    return float(
        (Evaluator(solution.equation, points).datum("conductivity")[0] * squares * points.weights).sum()
    )


def field_of(setup: Setup) -> LognormalField:
    given = setup.case.random
    shape = given.covariance, given.length, given.smoothness, given.modes
    return LognormalField(bounds(setup.mesh), setup.material, setup.variance, *shape)


def mover_of(setup: Setup, degree: int, indicator: str | None) -> AbstractContextManager[SampleMover | None]:
    if indicator is None:
        return nullcontext()
    problem = replace(setup.problem, degree=degree)
    return closing(SampleMover(setup.mesh, problem, Motion(indicator=indicator), MPI.COMM_SELF))


@contextmanager
def solver_of(setup: Setup, degree: int, indicator: str | None) -> Iterator[TriangleSamples]:
    arguments = (
        setup.mesh,
        equation_of(setup.mesh, replace(setup.problem, degree=degree), MPI.COMM_SELF),
        setup.outputs,
        MPI.COMM_SELF,
    )
    with mover_of(setup, degree, indicator) as mover, closing(TriangleSamples(*arguments, mover)) as solver:
        yield solver


def sample_outputs(setup: Setup, count: int, degree: int = 1, indicator: str | None = None) -> Floats:
    """The outputs (count, outputs) of the first samples of seed 1, shared among the ranks."""
    field, mine = field_of(setup), np.array_split(np.arange(count), COMM.size)[COMM.rank]
    with solver_of(setup, degree, indicator) as solver:
        batches = np.array_split(mine, -(-len(mine) // solver.batch_size))
        normals = (RandomPoints(1).normals(batch, field.modes) for batch in batches)
        outputs = np.vstack([solver.solve(field.factors(xi), False).outputs for xi in normals])
    return np.vstack(COMM.allgather(outputs))


def exact_layers(waves: int) -> tuple[Chebyshev, float]:
    """u″ and the energy for a = 2 + cos 2πNx. The flux a u′ is c + (x − x³)/3, where c makes u(1) = 0."""
    resistance = Chebyshev.interpolate(lambda x: 1 / (2 + np.cos(2 * np.pi * waves * x)), 400, [0, 1])
    x = Chebyshev.identity([0, 1])
    flux = (x - x**3) / 3
    flux -= (flux * resistance).integ(lbnd=0)(1) / resistance.integ(lbnd=0)(1)
    return (flux * resistance).deriv(), (flux**2 * resistance).integ(lbnd=0)(1)


def moved_along_x(mesh: TriangleMesh, curvature: Chebyshev, columns: int, max_stretch: float) -> TriangleMesh:
    """The paper's one-dimensional strategy: each column of cells takes the width of the size law."""
    old = np.linspace(0, 1, columns + 1)
    widths = np.diff(old) * stretches(curvature((old[1:] + old[:-1]) / 2), np.diff(old), max_stretch, dim=1)
    x = np.interp(mesh.points[:, 0], old, np.r_[0, np.cumsum(widths) / widths.sum()])
    return replace(mesh, points=np.column_stack([x, mesh.points[:, 1]]))


def section_4_1(options: argparse.Namespace) -> None:
    """Three strategies over h_max, for a conductivity that varies along x."""
    limits = [1.2, 2.0] if options.quick else [1.1, 1.2, 1.35, 1.5, 2.0, 3.0, 5.0]
    rows, curves = [], {}
    for waves, cells in [(1, 10), (2, 25), (3, 50)][: 1 if options.quick else 3]:
        setup = setup_of(SQUARE, cells, f"2 + cos(2*pi*{waves}*x)")
        mesh, problem, (curvature, exact) = setup.mesh, setup.problem, exact_layers(waves)
        indicator, unmoved = (
            curvature(mesh.points[mesh.cells, 0].mean(axis=1)),
            solve_problem(mesh, problem, COMM),
        )
        for limit in limits:
            meshes = {
                "exact u″, 1D": moved_along_x(mesh, curvature, cells, limit),
                "exact u″, 2D": move_by_sizes(mesh, COMM, indicator=indicator, max_stretch=limit),
                "`paper`": adapt_nodes(
                    mesh, problem, Motion(indicator="paper", max_stretch=limit), COMM
                ).solution.mesh,
            }
            for name, moved in meshes.items():
                ratio = (exact - energy(solve_problem(moved, problem, COMM))) / (exact - energy(unmoved))
                curves.setdefault((waves, name), []).append(
                    (np.sqrt((moved.areas / mesh.areas).max()), ratio)
                )
        rows += [
            [waves, f"{len(mesh.cells):,}", name, *(f"{r:.2f}" for _, r in curves[waves, name])]
            for name in meshes
        ]
    table(["N", "Cells", "Strategy", *(f"h_max {limit:g}" for limit in limits)], rows)
    if options.pictures and COMM.rank == 0:
        draw_curves(curves, options.pictures / "motion_strategies.png")


def section_4_2(options: argparse.Namespace) -> None:
    """Every indicator over the number of cells, for a conductivity that varies along both axes."""
    wavy, rows, meshes = "2 + cos(6*pi*x)*cos(6*pi*y)", [], {}
    fine = setup_of(SQUARE, 15 if options.quick else 25, wavy)
    reference = solve_problem(fine.mesh, replace(fine.problem, degree=5), MPI.COMM_SELF)
    exact = energy(reference)
    for cells in [25] if options.quick else [15, 25, 50, 100]:
        setup = setup_of(SQUARE, cells, wavy)
        plain = solve_problem(setup.mesh, setup.problem, COMM)
        unmoved = exact - energy(plain)
        moved = [
            adapt_nodes(setup.mesh, setup.problem, Motion(indicator=kind), COMM).solution
            for kind in INDICATORS
        ]
        ratios = [f"{(exact - energy(solution)) / unmoved:.3f}" for solution in moved]
        rows.append([f"{len(setup.mesh.cells):,}", f"{np.sqrt(unmoved / exact):.2%}", *ratios])
        if cells == 25:
            meshes = {kind: solution.mesh for kind, solution in zip(INDICATORS, moved, strict=True)}
            alone = (solve_problem(each.mesh, setup.problem, MPI.COMM_SELF) for each in (plain, *moved))
            unmoved, *errors = (true_error(solution, reference) for solution in alone)
            ratios = [f"{error / unmoved:.3f}" for error in errors]
            rows.append(["2,500, by integrating the error", f"{np.sqrt(unmoved / exact):.2%}", *ratios])
    rows.append(["The paper", "", *(f"{ratio:.2f}" for ratio in PAPER_RATIOS), "", ""])
    table(["Cells", "Unmoved, in norm", *(f"`{kind}`" for kind in INDICATORS)], rows)
    if options.pictures and COMM.rank == 0:
        draw_areas({kind: meshes[kind] for kind in INDICATORS[2:]}, options.pictures / "motion_areas.png")


def sample_quantities(setup: Setup, count: int, indicator: str | None) -> Floats:
    """The energy, Q from the gradient as in the paper's Eq. 9, and Q from the residual: (count, 3)."""
    mesh, problem, field, rows = setup.mesh, setup.problem, field_of(setup), []
    equation, sides = equation_of(mesh, problem, MPI.COMM_SELF), edge_sides(mesh, setup.outputs[1].labels)
    with (
        LagrangeSolver(mesh, equation, MPI.COMM_SELF, reused=True) as solver,
        mover_of(setup, 1, indicator) as mover,
    ):
        for index in np.array_split(np.arange(count), COMM.size)[COMM.rank]:
            factors = field.factors(RandomPoints(1).normals([index], field.modes))
            if mover:
                solver.move(mover.moved_mesh(factors, 0))
            solved = solver.solve(equation_of(mesh, problem.scaled(factors[0]), MPI.COMM_SELF))
            points = SidePoints(solved.space, sides)
            jets, a = points.jets(solved.state), points.read(factors[0] * problem.conductivity)
            plain = (
                a * (jets(0, 1) * points.normal[0] + jets(0, 2) * points.normal[1]) * points.weights
            ).sum()
            rows.append(np.insert(list(solved.outputs(setup.outputs).values()), 1, plain))
    return np.vstack(COMM.allgather(rows))


def table_1(options: argparse.Namespace) -> None:
    """Errors of the samples, in units of the unmoved mesh's average. The paper's are in brackets."""
    count, case = options.samples or (16 if options.quick else 300), SQUARE | {"random": RANDOM}
    exact, kinds = sample_outputs(setup_of(case, 15), count, degree=4)[:, [0, 1, 1]], [None, *INDICATORS[:4]]
    errors = np.array([sample_quantities(setup_of(case), count, kind) - exact for kind in kinds])
    scaled = errors[..., :2] / errors[0, :, :2].mean(axis=0)
    moments = np.stack([scaled.mean(axis=1), scaled.var(axis=1, ddof=1)]).transpose(2, 0, 1).reshape(4, -1)
    rows = [
        [
            name,
            *(f"{ours:.2f} ({theirs:.2f})" for ours, theirs in zip(row, printed, strict=False)),
            f"{row[-1]:.2f}",
        ]
        for (name, printed), row in zip(PAPER_TABLE.items(), moments, strict=True)
    ]
    residual = np.sqrt((errors[..., 2] ** 2).mean(axis=1)) / abs(errors[0, :, 1].mean())
    rows.append(["RMS error of the `flux` output", *(f"{value:.3f}" for value in residual)])
    table([f"{count:,} samples", "Unmoved", *(f"`{kind}`" for kind in kinds[1:])], rows)


def draw_curves(curves: dict[tuple[int, str], list[tuple[float, float]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.8), layout="constrained")
    axes = figure.subplots(1, 3, sharey=True)
    for (waves, name), points in curves.items():
        axes[waves - 1].plot(*np.transpose([(1, 1), *points]), ".-", label=name.strip("`"))
        axes[waves - 1].set(title=f"N = {waves}", xlabel="largest cell size reached / H")
    axes[0].set(ylabel="squared error / unmoved", ylim=(0.4, 1.3))
    axes[0].legend()
    figure.savefig(path, dpi=90)


def draw_areas(meshes: dict[str, TriangleMesh], path: Path) -> None:
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3), layout="constrained")
    for axes, (name, mesh) in zip(figure.subplots(1, len(meshes)), meshes.items(), strict=True):
        style = {"cmap": "RdBu", "norm": LogNorm(1 / 3, 3), "edgecolors": "0.3", "linewidth": 0.15}
        shading = axes.tripcolor(*mesh.points.T, mesh.cells, mesh.areas * len(mesh.cells), **style)
        axes.set(title=name, aspect=1)
        axes.axis("off")
    bar = figure.colorbar(shading, label="area / unmoved", ticks=[0.5, 1, 2], format="%g")
    bar.minorticks_off()
    figure.savefig(path, dpi=100)


def main() -> None:
    parts = {"4.1": section_4_1, "4.2": section_4_2, "table-1": table_1}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--quick", action="store_true", help="fewer meshes and samples")
    parser.add_argument("--samples", type=int, help="for Table 1, where the paper has 10,000")
    parser.add_argument("--pictures", type=Path, help="a folder for the pictures")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
