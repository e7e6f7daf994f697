"""What the mean elastic problem tells about the displacement for another stiffness."""

from dataclasses import replace

import numpy as np

from meshtailor.adapt.motion.indicator import Materials
from meshtailor.errors import SolveError
from meshtailor.fields import Floats, divergence_of
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm
from meshtailor.physics.elasticity.body import Body
from meshtailor.physics.elasticity.elements import element_of
from meshtailor.physics.elasticity.forms import rule_degree
from meshtailor.physics.elasticity.solution import nodal_values
from meshtailor.physics.elasticity.solve import solve_body
from meshtailor.physics.elasticity.space import Points
from meshtailor.physics.elasticity.systems import CellCondensed, unknown_scales
from meshtailor.physics.lagrange import combine, lagrange_element, quadrature_rule, tabulate
from meshtailor.problem import Elasticity
from meshtailor.solution import Sites

#: A prediction takes back-substitutions until its residual has fallen to this share.
_SETTLED, _MOST_SWEEPS = 0.2, 12


class ElasticMean:
    """A `MeanProblem` for elasticity. Rubber is taken at small strain. Everything is collective."""

    def __init__(self, mesh: TriangleMesh, problem: Elasticity, comm: Comm) -> None:
        # The indicator needs the pressure, which `g-biorthogonal` takes from `stabilized`.
        element = "stabilized" if problem.element == "g-biorthogonal" else problem.element
        self._body = body = Body(mesh, replace(problem, rubber=None, element=element), comm)
        self._system = CellCondensed(body, reused=True)
        self._mean = solve_body(body, self._system)
        self.degree = element_of(problem).degree
        self._sites = self._rule(rule_degree(self.degree))[1]
        self._mu = problem.shear_modulus(self._sites.x, self._sites.regions)
        self._prepare_laplacian(problem)

    def laplacian(self, materials: Materials) -> Floats:
        """The counterpart of Cottereau and Díez's Eq. 3, as a root mean square over each cell.

        From −div(2με(u)) = f + ∇p, with p and ε(u) those of the mean and δ = μ − μ₀,

            2 div ε(u) ≈ ξ = −[g (1 − δ/μ₀) + 2ε(u₀)∇δ] / μ₀,   g = f + ∇p₀ + 2ε(u₀)∇μ₀.

        λ appears nowhere, and a load that the pressure balances by itself moves no node.
        """
        sites, mu = self._coarse, self._coarse_mu
        slopes = materials.gradient_at(sites) - self._mu_gradient
        xi = self._drive * (2 - materials.at(sites)[:, None] / mu) + np.einsum(
            "ijn,bjn->bin", self._strain, slopes
        )
        squares = (xi**2).sum(axis=1) / mu**2
        return np.sqrt((squares.reshape(len(xi), *self._shares.shape) * self._shares).sum(axis=2))

    def predict(self, materials: Materials) -> Floats:
        """u from steps of least residual, each a back-substitution with the mean factor."""
        space = self._body.space
        ratios = (materials.at(self._sites) / self._mu).reshape(len(materials), len(space.dofs), -1)
        return np.stack([nodal_values(space, self._relaxed(ratio[space.cells])).T for ratio in ratios])

    def close(self) -> None:
        self._system.close()

    def _relaxed(self, ratio: Floats) -> Floats:
        """With μ = ρμ₀, the pressure p/ρ and the forces over ρ nearly obey the mean equations."""
        body, system = self._body.scaled(self._body.problem, ratio), self._system
        scale, pressures = unknown_scales(body), body.space.pressures
        rows, columns = (scale / system.scale) ** 2, np.ones(len(scale))
        columns[pressures], rows[pressures] = rows[pressures], 1
        state, weights = self._mean.state * columns, np.where(body.held, 0, scale)
        matrices, residual = body.linearise(state)
        if not np.isfinite(residual).all():
            raise SolveError("the sampled Young's modulus overflows or vanishes")
        goal, earlier = _SETTLED * np.linalg.norm(weights * residual), []
        for _ in range(_MOST_SWEEPS):
            change = columns * system.solve(rows * residual)
            response = body.multiply(matrices, change)
            earlier.append((change, response))
            changes, responses = map(np.array, zip(*earlier, strict=True))
            steps = np.linalg.lstsq((weights * responses).T, -weights * residual)[0]
            state, residual = state + steps @ changes, residual + steps @ responses
            if np.linalg.norm(weights * residual) <= goal:
                break
        return state

    def _rule(self, degree: int) -> tuple[Points, Sites, Floats]:
        """Quadrature points in all cells, as sites too, and their weights."""
        space, (reference, weights) = self._body.space, quadrature_rule(degree)
        points = space.at(reference, np.arange(len(space.dofs)))
        sites = Sites(points.x.reshape(2, -1), np.repeat(space.mesh.regions, len(weights)))
        return points, sites, points.determinant * weights

    def _prepare_laplacian(self, problem: Elasticity) -> None:
        points, self._coarse, weights = self._rule(2 * self.degree - 2)
        space, x, regions = self._body.space, self._coarse.x, self._coarse.regions
        self._shares = weights / weights.sum(axis=1, keepdims=True)
        self._coarse_mu, self._mu_gradient = (
            problem.shear_modulus(x, regions),
            problem.shear_modulus.gradient(x, regions),
        )
        gradient = self._mean.evaluate(points)[1].reshape(2, 2, -1)
        self._strain = gradient + gradient.swapaxes(0, 1)
        element = space.element
        nodes = space.at(lagrange_element(element.pressure_degree).points, points.cells)
        pressure = self._mean.evaluate(nodes)[2]
        slopes = np.stack(
            [combine(pressure, table) for table in tabulate(element.pressure_degree, points.reference, 1)[1:]]
        )
        load = problem.body_force
        if problem.source_stress is not None:
            load = load - divergence_of(problem.source_stress)
        self._drive = load(x, regions) + (points.inverse * slopes[:, None]).sum(axis=0).reshape(2, -1)
        self._drive += (self._strain * self._mu_gradient).sum(axis=1)
