"""Moving one mesh: for one given material, or by the user's own sizes or indicator."""

from contextlib import closing
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from meshtailor.adapt.motion.elasticity import MeshElasticity
from meshtailor.adapt.motion.guard import Guard
from meshtailor.adapt.motion.materials import Material, interfaces_of, material_of
from meshtailor.adapt.motion.sizes import check_stretch, stretches
from meshtailor.adapt.motion.sliding import Sliding
from meshtailor.adapt.motion.strategies import Strategy
from meshtailor.adapt.settings import Motion
from meshtailor.equations.problems import solve_problem
from meshtailor.errors import InputError, warn
from meshtailor.fem.basis import quadrature_rule
from meshtailor.fields import ONE, ByRegion, Constant, Field, Floats
from meshtailor.meshing.mapping import cell_map, determinant
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm
from meshtailor.problem import Diffusion, Problem
from meshtailor.solution import Outcome

_AVERAGE_DEGREE = 4


def adapt_nodes(
    mesh: TriangleMesh, problem: Problem, motion: Motion, comm: Comm, mean: Field | None = None
) -> Outcome:
    """Move the nodes for the problem's material, and solve on the moved mesh. Collective.

    The fluctuation is measured from `mean`, a conductivity or Young's modulus. By default it is the
    material's average: over the domain for `paper` and `mean`, and otherwise over each region.
    """
    if mean is None:
        material = _average(mesh, material_of(problem), by_region=motion.indicator not in ("paper", "mean"))
    elif isinstance(problem, Diffusion):
        problem, material = _of_one_shape(problem, mean)
    else:
        material = mean / (Constant(2.0) * (ONE + problem.poisson_ratio))
    sliding = Sliding(mesh, interfaces_of(mesh, problem))
    with closing(
        Strategy(sliding, _with_material(problem, material), motion, comm, batched=False)
    ) as strategy:
        q, scales = strategy.motions(Material(material_of(problem)), lambda _: problem)
    moved = sliding.moved(q[0])
    solution, sizes = solve_problem(moved, problem, comm), np.sqrt(moved.areas / mesh.areas)
    report = {
        "indicator": motion.indicator,
        "scale": float(scales[0]),
        "smallest_stretch": float(sizes.min()),
        "largest_stretch": float(sizes.max()),
    }
    history = solution.history or [{"cells": len(mesh.cells), "dofs": solution.dofs}]
    details = {**solution.details, "motion": report}
    return Outcome(solution, history, strategy.solves + 1, solution.limit, unmoved=mesh, details=details)


def move_by_sizes(
    mesh: TriangleMesh,
    comm: Comm,
    *,
    sizes: ArrayLike | None = None,
    indicator: ArrayLike | None = None,
    max_stretch: float | None = None,
) -> TriangleMesh:
    """The mesh moved towards `sizes`, or by the paper's size law for an `indicator`. Collective.

    Either has one value for each cell or for each vertex. Only ratios of sizes matter, since the number
    of cells is fixed. `max_stretch` is h_max / H in the size law, and otherwise bounds √(area ratio).
    """
    if (sizes is None) == (indicator is None):
        raise InputError("give either sizes or an indicator to move a mesh by")
    check_stretch(max_stretch)
    areas, sliding = mesh.areas, Sliding(mesh)
    if sizes is None:
        stretch = stretches(_in_cells(mesh, indicator, "indicator"), areas, max_stretch)
    else:
        wanted = _in_cells(mesh, sizes, "sizes")
        if np.min(np.asarray(sizes, dtype=float)) <= 0:
            raise InputError("sizes must be positive")
        # A pre-strain ε − 1 changes areas by about ε, so ask for the ratio of the areas.
        stretch = (wanted / wanted.max()) ** 2 / areas
        stretch /= np.average(stretch, weights=areas)
    with closing(MeshElasticity(sliding, comm)) as mover:
        q, scales = Guard(sliding, None if sizes is None else max_stretch).scale_back(
            mover.follow(stretch[None])
        )
    if scales[0] < 1:
        warn(f"the motion was scaled back to {scales[0]:.0%}, so that no cell is flattened or overstretched")
    return sliding.moved(q[0])


def _in_cells(mesh: TriangleMesh, given: ArrayLike | None, name: str) -> Floats:
    values, counts = np.asarray(given, dtype=float), (len(mesh.cells), len(mesh.points))
    if values.ndim != 1 or len(values) not in counts:
        raise InputError(f"{name} must have one value for each of {counts[0]} cells or {counts[1]} vertices")
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be finite")
    return values if len(values) == len(mesh.cells) else np.abs(values)[mesh.cells].mean(axis=1)


def _average(mesh: TriangleMesh, material: Field, by_region: bool) -> Field:
    reference, weights = quadrature_rule(_AVERAGE_DEGREE)
    x, jacobian = cell_map(mesh, reference)
    measure = determinant(jacobian) * weights
    integrals, areas = np.vecdot(material(x, mesh.regions[:, None]), measure), measure.sum(axis=1)
    if not by_region:
        return Constant(integrals.sum(axis=-1) / areas.sum())
    insides = {label: mesh.regions == label for label in np.unique(mesh.regions).tolist()}
    return ByRegion(
        {label: Constant(integrals @ inside / (areas @ inside)) for label, inside in insides.items()}
    )


def _of_one_shape(problem: Diffusion, mean: Field) -> tuple[Diffusion, Field]:
    """The problem and its mean conductivity, both with a tensor if either has one."""
    identity = Constant(np.eye(2))
    if mean.shape and not problem.conductivity.shape:
        return replace(problem, conductivity=problem.conductivity * identity), mean
    return problem, mean * identity if mean.shape != problem.conductivity.shape else mean


def _with_material(problem: Problem, material: Field) -> Problem:
    if isinstance(problem, Diffusion):
        return replace(problem, conductivity=material)
    return replace(problem, shear_modulus=material, rubber=None)
