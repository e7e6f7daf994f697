"""Numbers taken from a solution on an interval, or from a batch of them on one mesh."""

import numpy as np

from meshtailor.errors import InputError
from meshtailor.fem.legendre import hierarchical_between
from meshtailor.fields import Floats, Ints
from meshtailor.interval.meshes import cells_holding
from meshtailor.interval.system import IntervalState, IntervalSystem
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.problem import Output

#: A point this far outside, as a share of the interval, is on its end.
OUTSIDE = 1e-10


def basis_at(nodes: Floats, x: Floats, degree: int) -> tuple[Ints, Floats]:
    """The cells that hold points (n,), and the values of their functions there: (n, degree + 1)."""
    cell = cells_holding(nodes, x)
    widths = nodes[cell + 1] - nodes[cell]
    second = np.clip((x - nodes[cell]) / widths, 0, 1)
    return cell, hierarchical_between(1 - second, second, degree)[0]


def values_at(nodes: Floats, state: IntervalState, x: Floats) -> Floats:
    """u at points (n,): (..., n)."""
    cell, basis = basis_at(nodes, x, state.coefficients.shape[-1] - 1)
    return np.vecdot(state.coefficients[..., cell, :], basis)


def output_value(output: Output, nodes: Floats, system: IntervalSystem, state: IntervalState) -> Floats:
    """One output, of shape (...)."""
    if output.component is not None:
        raise InputError(f"outputs.{output.name}.component is for elasticity")
    if output.kind == "energy":
        return system.energy(state)
    if output.kind == "integral":
        return (state.coefficients * system.integrals).sum(axis=(-2, -1))
    if output.kind == "point":
        slack = OUTSIDE * (nodes[-1] - nodes[0])
        if (
            output.at is None
            or len(output.at) != 1
            or not nodes[0] - slack <= output.at[0] <= nodes[-1] + slack
        ):
            raise InputError(f"outputs.{output.name}.at: {output.at} is not a point of the interval")
        return values_at(nodes, state, np.array(output.at))[..., 0]
    return _flux(output, system, state)


def flux_ends(output: Output) -> tuple[bool, ...]:
    """Whether the output is a flux through the left end, and through the right one."""
    if output.kind not in ("flux", "reaction"):
        return False, False
    return tuple(
        output.labels is None or end in output.labels for end in (IntervalMesh.LEFT, IntervalMesh.RIGHT)
    )


def _flux(output: Output, system: IntervalSystem, state: IntervalState) -> Floats:
    """a u′ n, from the residual: far more accurate than the slope."""
    forces = system.apply(state) - system.load
    total = np.zeros(forces.shape[:-2])
    for counts, end, force in zip(
        flux_ends(output), system.ends, (forces[..., 0, 0], forces[..., -1, 1]), strict=True
    ):
        if counts:
            if not np.isfinite(end.flux):
                raise InputError(f"outputs.{output.name}: the flux is infinite at this singular end")
            total += force + end.flux
    return total
