"""The [random] table as random inputs."""

from typing import Any

import numpy as np

from meshtailor.case.random import RandomTable
from meshtailor.errors import warn
from meshtailor.fields import Field
from meshtailor.meshing.mapping import bounds
from meshtailor.meshing.mesh import Mesh
from meshtailor.stochastic.fields.lognormal import LognormalField
from meshtailor.stochastic.fields.series import SeriesField
from meshtailor.stochastic.fields.two_phase import TwoPhaseField

#: A `variance` that implies a larger log-variance was probably meant as one.
LARGE_LOG_VARIANCE = 9


def random_field(table: RandomTable, mesh: Mesh, material: Field, variance: Field | None) -> SeriesField:
    """The field about a material. `variance` is the table's variance or log-variance, on this mesh."""
    series: dict[str, Any] = {
        "covariance": table.covariance,
        "length": table.length,
        "smoothness": table.smoothness if table.covariance == "matern" else None,
        "modes": table.modes,
        "truncation": table.truncation,
    }
    if table.distribution == "two-phase":
        assert table.contrast and table.fraction
        return TwoPhaseField(bounds(mesh), table.contrast, table.fraction, **series)
    assert variance
    logarithmic = table.log_variance is not None
    return LognormalField(
        bounds(mesh), material, variance, **series, logarithmic=logarithmic, center=table.center
    )


def check_variance(table: RandomTable, field: SeriesField | None, mesh: Mesh) -> None:
    if isinstance(field, LognormalField) and table.variance is not None:
        largest = np.max(field.deviation(mesh.points[mesh.cells].mean(axis=1).T, mesh.regions)) ** 2
        if largest > LARGE_LOG_VARIANCE:
            warn(
                f"random.variance is that of the material itself, and implies a log-variance of "
                f"{largest:.3g}; if you meant the variance of the logarithm, give random.log_variance instead"
            )
