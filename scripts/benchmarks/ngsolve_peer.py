"""NGSolve on the problems of nist.toml: the cost of reaching a relative energy error.

Prints one JSON line per tolerance, for the first iterate whose true error meets it.
"""

import argparse
import json
import math
import time
import tomllib
from collections.abc import Iterator
from itertools import count, pairwise
from pathlib import Path
from typing import Any

import netgen.meshing as nm
import ngsolve as ng
import numpy as np

RING = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0)]
PROBLEMS = ["lshape", "slit", "peak_mild", "wavefront_mild", "wavefront_steep", "multiple"]
NAMES = {k: getattr(ng, k) for k in ["x", "y", "sin", "cos", "atan", "atan2", "exp", "sqrt"]} | {
    "pi": math.pi
}
CORNERS = np.array([[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]])  # of the reference triangle
Iterates = Iterator[tuple[ng.GridFunction, int]]


def coefficient(text: str) -> ng.CoefficientFunction:
    """Turn an expression of nist.toml, a trusted file, into a coefficient function."""
    return ng.CF(eval(text, dict(NAMES)))


def coarse_mesh(name: str) -> ng.Mesh:
    """A fan of right triangles: 6 for the L-shape, 8 for the slit and the unit square."""
    square = name not in ("lshape", "multiple", "slit")
    ring = RING[:8] if square else RING if name == "slit" else RING[:7]
    points = (np.array([(0, 0), *ring]) + square) / (1 + square)
    mesh = nm.Mesh(dim=2)
    inside, outline = mesh.AddRegion("inside", dim=2), mesh.AddRegion("outline", dim=1)
    centre, *rim = (mesh.Add(nm.MeshPoint(nm.Pnt(x, y, 0))) for x, y in points)
    mesh.Points()[centre].singular = 1  # read by RefineHP only
    rim += rim[:1] if square else []
    for a, b in pairwise(rim):
        mesh.Add(nm.Element2D(inside, [centre, a, b]))
    for a, b in pairwise(rim if square else [centre, *rim, centre]):
        mesh.Add(nm.Element1D([a, b], index=outline))
    return ng.Mesh(mesh)


def solve(mesh: ng.Mesh, p: int, f: ng.CF, g: ng.CF, bonus: int) -> ng.GridFunction:
    """Solve -laplace(u) = f, u = g, with static condensation and sparse Cholesky."""
    space = ng.H1(mesh, order=p, dirichlet="outline")
    u, v = space.TnT()
    a = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True, condense=True).Assemble()
    load = ng.LinearForm(space)
    load += f * v * ng.dx(bonus_intorder=bonus)
    rhs = load.Assemble().vec
    uh = ng.GridFunction(space)
    uh.Set(g, ng.BND, dual=True, bonus_intorder=bonus)
    rhs.data += a.harmonic_extension_trans * rhs
    inverse = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
    uh.vec.data += inverse * (rhs - a.mat * uh.vec)
    uh.vec.data += a.harmonic_extension * uh.vec
    uh.vec.data += a.inner_solve * rhs
    return uh


def h_adaptive(args: argparse.Namespace, f: ng.CF, g: ng.CF) -> Iterates:
    """Solve, recover the flux in H(div), mark, bisect; at a fixed order."""
    mesh, p = coarse_mesh(args.problem), args.order
    while True:
        uh = solve(mesh, p, f, g, args.bonus)
        yield uh, p
        flux = ng.GridFunction(ng.HDiv(mesh, order=p - 1))
        flux.Set(ng.grad(uh))
        gap = ng.grad(uh) - flux
        eta = ng.Integrate((gap * gap).Compile(), mesh, order=2 * p - 2, element_wise=True).NumPy()
        cut = args.theta * eta.max()
        if args.marking == "doerfler":
            ranked = np.sort(eta)[::-1]
            cut = ranked[np.searchsorted(ranked.cumsum(), args.theta * ranked.sum())]
        mesh.ngmesh.Elements2D().NumPy()["refine"] = eta >= cut * (1 - 1e-6)
        mesh.Refine(onlyonce=args.once)


def geometric(args: argparse.Namespace, f: ng.CF, g: ng.CF) -> Iterates:
    """Raise a uniform order by one per solve, on slope * order geometric layers."""
    deepest = int(math.log(1e-16, args.factor))  # assembly fails on much smaller cells
    for p in count(1):
        mesh = coarse_mesh(args.problem)
        mesh.RefineHP(min(math.ceil(args.slope * p), deepest), args.factor)
        yield solve(mesh, p, f, g, args.bonus), p


def collapsed_rule(corner: int, breaks: np.ndarray, n: int) -> ng.IntegrationRule:
    """Gauss rule collapsed onto one corner, n points on each radial interval of breaks."""
    t, w = np.polynomial.legendre.leggauss(n)
    t, w = (t + 1) / 2, w / 2
    r = (breaks[:-1, None] + np.outer(np.diff(breaks), t)).ravel()
    a, b, c = np.roll(CORNERS, -corner, axis=0)
    points = a + r[:, None, None] * (b - a + np.outer(t, c - b))
    weights = np.outer(r * np.outer(np.diff(breaks), w).ravel(), w)
    return ng.IntegrationRule(list(map(tuple, points.reshape(-1, 2))), weights.ravel().tolist())


def true_error(uh: ng.GridFunction, exact: ng.CF, problem: dict[str, Any], n: int) -> float:
    """Relative energy error, n points per direction; graded on cells at a singular point."""
    mesh, gap = uh.space.mesh, ng.grad(uh) - exact
    density = (gap * gap).Compile()
    cells = ng.Integrate(density, mesh, order=2 * n - 1, element_wise=True).NumPy().copy()
    for point in problem.get("singular_points", []):
        for vertex in np.flatnonzero((mesh.ngmesh.Coordinates() == point).all(axis=1)):
            for cell in mesh[ng.NodeId(ng.VERTEX, int(vertex))].elements:
                corner = [v.nr for v in mesh[cell].vertices].index(vertex)
                rule = collapsed_rule(corner, 0.25 ** np.arange(14.0, -1, -1), n)
                where = mesh.GetTrafo(cell)(rule)
                area = mesh.GetTrafo(cell)(0.25, 0.25).measure
                cells[cell.nr] = area * density(where).ravel() @ np.array(rule.weights)
    return math.sqrt(cells.sum() / problem["energy_squared"])


def main() -> None:
    """Run one method on one problem."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=PROBLEMS)
    parser.add_argument("--tolerances", type=float, nargs="+", default=[1e-2, 1e-4, 1e-6])
    parser.add_argument("--method", choices=["h", "geometric"], default="h")
    parser.add_argument("--order", type=int, default=4)
    parser.add_argument("--marking", choices=["doerfler", "max"], default="doerfler")
    parser.add_argument("--theta", type=float, default=0.5, help="applies to squared indicators")
    parser.add_argument("--once", action="store_true", help="split marked cells in 2, not 4")
    parser.add_argument("--factor", type=float, default=0.25, help="geometric grading")
    parser.add_argument("--slope", type=float, default=1.5, help="geometric layers per order")
    parser.add_argument("--bonus", type=int, default=6, help="extra quadrature degree for data")
    parser.add_argument("--max-dofs", type=int, default=300_000)
    parser.add_argument("--max-seconds", type=float, default=60, help="error evaluation included")
    args = parser.parse_args()
    if args.method == "geometric" and args.problem not in ("lshape", "slit"):
        parser.error("the geometric method is for lshape and slit")

    ng.SetNumThreads(1)
    ng.ngsglobals.msg_level = 0
    problem = tomllib.loads(Path(__file__).with_name("nist.toml").read_text())[args.problem]
    f, g = coefficient(problem["f"]), coefficient(problem["exact"])
    gradient = ng.CF((g.Diff(ng.x), g.Diff(ng.y)))
    method = h_adaptive if args.method == "h" else geometric
    pending, seconds = sorted(args.tolerances), 0.0
    start = resumed = time.perf_counter()
    for solves, (uh, p) in enumerate(method(args, f.Compile(), g.Compile()), start=1):
        seconds += time.perf_counter() - resumed
        dofs = uh.space.FreeDofs().NumSet()
        error = rough = true_error(uh, gradient, problem, p + 5)
        if rough < 1.2 * pending[-1]:
            error = true_error(uh, gradient, problem, 2 * p + 12)
        row = {"p": p, "dofs": dofs, "solves": solves, "seconds": round(seconds, 4)}
        row |= {"error": error, "error_lower_rule": rough, "settings": vars(args)}
        exhausted = dofs > args.max_dofs or time.perf_counter() - start > args.max_seconds
        while pending and (error <= pending[-1] or exhausted):
            tolerance = pending.pop()
            print(json.dumps({"tolerance": tolerance, "met": error <= tolerance} | row), flush=True)
        if not pending:
            break
        resumed = time.perf_counter()


if __name__ == "__main__":
    main()
