"""Loads that are infinite on a labelled edge, and the loads of flat cells.

Halving cannot integrate |x|^−0.9: a tenth of it lies within 1e-10 of the line. So a cell on such an edge
takes a rule that is graded towards the edge, and what is nearer still is summed as a geometric series.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from meshtailor.fem.basis import derivatives, mode_count, mode_degrees, mode_values
from meshtailor.fem.constraints import held_labels
from meshtailor.fem.equation import Equation
from meshtailor.fem.projection import Projection, Sampler
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mapping import side_lengths
from meshtailor.meshing.mesh import CORNERS, TriangleMesh
from meshtailor.meshing.strips import distances_from, flat_cells, side_heights, side_roundings
from meshtailor.meshing.topology import labelled_sides

#: Each band of the rule is this many times nearer to the edge than the last. The fewest and the most bands.
RATIO, BANDS = 4.0, (3, 16)
#: The last band is this many roundings from the edge, if it can be, since the series magnifies them.
ROUNDINGS = 1e6
#: A load is infinite on an edge if it grows by this factor over each of the last two bands.
GROWTH = 1.02
#: A series whose terms fall by less than this is not summed.
CONVERGENT = 0.999
#: A panel has this many Gauss points more than the degree. So many panels at least span the domain.
SPARE_POINTS, PANELS = 4, 24
#: The share of a source that varies along a flat cell is taken this many times over.
ALONG_MARGIN = 3.0


@dataclass(frozen=True)
class GradedProjection(Projection):
    """In the `graded` cells, `rest` is all the oscillation: their highest modes only show the line."""

    graded: Bools

    def beyond(self, degree: int, dim: int = 2) -> Floats:
        return np.where(self.graded, self.rest, super().beyond(degree, dim))


class SingularSides:
    """The labelled sides of some `cells` on which a load is infinite. `sample` numbers the cells from 0."""

    def __init__(self, mesh: TriangleMesh, cells: Ints, sample: Sampler) -> None:
        self._mesh, self._sample, self._count = mesh, sample, len(cells)
        places = np.full(len(mesh.cells), -1)
        places[cells] = np.arange(len(cells))
        sides = labelled_sides(mesh)
        sides = sides[places[sides.cells] >= 0]
        items, heights, found = places[sides.cells], side_heights(mesh, sides), np.zeros(0, dtype=int)
        room = heights / (ROUNDINGS * side_roundings(mesh, sides) + 1e-300)
        bands = (np.log(room) / np.log(RATIO)).clip(*BANDS).astype(int)
        # The apex first, then the side.
        corners = CORNERS[(sides.sides[:, None] + np.arange(3)) % 3]
        if len(sides):
            foot, s = (
                0.37 * corners[:, 1:2] + 0.63 * corners[:, 2:],
                RATIO ** -(bands[:, None] - np.arange(3.0)),
            )
            probes = foot + s[..., None] / 2 * (corners[:, :1] - foot)
            sizes = np.abs(sample(items, probes, np.eye(3))).max(axis=0)
            # Only a power grows at a steady rate; the tail of a thin layer does not.
            grows = (sizes[:, :2] > GROWTH * sizes[:, 1:]).all(axis=1)
            found = np.flatnonzero(grows & np.isclose(sizes[:, 0] * sizes[:, 2], sizes[:, 1] ** 2, 0.3, 0))
        self._sides = list(
            zip(items[found], sides.cells[found], corners[found], bands[found], heights[found], strict=True)
        )
        #: For each of the cells.
        self.graded = np.isin(np.arange(len(cells)), items[found])
        # A cell between two such lines keeps the plain rule, whose truncation has it cut.
        self.graded &= np.bincount(items[found], minlength=len(cells)) == 1

    def put_into(self, plain: Projection, degree: int, rates: Floats | None) -> Projection:
        """With the graded rule in those cells. A source's rest over its `rates` stands for a flux."""
        if not self.graded.any():
            return plain
        size = np.sqrt(self._mesh.areas.sum())
        for item, cell, corners, bands, height in self._sides:
            if self.graded[item]:
                area = self._mesh.areas[cell]
                panels = np.ceil(PANELS * np.array([height, 2 * area / height]) / size - 1e-6).astype(int)
                rule = _BandRule(corners, bands, panels.clip(1, 2 * PANELS), degree)
                values = self._sample(np.array([item]), corners[None], rule.barycentric)
                scale = None if rates is None else rates[item] * height
                plain.put(np.array([item]), rule.projection(values.reshape(-1, *rule.shape), scale))
        return GradedProjection(**vars(plain), graded=self.graded)


class _BandRule:
    """Gauss panels in s, from the side at 0 to the apex at 1, and in t along the side.

    Values have the shape (components, panels in s, points in s, all points in t).
    """

    def __init__(self, corners: Floats, bands: int, panels: Ints, degree: int) -> None:
        x, w = legendre.leggauss(degree + SPARE_POINTS)
        breaks = np.union1d(RATIO ** -np.arange(bands + 1.0), np.arange(1, panels[0]) / panels[0])
        widths = np.diff(breaks)[:, None]
        s, self._ds = breaks[:-1, None] + widths * (x + 1) / 2, widths * w / 2
        self._t = t = ((np.arange(panels[1])[:, None] + (x + 1) / 2) / panels[1]).ravel()
        self._dt = np.tile(w / 2, panels[1]) / panels[1]
        s, t = np.broadcast_arrays(s[..., None], t)
        self.shape, self._degree = s.shape, degree
        self.barycentric = np.stack([s, (1 - s) * (1 - t), (1 - s) * t], axis=-1).reshape(-1, 3)
        self._weights = 2 * (1 - s) * self._ds[..., None] * self._dt
        self._modes = mode_values(degree, self.barycentric @ corners).reshape(-1, *s.shape)
        self._on_side = mode_values(degree, np.column_stack([1 - self._t, self._t]) @ corners[1:])
        #: Takes values in a panel to their integrals from each of its points to its end, in half widths.
        vander = legendre.legvander(x, len(x) - 1)
        integrals = -legendre.legval(x, legendre.legint(np.linalg.inv(vander), lbnd=1)).T
        self._onwards = widths[..., None] / 2 * integrals

    def projection(self, values: Floats, scale: float | None) -> Projection:
        """A flux's rest is its distance from the polynomials. A source f acts as the flux F = ∫f ds.

        `scale` turns F into the units of the rest. Its sum across the cell, a load on the line, may vary
        too fast along it as well.
        """
        sums = np.einsum("cpit,pi->cpt", values, self._ds)
        tail, diverges = _series(sums[:, 0], sums[:, 1])
        # Were the load a pure power, the band before would give the same sum.
        doubt = (_series(sums[:, 1], sums[:, 2])[0] - sums[:, 0] - tail) * ~diverges
        modes = self._moments(values) + 2 * (tail * self._dt) @ self._on_side.T
        if scale is None:
            rest = self._distance(values)
        else:
            beyond = np.cumsum(sums[:, ::-1], axis=1)[:, ::-1] - sums
            flux = np.einsum("pij,cpjt->cpit", self._onwards, values) + beyond[:, :, None]
            line = ((sums.sum(axis=1) + tail) * ~diverges).T
            fit = legendre.legfit(2 * self._t - 1, line, self._degree, w=np.sqrt(self._dt))
            along = ((legendre.legval(2 * self._t - 1, fit) - line.T) ** 2 @ self._dt).sum()
            rest = np.hypot(scale * self._distance(flux), 2 * np.sqrt(along))
        missed = 2 * ((sums[:, 0] * diverges) @ self._dt).sum()
        doubt = 2 * np.sqrt((doubt**2 @ self._dt).sum())
        return Projection(modes[:, None], *np.array([[rest], [doubt], [missed]]))

    def _moments(self, values: Floats) -> Floats:
        return np.tensordot(values * self._weights, self._modes, ((1, 2, 3), (1, 2, 3)))

    def _distance(self, flux: Floats) -> float:
        """The root mean square of what the gradients of the cell's polynomials leave of a flux."""
        felt = mode_count(self._degree - 1)
        misfit = flux - np.tensordot(self._moments(flux)[:, :felt], self._modes[:felt], 1)
        squares = (misfit**2 * self._weights).sum(axis=(0, 2, 3))
        ratio = min(squares[0] / (squares[1] + 1e-300), CONVERGENT)
        return float(np.sqrt(squares.sum() + squares[0] * ratio / (1 - ratio)))


def _series(last: Floats, before: Floats) -> tuple[Floats, Bools]:
    """The sum of the terms that follow in a geometric series, and where there is none."""
    ratio = np.divide(last, before, out=np.zeros_like(last), where=last * before > 0)
    diverges = ratio > CONVERGENT
    ratio[diverges] = 0
    return last * ratio / (1 - ratio), diverges


def source_reaches(mesh: TriangleMesh, equation: Equation, cells: Ints, wavenumber: float) -> Floats:
    """The length over which the unresolved part of a source acts in each of the cells, times `wavenumber`.

    That is the cell's size, but in a flat cell at most its distance d from an edge where u is given,
    since ‖v / d‖ ≤ 2 ‖∇v‖ (Hardy).
    """
    reaches = np.sqrt(mesh.areas[cells])
    held = frozenset.intersection(*(held_labels(equation, i) for i in range(equation.unknowns[0].size)))
    if held and len(flat := flat_cells(mesh, cells)):
        distances = distances_from(mesh, held)[mesh.cells[cells[flat]]]
        farthest = np.maximum(distances.max(axis=1), _heights(mesh, cells[flat]))
        reaches[flat] = np.minimum(reaches[flat], wavenumber * farthest)
    return reaches


def oscillation_shares(
    mesh: TriangleMesh, cells: Ints, source: Projection, reaches: Floats, degree: int
) -> Floats:
    """The share of its reach over which a source's oscillation acts.

    What varies only across a flat cell cancels within its height. The part that varies along it is judged
    by the slopes of the highest modes along the long sides, over those along the short one.
    """
    shares = np.ones(len(cells))
    if source.modes.shape[-1] > 1 and len(flat := flat_cells(mesh, cells)):
        highest = source.modes[:, flat] * (mode_degrees(degree) > degree - 2)
        along_2, along_1 = highest @ derivatives(degree)[:, None]
        slopes = np.linalg.norm([along_1 - along_2, along_1, along_2], axis=(1, 3)) + 1e-300
        short = slopes[side_lengths(mesh, cells[flat]).argmin(axis=1), np.arange(len(flat))]
        along = ALONG_MARGIN * slopes.min(axis=0) / short
        lengths = along * np.sqrt(mesh.areas[cells[flat]]) + _heights(mesh, cells[flat])
        shares[flat] = np.minimum(lengths / reaches[flat], 1)
    if isinstance(source, GradedProjection):
        shares[source.graded] = 1
    return shares


def _heights(mesh: TriangleMesh, cells: Ints) -> Floats:
    return 2 * mesh.areas[cells] / side_lengths(mesh, cells).max(axis=1)
