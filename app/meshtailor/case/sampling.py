"""The [sampling] table."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from meshtailor.case.values import Fraction, Integer, Table, several, within
from meshtailor.errors import InputError

MAX_SAMPLES = 100_000_000

Count = Annotated[Integer, within(1, MAX_SAMPLES)]
Index = Annotated[Integer, within(0, MAX_SAMPLES)]


class SamplingTable(Table):
    alternatives = (("samples", "tolerance"),)

    method: Literal["auto", "mc", "qmc", "collocation", "mlmc"] = "auto"
    samples: Count | None = None
    tolerance: Fraction | None = None
    seed: Annotated[Integer, within(0, 2**63 - 1)] = 0
    level: Annotated[Integer, within(0, 30)] | None = None
    max_samples: Count | None = None
    refine: bool = True
    ranks_per_sample: Annotated[Integer, within(1)] = 1
    only: Annotated[tuple[Index, ...], several(what="a list of sample indices")] | None = None

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if not self.given("samples", "tolerance") and not (
            self.method == "collocation" and self.given("level")
        ):
            raise InputError("give 'samples' or 'tolerance'" + " or 'level'" * (self.method == "collocation"))
        return self

    def ignored(self) -> dict[str, str]:
        return {
            **self._unless(self.method == "collocation", f"method = {self.method!r}", "level"),
            **self._unless(self.tolerance is not None, "no tolerance", "max_samples", "refine"),
        }
