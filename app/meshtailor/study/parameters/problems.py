"""The problem that a case gives for other values of its parameters."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from meshtailor.case.values import Data, drawn_in
from meshtailor.fields import Field
from meshtailor.problem import Labels, Problem
from meshtailor.study.data import FINITE, Fields, Rule
from meshtailor.study.setup import Setup


class DrawnFields(Fields):
    """Makes and checks anew only the data that hold a random parameter, apart from the `fixed` keys."""

    def __init__(
        self, nominal: Fields, values: Mapping[str, float], kept: dict[str, Any], fixed: Collection[str]
    ) -> None:
        vars(self).update(vars(nominal), parameters={**nominal.parameters, **values})
        self._nominal, self._kept, self._fixed = nominal, kept, fixed

    def within(self, regions: Sequence[int]) -> Fields:
        if (name := f"within {regions}") not in self._kept:
            self._kept[name] = self._nominal.within(regions), {}
        part, kept = self._kept[name]
        return DrawnFields(part, self.parameters, kept, self._fixed)

    def material(self, key: str, value: Data, rule: Rule = FINITE) -> Field:
        return self._made(Fields.material, key, value, rule)

    def conductivity(self, key: str, value: Data) -> Field:
        return self._made(Fields.conductivity, key, value)

    def on_edges(self, key: str, value: Data, labels: Labels, rule: Rule = FINITE) -> Field:
        return self._made(Fields.on_edges, key, value, labels, rule)

    def _made(self, make: Callable[..., Field], key: str, value: Data, *others: Any) -> Field:
        if key not in self._fixed and any(drawn_in(value)):
            return make(self, key, value, *others)
        # The entries of [[boundary.NAME]] share a key.
        if (name := f"{key} {value!r} {others}") not in self._kept:
            self._kept[name] = make(self._nominal, key, value, *others)
        return self._kept[name]


class DrawnProblems:
    """Raises InputError for values that make the data invalid."""

    def __init__(self, setup: Setup) -> None:
        self._build, self._data = setup.build, setup.data
        self._kept: dict[str, Any] = {}
        self._nominal = self._build(self.data({}))[0]

    def data(self, values: Mapping[str, float], fixed: Collection[str] = ()) -> Fields:
        return DrawnFields(self._data, values, self._kept, fixed)

    def like(self, problem: Problem, values: Mapping[str, float], fixed: Collection[str] = ()) -> Problem:
        """The data for these values, with the labels and the degree of a problem on any mesh of the case."""
        return _merged(problem, self._nominal, self._build(self.data(values, fixed))[0])


def _merged(template: Any, nominal: Any, drawn: Any) -> Any:
    """The template, with whatever has changed from `nominal` to `drawn`."""
    if drawn is nominal:
        return template
    if isinstance(drawn, Field) or drawn is None or nominal is None:
        return drawn
    if is_dataclass(drawn):
        names = [each.name for each in fields(drawn)]
        return replace(
            template,
            **{
                name: _merged(*(getattr(each, name) for each in (template, nominal, drawn))) for name in names
            },
        )
    if isinstance(drawn, tuple) and len(drawn) == len(nominal) == len(template):
        return tuple(map(_merged, template, nominal, drawn))
    return template if np.array_equal(drawn, nominal) else drawn
