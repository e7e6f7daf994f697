"""−div(a∇u) + b·∇u + cu = f − div F as an `Equation`."""

import numpy as np

from meshtailor.fields import Bools, Checked, Floats, Ints
from meshtailor.hp.triangles.equation import Character, Equation, Scales, Term, given_load
from meshtailor.meshing.mapping import determinant
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.physics.diffusion.checks import check_balance, floating_parts, load_balance, refuse_imbalance
from meshtailor.problem import Diffusion

#: Beyond this ratio of principal conductivities, errors travel far along the stronger direction.
MILD_ANISOTROPY = 5.0


class DiffusionEquation(Equation):
    components, drops = 1, (0,)
    problem: Diffusion

    def __init__(self, mesh: TriangleMesh, problem: Diffusion) -> None:
        check_balance(mesh, problem, floating_parts(mesh, problem))
        self.problem = problem
        self._conductivity = Checked(problem.conductivity, "diffusion.conductivity", "positive", _is_positive)
        self._velocity, self._reaction = (
            None if field is None or field.is_zero else field
            for field in (problem.velocity, problem.reaction)
        )
        self.source, self.source_flux, self.springs = problem.source, problem.source_flux, problem.robin
        self.edge_loads = (
            *(given_load(flux.labels, flux.load) for flux in problem.neumann),
            *(given_load(robin.labels, robin.coefficient * robin.ambient) for robin in problem.robin),
        )
        listed = ((problem.conductivity, 2), (self._velocity, 1), (self._reaction, 0))
        self.materials = tuple((field, gradients) for field, gradients in listed if field is not None)

    def form(self, x: Floats, regions: Ints) -> list[Term]:
        terms = [Term(0, 0, self._tensor(x, regions))]
        if self._velocity is not None:
            terms.append(Term(0, 0, self._velocity(x, regions)[None]))
        if self._reaction is not None:
            terms.append(Term(0, 0, self._reaction(x, regions)[None, None]))
        return terms

    def norm(self, x: Floats, regions: Ints) -> list[Term]:
        terms = [Term(0, 0, self._tensor(x, regions))]
        if self._reaction is not None:
            terms.append(Term(0, 0, np.maximum(self._reaction(x, regions), 0)[None, None]))
        return terms

    def _tensor(self, x: Floats, regions: Ints) -> Floats:
        values = self._conductivity(x, regions)
        return values if self._conductivity.shape else np.eye(2)[..., None, None] * values

    def character(self, form: list[Term]) -> Character:
        a = form[0].values
        if self._velocity is not None or (a[0, 1] != a[1, 0]).any():
            return Character.GENERAL
        if self._reaction is not None and (form[-1].values < 0).any():
            return Character.SYMMETRIC
        mild = np.trace(a) ** 2 <= (MILD_ANISOTROPY + 2 + 1 / MILD_ANISOTROPY) * determinant(a)
        return Character.PLAIN if mild.all() else Character.DEFINITE

    def scales(self, form: list[Term]) -> Scales:
        stiffness = np.sqrt(determinant(form[0].values)).mean(axis=1)
        mass = 0 * stiffness if self._reaction is None else form[-1].values[0, 0].mean(axis=1).clip(0)
        return Scales(stiffness, mass, np.sqrt(stiffness))

    def flux(self, x: Floats, regions: Ints, values: Floats, gradients: Floats) -> Floats:
        return (self._tensor(x, regions) * gradients).sum(axis=1)[None]

    def check_net_loads(self, mesh: TriangleMesh, parts: Ints, rough: Floats, fine: Floats) -> None:
        if self._velocity is not None:
            refuse_imbalance(
                mesh, parts, fine, load_balance(mesh, self.problem, parts)[1] + 3 * np.abs(fine - rough)
            )

    def floating_parts(self, mesh: TriangleMesh) -> Ints:
        return floating_parts(mesh, self.problem)


def _is_positive(values: Floats) -> Bools:
    """For scalars (cells, q), or for the symmetric parts of tensors (2, 2, cells, q)."""
    if values.ndim == 2:
        return values > 0
    return (values[0, 0] > 0) & (determinant(values + values.swapaxes(0, 1)) > 0)
