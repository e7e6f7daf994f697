"""The discretisations that a case allows: finer ones to choose from, and coarser ones for lower levels.

The constants are choices of where the pilot starts and how it steps. They bear on its cost, while the
bias of what it chooses is measured.
"""

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from meshtailor.adapt.settings import Motion, Refinement
from meshtailor.errors import InputError, MeshtailorWarning
from meshtailor.meshing.mapping import area, bounds
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.problem import Elasticity
from meshtailor.stochastic.pilot import Stage
from meshtailor.stochastic.streams import Model
from meshtailor.study.sampling.discretisation import Discretisation
from meshtailor.study.sampling.models import Models
from meshtailor.study.sampling.refining import follows_the_load, graded, halved
from meshtailor.study.setup import Setup, chooses_meshes, fit, join

#: The highest degree that is chosen, and the one for a rough field, in elasticity and on lower levels.
TOP_DEGREE, MODEST_DEGREE = 4, 3
#: The share of the error that a step is taken to leave. A degree more does little at a corner, and
#: halving the cells halves the error in the energy at a crack's tip, the slowest case in one material.
DEGREE_CONTRACTION, MESH_CONTRACTION = 0.6, 0.5
#: A mesh of our own starts with cells of one correlation length, within these counts across the domain.
FEWEST_ACROSS, MOST_ACROSS = 4, 16
#: The first truncation loses no more than the first share, nor the second where so many modes avoid it.
LARGEST_LOSS, SMALL_LOSS, FEW_MODES = 0.2, 0.01, 128
MAX_MODES = 2**18
#: Lower levels have no fewer cells across.
COARSEST = 2
#: Each stage divides the tolerance of a sample's own refinement by this. A lower level's stays below that.
TIGHTENING, LOOSEST = 3, 0.3
MAX_DOFS = 1_000_000


class CaseHierarchy:
    """The pilot's `Hierarchy`: first the degree rises, and then the mesh is halved and graded to its corners.

    It starts from the case's mesh, or from a coarse one where the case gives only the shape.
    """

    def __init__(self, setup: Setup, models: Models) -> None:
        assert setup.case.sampling
        self.setup, self.models, self.case, self.table = setup, models, setup.case, setup.case.sampling
        self.max_dofs, self.max_modes = self.table.max_dofs or MAX_DOFS, MAX_MODES
        self.modes_are_fixed = self.case.gives("random.modes") or self.case.gives("random.truncation")
        self.first_modes = models.field.modes if self.modes_are_fixed else self._first_modes()
        self.refines_samples = isinstance(setup.adaptivity, Refinement)
        self.mesh_is_free = chooses_meshes(setup) and not self.refines_samples
        self._stages: list[tuple[Discretisation, Stage]] = []

    def lost(self, modes: int) -> float:
        return self.models.truncated(modes).lost_variance if modes else 1.0

    def modes_for(self, lost: float) -> int:
        return min(self.models.field.modes_for(lost), MAX_MODES)

    def stage(self, index: int) -> Stage:
        while len(self._stages) <= index:
            self._stages.append(self._next() if self._stages else self._first())
        return self._stages[index][1]

    def model(self, index: int, modes: int) -> Model:
        self.stage(index)
        return self.models.get(self._stages[index][0], modes)

    def moved(self, index: int, modes: int) -> Model | None:
        """Only linear elements are tried, since a degree more gains more at less cost."""
        discretisation = self._stages[index][0]
        if self.case.gives("adapt.method") or discretisation.degree > 1 or len(self.degrees) > 1:
            return None
        return self.models.get(replace(discretisation, adaptivity=Motion()), modes)

    def coarse_levels(self, modes: int) -> list[Model]:
        if self.refines_samples:
            return [self.models.get(each, modes) for each in self._coarser(1)]
        coarser = [replace(each, adaptivity=None) for each in self._coarser(4)]
        if len(self.degrees) > 1:
            coarser = [each.with_degree(MODEST_DEGREE) for each in coarser[-2:]]
        return [self.models.get(each, modes) for each in coarser]

    def levels(self, count: int) -> list[Model]:
        """Up to `count` levels for a run with no tolerance. The case is the finest, if any can be coarser."""
        own, lowest = Discretisation.of(self.setup), self.degrees_possible[0]
        by_degree = [own.with_degree(degree) for degree in range(lowest, own.degree + 1)][-count:]
        coarser = [] if self.table.levels_in == "degree" else self._coarser(count - 1)
        if coarser:
            chosen = [*reversed(coarser), own]
        elif len(by_degree) > 1 and self.table.levels_in != "mesh":
            chosen = by_degree
        elif self.table.levels_in == "degree":
            if len(self.degrees) == 1:
                raise InputError(f"sampling.levels_in: 'degree' needs a degree above {lowest}, or none given")
            chosen = [own.with_degree(own.degree + step) for step in range(count)]
        else:
            chosen = [own]
            while len(chosen) < count and (len(chosen) == 1 or 4 * chosen[-1].size <= self.max_dofs):
                chosen.append(self._refined(chosen[-1]))
        return [self.models.get(each) for each in chosen]

    @property
    def degrees_possible(self) -> range:
        element = self.setup.problem.element if isinstance(self.setup.problem, Elasticity) else "lagrange"
        if element not in (None, "lagrange", "taylor-hood", "displacement"):
            return range(1, 2)
        top = TOP_DEGREE if element == "lagrange" and not self.is_rough else MODEST_DEGREE
        return range(2 if element == "taylor-hood" else 1, top + 1)

    @property
    def is_rough(self) -> bool:
        return self.lost(FEW_MODES) > SMALL_LOSS

    @cached_property
    def degrees(self) -> range:
        """Those that the pilot may choose."""
        if self.case.gives(f"{self.case.physics}.degree") or self.refines_samples:
            degree = Discretisation.of(self.setup).degree
            return range(degree, degree + 1)
        possible = self.degrees_possible
        return range(2, possible.stop) if self.mesh_is_free and len(possible) > 1 else possible

    def _first_modes(self) -> int:
        """Lost variance biases a mean by about half its share of the logarithm's variance."""
        lost = min((self.table.tolerance or 1) / (4 * max(self.models.log_variance, 1e-300)), SMALL_LOSS)
        return max(
            min(self.modes_for(max(lost, self.lost(FEW_MODES))), FEW_MODES), self.modes_for(LARGEST_LOSS)
        )

    @cached_property
    def _start(self) -> Setup:
        """The case on the coarsest mesh that may be the answer."""
        if not self.mesh_is_free:
            return self.setup
        sides = np.ptp(bounds(self.setup.mesh), axis=0)
        size = np.clip(
            self.models.field.lengths.min(), sides.max() / MOST_ACROSS, sides.max() / FEWEST_ACROSS
        )
        while size >= sides.max() / MOST_ACROSS:
            cells = tuple(math.ceil(side / size - 1e-9) for side in sides)
            setup = self._remeshed(size=size) if self.case.mesh.polygon else self._remeshed(cells=cells)
            if setup and follows_the_load(setup, self.setup):
                return setup
            size /= 2
        return self.setup

    def _first(self) -> tuple[Discretisation, Stage]:
        first = Discretisation.of(self._start)
        if not self.refines_samples:
            first = first.with_degree(self.degrees[0])
        first = graded(first) if self.mesh_is_free else first
        return first, Stage("start", 1, first.size, given=not self.mesh_is_free)

    def _next(self) -> tuple[Discretisation, Stage]:
        last, stage = self._stages[-1]
        if last.degree < self.degrees[-1]:
            finer = last.with_degree(last.degree + 1)
            finer = graded(finer) if self.mesh_is_free else finer
            return finer, Stage("degree", DEGREE_CONTRACTION, finer.size, stage.given)
        finer = self._refined(last)
        excluded = (
            None if self.table.refine else "the mesh is too coarse, and sampling.refine = false keeps it"
        )
        dofs = 2 * stage.dofs if self.refines_samples else finer.size
        return finer, Stage("mesh", MESH_CONTRACTION, dofs, excluded=excluded)

    def _refined(self, discretisation: Discretisation) -> Discretisation:
        settings = discretisation.adaptivity
        if isinstance(settings, Refinement):
            tolerance = settings.tolerance and settings.tolerance / TIGHTENING
            steps = None if settings.steps is None else settings.steps + 1
            return replace(discretisation, adaptivity=replace(settings, tolerance=tolerance, steps=steps))
        return graded(halved(discretisation))

    def _coarser(self, count: int) -> list[Discretisation]:
        """The case on up to so many ever coarser meshes. A mesh file has none."""
        if isinstance(settings := self.setup.adaptivity, Refinement):
            looser = [settings.tolerance * TIGHTENING ** (n + 1) for n in range(count) if settings.tolerance]
            own = Discretisation.of(self.setup)
            return [replace(own, adaptivity=replace(settings, tolerance=t)) for t in looser if t < LOOSEST]
        found, table = [self._start], self._start.case.mesh
        while len(found) <= count and (table.is_geo or not table.file):
            mesh, cells = found[-1].mesh, found[-1].case.mesh.cells
            if isinstance(mesh, IntervalMesh):
                cells = (len(mesh.cells),)
            if cells and max(cells) < 2 * COARSEST:
                break
            if cells:
                setup = self._remeshed(cells=tuple(max(n // 2, 1) for n in cells))
            else:  # twice the side of an equilateral cell
                setup = self._remeshed(size=2 * math.sqrt(4 / math.sqrt(3) * area(mesh) / len(mesh.cells)))
            if not setup or len(setup.mesh.cells) > 0.6 * len(mesh.cells):
                break
            found.append(setup)
        return [Discretisation.of(setup) for setup in found[1:]]

    def _remeshed(self, **resolution: Any) -> Setup | None:
        """The case at another resolution, unless that is too coarse to hold its conditions and outputs."""
        with warnings.catch_warnings(), suppress(InputError):
            warnings.simplefilter("ignore", MeshtailorWarning)
            setup = join(self.case.with_mesh(**resolution), self.models.team.comm)
            return fit(setup, self.models.team.comm) if self.setup.unfitted else setup
        return None
