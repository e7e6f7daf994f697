"""The [outputs] tables."""

from typing import Literal, Self

from pydantic import model_validator

from meshtailor.case.tables import Names
from meshtailor.case.values import Condition, Fraction, KeyedError, Number, Point, Table


class OutputTable(Table):
    kind: Literal["point", "integral", "energy", "flux", "reaction"]
    at: Point | None = None
    region: Names | None = None
    boundary: Names | None = None
    where: Condition | None = None
    component: Literal["x", "y", "pressure", "von_mises"] | None = None
    above: Number | None = None
    below: Number | None = None
    probability_tolerance: Fraction | None = None

    @model_validator(mode="after")
    def _has_a_place(self) -> Self:
        if self.kind == "point" and self.at is None:
            raise KeyedError("at", "is needed for kind = 'point'")
        if self.on_boundary and not self.boundary:
            raise KeyedError("boundary", f"is needed for kind = {self.kind!r}")
        return self

    @property
    def on_boundary(self) -> bool:
        return self.kind in ("flux", "reaction")

    def ignored(self) -> dict[str, str]:
        kind = f"kind = {self.kind!r}"
        return {
            **self._unless(self.kind == "point", kind, "at"),
            **self._unless(self.kind == "integral", kind, "region"),
            **self._unless(self.on_boundary, kind, "boundary", "where"),
            **self._unless(self.kind != "energy", kind, "component"),
            **self._unless(
                bool(self.given("above", "below")), "no 'above' or 'below'", "probability_tolerance"
            ),
        }
