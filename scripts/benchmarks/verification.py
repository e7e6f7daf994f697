"""Solve problems with published or closed-form answers, and write docs/benchmarks/verification.md.

python scripts/benchmarks/verification.py
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ellipk

import meshtailor

GEOMETRIES = Path(__file__).parent / "geometries"
PAGE = Path(__file__).parents[2] / "docs" / "benchmarks" / "verification.md"


class Row(NamedTuple):
    title: str
    case: dict[str, Any]
    output: dict[str, Any]
    reference: float
    #: Where the reference comes from, and how good it is if it is not exact.
    source: str
    tolerance: float = 1e-5


def point(at: list[float], component: str | None = None) -> dict[str, Any]:
    return {"kind": "point", "at": at, "component": component}


def reaction(boundary: str, component: str, **more: Any) -> dict[str, Any]:
    return {"kind": "reaction", "boundary": boundary, "component": component, **more}


def heat_and_flow() -> Iterator[Row]:
    plate = {
        "mesh": {"rectangle": [0, 0, 0.6, 1]},
        "diffusion": {"conductivity": 52},
        "boundary": {"bottom": {"value": 100}, "left": {"flux": 0}, "all": {"robin": {"coefficient": 750}}},
    }
    yield Row("NAFEMS T4: temperature at E, °C", plate, point([0.6, 0.2]), 18.3, "Published, three digits")
    well = {
        "mesh": {"rectangle": [0.1, 0, 100, 10], "axisymmetric": True},
        "diffusion": {"conductivity": 1e-4},
        "boundary": {"left": {"value": 0}, "right": {"value": 1}},
    }
    inflow = {"kind": "flux", "boundary": "right"}
    yield Row("Thiem: flow to a well", well, inflow, 2e-3 * np.pi / np.log(1000), "2πKbΔh / ln(R/r)")
    pile = {
        "mesh": {
            "polygon": [[-10, 0], [10, 0], [10, 1], [0, 1], [0, 0.5], [0, 1], [-10, 1]],
            "sides": ["rock", "rock", "down", "pile", "pile", "up", "rock"],
        },
        "diffusion": {"conductivity": 1},
        "boundary": {"up": {"value": 1}, "down": {"value": 0}},
    }
    steepest = {"kind": "minimum", "boundary": "down", "component": "gradient_y"}
    exact = -np.pi / (4 * ellipk(0.5) * np.sqrt(0.5))
    yield Row("Sheet pile to half depth: exit gradient", pile, steepest, exact, "Conformal map")


def stresses() -> Iterator[Row]:
    membrane = {
        "mesh": {"file": str(GEOMETRIES / "le1.geo")},
        "elasticity": {"young": 210e3, "poisson": 0.3, "plane": "stress"},
        "boundary": {
            "xaxis": {"displacement_y": 0},
            "yaxis": {"displacement_x": 0},
            "outer": {"pressure": -10},
        },
    }
    yield Row(
        "NAFEMS LE1: σyy at D, MPa", membrane, point([2, 0], "stress_yy"), 92.7, "Published, three digits"
    )
    tube = {
        "mesh": {"rectangle": [1, 0, 2, 1], "axisymmetric": True},
        "elasticity": {"young": 1, "poisson": 0.5},
        "boundary": {"bottom": {"displacement_y": 0}, "top": {"displacement_y": 0}, "left": {"pressure": 1}},
    }
    yield Row(
        "Lamé: hoop stress in the bore of a tube, ν = 0.5",
        tube,
        point([1, 0.5], "stress_zz"),
        5 / 3,
        "p(b² + a²) / (b² − a²)",
    )
    sphere = {
        "mesh": {"file": str(GEOMETRIES / "sphere.geo"), "axisymmetric": True},
        "elasticity": {"young": 1e5, "poisson": 0.3},
        "boundary": {"equator": {"displacement_y": 0}, "outer": {"pressure": 10}},
    }
    hoop = -15 * 11**3 / (11**3 - 9**3)
    yield Row(
        "Lamé: hoop stress in a hollow sphere, on its axis",
        sphere,
        point([0, 9], "stress_zz"),
        hoop,
        "−3pb³ / 2(b³ − a³)",
    )
    heated = tube | {
        "elasticity": {"young": 1, "poisson": 0.3, "thermal_expansion": 1, "temperature_change": "log(2/x)"},
        "boundary": {"bottom": {"displacement_y": 0}, "top": {"displacement_y": 0}},
    }
    tension = {"kind": "maximum", "component": "stress_zz"}
    yield Row(
        "Tube heated from inside: largest hoop stress",
        heated,
        tension,
        (0.5 - np.log(2) / 3) / 0.7,
        "Eα(T̄ − T) / (1 − ν)",
    )


def rubber() -> Iterator[Row]:
    pad = {
        "mesh": {"rectangle": [0, 0, 50, 2.5], "axisymmetric": True},
        "elasticity": {"young": 3, "poisson": 0.5},
        "boundary": {"bottom": {"displacement": [0, 0]}, "top": {"displacement": [0, -0.01]}},
    }
    force = -3 * (1 + 2 * 10**2) * np.pi * 50**2 * 0.01 / 2.5
    yield Row(
        "Gent: force on a bonded disc, shape factor S = 10",
        pad,
        reaction("top", "y"),
        force,
        "E(1 + 2S²), which is for thin discs",
        1e-4,
    )
    bush = {
        "parameters": {"a": "pi/4"},
        "mesh": {"file": str(GEOMETRIES / "bush.geo")},
        "elasticity": {"material": "mooney-rivlin", "c10": 0.5},
        "boundary": {
            "outer": {"displacement": [0, 0]},
            "inner": {"displacement": ["x*cos(a) - y*sin(a) - x", "x*sin(a) + y*cos(a) - y"]},
        },
    }
    torque = reaction("inner", "moment", at=[0, 0])
    yield Row(
        "Gent: torque of a bush turned by 45°", bush, torque, np.pi**2 * 400 / 3, "4πGa²b²φ / (b² − a²)", 1e-4
    )


def cracks() -> Iterator[Row]:
    strip = {
        "mesh": {"rectangle": [0, 0, 100, 250]},
        "elasticity": {"young": 200e3, "poisson": 0.3, "plane": "stress"},
        "boundary": {"top": {"traction": [0, 1]}, "bottom": {"where": "x > 37.5", "displacement_y": 0}},
        "points": {"pin": {"at": [100, 0], "displacement_x": 0}},
    }
    fit = np.polyval([30.39, -21.72, 10.55, -0.231, 1.12], 0.375) * np.sqrt(37.5 * np.pi)
    tip = {"kind": "stress_intensity", "component": "opening", "at": [37.5, 0]}
    yield Row(
        "Strip with an edge crack, a/b = 0.375: K", strip, tip, fit, "The handbook's quartic, to 0.5 %", 1e-4
    )
    penny = {
        "mesh": {"rectangle": [0, 0, 100, 100], "axisymmetric": True},
        "elasticity": {"young": 1, "poisson": 0.3},
        "boundary": {"top": {"traction": [0, 1]}, "bottom": {"where": "x > 1", "displacement_y": 0}},
    }
    yield Row(
        "Sneddon: penny-shaped crack, K", penny, tip | {"at": [1, 0]}, 2 / np.sqrt(np.pi), "2σ√(a/π)", 1e-4
    )


def line(row: Row) -> str:
    adapt = {"method": "hp", "goal": "outputs", "tolerance": row.tolerance}
    summary = meshtailor.run(row.case | {"adapt": adapt, "outputs": {"it": row.output}}).summary
    value, size = summary["outputs"]["it"], abs(row.reference)
    stated = f"{summary['output_errors']['it'] / size:.1e}" + (
        "" if summary["converged"] else ", tolerance missed"
    )
    cells = (
        row.title,
        row.source,
        f"{row.reference:.7g}",
        f"{value:.7g}",
        stated,
        f"{abs(value - row.reference) / size:.1e}",
        f"{summary['dofs']:,}",
    )
    return f"| {' | '.join(cells)} |"


def locking(element: str, ratio: float) -> str:
    case = {
        "parameters": {"lam": ratio},
        "elasticity": {
            "element": element,
            "lame_mu": 1,
            "lame_lambda": "lam",
            "exact": ["-2*x*cos(x)*cos(2*y)", "(2*cos(x) - x*sin(x))*sin(2*y) + cos(x)*y^2/(2*lam)"],
            "exact_pressure": "y*cos(x)",
        },
        "boundary": {"all": {"displacement": "exact"}},
        "adapt": {"estimate": False},
    }
    meshes = ({"rectangle": [0, 0, 1, 1], "cells": [n, n], "axisymmetric": True} for n in (32, 64))
    coarse, fine = (meshtailor.run(case | {"mesh": mesh}).summary for mesh in meshes)
    cells = [
        f"{fine[key]:.4e} | {np.log2(coarse[key] / fine[key]):.2f}"
        for key in ("true_error", "pressure_error")
    ]
    return f"| `{element}` | 1e{np.log10(ratio):.0f} | {' | '.join(cells)} |"


def page() -> Iterator[str]:
    yield "# Verification\n"
    yield "`python scripts/benchmarks/verification.py` solves these cases and writes this page.\n"
    yield "## Published and closed-form values\n"
    yield 'Each is solved by `hp` with `goal = "outputs"`, to 1e-5, or to 1e-4 for rubber and cracks.'
    yield "The stated error is the run's own. It and the difference are relative to the reference. Where"
    yield "that is rounded or approximate, the difference shows its error and not ours.\n"
    yield "| Case | Reference | Its value | Ours | Stated error | Difference | Unknowns |"
    yield "| --- " * 7 + "|"
    for rows in (heat_and_flow, stresses, rubber, cracks):
        yield from map(line, rows())
    yield "\n## Linear elements on a body of revolution\n"
    yield "A manufactured solution on the unit square, whose left side is the axis, with the pressure"
    yield "y cos x. The errors are those on 64 × 64 cells, in the H¹ seminorm of u and in L² of p. The"
    yield "orders are from 32 × 32.\n"
    yield "| Element | λ/μ | Displacement | Order | Pressure | Order |"
    yield "| --- " * 6 + "|"
    yield from (
        locking(element, ratio) for element in ("biorthogonal", "stabilized") for ratio in (1e4, 1e6, 1e8)
    )


if __name__ == "__main__":
    PAGE.write_text("\n".join(page()) + "\n", encoding="utf-8")
    print(PAGE.read_text(encoding="utf-8"))
