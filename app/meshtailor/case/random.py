"""The [random] table."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from meshtailor.case.tables import Count
from meshtailor.case.values import (
    Data,
    Fraction,
    KeyedError,
    Material,
    Positive,
    Table,
    several,
)


class RandomTable(Table):
    alternatives = (("modes", "truncation"), ("variance", "log_variance"))

    field: Literal["conductivity", "young"] | None = None
    distribution: Literal["lognormal", "two-phase"] = "lognormal"
    variance: Material | None = None
    log_variance: Material | None = None
    center: Literal["mean", "geometric"] = "mean"
    contrast: Positive | None = None
    fraction: Fraction | None = None
    length: Annotated[tuple[Positive, ...], several(1, 2, what="one length, or one for each axis")]
    covariance: Literal["gaussian", "exponential", "matern", "triangular"] = "gaussian"
    smoothness: Positive | None = None
    modes: Count | None = None
    truncation: Fraction | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.distribution == "two-phase":
            for key in ("contrast", "fraction"):
                if not self.given(key):
                    raise KeyedError(key, "is needed for distribution = 'two-phase'")
        elif not self.spread:
            hint = "; 'contrast' needs distribution = 'two-phase'" if self.given("contrast") else ""
            raise KeyedError("variance", f"is missing; give it or 'log_variance'{hint}")
        if self.covariance == "matern" and self.smoothness is None:
            raise KeyedError("smoothness", "is needed for covariance = 'matern'")
        return self

    @property
    def spread(self) -> tuple[str, Data] | None:
        """The key and value of a lognormal field's variance or log-variance."""
        keys = self.given("variance", "log_variance") if self.distribution == "lognormal" else []
        return (f"random.{keys[0]}", getattr(self, keys[0])) if keys else None

    def ignored(self) -> dict[str, str]:
        lognormal, distribution = self.distribution == "lognormal", f"distribution = {self.distribution!r}"
        return {
            **self._unless(self.covariance == "matern", f"covariance = {self.covariance!r}", "smoothness"),
            **self._unless(lognormal, distribution, "variance", "log_variance", "center"),
            **self._unless(not lognormal, distribution, "contrast", "fraction"),
        }
