"""Combinations of element, material, load and solver that are refused or warned of."""

import numpy as np

from meshtailor.errors import InputError, warn
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import boundary_labels
from meshtailor.physics.elasticity.elements import Element
from meshtailor.problem import Elasticity, Output

#: Above this λ/μ, which is ν = 0.4545, the displacement method locks below `_SAFE_DEGREE`.
_LOCKING_RATIO, _SAFE_DEGREE = 10.0, 4
#: Multigrid on the displacements alone stalls above this λ/μ.
_MULTIGRID_RATIO = 1e3


def check_loads(mesh: TriangleMesh, problem: Elasticity) -> None:
    """Refuse pressure loads that have no meaning, or that we cannot follow."""
    for push in problem.pressure_loads:
        if not push.labels <= boundary_labels(mesh):
            raise InputError(f"{push.name}: a pressure needs an outer side, but this one is inside the body")
        if problem.rubber and problem.plane == "stress":
            raise InputError(
                f"{push.name}: a pressure on a Mooney–Rivlin sheet in plane stress is not supported; "
                "give a traction, or use plane = 'strain'"
            )


def check_element(element: Element, problem: Elasticity, largest_ratio: float) -> None:
    """Check the element and the solver against the material, whose largest λ/μ is given."""
    is_primal = element.name in ("displacement", "g-biorthogonal")
    if is_primal and np.isinf(largest_ratio):
        raise InputError(
            f"elasticity.element = '{element.name}' solves for the displacement alone, so it cannot "
            "be incompressible (poisson = 0.5); use 'biorthogonal', 'stabilized' or 'taylor-hood'"
        )
    if problem.solver.method == "iterative" and problem.rubber:
        raise InputError("solver.method = 'iterative' is not available for Mooney–Rivlin materials")
    if problem.solver.method == "iterative" and is_primal and largest_ratio > _MULTIGRID_RATIO:
        raise InputError(
            f"solver.method = 'iterative' does not converge for element = '{element.name}' at λ/μ = "
            f"{largest_ratio:.3g}; use the direct solver, or 'biorthogonal' or 'stabilized'"
        )
    if not element.is_mixed and element.degree < _SAFE_DEGREE and largest_ratio > _LOCKING_RATIO:
        warn(
            f"elasticity.element = 'displacement' will lock at λ/μ = {largest_ratio:.3g}: "
            "the body comes out too stiff and its pressure wrong; use 'biorthogonal' or 'taylor-hood'"
        )


def check_output(output: Output) -> None:
    """Refuse an output that has no meaning in elasticity."""
    allowed = ("x", "y") if output.kind in ("reaction", "flux") else ("x", "y", "pressure", "von_mises")
    if output.kind != "energy" and output.component not in allowed:
        raise InputError(f"outputs.{output.name}.component must be one of {', '.join(allowed)}")
