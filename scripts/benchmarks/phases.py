"""Measures what moving the nodes onto the interfaces of a two-phase medium gains, and what it costs.

    python scripts/benchmarks/phases.py [same-mesh] [time-to-bias] [each-sample] [elasticity] [--quick]

Each part prints its table of docs/benchmarks/r-adaptivity.md. Times are CPU times; run it on one core.
"""

import argparse
import time
import tomllib
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from motion import run_parts
from mpi4py import MPI
from throughput import header, row

from meshtailor.adapt.motion.phases import PhaseMover
from meshtailor.adapt.settings import Motion
from meshtailor.case.load import load
from meshtailor.equations.problems import equation_of
from meshtailor.fem.batch.samples import TriangleSamples
from meshtailor.fields import Floats
from meshtailor.solution import Sites
from meshtailor.stochastic.fields.two_phase import TwoPhaseField
from meshtailor.study.setup import prepare

SELF = MPI.COMM_SELF
SQUARE = tomllib.loads(Path(__file__).with_name("two_phase_square.toml").read_text())
TURNED = {"boundary": {"bottom": {"value": 0}, "top": {"value": 1}}}
PULLED = {"boundary": {"left": {"displacement": [0, 0]}, "right": {"traction": [1, 0]}}}
#: meshtailor's own two ways, and two other rules for the cut cells of an unmoved mesh.
WAYS = ("moved", "laminate", "centroid", "quadrature")
SIDES = (4, 6, 8, 11, 16, 23, 32, 45, 64, 91, 128, 181, 256)
BIAS, MOST_SECONDS = 2e-3, 0.02


class AtPoints:
    """Two-phase factors that hide their level set, and are read at the quadrature points or at centroids."""

    def __init__(self, factors: Any, cells: int | None) -> None:
        self.factors, self.cells = factors, cells

    def __len__(self) -> int:
        return len(self.factors)

    def at(self, sites: Sites) -> Floats:
        if self.cells is None:
            return self.factors.at(sites)
        return self.factors.at(centroids(sites, self.cells)).repeat(len(sites.regions) // self.cells, axis=1)


@cache
def centroids(sites: Sites, cells: int) -> Sites:
    return Sites(sites.x.reshape(2, cells, -1).mean(axis=2), sites.regions[:cells])


@cache
def field_of(contrast: float, fraction: float) -> TwoPhaseField:
    return TwoPhaseField([[0, 0], [1, 1]], contrast, fraction, "gaussian", SQUARE["random"]["length"])


def square(side: int, gmsh: bool = False) -> dict[str, Any]:
    cells = {"size": 1.09 / side} if gmsh else {"cells": [side, side]}
    return SQUARE | {"mesh": {"rectangle": [0, 0, 1, 1], **cells}}


def sampled(
    case: dict[str, Any], degree: int, way: str, field: TwoPhaseField, count: int, sign: int = 1
) -> tuple[Floats, float, int]:
    """Each sample's log(energy), the least seconds a sample of any batch, and the number of cells."""
    setup = prepare(load(case, {}), SELF)
    mesh, problem, is_own = setup.mesh, replace(setup.problem, degree=degree), way in WAYS[:2]
    mover = PhaseMover(mesh, problem, Motion()) if way == "moved" else None
    normals, values, times = sign * np.random.default_rng(0).standard_normal((count, field.modes)), [], []
    with closing(
        TriangleSamples(mesh, equation_of(mesh, problem, SELF), setup.outputs, SELF, mover, is_own)
    ) as solver:
        size = int(np.clip(solver.batch_size, 8, count // 2))
        for first in range(0, count, size):
            start, factors = time.process_time(), field.factors(normals[first : first + size])
            hidden: Any = AtPoints(factors, len(mesh.cells) if way == "centroid" else None)
            values.append(solver.solve(factors if is_own else hidden, True).outputs[:, 0])
            times.append((time.process_time() - start) / len(factors))
    if mover:
        mover.close()
    return np.log(np.concatenate(values)), min(times), len(mesh.cells)


def dual_bias(
    case: dict[str, Any], degree: int, way: str, contrast: float, count: int
) -> tuple[Floats, float, int]:
    """Terms whose mean is the bias of log(energy), the seconds a sample, and the cells.

    The exact energy of a sample, times that of its negative with the flow turned, is the contrast.
    """
    along, seconds, cells = sampled(case, degree, way, field_of(contrast, 0.5), count)
    across, others, _ = sampled(case | TURNED, degree, way, field_of(contrast, 0.5), count, -1)
    return (along + across - np.log(contrast)) / 2, min(seconds, others), cells


def same_mesh(count: int) -> None:
    header(
        "Contrast",
        "Mesh",
        "Cells",
        "Unmoved bias",
        "Moved bias",
        "Times less",
        "Unmoved, ms",
        "Times the cost",
    )
    for contrast, side, gmsh in (
        (10, 64, False),
        (100, 32, False),
        (100, 64, False),
        (100, 64, True),
        (100, 128, False),
    ):
        (unmoved, cheap, cells), (moved, dear, _) = (
            dual_bias(square(side, gmsh), 1, way, contrast, count * (4 if side < 100 else 1))
            for way in WAYS[1::-1]
        )
        biases = (f"{each.mean():.1e} ± {each.std() / len(each) ** 0.5:.0e}" for each in (unmoved, moved))
        name, gain = "Gmsh" if gmsh else "right triangles", unmoved.mean() / moved.mean()
        row(contrast, name, cells, *biases, gain, 1e3 * cheap, dear / cheap)


def time_to_bias(count: int) -> None:
    """Milliseconds a sample at which the bias passes 2e-3, between the two meshes round it."""

    def needed(degree: int, way: str, contrast: float) -> str:
        found = []
        for side in SIDES:
            terms, seconds, _ = dual_bias(
                square(side),
                degree,
                way,
                contrast,
                2 * count if side * degree < 70 or way == "moved" else count // 2,
            )
            found.append(np.log([abs(terms.mean()), 1e3 * seconds]))
            if abs(terms.mean()) < BIAS:
                return f"{np.exp(np.interp(np.log(BIAS), *np.transpose(found[:-3:-1]))):.2g}"
            if seconds > MOST_SECONDS:
                break
        return f"> {1e3 * seconds:.0f} ({terms.mean():.0e})"

    header("Contrast", "Cut cells", *(f"Degree {degree}" for degree in range(1, 5)))
    for contrast in (100, 10):
        for way in WAYS:
            row(contrast, way, *(needed(degree, way, contrast) for degree in range(1, 5)))


def each_sample(count: int) -> None:
    """Against the same samples on 32,768 moved quadratic cells, with unequal shares."""
    header("Contrast", "Mesh", "Degree", "Cells", "Bias", "RMS error", "ms a sample")
    for contrast in (10, 100):
        field = field_of(contrast, 0.3)
        exact = sampled(square(128), 2, "moved", field, count)[0]
        for way, degree, side in ("laminate", 3, 16), ("laminate", 3, 45), ("moved", 1, 64), ("moved", 2, 32):
            values, seconds, cells = sampled(square(side), degree, way, field, count)
            errors = (
                f"{each:.1e}" for each in ((values - exact).mean(), np.sqrt(np.mean((values - exact) ** 2)))
            )
            row(contrast, way.replace("laminate", "unmoved"), degree, cells, *errors, 1e3 * seconds)


def elasticity(count: int) -> None:
    """The bias of log(energy) at contrast 100, against 4,608 moved quartic cells with no pressure."""

    def logs(poisson: float, element: str, degree: int, side: int, way: str) -> Floats:
        case = square(side) | PULLED | {"elasticity": {"young": 1, "poisson": poisson, "element": element}}
        del case["diffusion"]
        return sampled(case, degree, way, field_of(100, 0.5), max(count // 4, 16))[0]

    header("Poisson's ratio", "Element", "Cells", "Unmoved bias", "Moved bias")
    for poisson in (0.3, 0.49):
        exact = logs(poisson, "displacement", 4, 48, "moved")
        for element, degree, side in ("biorthogonal", 1, 32), ("biorthogonal", 1, 64), ("taylor-hood", 2, 32):
            biases = ((logs(poisson, element, degree, side, way) - exact).mean() for way in WAYS[1::-1])
            row(poisson, f"`{element}`", 2 * side**2, *(f"{bias:.1e}" for bias in biases))


def counted(part: Callable[[int], None]) -> Callable[[argparse.Namespace], None]:
    return lambda options: part(16 if options.quick else 128)


if __name__ == "__main__":
    parts = same_mesh, time_to_bias, each_sample, elasticity
    run_parts(__doc__, {part.__name__.replace("_", "-"): counted(part) for part in parts})
