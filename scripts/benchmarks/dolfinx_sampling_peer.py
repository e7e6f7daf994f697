"""The Monte Carlo loop that a careful DOLFINx user writes for random_square.toml or random_block.toml.

The problem object is reused, the field's modes are tabulated once, and the mesh stays put.
Prints one JSON line: seconds a sample, and the energy's mean and standard deviation.
Run with OPENBLAS_NUM_THREADS=1.
"""

from mpi4py import MPI  # isort: skip  (must load before dolfinx)

import argparse
import json
import time

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=25, help="squares a side, each cut into four")
parser.add_argument("--degree", type=int, default=1)
parser.add_argument("--samples", type=int, default=500)
parser.add_argument("--element", choices=["displacement", "mini", "taylor-hood"], help="for the block")
args = parser.parse_args()

square = mesh.create_unit_square(MPI.COMM_SELF, args.cells, args.cells, diagonal=mesh.DiagonalType.crossed)
space = fem.functionspace(square, ("Lagrange", args.degree))
a = fem.Function(space)


def diffusion() -> tuple:
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(square)
    ends = fem.locate_dofs_geometrical(space, lambda p: np.isclose(p[0], 0) | np.isclose(p[0], 1))
    return a * ufl.inner(ufl.grad(u), ufl.grad(v)), (x[0] ** 2 - 1 / 3) * v, fem.dirichletbc(0.0, ends, space)


def elasticity(nu: float = 0.45) -> tuple:
    mu, lam = a / (2 + 2 * nu), a * nu / (1 + nu) / (1 - 2 * nu)
    linear, own = (basix.ufl.element("Lagrange", "triangle", degree) for degree in (1, args.degree))
    if args.element == "mini":
        own = basix.ufl.enriched_element([linear, basix.ufl.element("Bubble", "triangle", 3)])
    vector, is_mixed = basix.ufl.blocked_element(own, shape=(2,)), args.element != "displacement"
    whole = fem.functionspace(square, basix.ufl.mixed_element([vector, linear]) if is_mixed else vector)
    if is_mixed:
        (u, p), (v, q) = ufl.TrialFunctions(whole), ufl.TestFunctions(whole)
        volume = p * ufl.div(v) + q * ufl.div(u) - p * q / lam
    else:
        u, v = ufl.TrialFunction(whole), ufl.TestFunction(whole)
        volume = lam * ufl.div(u) * ufl.div(v)
    foot = mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(x[1], 0))
    dofs = fem.locate_dofs_topological(whole.sub(0) if is_mixed else whole, 1, foot)
    shear = 2 * mu * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    return shear + volume, -v[1], fem.dirichletbc(fem.Function(whole), dofs)


form, load, held = elasticity() if args.element else diffusion()
problem = LinearProblem(
    form * (ufl.dx(degree=4) if args.element in ("mini", "taylor-hood") else ufl.dx),
    load * ufl.dx,
    bcs=[held],
    petsc_options_prefix="peer_",
    petsc_options={"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
)


def modes(points: np.ndarray) -> np.ndarray:
    """Karhunen-Loeve modes of the 1D covariance sinc^2, one column each."""
    grid = np.linspace(0, 1, 64)
    values, vectors = np.linalg.eigh(np.sinc(1.5 * (grid[:, None] - grid)) ** 2)
    return np.sinc(1.5 * (points[:, None] - grid)) ** 2 @ vectors[:, -9:] / np.sqrt(values[-9:])


along_x, along_y = map(modes, space.tabulate_dof_coordinates().T[:2])
log_variance = np.log(1 + 1 / 4)
rng = np.random.default_rng(0)
energies = []
a.x.array[:] = 2
problem.solve()  # the analysis is not timed
start = time.perf_counter()
for _ in range(args.samples):
    gaussian = ((along_x @ rng.standard_normal((9, 9))) * along_y).sum(axis=1)
    a.x.array[:] = 2 * np.exp(np.sqrt(log_variance) * gaussian - log_variance / 2)
    energies.append(problem.solve().x.petsc_vec.dot(problem.b))
seconds = (time.perf_counter() - start) / args.samples
print(json.dumps({"seconds_per_sample": seconds, "mean": np.mean(energies), "std": np.std(energies, ddof=1)}))
