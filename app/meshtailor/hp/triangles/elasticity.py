"""Linear elasticity as an `Equation`: Taylor–Hood pairs of variable degree, or displacements alone.

The mixed form is ∫2με(u):ε(v) − sμ div u div v + p div v + (div u − p/(λ + sμ)) q, with the shift s
of `physics.elasticity.material`. The error is measured in the H¹ seminorm of u.
"""

import numpy as np

from meshtailor.errors import InputError
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.hp.triangles.basis import rule
from meshtailor.hp.triangles.equation import Character, EdgeLoad, Equation, Scales, Term, given_load
from meshtailor.meshing.mapping import cell_map
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.physics.elasticity import material
from meshtailor.physics.elasticity.checks import check_loads
from meshtailor.physics.elasticity.enclosures import find_enclosures
from meshtailor.physics.elasticity.supports import check_supports
from meshtailor.problem import Elasticity, PressureLoad

_IDENTITY = np.eye(2)
#: The degree of the rule at whose points the material is surveyed.
_SURVEY = 3


class ElasticEquation(Equation):
    components = 2
    problem: Elasticity

    def __init__(self, mesh: TriangleMesh, problem: Elasticity) -> None:
        check_supports(mesh, problem)
        check_loads(mesh, problem)
        self.problem, self._mixed = problem, problem.element != "displacement"
        self.drops = (0, 0, 1) if self._mixed else (0, 0)
        ratios = self._ratios(mesh)
        if not self._mixed and np.isinf(ratios).any():
            raise InputError(
                "elasticity.element = 'displacement' cannot describe an incompressible material "
                "(poisson = 0.5); name no element, or 'taylor-hood'"
            )
        self._shift = material.shift_for(float(ratios.min()))
        self._may_float = bool(np.isinf(ratios).any() and (self._enclosed_parts(mesh) >= 0).any())
        self.source, self.source_flux = problem.body_force, problem.source_stress
        self.edge_loads = (
            *(given_load(traction.labels, traction.load) for traction in problem.neumann),
            *map(_pressure_load, problem.pressure_loads),
        )
        self.materials = ((problem.shear_modulus, 2), (problem.shear_modulus * problem.poisson_ratio, 2))

    def _ratios(self, mesh: TriangleMesh) -> Floats:
        x = cell_map(mesh, rule(_SURVEY).points)[0]
        return material.lame_ratio(self.problem, material.moduli(self.problem, x, mesh.regions[:, None])[1])

    def form(self, x: Floats, regions: Ints) -> list[Term]:
        mu, shift, compliance = material.constants(self.problem, self._shift, x, regions)
        dilation = -shift if self._mixed else 1 / compliance - shift
        terms = []
        for i, j in np.ndindex(2, 2):
            pairs = np.outer(_IDENTITY[i], _IDENTITY[j])[..., None, None]
            shear = (i == j) * _IDENTITY[..., None, None] + pairs.swapaxes(0, 1)
            terms.append(Term(i, j, shear * mu + pairs * dilation))
        if self._mixed:
            for i in range(2):
                divergence = _IDENTITY[i, :, None, None] * np.ones_like(mu)
                terms += [Term(i, 2, divergence[:, None]), Term(2, i, divergence[None])]
            terms.append(Term(2, 2, -compliance[None, None]))
        return terms

    def norm(self, x: Floats, regions: Ints) -> list[Term]:
        return [Term(i, i, _IDENTITY[..., None, None] * np.ones(x.shape[1:])) for i in range(2)]

    def character(self, form: list[Term]) -> Character:
        return Character.SYMMETRIC if self._mixed else Character.DEFINITE

    def scales(self, form: list[Term]) -> Scales:
        mu = form[0].values[1, 1].mean(axis=1)
        return Scales(mu, np.zeros_like(mu), np.ones_like(mu))

    def floating_parts(self, mesh: TriangleMesh) -> Ints:
        return self._enclosed_parts(mesh) if self._may_float else np.full(len(mesh.cells), -1)

    def _enclosed_parts(self, mesh: TriangleMesh) -> Ints:
        """The incompressible parts whose volume the conditions fix."""
        parts, rigid = np.full(len(mesh.cells), -1), np.isinf(self._ratios(mesh)).all(axis=1)
        for index, enclosure in enumerate(find_enclosures(mesh, self.problem)):
            if rigid[enclosure.cells].all():
                enclosure.check_volume(enclosure.flux)
                parts[enclosure.cells] = index
        return parts

    def cuts(self, mesh: TriangleMesh) -> Bools | None:
        return material.pressure_cuts(mesh, self.problem) if self._mixed else None

    def _pressure(self, x: Floats, regions: Ints, values: Floats, gradients: Floats) -> Floats:
        if self._mixed:
            return material.unshifted(self.problem, self._shift, x, regions, values[2])
        return self.problem.lame_lambda()(x, regions) * np.trace(gradients)

    def flux(self, x: Floats, regions: Ints, values: Floats, gradients: Floats) -> Floats:
        pressure = self._pressure(x, regions, values, gradients)
        return material.stress(self.problem, x, regions, gradients[:2], pressure)[0]

    def derived(self, x: Floats, regions: Ints, values: Floats, gradients: Floats) -> dict[str, Floats]:
        pressure = self._pressure(x, regions, values, gradients)
        stress = material.von_mises(self.problem, x, regions, gradients[:2], pressure)
        return {"pressure": pressure, "von_mises": stress}


def _pressure_load(push: PressureLoad) -> EdgeLoad:
    def density(x: Floats, normal: Floats, regions: Ints) -> Floats:
        return -push.pressure(x, regions) * normal

    return EdgeLoad(push.labels, density, push.pressure.piecewise_constant)
