"""Time and memory on Cook's membrane, beside a plain DOLFINx MINI solve with MUMPS.

    python scripts/benchmarks/elasticity.py [--unknowns 100000 1000000] [--quick]

Each solve runs in a process of its own, after a small one that compiles its forms. The time is CPU
time from the mesh to the tip displacement; the peer is not charged for making its DOLFINx mesh.
"""

import argparse
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

YOUNG, POISSON, TRACTION, TIP = 250.0, 0.4999, 6.25, (48.0, 60.0)
CORNERS = [(0.0, 0.0), (48.0, 44.0), TIP, (0.0, 44.0)]
MU = YOUNG / (2 * (1 + POISSON))
LOADED, CLAMPED = frozenset({2}), frozenset({4})
PEER = "DOLFINx MINI, MUMPS LU"
#: This one is left out above so many unknowns, where it takes minutes.
ELIMINATED, ELIMINATED_UNKNOWNS = "`biorthogonal`, pressure eliminated", 200_000

#: Makes the mesh with this many cells a side, and returns the solve, which gives the tip displacement.
type Contender = Callable[[int], Callable[[], float]]


def dolfinx_mini(cells: int, factorisation: str) -> Callable[[], float]:
    import meshtailor.backend  # noqa: F401, I001
    import basix.ufl
    import numpy as np
    import ufl
    from dolfinx import fem
    from dolfinx.fem.petsc import LinearProblem
    from dolfinx.mesh import locate_entities_boundary, meshtags
    from mpi4py import MPI

    from meshtailor.meshing.distribute import distribute
    from meshtailor.meshing.structured import quadrilateral_mesh

    domain = distribute(quadrilateral_mesh(CORNERS, (cells, cells)), MPI.COMM_SELF).domain
    left, right = (
        locate_entities_boundary(domain, 1, lambda x, at=at: np.isclose(x[0], at)) for at in (0, TIP[0])
    )
    tags = meshtags(domain, 1, right, 1)

    def solve() -> float:
        linear = basix.ufl.element("Lagrange", "triangle", 1)
        enriched = basix.ufl.enriched_element([linear, basix.ufl.element("Bubble", "triangle", 3)])
        space = fem.functionspace(
            domain, basix.ufl.mixed_element([basix.ufl.blocked_element(enriched, (2,)), linear])
        )
        (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        compliance = (1 - 2 * POISSON) / (2 * MU * POISSON)
        form = (
            2 * MU * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v))
            + p * ufl.div(v)
            + (ufl.div(u) - compliance * p) * q
        )
        load = TRACTION * v[1] * ufl.ds(domain=domain, subdomain_data=tags)(1)
        displacements = space.sub(0).collapse()[0]
        clamped = fem.locate_dofs_topological((space.sub(0), displacements), 1, left)
        problem = LinearProblem(
            form * ufl.dx,
            load,
            bcs=[fem.dirichletbc(fem.Function(displacements), clamped, space.sub(0))],
            petsc_options_prefix=f"peer{cells}_",
            petsc_options={
                "ksp_type": "preonly",
                "pc_type": factorisation,
                "pc_factor_mat_solver_type": "mumps",
            },
        )
        at_tip = (domain.geometry.x[domain.geometry.dofmaps[0], :2] == TIP).all(axis=2).any(axis=1)
        return float(problem.solve().sub(0).eval([*TIP, 0.0], np.flatnonzero(at_tip)[:1])[1])

    return solve


def ours(
    cells: int, element: str, method: str = "auto", eliminate_pressure: bool = False
) -> Callable[[], float]:
    from mpi4py import MPI

    from meshtailor.equations.problems import solve_problem
    from meshtailor.fem.lagrange import solve as lagrange
    from meshtailor.fields import ZERO, Constant
    from meshtailor.meshing.structured import quadrilateral_mesh
    from meshtailor.problem import Dirichlet, Elasticity, Neumann, Output, SolverOptions

    mesh = quadrilateral_mesh(CORNERS, (cells, cells))
    problem = Elasticity(
        shear_modulus=Constant(MU),
        poisson_ratio=Constant(POISSON),
        dirichlet=tuple(Dirichlet("clamped", CLAMPED, ZERO, axis) for axis in range(2)),
        neumann=(Neumann("loaded", LOADED, Constant([0, TRACTION])),),
        element=element,
        solver=SolverOptions(method),
    )

    if eliminate_pressure:
        lagrange.DIAGONAL_CELLS = len(mesh.cells)

    def solve() -> float:
        solution = solve_problem(mesh, problem, MPI.COMM_SELF)
        return solution.outputs([Output("tip", "point", at=TIP, component="y")])["tip"]

    return solve


CONTENDERS: dict[str, Contender] = {
    PEER: partial(dolfinx_mini, factorisation="lu"),
    "`biorthogonal`": partial(ours, element="biorthogonal"),
    "DOLFINx MINI, MUMPS LDLᵀ": partial(dolfinx_mini, factorisation="cholesky"),
    ELIMINATED: partial(ours, element="biorthogonal", eliminate_pressure=True),
    "`biorthogonal`, iterative": partial(ours, element="biorthogonal", method="iterative"),
    "`stabilized`": partial(ours, element="stabilized"),
}


def measure(name: str, cells: int) -> tuple[float, float, float]:
    """CPU seconds, peak memory in GB, and the tip displacement."""
    CONTENDERS[name](4)()
    solve = CONTENDERS[name](cells)
    start = time.process_time()
    tip = solve()
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, tip


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--unknowns", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument(
        "--quick", action="store_true", help="the peer and `biorthogonal` at the first size only"
    )
    options = parser.parse_args()
    print("| Unknowns | Solver | Seconds | Speed against the peer | Peak GB | Tip |")
    print(6 * "| --- " + "|")
    for unknowns in options.unknowns[:1] if options.quick else options.unknowns:
        cells, times = round((unknowns / 7) ** 0.5), {}
        for name in list(CONTENDERS)[: 2 if options.quick else None]:
            if name == ELIMINATED and unknowns > ELIMINATED_UNKNOWNS:
                continue
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                times[name], memory, tip = process.submit(measure, name, cells).result()
            speed = times[PEER] / times[name]
            row = f"{unknowns:,} | {name} | {times[name]:.2f} | {speed:.2f} | {memory:.2f} | {tip:.4f}"
            print(f"| {row} |", flush=True)


if __name__ == "__main__":
    main()
