"""The [random] table as a field on a mesh."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from meshtailor.case.random import RandomTable
from meshtailor.errors import InputError, warn
from meshtailor.fields import Bools, Field, Floats
from meshtailor.meshing.mapping import bounds, format_point, locate
from meshtailor.meshing.mesh import Mesh
from meshtailor.solution import Sites
from meshtailor.stochastic.fields.correlation import correlation
from meshtailor.stochastic.fields.gaussian import mapped_bounds
from meshtailor.stochastic.fields.kriging import Measurements
from meshtailor.stochastic.fields.lognormal import LognormalField
from meshtailor.stochastic.fields.series import SeriesField, checked_lengths, directions_of
from meshtailor.stochastic.fields.two_phase import TwoPhaseField

#: A `variance` that implies a larger log-variance was probably meant as one.
LARGE_LOG_VARIANCE = 9
#: A measurement whose correlation with the domain is lower is left out, since the modes must cover it.
FAR = 1e-3


def random_field(table: RandomTable, mesh: Mesh, material: Field, variance: Field | None) -> SeriesField:
    """The field about a material. `variance` is the table's variance or log-variance, on this mesh."""
    series: dict[str, Any] = {
        "covariance": table.covariance,
        "length": table.length,
        "smoothness": _smoothness(table),
        "modes": table.modes,
        "truncation": table.truncation,
        "angle": table.angle,
    }
    if table.distribution == "two-phase":
        assert table.contrast and table.fraction
        return TwoPhaseField(bounds(mesh), table.contrast, table.fraction, **series)
    assert variance
    logarithmic = table.log_variance is not None
    box, measured = bounds(mesh), _measurements(table, mesh) if table.measured else None
    if measured:
        x = measured.sites.x
        box = np.array([np.minimum(box[0], x.min(axis=1)), np.maximum(box[1], x.max(axis=1))])
    return LognormalField(
        box, material, variance, **series, logarithmic=logarithmic, center=table.center, measured=measured
    )


def _measurements(table: RandomTable, mesh: Mesh) -> Measurements:
    """Those that bear on the domain. One outside it belongs to the region of the nearest cell."""
    rows = np.array(table.measured)
    cells, is_near = locate(mesh, rows[:, :-1])[0], _is_near(table, rows[:, :-1], bounds(mesh))
    if len(outside := np.flatnonzero(cells < 0)):
        first = format_point(rows[outside[0], :-1])
        if not is_near.any():
            raise InputError(
                f"random.measured: all points, such as {first}, are far outside the domain; "
                "they need the coordinates of the mesh"
            )
        far = f"{np.sum(~is_near)} are too far to count" if not is_near.all() else "they still count"
        warn(
            f"random.measured: {len(outside)} of the {len(rows)} points, such as {first}, are outside the "
            f"domain; {far}"
        )
        cells[outside] = KDTree(mesh.points[mesh.cells].mean(axis=1)).query(rows[outside, :-1])[1]
    sites = Sites(np.ascontiguousarray(rows[is_near, :-1].T), mesh.regions[cells[is_near]])
    return Measurements(sites, rows[is_near, -1], table.measurement_error)


def _is_near(table: RandomTable, points: Floats, box: Floats) -> Bools:
    directions = directions_of(table.angle, box.shape[1])
    frame = directions / checked_lengths(table.length or (), box, directions)[:, None]
    mapped = points @ frame.T
    gaps = (mapped - np.clip(mapped, *mapped_bounds(frame, box))).T
    if table.covariance == "triangular":  # which has zeros, so take its envelope
        return np.prod(np.maximum(np.pi * np.abs(gaps) / 2, 1) ** -2.0, axis=0) > FAR
    return correlation(table.covariance, _smoothness(table), gaps) > FAR


def _smoothness(table: RandomTable) -> float | None:
    return table.smoothness if table.covariance == "matern" else None


def check_variance(table: RandomTable, field: SeriesField | None, mesh: Mesh) -> None:
    if isinstance(field, LognormalField) and table.variance is not None:
        largest = np.max(field.deviation(mesh.points[mesh.cells].mean(axis=1).T, mesh.regions)) ** 2
        if largest > LARGE_LOG_VARIANCE:
            warn(
                f"random.variance is that of the material itself, and implies a log-variance of "
                f"{largest:.3g}; if you meant the variance of the logarithm, give random.log_variance instead"
            )
