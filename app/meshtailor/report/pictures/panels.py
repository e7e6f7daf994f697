"""What a picture of a triangle mesh shows, apart from the library that draws it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.report.grid import Grid, vtk_lattice

#: With more cells than this in view, their sides would hide the colours.
MOST_OUTLINED_CELLS = 12_000


@dataclass(frozen=True)
class Panel:
    """Colours on a grid, given at its points or, with `by_cell`, on its cells."""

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

    @property
    def range(self) -> tuple[float, float]:
        low, high = self.limits or (float(self.values.min()), float(self.values.max()))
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
        return lines if self.rest is None else [*lines, (self.rest[rim], "rest")]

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
