"""The square of Cottereau and Díez, and a curved mesh with an interface."""

from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from meshtailor.adapt.motion.laplacian import laplacian
from meshtailor.adapt.motion.materials import material_of
from meshtailor.adapt.motion.predictor import Predictor
from meshtailor.equations.problems import equation_of
from meshtailor.fem.batch.probes import NodalValues
from meshtailor.fem.lagrange.solve import LagrangeSolver
from meshtailor.fields import ONE, ZERO, Constant
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.refine import refine_uniformly
from meshtailor.meshing.structured import rectangle_mesh
from meshtailor.problem import Diffusion, Dirichlet, Output
from meshtailor.stochastic.fields.lognormal import LognormalField
from support_diffusion import LEFT, RIGHT, field
from support_mesh import fan_disc

SELF = MPI.COMM_SELF
INDICATORS = ["paper", "mean", "reference", "auto", "optimize"]
MEAN = Diffusion(
    conductivity=Constant(2.0), source=field("x**2 - 1/3"), dirichlet=(Dirichlet("ends", LEFT | RIGHT, ZERO),)
)
COSINE = replace(MEAN, conductivity=field("2 + cos(6*pi*x)*cos(6*pi*y)"))
ENERGY = Output("energy", "energy")


def crossed(cells):
    return rectangle_mesh((0, 0, 1, 1), (cells, cells), "crossed")


def energy(solution):
    return solution.outputs([ENERGY])["energy"]


def random_factors(count, variance=ONE, box=((0, 0), (1, 1))):
    random = LognormalField(box, Constant(2.0), variance, "triangular", 1 / 3)
    xi = np.random.default_rng(1).standard_normal((count, random.modes))
    return random.factors(xi), lambda rows: random.factors(xi[rows])


def split_disc(refinements):
    """The unit disc, with a slanted diameter between two regions."""
    disc = fan_disc(6)
    mesh = TriangleMesh(
        points=disc.points,
        cells=disc.cells,
        regions=np.array([1, 2, 2, 2, 1, 1]),
        edges=np.vstack([disc.edges, [[0, 2], [0, 5]]]),
        edge_labels=np.r_[disc.edge_labels, 2, 2],
        edge_parameters=np.vstack([disc.edge_parameters, np.zeros((2, 2))]),
        curves=disc.curves,
    )
    for _ in range(refinements):
        mesh = refine_uniformly(mesh)[0]
    return mesh


@contextmanager
def mean_problem(mesh, problem, batched=False):
    """The paper's indicator, and the predictor."""
    with LagrangeSolver(mesh, equation_of(mesh, problem, SELF), SELF, reused=True) as solver:
        mean = solver.solve()
        with closing(Predictor(solver, mean, material_of(problem), batched)) as predictor:
            yield laplacian(mean, problem), predictor


def nodal_values(solution):
    """(components, Lagrange nodes)"""
    return NodalValues(solution.space, solution.mesh)(solution.state[None])[0]
