"""What the random parameters of a case act on, which decides how much a sample has to solve anew."""

from collections.abc import Iterator
from fnmatch import fnmatchcase

import numpy as np

from meshtailor.case.separation import Separation
from meshtailor.case.values import Data, Drawn, Tensor
from meshtailor.errors import warn
from meshtailor.fields import Floats
from meshtailor.problem import Elasticity
from meshtailor.study.groups import region_labels
from meshtailor.study.setup import Setup

#: The keys that leave the matrix of a linear problem alone, and in which its solution is linear.
LOADS = (
    "diffusion.source", "elasticity.body_force", "elasticity.temperature_change", "boundary.*.value",
    "boundary.*.flux", "boundary.*.robin.ambient", "boundary.*.displacement*", "boundary.*.traction",
    "boundary.*.pressure", "boundary.*.force", "points.*.source", "points.*.force", "points.*.displacement*",
)  # fmt: skip
#: The keys that a random field multiplies.
MATERIALS = ("diffusion.conductivity", "elasticity.young")


class ParameterRoles:
    def __init__(self, setup: Setup) -> None:
        self._setup, case = setup, setup.case
        random, drawn = case.random, list(case.drawn())
        assert random
        self._separations = {
            each.text: Separation(each.text, case.parameters, case.varying) for _, each in drawn
        }
        self._by_key = [(key, self._separations[each.text]) for key, each in drawn]
        followers = (Separation(text, case.parameters, case.varying) for text in case.formulas.values())
        follows_a_switch = any(each.is_switched for each in followers)
        #: The keys whose data may have a jump or a kink in the parameters.
        self.switched = [key for key, each in self._by_key if follows_a_switch or each.is_switched]
        self._loads = [each for key, each in self._by_key if _is_load(key)]
        others = {key for key, _ in self._by_key if not _is_load(key)}
        is_linear = not (isinstance(setup.problem, Elasticity) and setup.problem.rubber)
        #: Whether every draw gives the same linear operator, and whether no field then changes it.
        self.keeps_operator = is_linear and not others
        self.keeps_matrix = self.keeps_operator and not random.has_field
        #: The key of the material, if that is random.
        self.material = next(iter(others & set(MATERIALS)), None)
        self.labels = np.unique(setup.mesh.regions)
        #: Whether the field's deviation or its kriging changes with the parameters.
        self.changes_field = any(key.startswith("random.") for key in others) or bool(
            others and (random.measured or (random.spread and random.variance is not None))
        )
        scales = self.material and not case.has_exact
        #: Whether each load is a sum Σ cⱼ(θ) fⱼ(x), and the material c(θ) f(x) in each region.
        self.is_separable = (
            is_linear
            and not self.changes_field
            and others <= ({self.material} if scales else set())
            and all(each.terms and (_is_load(key) or len(each.terms) == 1) for key, each in self._by_key)
        )

    def load_coefficients(self, normals: Floats) -> Floats:
        """The cⱼ of all loads: (batch, terms)."""
        values, count = self._setup.case.draws(normals), len(normals)
        return np.hstack([np.empty((count, 0)), *(each.coefficients(values, count) for each in self._loads)])

    def switched_coefficients(self, normals: Floats) -> Iterator[tuple[str, Floats]]:
        """Each cⱼ (batch,) of those keys."""
        values = self._setup.case.draws(normals)
        for key, each in self._by_key:
            if key in self.switched and each.terms:
                yield from ((key, column) for column in each.coefficients(values, len(normals)).T)

    def scales(self, normals: Floats) -> Floats:
        """The material over the case's own, (batch, labels). It is NaN where that is not one number."""
        count = len(normals)
        scales = np.ones((count, len(self.labels)))
        if not self.material:
            return scales
        case, (table, key) = self._setup.case, self.material.split(".")
        given: Data = getattr(getattr(case, table), key)
        values = case.draws(normals)
        nominal = {name: np.array([self._setup.data.parameters[name]]) for name in values}

        def ratios(value: Tensor) -> Iterator[Floats]:
            if isinstance(value, tuple):
                yield from (ratio for item in value for ratio in ratios(item))
            elif isinstance(value, Drawn):
                each = self._separations[value.text]
                yield each.coefficients(values, count)[:, 0] / each.coefficients(nominal, 1)[:, 0]
            elif value != 0:
                yield np.ones(count)

        for name, value in given.items() if isinstance(given, dict) else [(None, given)]:
            labels = self.labels if name is None else list(region_labels(self._setup.mesh, name, key))
            with np.errstate(all="ignore"):
                found = np.array(list(ratios(value)))
                scale = np.where(np.ptp(found, axis=0) <= 1e-14 * found[0], found[0], np.nan)
            scales[:, np.isin(self.labels, labels)] = scale[:, None]
        return scales

    def warn_of_moving_features(self) -> None:
        """On an interval each sample's own are followed."""
        for key, each in self._by_key if self._setup.mesh.dim == 2 else ():
            if each.moves_a_jump or (self._setup.unfitted and each.moves_a_peak):
                warn(
                    f"{key} has a {'jump' if each.moves_a_jump else 'peak'} that moves with a random "
                    "parameter, and no one mesh follows it; the error there falls slowly, so give a fine mesh"
                )


def _is_load(key: str) -> bool:
    return any(fnmatchcase(key, pattern) for pattern in LOADS)
