"""The materials of the [elasticity] table."""

from collections.abc import Callable

import numpy as np

from meshtailor.case.tables import MATERIAL_KEYS, ElasticityTable
from meshtailor.errors import warn
from meshtailor.fields import ONE, ZERO, ByRegion, Constant, Field
from meshtailor.problem import Elasticity, MooneyRivlin
from meshtailor.study.data import FINITE, POISSON, POSITIVE, Fields, Rule
from meshtailor.study.groups import region_labels

TWO, THREE = Constant(2.0), Constant(3.0)


def solid_material(table: ElasticityTable, fields: Fields) -> Elasticity:
    """The problem with nothing but its material.

    Beside rubber, a linear material is the neo-Hooke one with the same constants at small strain. That may
    turn freely, which Hooke's law may not.
    """
    if not isinstance(table.material, dict):
        return _material(table.material, table, fields)
    names = fields.by_region("elasticity.material", table.material)
    parts = {}
    for name in sorted(table.materials):
        labels = [label for label, own in names.items() if own == name]
        for key in (key for key in MATERIAL_KEYS[name] if isinstance(getattr(table, key), dict)):
            for region in getattr(table, key):
                if region_labels(fields.mesh, region, f"elasticity.{key}").isdisjoint(labels):
                    warn(f"elasticity.{key}.{region} is ignored, since that region is not {name!r}")
        parts[name] = _material(name, table, fields.within(labels))
    if len(parts) == 1:
        return parts.popitem()[1]

    def joined(pick: Callable[[Elasticity], Field]) -> Field:
        picked = {name: pick(part) for name, part in parts.items()}
        return ByRegion({label: picked[name] for label, name in names.items()})

    return Elasticity(
        shear_modulus=joined(lambda part: part.shear_modulus),
        poisson_ratio=joined(lambda part: part.poisson_ratio),
        rubber=MooneyRivlin(
            joined(lambda part: _as_rubber(part).c10),
            joined(lambda part: _as_rubber(part).c01),
            joined(lambda part: _as_rubber(part).bulk or Constant(np.inf)),
        ),
    )


def _as_rubber(part: Elasticity) -> MooneyRivlin:
    mu, nu = part.shear_modulus, part.poisson_ratio
    return part.rubber or MooneyRivlin(mu / TWO, ZERO, TWO * mu * (ONE + nu) / (THREE * (ONE - TWO * nu)))


def _material(name: str, table: ElasticityTable, fields: Fields) -> Elasticity:
    def field(key: str, rule: Rule = FINITE) -> Field:
        return fields.material(f"elasticity.{key}", getattr(table, key), rule)

    if name == "mooney-rivlin":
        rubber = MooneyRivlin(
            field("c10"), field("c01"), None if table.bulk is None else field("bulk", POSITIVE)
        )
        mu = TWO * fields.checked(rubber.c10 + rubber.c01, "elasticity.c10 + c01", POSITIVE)
        half = Constant(0.5)
        nu = half if rubber.bulk is None else half - THREE * mu / (TWO * (THREE * rubber.bulk + mu))
        return Elasticity(shear_modulus=mu, poisson_ratio=nu, rubber=rubber)
    if table.young is not None:
        young, nu = field("young", POSITIVE), field("poisson", POISSON)
        return Elasticity(shear_modulus=young / (TWO * (ONE + nu)), poisson_ratio=nu)
    mu, lam = field("lame_mu", POSITIVE), field("lame_lambda")
    fields.checked(lam + TWO * mu / THREE, "the bulk modulus elasticity.lame_lambda + 2/3 lame_mu", POSITIVE)
    nu = fields.checked(
        lam / (TWO * (lam + mu)), "Poisson's ratio from elasticity.lame_lambda and lame_mu", POISSON
    )
    return Elasticity(shear_modulus=mu, poisson_ratio=nu)


def thermal_strain(table: ElasticityTable, fields: Fields) -> Field | None:
    if table.thermal_expansion is None or table.temperature_change is None:
        return None
    expansion = fields.material("elasticity.thermal_expansion", table.thermal_expansion)
    strain = expansion * fields.material("elasticity.temperature_change", table.temperature_change)
    if table.is_finite_strain:
        key = "elasticity.thermal_expansion times temperature_change"
        strain = fields.checked(strain, key, ("above -1", lambda theta: theta > -1))
    return None if strain.is_zero else strain
