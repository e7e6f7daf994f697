"""The [sampling] table."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from meshtailor.case.values import Fraction, Integer, KeyedError, Number, Table, several, within
from meshtailor.errors import InputError

MAX_SAMPLES = 100_000_000

Count = Annotated[Integer, within(1, MAX_SAMPLES)]
Index = Annotated[Integer, within(0, MAX_SAMPLES)]


class SamplingTable(Table):
    alternatives = (("samples", "tolerance"),)

    method: Literal["auto", "mc", "qmc", "collocation", "mlmc", "mlqmc"] = "auto"
    samples: Count | None = None
    tolerance: Fraction | None = None
    absolute_tolerance: Annotated[Number, within(0)] = 0.0
    seed: Annotated[Integer, within(0, 2**63 - 1)] = 0
    level: Annotated[Integer, within(0, 30)] | None = None
    replicates: Annotated[Integer, within(2, 1024)] | None = None
    levels: Annotated[Integer, within(2, 12)] | None = None
    levels_in: Literal["mesh", "degree"] | None = None
    max_samples: Annotated[Integer, within(2, MAX_SAMPLES)] | None = None
    max_dofs: Annotated[Integer, within(1, 1_000_000_000)] | None = None
    refine: bool = True
    ranks_per_sample: Annotated[Integer, within(1)] = 1
    only: Annotated[tuple[Index, ...], several(what="a list of sample indices")] | None = None

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if not (self._has_a_count or self.has_tolerance):
            level = " or 'level'" * (self.method == "collocation")
            raise InputError(f"give 'samples' or 'tolerance'{level}, or an 'absolute_tolerance' above 0")
        if self.only == ():
            raise KeyedError("only", "names no sample")
        return self

    @property
    def _has_a_count(self) -> bool:
        return self.samples is not None or (self.method == "collocation" and self.level is not None)

    @property
    def has_tolerance(self) -> bool:
        """Whether the run ends at an error, relative or absolute, and not at a number of samples."""
        return self.tolerance is not None or (self.absolute_tolerance > 0 and not self._has_a_count)

    def ignored(self) -> dict[str, str]:
        method, tolerance = f"method = {self.method!r}", self.has_tolerance
        return {
            **self._unless(not tolerance, "a tolerance", "level", "levels", "levels_in"),
            **self._unless(
                tolerance, "no tolerance", "absolute_tolerance", "max_samples", "max_dofs", "refine"
            ),
            **self._unless(self.method == "collocation", method, "level"),
            **self._unless(self.method in ("auto", "qmc", "mlqmc"), method, "replicates"),
            **self._unless(self.method in ("mlmc", "mlqmc"), method, "levels", "levels_in"),
        }
