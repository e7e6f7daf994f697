"""The [diffusion], [elasticity] and [boundary] tables as problems."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from meshtailor.case.tables import BoundaryTable, DiffusionTable, ElasticityTable
from meshtailor.case.values import Data
from meshtailor.errors import InputError
from meshtailor.fields import (
    ZERO,
    Checked,
    Constant,
    Field,
    Floats,
    Ints,
    RadialPower,
    Stack,
    divergence_of,
    dot,
    gradient_of,
)
from meshtailor.problem import (
    Diffusion,
    Dirichlet,
    Elasticity,
    Exact,
    Labels,
    Neumann,
    PressureLoad,
    RigidPlate,
    Robin,
    Roller,
)
from meshtailor.study.data import NOT_NEGATIVE, Fields
from meshtailor.study.materials import TWO, solid_material, thermal_strain


@dataclass(frozen=True)
class BoundaryEntry:
    """A [boundary] table with the labels that it covers."""

    key: str
    table: BoundaryTable
    labels: Labels


def diffusion(
    table: DiffusionTable, boundaries: Sequence[BoundaryEntry], fields: Fields
) -> tuple[Diffusion, Exact | None]:
    _refuse_conflicts(boundaries, "value", "flux", "robin")
    dim = fields.mesh.dim
    exact = None if table.exact is None else fields.material("diffusion.exact", table.exact)
    velocity = None if table.velocity is None else fields.material("diffusion.velocity", table.velocity)
    if velocity is not None and dim == 1 and not velocity.shape:
        velocity = Stack([velocity])
    if velocity is not None and velocity.shape != (dim,):
        raise InputError(
            f"diffusion.velocity: must be {'a pair [x, y]' if dim == 2 else 'one number on an interval'}"
        )
    reaction = None if table.reaction is None else fields.material("diffusion.reaction", table.reaction)
    problem = Diffusion(
        conductivity=fields.conductivity("diffusion.conductivity", table.conductivity),
        velocity=None if velocity is None or velocity.is_zero else velocity,
        reaction=None if reaction is None or reaction.is_zero else reaction,
        source=ZERO if table.source is None else fields.material("diffusion.source", table.source),
        dirichlet=tuple(
            Dirichlet(b.key, b.labels, _held(fields, b, "value", value, exact))
            for b, value in _with(boundaries, "value")
        ),
        neumann=tuple(
            Neumann(b.key, b.labels, fields.on_edges(f"{b.key}.flux", flux, b.labels))
            for b, flux in _with(boundaries, "flux")
        ),
        robin=tuple(
            Robin(
                b.key,
                b.labels,
                fields.on_edges(
                    f"{b.key}.robin.coefficient", b.table.robin.coefficient, b.labels, NOT_NEGATIVE
                ),
                fields.on_edges(f"{b.key}.robin.ambient", b.table.robin.ambient, b.labels),
            )
            for b in boundaries
            if b.table.robin
        ),
        degree=table.degree,
        axisymmetric=fields.is_revolved,
    )
    if exact is not None and table.source is None:
        # In weak form the load needs one derivative only, and exists for every u of finite energy.
        gradient = gradient_of(exact, dim)
        source = (ZERO if velocity is None else dot(velocity, gradient)) + (reaction or ZERO) * exact
        problem = replace(problem, source=source, source_flux=dot(problem.conductivity, gradient))
    return problem, Exact(exact) if exact else None


def elasticity(
    table: ElasticityTable, boundaries: Sequence[BoundaryEntry], fields: Fields, turn: float
) -> tuple[Elasticity, Exact | None]:
    """`turn` is the `smooth_turn` of the rollers."""
    _refuse_conflicts(boundaries, "displacement", "displacement_x", "displacement_normal", "rigid")
    _refuse_conflicts(boundaries, "displacement", "displacement_y", "displacement_normal", "rigid")
    exact = None if table.exact is None else fields.material("elasticity.exact", table.exact)
    problem = replace(
        solid_material(table, fields),
        plane=table.plane,
        axisymmetric=fields.is_revolved,
        load_steps=table.load_steps,
        thermal_strain=thermal_strain(table, fields),
        dirichlet=tuple(
            condition for boundary in boundaries for condition in _supports(fields, boundary, exact)
        ),
        neumann=tuple(
            Neumann(b.key, b.labels, fields.on_edges(f"{b.key}.traction", traction, b.labels))
            for b, traction in _with(boundaries, "traction")
        ),
        pressure_loads=tuple(
            PressureLoad(b.key, b.labels, fields.on_edges(f"{b.key}.pressure", pressure, b.labels))
            for b, pressure in _with(boundaries, "pressure")
        ),
        rollers=tuple(
            Roller(b.key, b.labels, fields.on_edges(f"{b.key}.displacement_normal", value, b.labels), turn)
            for b, value in _with(boundaries, "displacement_normal")
        ),
        plates=tuple(_plate(b, fields) for b in boundaries if b.table.rigid),
        element=table.element,
        degree=table.degree,
    )
    if table.body_force is not None:
        problem = replace(problem, body_force=fields.material("elasticity.body_force", table.body_force))
    if exact is None:
        return problem, None
    hoop, theta = exact[0] * RadialPower(-1) if problem.axisymmetric else ZERO, problem.thermal_strain or ZERO
    if table.exact_pressure is not None:
        pressure = fields.material("elasticity.exact_pressure", table.exact_pressure)
    else:
        swelling = Constant(3.0 if problem.plane == "strain" else 2.0) * theta
        pressure = _FinitePart(problem.lame_lambda()) * (divergence_of(exact) + hoop - swelling)
    if table.body_force is None:
        mu = problem.shear_modulus
        normal = pressure - TWO * mu * theta
        problem = replace(problem, source_stress=_stress(mu, gradient_of(exact, 2), normal))
        if problem.axisymmetric:  # the work of the hoop stress
            problem = replace(problem, body_force=Stack([(TWO * mu * hoop + normal) * RadialPower(-1), ZERO]))
    return problem, Exact(exact, pressure)


def _stress(mu: Field, gradient: Field, pressure: Field) -> Field:
    """σ = 2μ ε(u) + p I."""
    shear = mu * (gradient[0][1] + gradient[1][0])
    normal = [TWO * mu * gradient[i][i] + pressure for i in range(2)]
    return Stack([Stack([normal[0], shear]), Stack([shear, normal[1]])])


def _plate(boundary: BoundaryEntry, fields: Fields) -> RigidPlate:
    table = boundary.table
    for key in table.given("force", "displacement", "displacement_x", "displacement_y"):
        value = getattr(table, key)
        if value == "exact" or not fields.unchecked(f"{boundary.key}.{key}", value).piecewise_constant:
            raise InputError(f"{boundary.key}.{key}: must be the same all along a rigid boundary")
    force = fields.at_point(f"{boundary.key}.force", table.force or (0.0, 0.0), (0.0, 0.0))
    if fields.is_revolved and force[0]:
        raise InputError(f"{boundary.key}.force: a rigid ring keeps its radius, so only y can carry a force")
    return RigidPlate(boundary.key, boundary.labels, force)


def _supports(fields: Fields, boundary: BoundaryEntry, exact: Field | None) -> Iterator[Dirichlet]:
    if (
        boundary.table.rigid
        and fields.is_revolved
        and not boundary.table.given("displacement", "displacement_x")
    ):
        yield Dirichlet(boundary.key, boundary.labels, ZERO, 0)
    if boundary.table.displacement is not None:
        both = _held(fields, boundary, "displacement", boundary.table.displacement, exact)
        yield from (Dirichlet(boundary.key, boundary.labels, both[axis], axis) for axis in range(2))
    for axis, key in enumerate(("displacement_x", "displacement_y")):
        if (value := getattr(boundary.table, key)) is not None:
            yield Dirichlet(
                boundary.key,
                boundary.labels,
                _held(fields, boundary, key, value, exact and exact[axis]),
                axis,
            )


def _held(fields: Fields, boundary: BoundaryEntry, key: str, value: Data, exact: Field | None) -> Field:
    if value == "exact" and exact is not None:
        return Checked(exact, f"{boundary.key}.{key}")
    return fields.on_edges(f"{boundary.key}.{key}", value, boundary.labels)


def _with(boundaries: Sequence[BoundaryEntry], key: str) -> list[tuple[BoundaryEntry, Data]]:
    return [(b, getattr(b.table, key)) for b in boundaries if getattr(b.table, key) is not None]


def _refuse_conflicts(boundaries: Sequence[BoundaryEntry], *keys: str) -> None:
    """Physical groups may overlap, but an edge takes only one of these conditions."""
    for first, second in combinations([b for b in boundaries if b.table.given(*keys)], 2):
        if first.labels & second.labels:
            same = all(getattr(first.table, key) == getattr(second.table, key) for key in keys)
            if not same or first.table.given("flux", "robin", "rigid", "displacement_normal"):
                raise InputError(f"{first.key} and {second.key} overlap, and each sets a condition there")


class _FinitePart(Field):
    """λ, and 0 where it is infinite: an incompressible displacement does not determine a pressure."""

    def __init__(self, field: Field) -> None:
        self.field = field

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(self.field(x, regions), posinf=0.0, neginf=0.0)

    def derivative(self, axis: int) -> Field:
        return _FinitePart(self.field.derivative(axis))
