"""The [random] table."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from meshtailor.case.measurements import MAX_MEASUREMENTS, not_positive
from meshtailor.case.parameters import ParameterTable
from meshtailor.case.tables import Count
from meshtailor.case.values import (
    Data,
    Fraction,
    KeyedError,
    Material,
    Number,
    Positive,
    Table,
    several,
    within,
)

Row = Annotated[tuple[Number, ...], several(2, 3, what="rows [x, y, value], or [x, value] on an interval")]


class RandomTable(Table):
    alternatives = (("modes", "truncation"), ("variance", "log_variance"))

    field: Literal["conductivity", "young"] | None = None
    distribution: Literal["lognormal", "two-phase"] = "lognormal"
    variance: Material | None = None
    log_variance: Material | None = None
    center: Literal["mean", "geometric"] = "mean"
    contrast: Positive | None = None
    fraction: Fraction | None = None
    length: Annotated[tuple[Positive, ...], several(1, 2, what="one length, or one for each axis")] = ()
    angle: Number = 0.0
    covariance: Literal[
        "gaussian", "exponential", "matern", "triangular", "spherical", "separable-exponential"
    ] = "gaussian"
    smoothness: Positive | None = None
    modes: Count | None = None
    truncation: Fraction | None = None
    #: `load` has put the rows of a file in the place of its name.
    measured: Annotated[tuple[Row, ...], several(what="a list of rows, or the name of a file")] | None = None
    measurement_error: Annotated[Number, within(0)] = 0.0
    parameters: dict[str, ParameterTable] = {}  # noqa: RUF012  (pydantic copies defaults)

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if not self.has_field:
            return self
        if not self.length:
            raise KeyedError("length", "is missing")
        if self.distribution == "two-phase":
            for key in ("contrast", "fraction"):
                if not self.given(key):
                    raise KeyedError(key, "is needed for distribution = 'two-phase'")
        elif not self.spread:
            hint = "; 'contrast' needs distribution = 'two-phase'" if self.given("contrast") else ""
            raise KeyedError("variance", f"is missing; give it or 'log_variance'{hint}")
        if self.covariance == "matern" and self.smoothness is None:
            raise KeyedError("smoothness", "is needed for covariance = 'matern'")
        if self.measured is not None:
            self._check_measured(self.measured)
        return self

    def _check_measured(self, rows: tuple[tuple[float, ...], ...]) -> None:
        if self.distribution == "two-phase":
            raise KeyedError("measured", "needs a lognormal field; draw the phases that are known as regions")
        if not 1 <= len(rows) <= MAX_MEASUREMENTS:
            raise KeyedError("measured", f"must have from 1 to {MAX_MEASUREMENTS:,} rows, not {len(rows):,}")
        for number, row in enumerate(rows, 1):
            if row[-1] <= 0:
                raise KeyedError("measured", f"row {number}: {not_positive(row[-1])}")

    def check_dimension(self, dim: int) -> None:
        if len(self.length) > dim:
            raise KeyedError("random.length", "must be one number on an interval")
        for row in self.measured or ():
            if len(row) != dim + 1:
                layout = "[x, y, value]" if dim == 2 else "[x, value]"
                raise KeyedError("random.measured", f"a row here is {layout}, not {list(row)}")

    @property
    def has_field(self) -> bool:
        return not self.parameters or self.model_fields_set != {"parameters"}

    @property
    def is_rough(self) -> bool:
        """Whether the field's samples have no derivative."""
        if self.covariance == "matern":
            return (self.smoothness or 0) <= 1
        return self.covariance in ("exponential", "spherical", "separable-exponential")

    @property
    def spread(self) -> tuple[str, Data] | None:
        """The key and value of a lognormal field's variance or log-variance."""
        keys = self.given("variance", "log_variance") if self.distribution == "lognormal" else []
        return (f"random.{keys[0]}", getattr(self, keys[0])) if keys else None

    def ignored(self) -> dict[str, str]:
        lognormal, distribution = self.distribution == "lognormal", f"distribution = {self.distribution!r}"
        is_round = len(self.length) == 1 and self.covariance not in ("triangular", "separable-exponential")
        return {
            **self._unless(not is_round, "one length", "angle"),
            **self._unless(self.measured is not None, "nothing measured", "measurement_error"),
            **self._unless(self.covariance == "matern", f"covariance = {self.covariance!r}", "smoothness"),
            **self._unless(lognormal, distribution, "variance", "log_variance", "center"),
            **self._unless(not lognormal, distribution, "contrast", "fraction"),
        }
