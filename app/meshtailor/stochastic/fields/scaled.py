"""Factors that are constant in each region: those of random parameters, and of a case without a field."""

import numpy as np

from meshtailor.fields import ONE, ByRegion, Constant, Field, Floats, Ints
from meshtailor.solution import Factors, Sites


class NoField:
    """Stands in for the field where only parameters are random."""

    modes = 0

    def factors(self, xi: Floats) -> "Ones":
        return Ones(self, xi)


class Ones:
    """The `Factors` that change nothing."""

    def __init__(self, field: NoField, xi: Floats) -> None:
        self.field, self.normals = field, xi

    def __len__(self) -> int:
        return len(self.normals)

    def __getitem__(self, index: int) -> Field:
        return ONE

    def at(self, sites: Sites) -> Floats:
        return np.ones((len(self), sites.x.shape[1]))

    def at_moved(self, x: Floats, regions: Ints) -> Floats:
        return np.ones((len(self), x.shape[-1]))

    def gradient_at(self, sites: Sites) -> Floats:
        return np.zeros((len(self), *sites.x.shape))


class ScaledFactors:
    """`Factors` times `scales` (batch, regions), for the regions with these sorted `labels`."""

    def __init__(self, factors: Factors, labels: Ints, scales: Floats) -> None:
        self.field, self.normals = factors.field, factors.normals
        self.unscaled, self._labels, self._scales = factors, labels, scales

    def __len__(self) -> int:
        return len(self.unscaled)

    def __getitem__(self, index: int) -> Field:
        parts = dict(zip(self._labels.tolist(), map(Constant, self._scales[index]), strict=True))
        return self.unscaled[index] * (ByRegion(parts) if len(parts) > 1 else parts.popitem()[1])

    def at(self, sites: Sites) -> Floats:
        return self.unscaled.at(sites) * self.scales_in(sites.regions)

    def at_moved(self, x: Floats, regions: Ints) -> Floats:
        return self.unscaled.at_moved(x, regions) * self.scales_in(regions)

    def gradient_at(self, sites: Sites) -> Floats:
        return self.unscaled.gradient_at(sites) * self.scales_in(sites.regions)[:, None]

    def scales_in(self, regions: Ints) -> Floats:
        if len(self._labels) == 1:
            return self._scales
        return np.take_along_axis(self._scales, np.searchsorted(self._labels, np.atleast_2d(regions)), axis=1)
