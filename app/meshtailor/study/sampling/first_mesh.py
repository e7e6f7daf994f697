"""The mesh from which a pilot starts, and coarser ones like it.

The constants are choices. They bear on the pilot's cost, while the bias of what it chooses is measured.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from meshtailor.errors import InputError, SolveError, unwarned
from meshtailor.fields import Floats
from meshtailor.interval.meshes import through
from meshtailor.meshing.mapping import area, bounds
from meshtailor.meshing.mesh import IntervalMesh, TriangleMesh
from meshtailor.meshing.metric import remesh_in_metric
from meshtailor.meshing.outline import UNIT_CELL_AREA
from meshtailor.meshing.refine import bisect
from meshtailor.meshing.structured import grid_mesh
from meshtailor.parallel import Comm, on_root
from meshtailor.study.sampling.refining import follows_the_load
from meshtailor.study.sampling.resolution import Resolution, too_wide
from meshtailor.study.setup import Setup, fit, join

#: A mesh of our own has cells of one correlation length, within these counts across the domain, or else
#: the widest that resolve the field.
FEWEST_ACROSS, MOST_ACROSS = 4, 16
#: Gmsh is asked for this share of the widest cells, since some of its edges come out longer.
GMSH_SHARE = 0.75
#: Gmsh stretches the cells where that saves this factor, since their angles are worse than those of a grid.
WORTH_STRETCHING = 3
#: Lower levels have no fewer cells across.
COARSEST = 2
#: No cell that follows the material is narrower than this share of an interval.
NARROWEST = 1e-9


class FirstMesh:
    """Makes the case on other meshes. Collective."""

    def __init__(self, setup: Setup, resolution: Resolution, comm: Comm) -> None:
        self.setup, self.resolution, self.comm, self.table = setup, resolution, comm, setup.case.mesh
        self.sides = np.ptp(bounds(setup.mesh), axis=0)
        #: The setup that the last stretched mesh was made from, and the widths of its cells.
        self._stretch: tuple[Setup, Floats] | None = None

    def cells_for(self, widths: Floats) -> float:
        """About the fewest cells that are no wider along the field's directions."""
        extents = np.ptp(self.setup.mesh.points @ self.resolution.directions.T, axis=0)
        return self.setup.mesh.dim * area(self.setup.mesh) / np.minimum(widths, extents).prod()

    def own(self, widths: Floats) -> Setup:
        """The coarsest mesh that sees the load and has no cell wider than `widths`."""
        longest = self.sides.max()
        sizes = np.clip(self.resolution.lengths, longest / MOST_ACROSS, longest / FEWEST_ACROSS)
        while True:
            setup = self._shaped(sizes, widths)
            if setup and follows_the_load(setup, self.setup):
                return setup
            if sizes.max() <= longest / MOST_ACROSS:
                return self.finer(self.setup, widths)
            sizes = np.minimum(sizes, max(sizes.max() / 2, longest / MOST_ACROSS))

    def finer(self, setup: Setup, widths: Floats) -> Setup:
        """A mesh that is nowhere coarser than this one, and has no cell wider than `widths`."""
        mesh, table = setup.mesh, setup.case.mesh
        if not too_wide(mesh, self.resolution.directions, widths).any():
            return setup
        if isinstance(mesh, IntervalMesh):
            return self.remeshed(cells=self._grid(widths)) or setup
        widths = np.minimum(widths, mesh.diameters.max() / GMSH_SHARE)
        if table.rectangle and table.cells and self._grid_suits(widths):
            cells = tuple(np.maximum(self._grid(widths), table.cells).tolist())
            return self.remeshed(cells=cells) or setup
        if widths.max() > WORTH_STRETCHING * widths.min() and (found := self._stretched(setup, widths)):
            return found
        while (coarse := too_wide(mesh, self.resolution.directions, widths)).any():
            mesh = bisect(mesh, coarse)[0]
        return replace(setup, mesh=mesh)

    def through_breaks(self, setup: Setup, degree: int) -> Setup:
        """An interval's mesh, with nodes around the narrow features of the material if it misses any."""
        mesh, breaks = setup.mesh, self.resolution.breaks
        if isinstance(mesh, IntervalMesh) and self.resolution.material_hides(mesh, degree):
            is_apart = np.diff(breaks, prepend=-np.inf) > NARROWEST * self.sides[0]
            return replace(setup, mesh=through(mesh, breaks[is_apart]))
        return setup

    def coarser(self, setup: Setup) -> Iterator[Setup]:
        """The case on ever coarser meshes. A mesh file has none, unless it was stretched."""
        step, table = 1, setup.case.mesh
        while self._stretch or table.is_geo or not table.file:
            mesh, cells, step = setup.mesh, setup.case.mesh.cells, 2 * step
            if isinstance(mesh, IntervalMesh):
                cells = (len(mesh.cells),)
            if self._stretch:
                found = self._stretched(*self._stretch, step)
            elif cells and max(cells) < 2 * COARSEST:
                return
            elif cells:
                found = self.remeshed(setup.case.mesh.diagonal, cells=tuple(max(n // 2, 1) for n in cells))
            else:  # twice the side of an equilateral cell
                found = self.remeshed(size=2 * math.sqrt(area(mesh) / len(mesh.cells) / UNIT_CELL_AREA))
            if not found or len(found.mesh.cells) > 0.6 * len(mesh.cells):
                return
            yield (setup := found)

    def remeshed(self, diagonal: str | None = None, **resolution: Any) -> Setup | None:
        """The case at another resolution, unless that is too coarse to hold its conditions and outputs."""
        case = self.setup.case.with_mesh(**resolution)
        if diagonal:
            case = case.model_copy(update={"mesh": case.mesh.model_copy(update={"diagonal": diagonal})})
        with unwarned(), suppress(InputError):
            return self._fitted(join(case, self.comm))
        return None

    def narrowed(self, setup: Setup, points: Floats, sizes: Floats) -> Setup:
        """A grid of flat cells, with its columns and rows halved down to the sizes at the points (n, 2).

        Bisection would give such cells angles near 180°, with which they converge slowly.
        """
        table = setup.case.mesh
        if not (table.rectangle and table.cells) or self._stretch:
            return setup
        counts = table.cells[0], table.cells[-1]
        if (steps := self.sides / counts).max() < WORTH_STRETCHING * steps.min():
            return setup
        x0, y0, x1, y1 = table.rectangle
        lines = np.linspace(x0, x1, counts[0] + 1), np.linspace(y0, y1, counts[1] + 1)
        xs, ys = (_halved_to(each, along, sizes) for each, along in zip(lines, points.T, strict=True))
        with unwarned(), suppress(InputError):
            return self._fitted(join(setup.case, self.comm, grid_mesh(xs, ys, table.diagonal)))
        return setup

    def _fitted(self, setup: Setup) -> Setup:
        with unwarned():
            return fit(setup, self.comm) if self.setup.unfitted else setup

    def _shaped(self, sizes: Floats, widths: Floats) -> Setup | None:
        narrowest = np.minimum(sizes, widths)
        if not self.table.polygon and self._grid_suits(narrowest):
            slope = self.resolution.directions[narrowest.argmax()].prod()
            is_left = slope < -1e-9 and np.ptp(narrowest) > 0 and not self.table.given("diagonal")
            return self.remeshed("left" if is_left else None, cells=self._grid(narrowest))
        narrowest = np.minimum(sizes / GMSH_SHARE, widths)
        is_stretched = narrowest.max() > WORTH_STRETCHING * narrowest.min()
        setup = self.remeshed(
            size=sizes.max() if is_stretched else min(sizes.min(), GMSH_SHARE * widths.min())
        )
        return self.finer(setup, narrowest) if setup and is_stretched else setup

    def _grid(self, widths: Floats) -> tuple[int, ...]:
        """The cells along x and y of a grid that is no wider than `widths` along the field's directions."""
        spans = np.abs(self.resolution.directions) / widths[:, None]
        steps = 1 / spans.max(axis=0)
        steps /= (spans @ steps).max()
        return tuple(math.ceil(count - 1e-9) for count in self.sides / steps)

    def _grid_suits(self, widths: Floats) -> bool:
        """It does not where a long direction runs across it."""
        return len(widths) * math.prod(self._grid(widths)) <= 2 * WORTH_STRETCHING * self.cells_for(widths)

    def _stretched(self, setup: Setup, widths: Floats, coarsening: int = 1) -> Setup | None:
        """Cells of these widths, and smaller ones where the setup's are shorter than they are long."""
        source = setup
        if setup.unfitted:  # Gmsh would keep the many vertices that fitting has put on lines
            with unwarned():
                setup = join(setup.case, self.comm)
        mesh = setup.mesh
        assert isinstance(mesh, TriangleMesh)
        sizes = coarsening * np.minimum(GMSH_SHARE, 2 * mesh.diameters / widths.max())
        matrix = self.resolution.directions / widths[:, None]
        try:
            found = on_root(self.comm, lambda: remesh_in_metric(mesh, matrix, sizes))
        except SolveError:
            return None
        self._stretch = source, widths
        return self._fitted(replace(setup, mesh=found))


def _halved_to(lines: Floats, places: Floats, sizes: Floats) -> Floats:
    while True:
        at = np.searchsorted(lines[1:-1], places)
        if not len(wide := np.unique(at[np.diff(lines)[at] > sizes])):
            return lines
        lines = np.insert(lines, wide + 1, (lines[wide] + lines[wide + 1]) / 2)
