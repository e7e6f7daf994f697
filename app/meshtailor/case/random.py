"""The [random] table."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from meshtailor.case.tables import Count
from meshtailor.case.values import (
    Fraction,
    KeyedError,
    Material,
    Positive,
    Table,
    several,
)


class RandomTable(Table):
    alternatives = (("modes", "truncation"),)

    field: Literal["conductivity", "young"] | None = None
    distribution: Literal["lognormal"] = "lognormal"
    variance: Material
    length: Annotated[tuple[Positive, ...], several(1, 2, what="one length, or one for each axis")]
    covariance: Literal["gaussian", "exponential", "matern", "triangular"] = "gaussian"
    smoothness: Positive | None = None
    modes: Count | None = None
    truncation: Fraction | None = None

    @model_validator(mode="after")
    def _has_smoothness(self) -> Self:
        if self.covariance == "matern" and self.smoothness is None:
            raise KeyedError("smoothness", "is needed for covariance = 'matern'")
        return self

    def ignored(self) -> dict[str, str]:
        return self._unless(self.covariance == "matern", f"covariance = {self.covariance!r}", "smoothness")
