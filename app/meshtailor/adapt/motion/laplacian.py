"""Cottereau and Díez's indicator for linear elements: Δu, to first order in the fluctuation."""

from collections.abc import Callable

import numpy as np

from meshtailor.adapt.motion.materials import Materials
from meshtailor.fem.basis import lagrange_element
from meshtailor.fem.points import Points
from meshtailor.fem.solution import TriangleSolution
from meshtailor.fields import Floats, divergence_of
from meshtailor.meshing.mesh import CENTROID
from meshtailor.parallel import collectively
from meshtailor.problem import Diffusion, Elasticity, Problem

type Indicator = Callable[[Materials], Floats]


def laplacian(mean: TriangleSolution, problem: Problem) -> Indicator:
    """Gives |ξ| (batch, cells) on every rank, from the solution of the mean problem. Both are collective."""
    space = mean.space
    points = Points(space, space.cells, CENTROID)
    pressure = mean.equation.quantity("pressure")
    at_corners = pressure and mean.evaluate(pressure, lagrange_element(1).points, space.cells)[0]
    with collectively(space.comm):
        if isinstance(problem, Diffusion):
            own = _of_diffusion(mean, problem, points)
        else:
            assert isinstance(at_corners, np.ndarray)
            own = _of_elasticity(mean, problem, points, at_corners)

    def indicator(materials: Materials) -> Floats:
        with collectively(space.comm):
            values = own(materials)
        return mean.gathered(values, everywhere=True)

    return indicator


def _of_diffusion(mean: TriangleSolution, problem: Diffusion, points: Points) -> Indicator:
    """Their Eqs. 3 and 8. With δ = a − a₀,

        ξ = −(2 / tr a₀) [g (1 − ½ tr(a₀⁻¹δ)) + div δ·∇u₀],   g = f − b·∇u₀ − cu₀ + div a₀·∇u₀.

    The last term of g serves a mean that varies in space.
    """
    sites, jets, material = points.sites, points.jets(mean.state), problem.conductivity
    at, slope = (sites.x, sites.regions), np.stack([jets(0, 1), jets(0, 2)])[..., 0]
    a0, divergence = material(*at), material.gradient(*at)
    size, inverse = (np.trace(a0) / 2, np.linalg.inv(a0.T).T) if material.shape else (a0, 1 / a0)
    mean_term = ((np.einsum("ijin->jn", divergence) if material.shape else divergence) * slope).sum(axis=0)
    drive = problem.pointwise_load()(*at) + mean_term
    if problem.velocity is not None:
        drive -= (problem.velocity(*at) * slope).sum(axis=0)
    if problem.reaction is not None:
        drive -= problem.reaction(*at) * jets(0, 0)[:, 0]

    def indicator(materials: Materials) -> Floats:
        a, gradient = materials.at(sites), materials.gradient_at(sites)
        if a.ndim == 2:
            ratio, divergence = a / size, gradient
        else:
            ratio, divergence = np.einsum("ijn,bjin->bn", inverse, a) / 2, np.einsum("bijin->bjn", gradient)
        return np.abs((drive * (2 - ratio) + np.einsum("bjn,jn->bn", divergence, slope) - mean_term) / size)

    return indicator


def _of_elasticity(
    mean: TriangleSolution, problem: Elasticity, points: Points, pressure: Floats
) -> Indicator:
    """The counterpart of their Eq. 3, given the `pressure` (cells, 3) at the corners.

    From −div(2με(u)) = f + ∇p, with p and ε(u) those of the mean and δ = μ − μ₀,

        2 div ε(u) ≈ ξ = −[g (1 − δ/μ₀) + 2ε(u₀)∇δ] / μ₀,   g = f + ∇p₀ + 2ε(u₀)∇μ₀.

    λ appears nowhere, and a load that the pressure balances by itself moves no node.
    """
    sites, jets = points.sites, points.jets(mean.state)
    at, gradient = (sites.x, sites.regions), np.array([[jets(i, j)[:, 0] for j in (1, 2)] for i in range(2)])
    mu = problem.shear_modulus(*at)
    mu_gradient = problem.shear_modulus.gradient(*at)
    strain = gradient + gradient.swapaxes(0, 1)
    load = (
        problem.body_force - divergence_of(problem.source_stress)
        if problem.source_stress
        else problem.body_force
    )
    pressure_gradient = np.einsum("ijc,ci->jc", points.inverse[..., 0], pressure[:, 1:] - pressure[:, :1])
    drive = load(*at) + pressure_gradient + (strain * mu_gradient).sum(axis=1)

    def indicator(materials: Materials) -> Floats:
        slopes = materials.gradient_at(sites) - mu_gradient
        xi = drive * (2 - materials.at(sites)[:, None] / mu) + np.einsum("ijn,bjn->bin", strain, slopes)
        return np.hypot(xi[:, 0], xi[:, 1]) / mu

    return indicator
