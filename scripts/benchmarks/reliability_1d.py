"""Seeded random fronts, layers and singularities on an interval: does success ever hide a missed tolerance?

Half of the cases derive their load from the solution, and half give it as a source. The true error comes
from a quadrature of this script's own. The exit status is 1 if any success is false. Runs under mpirun too.
"""

import argparse
import sys
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from numpy.polynomial import legendre

from meshtailor.adapt.interval.loop import adapt_interval
from meshtailor.adapt.settings import Refinement
from meshtailor.case.expression import Scope, parse
from meshtailor.fields import Field, Stack
from meshtailor.interval.meshes import uniform_mesh
from meshtailor.interval.solve import IntervalSolution
from meshtailor.problem import Diffusion, Dirichlet

FAMILIES = ("front", "peak", "convection layer", "reaction layer", "singular end", "singular inside")
#: Of every ten cases of a family, these run with each method.
METHODS = ("hp", "hp-design", "hp", "hp-feedback", "hp", "h", "hp", "hp-design", "hp", "p")


@dataclass(frozen=True)
class Case:
    """The formulas are in d = x − centre, so that the true error can be taken closer than doubles allow."""

    family: str
    centre: float
    u: str
    a: str
    b: float
    c: float
    tolerance: float
    explicit: bool

    def field(self, text: str | float, d: str) -> Field:
        return parse(str(text).replace("D", d), Scope(coordinates=("x",)))

    def problem(self, degree: int) -> Diffusion:
        u, a, b, c = (self.field(text, f"(x - {self.centre})") for text in (self.u, self.a, self.b, self.c))
        problem = Diffusion(
            conductivity=a,
            velocity=Stack([b]),
            reaction=c,
            source=b * u.derivative(0) + c * u,
            source_flux=Stack([a * u.derivative(0)]),
            dirichlet=(Dirichlet("boundary.all", frozenset({1, 2}), u),),
            degree=degree,
        )
        return (
            replace(problem, source=problem.pointwise_load(), source_flux=None) if self.explicit else problem
        )


def random_case(family: str, rng: np.random.Generator) -> Case:
    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    centre, end, explicit = rng.uniform(0.05, 0.95), float(rng.integers(2)), bool(rng.integers(2))
    a, tolerance = f"1 + {rng.integers(2) * rng.uniform(0, 0.9)}*sin(3*D)", between(1e-8, 1e-2)
    b, c = rng.integers(2) * rng.uniform(-30, 30), rng.integers(2) * between(0.1, 1e3)
    if family == "front":
        u = f"{rng.choice(['atan', 'tanh'])}(D/{between(1e-5, 1e-1)})"
    elif family == "peak":
        u = f"exp(-(D/{between(1e-5, 1e-1)})^2)"
    elif family == "convection layer":
        width = between(1e-8, 1e-1)
        centre, a, b, u = end, str(width), 2 * end - 1, f"exp({2 * end - 1}*D/{width})"
    elif family == "reaction layer":
        width = between(1e-7, 1e-1)
        centre, a, b, c, u = end, str(width**2), 0.0, 1.0, f"exp({2 * end - 1}*D/{width})"
    elif family == "singular end":
        centre, u, tolerance = end, f"({1 - 2 * end}*D)^{0.5 + between(0.05, 2)}", between(1e-5, 1e-1)
    else:
        # Inside the interval, a source must be integrable.
        power = (1.0 if explicit else 0.5) + between(0.05, 2)
        u, tolerance = f"{rng.choice(['abs(D)', 'max(D, 0)'])}^{power}", between(1e-5, 1e-1)
    smooth = f"{rng.uniform(-1, 1)}*cos({rng.uniform(0, 8)}*D + 1)"
    return Case(family, centre, f"{u} + {smooth}", a, float(b), float(c), tolerance, explicit)


def true_error(case: Case, solution: IntervalSolution) -> float:
    """By Gauss rules on the cells, cut geometrically towards the centre."""
    nodes, ladder = solution.mesh.nodes - case.centre, 0.5 ** np.arange(0, 700, 0.5)
    cuts = np.unique(np.clip(np.concatenate([nodes, ladder, -ladder]), nodes[0], nodes[-1]))
    cuts = cuts[cuts != 0]
    lows, highs = (ends[cuts[:-1] * np.sign(cuts[1:]) > 0] for ends in (cuts[:-1], cuts[1:]))
    points, weights = legendre.leggauss(int(solution.degrees.max()) + 12)
    d = lows[:, None] + (highs - lows)[:, None] * (points + 1) / 2
    cell = np.searchsorted(nodes, lows, side="right") - 1
    widths = np.diff(solution.mesh.nodes)[cell, None]

    # The slope of a cell is a Legendre series, and its value is the integral of that from the left node.
    series = solution.state.slopes[cell, 1:] * np.sqrt(np.arange(solution.degrees.max()) + 0.5)
    series[:, 0] = solution.state.increments[cell] / 2
    t = 2 * (d - nodes[cell, None]) / widths - 1
    slope = legendre.legval(t.T, series.T, tensor=False).T * 2 / widths
    value = legendre.legval(t.T, legendre.legint(series.T, lbnd=-1), tensor=False).T
    value += solution.state.coefficients[cell, :1]

    u, a = case.field(case.u, "x"), case.field(case.a, "x")(d[None])
    exact, exact_slope = u(d[None]), u.derivative(0)(d[None])
    error, norm = (
        ((highs - lows) @ (a * du**2 + case.c * v**2)) @ weights
        for v, du in ((exact - value, exact_slope - slope), (exact, exact_slope))
    )
    return float(np.sqrt(error / norm))


@dataclass(frozen=True)
class Run:
    family: str
    method: str
    tolerance: float
    estimate: float
    error: float
    solves: int
    limit: str | None

    @property
    def false_success(self) -> bool:
        return self.limit is None and not self.error <= self.tolerance


def run(seed: int, index: int) -> Run:
    rng = np.random.default_rng([seed, index])
    case = random_case(FAMILIES[index % len(FAMILIES)], rng)
    method = METHODS[index // len(FAMILIES) % len(METHODS)]
    settings = Refinement(method=method, tolerance=case.tolerance, max_dofs=20_000)  # type: ignore[arg-type]
    mesh = uniform_mesh((0.0, 1.0), int(rng.integers(1, 13)))
    outcome = adapt_interval(mesh, case.problem(3 if method == "h" else 1), settings)
    assert isinstance(outcome.solution, IntervalSolution)
    error, estimate = true_error(case, outcome.solution), outcome.estimated_error or np.nan
    return Run(case.family, method, case.tolerance, estimate, error, outcome.solves, outcome.limit)


def row(name: str, runs: list[Run]) -> str:
    met = [one for one in runs if one.limit is None]
    ratios = [one.estimate / one.error for one in met] or [np.nan]
    counts = (len(runs), len(met), len(runs) - len(met), sum(one.false_success for one in runs))
    solves = f"{np.median([one.solves for one in runs]):g} / {max(one.solves for one in runs)}"
    return f"| {name} | {' | '.join(map(str, counts))} | {min(ratios):.3f} to {max(ratios):.3f} | {solves} |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=216, help="24 for a quick run")
    parser.add_argument("--seed", type=int, default=0)
    options, comm = parser.parse_args(), MPI.COMM_WORLD
    mine = [run(options.seed, index) for index in range(comm.rank, options.cases, comm.size)]
    runs = [one for part in comm.allgather(mine) for one in part]
    if comm.rank == 0:
        print("| Cases | Runs | Met | Limit hit | False | Estimate / true error | Solves, median / most |")
        print("| --- " * 7 + "|")
        for key, names in (("family", FAMILIES), ("method", dict.fromkeys(METHODS))):
            for name in names:
                if chosen := [one for one in runs if getattr(one, key) == name]:
                    print(row(name if key == "family" else f"`{name}`", chosen))
        print(row("all", runs))
    return int(any(one.false_success for one in runs))


if __name__ == "__main__":
    sys.exit(main())
