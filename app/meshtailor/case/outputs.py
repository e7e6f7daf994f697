"""The [outputs] tables."""

from typing import Literal, Self, get_args

from pydantic import model_validator

from meshtailor.case.names import listing
from meshtailor.case.tables import Names
from meshtailor.case.values import Condition, Fraction, KeyedError, Name, Number, Pair, Point, Table
from meshtailor.problem import OutputKind

type Component = Literal[
    "x", "y", "pressure", "von_mises", "stress_xx", "stress_yy", "stress_xy", "stress_zz", "principal_max",
    "principal_min", "mean_stress", "gradient_x", "gradient_y", "moment", "opening", "sliding",
]  # fmt: skip

#: What each physics may read at a point, or take over a part of the body.
_SOLID, _GRADIENTS = get_args(Component.__value__)[:11], ("gradient_x", "gradient_y")
#: Those that diffusion has always ignored.
IGNORED_IN_DIFFUSION = _SOLID[:4]


class OutputTable(Table):
    alternatives = (("boundary", "point"),)

    kind: OutputKind
    at: Point | None = None
    region: Names | None = None
    boundary: Names | None = None
    point: Name | None = None
    where: Condition | None = None
    direction: Pair | None = None
    component: Component | None = None
    above: Number | None = None
    below: Number | None = None
    probability_tolerance: Fraction | None = None

    @model_validator(mode="after")
    def _has_a_place(self) -> Self:
        if self.needs_at and self.at is None:
            raise KeyedError(
                "at", "is needed for " + ("a moment" if self.is_resultant else f"kind = {self.kind!r}")
            )
        if self.is_resultant and not (self.boundary or self.point):
            raise KeyedError("boundary", f"is needed for kind = {self.kind!r}")
        if self.direction is not None and (self.region or not any(self.direction)):
            raise KeyedError("direction", "stands in for 'region', and must not be [0, 0]")
        return self

    @property
    def is_resultant(self) -> bool:
        return self.kind in ("flux", "reaction")

    @property
    def covers(self) -> bool:
        """Whether it is taken over a region or a boundary."""
        return self.kind in ("integral", "average", "maximum", "minimum")

    @property
    def needs_at(self) -> bool:
        return self.kind in ("point", "stress_intensity") or (
            self.is_resultant and self.component == "moment"
        )

    def check_component(self, key: str, is_solid: bool, dim: int) -> None:
        """`key` is the table's."""
        allowed: tuple[str | None, ...]
        if self.kind == "energy" or (not is_solid and self.component in IGNORED_IN_DIFFUSION):
            return
        if self.kind == "stress_intensity":
            allowed = "opening", "sliding"
        elif self.is_resultant:
            allowed = ("x", "y", "moment")[: 2 if self.point else 3] if is_solid else (None,)
        else:
            allowed = _SOLID if is_solid else (None, *_GRADIENTS[:dim])
        if self.component not in allowed:
            names = listing([name for name in allowed if name])
            wanted = f"must be one of {names}" if names else "must be left out"
            raise KeyedError(f"{key}.component", f"{wanted} in {'elasticity' if is_solid else 'diffusion'}")

    def ignored(self) -> dict[str, str]:
        kind, on_edges = f"kind = {self.kind!r}", self.is_resultant and not self.point
        return {
            **self._unless(self.needs_at, kind, "at"),
            **self._unless(self.covers or on_edges or self.kind == "point", kind, "region"),
            **self._unless(self.covers or on_edges, kind, "boundary", "where"),
            **self._unless(self.is_resultant, kind, "point"),
            **self._unless(on_edges, kind, "direction"),
            **self._unless(self.kind != "energy", kind, "component"),
            **self._unless(
                bool(self.given("above", "below")), "no 'above' or 'below'", "probability_tolerance"
            ),
        }
