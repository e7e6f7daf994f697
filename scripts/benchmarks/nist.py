"""hp adaptivity on the NIST problems: unknowns, solves, and the estimate beside the true error.

    python scripts/benchmarks/nist.py [NAME ...] [--size 0.25] [--derived] [--quick]

Exits with status 1 if a run reports success with a true error above its tolerance.
"""

import argparse
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import meshtailor

PROBLEMS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())
TOLERANCES = {
    "analytic": 1e-6,
    "lshape": 1e-6,
    "slit": 1e-6,
    "wavefront_steep": 1e-2,
    "multiple": 1e-2,
    "kellogg": 1e-2,
    "battery": 1e-2,
    "boundary_line": 1e-2,
    "boundary_layer_strong": 1e-2,
    "interior_line_strong": 1e-2,
    "interior_line_slanted": 1e-2,
}
USUAL_TOLERANCE = 1e-4
QUICK = ["lshape", "peak_mild", "wavefront_mild", "multiple"]


def case_for(problem: dict[str, Any], tolerance: float, size: float, derived: bool = False) -> dict[str, Any]:
    """The case for a problem with a known solution. With `derived`, the load comes from that solution."""
    mesh = {"polygon": problem["polygon"], "size": size}
    adapt = {"method": "hp", "tolerance": tolerance}
    if "lame_mu" in problem:
        table = {key: problem[key] for key in ("lame_lambda", "lame_mu", "exact")}
        table |= {} if derived else {"body_force": problem["f"]}
        return {
            "mesh": mesh,
            "elasticity": table,
            "boundary": {"all": {"displacement": "exact"}},
            "adapt": adapt,
        }
    if "where" in problem["a"]:  # the mesh must follow the jumps, which lie on the axes
        mesh = {"polygon": problem["polygon"], "cells": [4, 4]}
    names = {"a": "conductivity", "b": "velocity", "c": "reaction", "exact": "exact"} | (
        {} if derived else {"f": "source"}
    )
    table = {name: problem[key] for key, name in names.items() if key in problem}
    return {"mesh": mesh, "diffusion": table, "boundary": {"all": {"value": "exact"}}, "adapt": adapt}


def battery_case(problem: dict[str, Any], tolerance: float, folder: Path) -> dict[str, Any]:
    """The battery, whose overlapping rectangles become a Gmsh geometry and nested `where`s."""
    boxes = [rectangle["box"] for rectangle in problem["rectangles"]]
    lines = ['SetFactory("OpenCASCADE");']
    lines += [
        f"Rectangle({n}) = {{{a}, {b}, 0, {c - a}, {d - b}}};" for n, (a, b, c, d) in enumerate(boxes, 1)
    ]
    lines.append(f"BooleanFragments{{ Surface{{1:{len(boxes)}}}; Delete; }}{{}}")
    (folder / "battery.geo").write_text("\n".join(lines) + "\n")
    materials = {material["material"]: material for material in problem["materials"]}

    def by_place(key: str) -> str:
        text = "0"
        for rectangle, (a, b, c, d) in zip(problem["rectangles"], boxes, strict=True):
            inside = f"x >= {a} and y >= {b} and x <= {c} and y <= {d}"
            text = f"where({inside}, {materials[rectangle['material']][key]}, {text})"
        return text

    _, _, width, height = boxes[0]
    sides = {"top": f"y > {height - 1e-9}", "right": f"x > {width - 1e-9}", "bottom": "y < 1e-9"}

    def by_side(key: str) -> str:
        text = "0"
        for name, place in sides.items():
            c, g = problem["robin"][name]["c"], problem["robin"][name]["g"]
            text = f"where({place}, {c if key == 'coefficient' else g / c}, {text})"
        return text

    return {
        "mesh": {"file": str(folder / "battery.geo"), "size": 2.0},
        "diffusion": {"conductivity": [[by_place("ax"), 0], [0, by_place("ay")]], "source": by_place("f")},
        "boundary": {"all": {"robin": {key: by_side(key) for key in ("coefficient", "ambient")}}},
        "adapt": {"method": "hp", "tolerance": tolerance},
        "outputs": {"energy": {"kind": "energy"}},
    }


def measure(name: str, problem: dict[str, Any], options: argparse.Namespace) -> bool:
    """Print a problem's row, and return whether its report is true."""
    tolerance = options.tolerance or TOLERANCES.get(name, USUAL_TOLERANCE)
    with tempfile.TemporaryDirectory() as folder:
        if "exact" in problem:
            case = case_for(problem, tolerance, options.size, options.derived)
        else:
            case = battery_case(problem, tolerance, Path(folder))
        summary = meshtailor.run(case, plots=False).summary
    error = summary.get("true_error")
    if error is None:  # by Galerkin orthogonality, the energy falls short by the squared error
        error = abs(1 - summary["outputs"]["energy"] / problem["energy_squared_with_robin_term"]) ** 0.5
    verdict = ("met" if error <= tolerance else "MISSED") if summary["converged"] else summary["limit"]
    print(
        f"| {name} | {tolerance:.0e} | {summary['dofs']:,} | {summary['solves']} | {error:.1e} "
        f"| {summary['estimated_error'] / error:.2f} | {verdict} |",
        flush=True,
    )
    return verdict != "MISSED"


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="problems of nist.toml; all by default")
    parser.add_argument("--size", type=float, default=0.25, help="of the first mesh")
    parser.add_argument("--tolerance", type=float, help="for every problem")
    parser.add_argument("--derived", action="store_true", help="derive the load from the exact solution")
    parser.add_argument("--quick", action="store_true", help=f"only {', '.join(QUICK)}")
    options = parser.parse_args()
    print("| Problem | Tolerance | Unknowns | Solves | True error | Estimate / true | Result |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    names = options.names or (QUICK if options.quick else list(PROBLEMS))
    truthful = [measure(name, PROBLEMS[name], options) for name in names]
    return 0 if all(truthful) else 1


if __name__ == "__main__":
    sys.exit(main())
