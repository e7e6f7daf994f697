"""What a picture of a triangle mesh shows, apart from the library that draws it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.report.grid import Grid, vtk_lattice

#: With more cells than this in view, their sides would hide the colours.
MOST_OUTLINED_CELLS = 12_000
#: The colours of values below and above a clipped scale, and of those that are left out.
BELOW, ABOVE, LEFT_OUT = "magenta", "red", "gainsboro"
#: A scale is clipped only if that takes more than this share off it.
_LEAST_CLIP = 0.05
_CONTOURS = 15


@dataclass(frozen=True)
class Panel:
    """Colours on a grid, given at its points or, with `by_cell`, on its cells. NaN is left out."""

    title: str
    grid: Grid
    values: Floats | Ints
    by_cell: bool = False
    colours: str = "viridis"
    limits: tuple[float, float] | None = None
    #: The values are small whole numbers, each with a colour of its own.
    whole: bool = False
    sides: bool = True
    #: The undeformed positions of the points, whose boundary is drawn too.
    rest: Floats | None = None
    #: Show the square from -1 to 1, and not the whole grid.
    window: bool = False
    #: Mark the value of the largest size. `limits` may then clip the scale, which is shown.
    shows_peak: bool = False
    #: Values at the points, whose contours are drawn.
    contours: Floats | None = None

    @property
    def peak(self) -> int:
        return int(np.nanargmax(np.abs(self.values)))

    @property
    def clipped(self) -> tuple[bool, bool]:
        """Whether values lie below the scale, and above it."""
        if not (self.shows_peak and self.limits):
            return False, False
        (low, high), least, most = self.limits, np.nanmin(self.values), np.nanmax(self.values)
        margin = max(_LEAST_CLIP * (high - low), 1e-9 * max(abs(least), abs(most)))
        return bool(least < low - margin), bool(most > high + margin)

    @property
    def caption(self) -> str:
        if not self.shows_peak:
            return ""
        points = self.grid.points if self.rest is None else self.rest
        x, y = np.where(np.abs(points[self.peak]) < 1e-9 * np.ptp(points), 0.0, points[self.peak])
        digits = 4 + int(np.log10(max(np.abs(points).max() / np.ptp(points, axis=0).max(), 1)))
        ends = zip((f"{BELOW} is below", f"{ABOVE} is above"), self.range, self.clipped, strict=True)
        clips = [f"{words} {end:.3g}" for words, end, is_clipped in ends if is_clipped]
        return "; ".join([f"peak {self.values[self.peak]:.4g} at ({x:.{digits}g}, {y:.{digits}g})", *clips])

    @property
    def range(self) -> tuple[float, float]:
        low, high = whole = float(np.nanmin(self.values)), float(np.nanmax(self.values))
        if self.limits and self.shows_peak:
            low, high = np.where(self.clipped, self.limits, whole).tolist()
        elif self.limits:
            low, high = self.limits
        if self.whole:
            return low - 0.5, high + 0.5
        # A constant field must not be drawn as its rounding errors.
        margin = 0.0 if high - low > 1e-9 * max(abs(low), abs(high)) else 0.05 * abs(high) or 1.0
        return low - margin, high + margin

    @property
    def colour_count(self) -> int:
        return round(np.ptp(self.range)) if self.whole else 256

    @property
    def box(self) -> Floats:
        """The lower and upper corner of what is in view."""
        points = self.grid.points if self.rest is None else np.vstack([self.grid.points, self.rest])
        return np.array(
            [[-1.0, -1.0], [1.0, 1.0]] if self.window else [points.min(axis=0), points.max(axis=0)]
        )

    def triangles(self) -> tuple[Ints, np.ndarray]:
        """Linear triangles between the nodes, and the values, repeated for them if given by cell."""
        degree = self.grid.degree
        at = {(i, j): n for n, (i, j) in enumerate(vtk_lattice(2, degree).tolist())}
        upright = [(n, at[i + 1, j], at[i, j + 1]) for (i, j), n in at.items() if i + j < degree]
        inverted = [(at[i + 1, j], at[i + 1, j + 1], at[i, j + 1]) for i, j in at if i + j < degree - 1]
        triangles = self.grid.cells[:, upright + inverted].reshape(-1, 3)
        return triangles, np.repeat(self.values, degree**2) if self.by_cell else self.values

    def lines(self) -> list[tuple[Floats, str]]:
        """Segments (n, 2, 2) to draw over the colours, each set with its style."""
        degree, cells = self.grid.degree, self.grid.cells
        ring = [
            node for side in range(3) for node in (side, *(3 + side * (degree - 1) + np.arange(degree - 1)))
        ]
        pairs = np.sort(
            np.stack([cells[:, ring], cells[:, np.roll(ring, -1)]], axis=-1).reshape(-1, 2), axis=1
        )
        _, first, counts = np.unique(
            pairs @ [len(self.grid.points), 1], return_index=True, return_counts=True
        )
        rim, inner = pairs[first[counts == 1]], pairs[first[counts > 1]]
        lines = [(self.grid.points[rim], "rim")]
        if self.sides and len(cells) <= MOST_OUTLINED_CELLS and len(inner):
            lines.append((self.grid.points[inner], "side"))
        if self.contours is not None and np.ptp(self.contours) > 1e-9 * np.abs(self.contours).max():
            lines.append((self._contour_segments(self.contours), "contour"))
        return lines if self.rest is None else [*lines, (self.rest[rim], "rest")]

    def _contour_segments(self, values: Floats) -> Floats:
        sides = self.triangles()[0][:, [[0, 1], [1, 2], [2, 0]]]
        ends, found = values[sides], []
        for level in np.linspace(values.min(), values.max(), _CONTOURS + 2)[1:-1]:
            crossed = (ends[..., 0] < level) != (ends[..., 1] < level)  # two sides of a triangle, or none
            (first, last), (start, end) = ends[crossed].T, self.grid.points[sides[crossed].T]
            found.append(start + ((level - first) / (last - first))[:, None] * (end - start))
        return np.concatenate(found).reshape(-1, 2, 2)

    def zoomed(self, centre: Floats, radius: float, title: str) -> Self:
        """The cells near a point, for a panel coloured by cell."""
        points = (self.grid.points - centre) / radius
        corners = points[self.grid.cells[:, :3]]
        near = ((corners.min(axis=1) < 1.5) & (corners.max(axis=1) > -1.5)).all(axis=1)
        used, cells = np.unique(self.grid.cells[near], return_inverse=True)
        grid = Grid(points[used], cells.reshape(near.sum(), -1))
        limits = (float(self.values.min()), float(self.values.max()))
        return replace(self, title=title, grid=grid, values=self.values[near], limits=limits, window=True)


def layout(panels: list[Panel]) -> tuple[int, int, float]:
    """Rows, columns, and the height of a drawing over its width."""
    width, height = np.ptp(panels[0].box, axis=0)
    shape = float(np.clip(height / width, 0.25, 1.4))
    columns = 1 if shape < 0.35 else min(len(panels), 2 if len(panels) == 4 else 3)
    return -(-len(panels) // columns), columns, shape
