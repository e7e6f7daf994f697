"""The material laws, in terms of the displacement gradient and a pressure.

Linear: σ = 2με + pI, with p = λ div u. Where λ is near or below zero, 1/λ is no use as a compliance.
The unknown is then p̃ = (λ + sμ) div u, for one number s, the *shift*, and σ = 2με + (p̃ − sμ div u)I.
The compliance 1/(λ + sμ) stays finite and positive, so stabilisation always has the right sign.

Mooney–Rivlin: the pressure is p = bulk (J − 1), the mean of the three normal Cauchy stresses.

Gradients have shape (2, 2, *n), with [i, j] = ∂uᵢ/∂xⱼ, at points `x` of shape (2, *n).
"""

from typing import Any

import numpy as np

from meshtailor.fields import Bools, Checked, Field, Floats, Ints
from meshtailor.meshing.mapping import determinant
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import topology
from meshtailor.physics.elasticity.supports import held_edges
from meshtailor.physics.jumps import jump_edges
from meshtailor.problem import Elasticity

#: The pressure is shifted if λ/μ falls below this anywhere.
_LEAST_RATIO = 0.01


def moduli(problem: Elasticity, x: Floats, regions: Ints) -> tuple[Floats, Floats]:
    """μ and ν, checked."""
    mu = Checked(problem.shear_modulus, "elasticity: the shear modulus", "positive", lambda mu: mu > 0)
    nu = Checked(
        problem.poisson_ratio,
        "elasticity: Poisson's ratio",
        "above -1 and at most 0.5",
        lambda nu: (nu > -1) & (nu <= 0.5),
    )
    return mu(x, regions), nu(x, regions)


def is_piecewise_constant(problem: Elasticity) -> bool:
    """Whether the material is constant within each region."""
    fields: list[Field | None] = [problem.shear_modulus, problem.poisson_ratio]
    if problem.rubber:
        fields += [problem.rubber.c10, problem.rubber.c01, problem.rubber.bulk]
    return all(field is None or field.piecewise_constant for field in fields)


def lame_ratio(problem: Elasticity, nu: Floats) -> Floats:
    """λ/μ of the plane problem, which is infinite at ν = 0.5 in plane strain."""
    with np.errstate(divide="ignore"):
        return 2 * nu / (1 - (2 * nu if problem.plane == "strain" else nu))


def shift_for(least_ratio: float) -> float:
    """The shift s for a body whose smallest λ/μ is given. Stability needs −λ/μ < s < 1."""
    return 0.0 if least_ratio >= _LEAST_RATIO else (1 - least_ratio) / 2


def constants(problem: Elasticity, shift: float, x: Floats, regions: Ints) -> Floats:
    """The constants of the weak forms, (3, *n): μ, sμ and 1/(λ + sμ), or c10, c01 and 1/bulk."""
    rubber = problem.rubber
    if rubber is None:
        mu, nu = moduli(problem, x, regions)
        return np.stack([mu, shift * mu, 1 / (mu * (lame_ratio(problem, nu) + shift))])
    compliance = np.zeros(x.shape[1:]) if rubber.bulk is None else 1 / rubber.bulk(x, regions)
    return np.stack([rubber.c10(x, regions), rubber.c01(x, regions), compliance])


def unshifted(problem: Elasticity, shift: float, x: Floats, regions: Ints, pressure: Floats) -> Floats:
    """p = λ div u, from the unknown p̃ = (λ + sμ) div u."""
    if not shift:
        return pressure
    return pressure * (1 - shift / (lame_ratio(problem, problem.poisson_ratio(x, regions)) + shift))


def isochoric_energy(c10: Any, c01: Any, squares: Any, area: Any, volume: Any) -> Any:
    """c10 (Ī₁ − 3) + c01 (Ī₂ − 3), of arrays or of UFL expressions.

    `squares` is F : F and `area` is det F, in the plane. `volume` is J, the thickness included.
    """
    thickness = volume / area
    first = squares + thickness**2
    second = area**2 + squares * thickness**2
    scale = volume ** (-2 / 3)
    return c10 * (scale * first - 3) + c01 * (scale**2 * second - 3)


def deformation_gradient(gradient: Floats) -> Floats:
    """F = I + ∇u."""
    return gradient + _identity(gradient)


def rubber_energy(problem: Elasticity, x: Floats, regions: Ints, gradient: Floats, p: Floats) -> Floats:
    """The Mooney–Rivlin energy W, for each unit of undeformed volume."""
    c10, c01, compliance = constants(problem, 0, x, regions)
    F = deformation_gradient(gradient)
    volume = _volume(problem, F, compliance * p)
    return isochoric_energy(c10, c01, (F**2).sum(axis=(0, 1)), determinant(F), volume) + compliance * p**2 / 2


def stress(
    problem: Elasticity, x: Floats, regions: Ints, gradient: Floats, p: Floats
) -> tuple[Floats, Floats]:
    """The Cauchy stress in the plane (2, 2, *n), and σzz. `p` is the pressure, with no shift."""
    identity = _identity(gradient)
    if problem.rubber is None:
        plane = problem.shear_modulus(x, regions) * (gradient + gradient.swapaxes(0, 1)) + p * identity
        across = p
    else:
        c10, c01, compliance = constants(problem, 0, x, regions)
        F = deformation_gradient(gradient)
        volume = _volume(problem, F, compliance * p)
        b = volume ** (-2 / 3) * np.einsum("ik...,jk...->ij...", F, F)
        b_across = 1 / determinant(b)
        weight = c10 + c01 * (np.trace(b) + b_across)
        plane = 2 / volume * (weight * b - c01 * np.einsum("ik...,kj...->ij...", b, b))
        across = 2 / volume * (weight * b_across - c01 * b_across**2)
        offset = p - (np.trace(plane) + across) / 3
        plane, across = plane + offset * identity, across + offset
    return plane, across if problem.plane == "strain" else np.zeros_like(across)


def nominal_stress(problem: Elasticity, x: Floats, regions: Ints, gradient: Floats, p: Floats) -> Floats:
    """Force for each unit of undeformed area: the first Piola–Kirchhoff stress, at small strain σ."""
    sigma = stress(problem, x, regions, gradient, p)[0]
    if problem.rubber is None:
        return sigma
    F = deformation_gradient(gradient)
    cofactor = np.array([[F[1, 1], -F[1, 0]], [-F[0, 1], F[0, 0]]])
    thickness = _volume(problem, F, constants(problem, 0, x, regions)[2] * p) / determinant(F)
    return thickness * np.einsum("ik...,kj...->ij...", sigma, cofactor)


def von_mises(problem: Elasticity, x: Floats, regions: Ints, gradient: Floats, p: Floats) -> Floats:
    """The von Mises stress, with the stress across the plane."""
    ((xx, xy), (_, yy)), zz = stress(problem, x, regions, gradient, p)
    return np.sqrt(((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2 + 3 * xy**2)


def _volume(problem: Elasticity, F: Floats, dilation: Floats) -> Floats:
    """J. In plane stress the thickness adjusts to give the volume that the pressure asks for."""
    return determinant(F) if problem.plane == "strain" else 1 + dilation


def _identity(gradient: Floats) -> Floats:
    return np.eye(2).reshape(2, 2, *[1] * (gradient.ndim - 2))


def pressure_cuts(mesh: TriangleMesh, problem: Elasticity) -> Bools:
    """For every edge of `topology(mesh)`, whether the pressure may jump across it.

    It may between regions, on curves that are held or loaded, and where an expression jumps.
    """
    links = topology(mesh)
    first, second = mesh.regions[links.edge_cells.T]
    cuts = links.on_boundary | (first != second)
    loaded = [label for load in problem.neumann + problem.pressure_loads for label in load.labels]
    cuts[links.labelled[held_edges(mesh, problem).any(axis=1) | np.isin(mesh.edge_labels, loaded)]] = True
    return cuts | jump_edges(mesh, problem.shear_modulus) | jump_edges(mesh, problem.poisson_ratio, floor=0.1)
