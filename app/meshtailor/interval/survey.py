"""A survey of functions on an interval: piecewise series to about rounding error, and where they break."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from meshtailor.errors import InputError
from meshtailor.fields import Field, Floats
from meshtailor.interval import irregular, panels
from meshtailor.interval.irregular import PowerLaw
from meshtailor.interval.meshes import apart
from meshtailor.interval.panels import FieldRows, Panels
from meshtailor.interval.quadrature import CompositeRule


@dataclass(frozen=True)
class Core:
    """One side (±1) of a singular point. Within the law's radius, the law stands for the functions."""

    point: float
    side: int
    law: PowerLaw


class PanelSeries:
    """Scalar fields, by name. Their values come as (rows, ...), in the order of the names.

    `edges` bound the panels. `jumps`, `poles` (singular points) and `kinks` (kinks, and singularities so
    mild that panels resolve them) are where some field is not smooth; `breaks` is all three.
    Narrow features are looked for around `hints`, and `poles` given count as singular in any case.
    """

    def __init__(
        self,
        fields: dict[str, Field],
        bounds: tuple[float, float],
        positive: Sequence[str] = (),
        hints: Sequence[float] = (),
        poles: Sequence[float] = (),
    ) -> None:
        sample = FieldRows(fields, bounds, positive, hints)
        self.bounds, self.cores = bounds, list[Core]()
        found = panels.resolve(sample, np.array(bounds[:1]), np.array(bounds[1:]), sample.length)
        near = panels.NARROWEST * np.spacing(max(*np.abs(bounds), sample.length))
        self.jumps, others = (apart(x, np.array(poles), near) for x in irregular.sharp_points(sample, found))
        self.poles = np.union1d(others, poles)
        sharp = np.union1d(self.jumps, self.poles)
        if len(sharp):
            found = self._resolve_between(sample, np.union1d(sharp, bounds))
        self.kinks = irregular.mild_points(sample, found, sharp)
        self.breaks = np.union1d(sharp, self.kinks)
        self.edges = np.append(found.lefts, bounds[1])
        self.series, self.uncertainties = found.series, found.uncertainties
        for name, series in zip(fields, self.series, strict=True):
            if not (finite := np.isfinite(series).all(axis=-1)).all():
                raise InputError(
                    f"{name} must be finite, but is not near ({self.edges[finite.argmin()]:.6g})"
                )
        # A jump may lie a double or two to either side.
        for point in self.jumps:
            for side in (-1, 1):
                panel = np.searchsorted(self.edges, point) - (side < 0)
                share = 2 * np.spacing(abs(point)) / (self.edges[panel + 1] - self.edges[panel])
                self.uncertainties[:, panel] += share * np.abs(self.limits(point, side))
        #: What the series do not hold, in words, if there is such a thing.
        self.missed: str | None = None
        x, values = irregular.spikes(sample)
        for row, probe in np.argwhere(np.abs(self.near(x) - values) > np.abs(values) / 100)[:1]:
            self.missed = (
                f"{list(fields)[row]} has a feature at ({x[probe]:.6g}) that is too narrow for floating point"
            )

    def _resolve_between(self, sample: FieldRows, points: Floats) -> Panels:
        """Panels that end at these points, and halve in width towards the singular ones."""
        parts, lefts, rights = [], [], []
        for low, high in pairwise(points):
            cuts = [np.array([low, high])[~np.isin([low, high], self.poles)]]
            for point, side in ((low, 1), (high, -1)):
                if point in self.poles:
                    reach = (high - low) / 4
                    law, rival, _ = irregular.power_laws(sample, point, side * reach)
                    self.cores.append(Core(point, side, law))
                    parts.append(_core_panels(sample, self.cores[-1], rival))
                    doublings = max(int(np.log2(reach / law.radius)), 0)
                    cuts.append(point + side * law.radius * 2.0 ** np.arange(doublings + 1))
            edges = np.unique(np.concatenate(cuts))
            lefts.append(edges[:-1])
            rights.append(edges[1:])
        least = float(irregular.finest_width(0.0, self.bounds))
        parts.append(panels.resolve(sample, np.concatenate(lefts), np.concatenate(rights), least))
        return Panels.joined(parts)

    def at(self, rule: CompositeRule, rows: int | None = None) -> Floats:
        """Values of the first `rows` at the points of a rule that respects the edges: (rows, pieces, q)."""
        panel = rule.cells_in(self.edges)
        first, second = rule.hats(self.edges[panel], self.edges[panel + 1])
        values = panels.evaluate(self.series[:rows, panel], second - first)
        for core in self.cores:
            inside = self.edges[panel + (core.side < 0)] == core.point
            distances = (rule.anchors[inside] - core.point)[:, None] + rule.offsets[inside]
            values[:, inside] = core.law(np.abs(distances))[:rows]
        return values

    def near(self, x: Floats) -> Floats:
        """Values at points (n,), from the series alone: (rows, n)."""
        panel = np.clip(np.searchsorted(self.edges, x, side="right") - 1, 0, len(self.edges) - 2)
        t = 2 * (x - self.edges[panel]) / np.diff(self.edges)[panel] - 1
        return panels.evaluate(self.series[:, panel], t[:, None])[..., 0]

    def limits(self, point: float, side: int) -> Floats:
        """The limits (rows,) at an edge from one side, which may be infinite."""
        for core in self.cores:
            if (core.point, core.side) == (point, side):
                return np.where(core.law.order < 0, np.copysign(np.inf, core.law.amplitude), core.law.level)
        panel = np.searchsorted(self.edges, point) - (side < 0)
        return self.series[:, panel] @ (-float(side)) ** np.arange(panels.TERMS)


def _core_panels(sample: FieldRows, core: Core, rival: PowerLaw) -> Panels:
    """Panels that hold the law, down to the finest cell. The functions and the rival law judge it."""
    point, law = core.point, core.law
    finest = float(irregular.finest_width(point, sample.bounds))
    radii = law.radius * 0.5 ** np.arange(max(int(np.log2(law.radius / finest)), 1))
    edges = np.unique(point + core.side * np.append(radii, [finest, 0.0]))
    lefts, rights = edges[:-1], edges[1:]
    distances = np.abs((lefts - point)[:, None] + panels.gauss_offsets(rights - lefts))
    series = panels.series_of(law(distances))
    outer = rights if core.side > 0 else lefts
    radii = np.abs(outer - point)
    values = law(radii)
    # The point itself may lie between two doubles.
    rounding = np.abs(law(radii + np.spacing(abs(point))) - law(radii - np.spacing(abs(point))))
    with np.errstate(invalid="ignore"):
        uncertainties = np.fmax(
            np.abs(values - rival(radii)), np.abs(values - sample(outer, strict=False)) - rounding
        )
        innermost = radii.argmin()
        uncertainties[:, innermost] += np.abs(law.mean(radii[innermost]) - rival.mean(radii[innermost]))
    series[:, innermost] = values[:, innermost, None] * (np.arange(panels.TERMS) == 0)
    return Panels(lefts, rights, series, uncertainties, np.zeros(len(lefts), dtype=bool))
