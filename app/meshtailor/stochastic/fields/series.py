"""What all random materials share: a Gaussian field as a series, and where that series is cut."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from meshtailor.errors import InputError, warn
from meshtailor.fields import Floats
from meshtailor.meshing.mesh import Mesh
from meshtailor.solution import Factors
from meshtailor.stochastic.fields.correlation import COVARIANCES
from meshtailor.stochastic.fields.gaussian import MAX_MODES, Expansion, GaussianField

type Keep = Literal["mean", "log-mean"]

#: The default truncation meets each share of lost variance, as far as its number of modes allows.
_DEFAULT_TRUNCATION = ((1e-6, 512), (1e-3, 2**13), (0.02, 2**14), (0.05, 2**18))
_LARGE_LOSS = 0.05
_REFUSED_LOSS = 0.5
#: The domain's sides, in correlation lengths. A longer length is cut to this.
_WIDTH_RANGE = (1e-12, 1e5)
_SMOOTHNESS_RANGE = (0.05, 1000.0)
#: Fewer nodes than this to a correlation length do not resolve a sample.
_NODES_PER_LENGTH = 2
#: The share of the domain whose cells may be too coarse without a warning.
_COARSE_SHARE = 0.05


class SeriesField(ABC):
    """A multiplier m of the material, made from a Gaussian field of mean 0 and variance 1.

    `bounds` holds the lower and the upper corner of the domain. The series ends after `modes` terms, or
    once it loses no more than the share `truncation` of the variance, whichever comes first. `angle` is
    that of the first length, in degrees from x. Nothing here communicates or depends on a mesh.
    """

    def __init__(
        self,
        bounds: ArrayLike,
        covariance: str,
        length: float | Sequence[float],
        smoothness: float | None = None,
        modes: int | None = None,
        truncation: float | None = None,
        angle: float = 0.0,
    ) -> None:
        box = np.asarray(bounds, dtype=float).reshape(2, -1)
        _check_covariance(covariance, smoothness)
        #: Row i is the unit vector along which the correlation length is `lengths[i]`.
        self.directions = directions_of(angle, box.shape[1])
        self.lengths = checked_lengths(length, box, self.directions)
        self._keep: Keep = "mean"
        self._expansion = Expansion(box, covariance, self.lengths, smoothness, self.directions)
        #: The share of the Gaussian field's variance that each mode carries.
        self.weights = self._expansion.weights(self._count(modes, truncation))
        self._report_loss(chosen=modes is not None, accepted=truncation)

    @property
    def modes(self) -> int:
        return len(self.weights)

    @property
    def lost_variance(self) -> float:
        """The share of the Gaussian field's variance that truncation loses, averaged over the box."""
        return max(0.0, 1 - float(self.weights.sum()))

    def modes_for(self, lost_variance: float) -> int:
        """The fewest modes that lose no more than this, or all that there are."""
        return self._expansion.modes_for(lost_variance)

    @abstractmethod
    def log_variance(self, mesh: Mesh) -> float:
        """The variance of log m before truncation, averaged over the cells of a mesh."""

    def truncated(self, modes: int, keep: Keep = "mean") -> Self:
        """The field with fewer or more modes, and the same leading ones.

        A lognormal one keeps the mean of m, or else the mean of log m that the whole series has. In two
        dimensions short waves conduct like their geometric mean, so the second biases a solution less.
        """
        other = copy(self)
        other._keep = keep
        other.weights = self._expansion.weights(self._count(modes, None))
        for cached in ("_gaussian", "_shared"):
            vars(other).pop(cached, None)
        return other

    def factors(self, xi: Floats) -> Factors:
        """The multipliers m for standard normal numbers (batch, modes)."""
        xi = np.array(xi, dtype=float)
        if xi.ndim != 2 or xi.shape[1] != self.modes:
            raise InputError(f"the field needs normal numbers of shape (batch, {self.modes}), not {xi.shape}")
        return self._factors(xi)

    def check_resolution(self, mesh: Mesh, degree: int) -> None:
        """Warn if the cells of this degree are too coarse to follow a sample."""
        corners = mesh.points[mesh.cells] @ self.directions.T / self.lengths
        extents = np.ptp(corners, axis=1).max(axis=1)
        measures = cell_measures(corners)
        coarse = extents * _NODES_PER_LENGTH > degree * (1 + 1e-9)
        share = measures[coarse].sum() / measures.sum()
        if share > _COARSE_SHARE:
            warn(
                f"the mesh is too coarse for random.length: cells span up to {extents.max():.3g} correlation "
                f"lengths, and {share:.0%} of the domain exceeds the {degree / _NODES_PER_LENGTH:g} that "
                f"degree {degree} resolves, which biases the statistics; use smaller cells or a higher degree"
            )

    @abstractmethod
    def _factors(self, xi: Floats) -> Factors: ...

    @cached_property
    def _gaussian(self) -> GaussianField:
        return GaussianField(self._expansion, self.modes)

    def _count(self, modes: int | None, truncation: float | None) -> int:
        if modes is not None and not 1 <= modes <= MAX_MODES:
            raise InputError(f"random.modes must be between 1 and {MAX_MODES:,}, not {modes}")
        if truncation is not None:
            if not 0 < truncation < 1:
                raise InputError(f"random.truncation must be between 0 and 1, not {truncation}")
            return self._expansion.modes_for(truncation, modes or MAX_MODES)
        return modes or max(self._expansion.modes_for(*tier) for tier in _DEFAULT_TRUNCATION)

    def _report_loss(self, chosen: bool, accepted: float | None) -> None:
        lost = self.lost_variance
        finding = f"{self.modes:,} modes lose {100 * lost:.3g}% of the random field's variance"
        if not self.modes or (lost > max(_REFUSED_LOSS, accepted or 0) and not chosen):
            raise InputError(f"random.length is too short for this domain and covariance: {finding}")
        if accepted is not None and lost > accepted + 1e-10:
            warn(f"random.truncation = {accepted:g} is not reached: {finding}")
        elif accepted is None and lost > _LARGE_LOSS:
            warn(f"{finding}; random.modes or random.truncation can keep more")


def cell_measures(corners: Floats) -> Floats:
    """In proportion to the areas or lengths of cells with these corners (cells, dim + 1, dim)."""
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))


def _check_covariance(covariance: str, smoothness: float | None) -> None:
    if covariance not in COVARIANCES:
        raise InputError(f"random.covariance must be one of {', '.join(COVARIANCES)}, not {covariance!r}")
    low, high = _SMOOTHNESS_RANGE
    if covariance != "matern" and smoothness is not None:
        raise InputError(f'random.smoothness applies to covariance = "matern", not "{covariance}"')
    if covariance == "matern" and (smoothness is None or not low <= smoothness <= high):
        raise InputError(f'covariance = "matern" needs a random.smoothness between {low:g} and {high:g}')


def directions_of(angle: float, dim: int) -> Floats:
    """Row i is the unit vector along which the i-th length is measured."""
    cos, sin = special.cosdg(angle % 180), special.sindg(angle % 180)
    return np.array([[cos, sin], [-sin, cos]]) if dim == 2 else np.eye(1)


def checked_lengths(length: float | Sequence[float], box: Floats, directions: Floats) -> Floats:
    """One for each direction."""
    lengths, sides = np.asarray(length, dtype=float).ravel(), box[1] - box[0]
    if len(lengths) not in (1, len(sides)) or not (np.isfinite(lengths) & (lengths > 0)).all():
        raise InputError(f"random.length must be a positive number, or one for each axis, not {length}")
    if not (sides > 0).all():
        raise InputError("the bounds of a random field must be a lower and an upper corner")
    spans, (low, high) = np.abs(directions) @ sides, _WIDTH_RANGE
    if (spans / lengths).max() > high:
        raise InputError(
            f"random.length = {length} is too short: the domain spans over {high:g} correlation lengths"
        )
    return np.minimum(lengths, spans / low)
