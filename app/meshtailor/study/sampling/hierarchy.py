"""The discretisations that a case allows: finer ones to choose from, and coarser ones for lower levels.

The constants are choices of where the pilot starts and how it steps. They bear on its cost, while the
bias of what it chooses is measured.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from meshtailor.adapt.settings import Motion, Refinement
from meshtailor.errors import InputError
from meshtailor.problem import Elasticity
from meshtailor.stochastic.bias import FASTEST, Stage
from meshtailor.stochastic.streams import Model
from meshtailor.study.sampling.discretisation import Discretisation
from meshtailor.study.sampling.first_mesh import FirstMesh
from meshtailor.study.sampling.guide import Guide
from meshtailor.study.sampling.models import Models
from meshtailor.study.sampling.refining import TIGHTENING, graded, refined
from meshtailor.study.sampling.resolution import Resolution
from meshtailor.study.setup import Setup, chooses_meshes, may_refine

#: The highest degree that is chosen, and the one for a rough field, in elasticity and on lower levels.
TOP_DEGREE, MODEST_DEGREE = 4, 3
#: A moved mesh has straight sides on the interface of two phases, which a higher degree does not mend.
TWO_PHASE_DEGREE = 2
#: The share of the error that a step is taken to leave. A degree more does little at a corner, and
#: halving the cells halves the error in the energy at a crack's tip, the slowest case in one material.
DEGREE_CONTRACTION, MESH_CONTRACTION = 0.6, 0.5
#: Moving the nodes leaves at least this share of a smooth field's bias (docs/benchmarks/r-adaptivity.md).
MOTION_GAIN = 0.5
#: A field need not be resolved if all that it can do to a mean is below this share of the tolerance.
NEGLIGIBLE = 0.1
#: The first truncation loses no more than the first share, nor the second where so many modes avoid it.
LARGEST_LOSS, SMALL_LOSS, FEW_MODES = 0.2, 0.01, 128
MAX_MODES = 2**18
#: The tolerance of a lower level's own refinement stays below this.
LOOSEST = 0.3
MAX_DOFS = 1_000_000


class CaseHierarchy:
    """The pilot's `Hierarchy`: first the degree rises, and then the mesh is halved and graded to its corners.

    It starts from the case's mesh, or from a coarse one where the case gives only the shape. Either must be
    able to resolve the field. In two phases, each sample's triangles are moved onto the interface.
    """

    def __init__(self, setup: Setup, models: Models, unbounded: Collection[int] = ()) -> None:
        assert setup.case.sampling
        self.setup, self.models, self.case, self.table = setup, models, setup.case, setup.case.sampling
        self.max_dofs, self.max_modes = self.table.max_dofs or MAX_DOFS, MAX_MODES
        self.modes_are_fixed = self.case.gives("random.modes") or self.case.gives("random.truncation")
        self.inputs, self.parameters = models.inputs, len(models.inputs.names)
        self.refines_samples = isinstance(setup.adaptivity, Refinement)
        self.chooses_motion = not self.case.gives("adapt.method")
        #: On an interval, cut cells with their harmonic means are as good for most outputs, and far cheaper.
        self.stages_move = self.chooses_motion and self.inputs.is_two_phase and setup.mesh.dim == 2
        self.variant_gain = 1.0 if self.stages_move else 0.0 if self.inputs.is_two_phase else MOTION_GAIN
        self.resolution = Resolution(setup, self.inputs)
        self.meshes = FirstMesh(setup, self.resolution, models.team.comm)
        self.guide = Guide(self.meshes, unbounded)
        self._stages: list[tuple[Discretisation, Stage]] = []
        self._unresolved: dict[int, float] = {}

    def lost(self, modes: int) -> float:
        if self.inputs.field and modes <= self.parameters:
            return 1.0
        return self.inputs.truncated(modes, self.models.keep).lost_variance

    def modes_for(self, lost: float) -> int:
        return min(self.inputs.modes_for(lost), MAX_MODES)

    def stage(self, index: int) -> Stage:
        while len(self._stages) <= index:
            self._stages.append(self._next() if self._stages else self._first())
        return self._stages[index][1]

    def discretisation(self, index: int) -> Discretisation:
        self.stage(index)
        return self._stages[index][0]

    def model(self, index: int, modes: int) -> Model:
        return self.models.get(self.discretisation(index), modes)

    def unresolved(self, index: int) -> float:
        if self.refines_samples:
            return 0.0
        if index not in self._unresolved:
            # On an interval the solver's mesh has the material's jumps as nodes.
            solver = self.models.get(self.discretisation(index), self.first_modes).solver
            self._unresolved[index] = self.resolution.hides(solver.mesh, solver.degree)
        return self._unresolved[index]

    def variant(self, index: int, modes: int) -> Model | None:
        """In a smooth field only linear elements are moved, since a degree more gains more at less cost."""
        each = self.discretisation(index)
        if not (self.chooses_motion and self.inputs.field):
            return None
        if not self.inputs.is_two_phase and (each.degree > 1 or len(self.degrees) > 1):
            return None
        return self.models.get(replace(each, adaptivity=None if each.adaptivity else Motion()), modes)

    def coarse(self) -> list[Discretisation]:
        if self.refines_samples:
            return self._coarser(self.setup, 1)
        setups = islice(self.meshes.coarser(self.start), 4)
        coarser = [replace(self._guided(each, 2), adaptivity=None) for each in setups]
        if self.inputs.is_two_phase:
            first = self.discretisation(0)
            return [
                replace(each.with_degree(first.degree), adaptivity=first.adaptivity) for each in coarser[:2]
            ]
        if len(self.degrees) > 1:
            coarser = [each.with_degree(MODEST_DEGREE) for each in coarser[-2:]]
        return coarser

    def coarse_levels(self, modes: int) -> list[Model]:
        return [self.models.get(each, modes) for each in self.coarse()]

    def levels(self, count: int) -> list[Model]:
        """Up to `count` levels for a run with no tolerance. The case is the finest, if any can be coarser."""
        own, lowest = Discretisation.of(self.setup), self.degrees_possible[0]
        by_degree = [own.with_degree(degree) for degree in range(lowest, own.degree + 1)][-count:]
        coarser = [] if self.table.levels_in == "degree" else self._coarser(self.setup, count - 1)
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
                chosen.append(refined(chosen[-1]))
        return [self.models.get(each) for each in chosen]

    @property
    def degrees_possible(self) -> range:
        element = self.setup.problem.element if isinstance(self.setup.problem, Elasticity) else "lagrange"
        if element not in (None, "lagrange", "taylor-hood", "displacement"):
            return range(1, 2)
        top = TOP_DEGREE if element == "lagrange" and not self.is_rough else MODEST_DEGREE
        top = TWO_PHASE_DEGREE if self.inputs.is_two_phase else top
        return range(2 if element == "taylor-hood" else 1, top + 1)

    @property
    def is_rough(self) -> bool:
        return self.lost(FEW_MODES) > SMALL_LOSS

    @cached_property
    def degrees(self) -> range:
        """Those that the pilot may choose."""
        return self._degrees(self.mesh_is_free)

    def _degrees(self, on_own_mesh: bool) -> range:
        if self.case.gives(f"{self.case.physics}.degree") or self.refines_samples:
            degree = Discretisation.of(self.setup).degree
            return range(degree, degree + 1)
        possible = self.degrees_possible
        return range(2, possible.stop) if on_own_mesh and len(possible) > 1 else possible

    @cached_property
    def first_modes(self) -> int:
        """Lost variance biases a mean by about half its share of the logarithm's variance."""
        if self.modes_are_fixed:
            return self.inputs.modes
        lost = min((self.table.tolerance or 1) / (4 * max(self.inputs.log_variance, 1e-300)), SMALL_LOSS)
        return max(
            min(self.modes_for(max(lost, self.lost(FEW_MODES))), FEW_MODES), self.modes_for(LARGEST_LOSS)
        )

    @property
    def mesh_is_free(self) -> bool:
        return not self.refines_samples and (chooses_meshes(self.setup) or self.replaces_mesh)

    @cached_property
    def replaces_mesh(self) -> bool:
        """Whether a given mesh must give way to a finer one, since no degree resolves the field on it."""
        may = self.table.refine and self._must_resolve and self._can_resolve
        return may and self.resolution.field_hides(self.setup.mesh, self._degrees(False)[-1]) > 0

    @cached_property
    def start(self) -> Setup:
        """The case on the coarsest mesh that may be the answer."""
        if not self.mesh_is_free:
            return self.setup
        widths = self.resolution.widths(self.degrees[0])
        if not (self._must_resolve and self._can_resolve):
            widths = np.full_like(widths, np.inf)
        return (
            self.meshes.own(widths) if chooses_meshes(self.setup) else self.meshes.finer(self.setup, widths)
        )

    @property
    def obstacle(self) -> str | None:
        if self.refines_samples:
            return None
        if self.start.missed:
            return f"the mesh does not follow {self.start.missed[0]}"
        if self._must_resolve and not self._can_resolve and self.unresolved(1):
            return (
                f"to resolve random.length, it needs more than {self.max_dofs:,} unknowns (sampling.max_dofs)"
            )
        return None

    @property
    def _must_resolve(self) -> bool:
        has_chance = any(output.probability_tolerance for output in self.case.outputs.values())
        largest = self.resolution.log_variances(self.setup.mesh).max()
        return has_chance or np.expm1(largest) > NEGLIGIBLE * (self.table.tolerance or 0)

    @property
    def _can_resolve(self) -> bool:
        """Whether two stages that resolve the field fit into the limit of unknowns."""
        degrees, own = self._degrees(True), Discretisation.of(self.setup)
        second = own.with_degree(degrees[1]) if len(degrees) > 1 else own.with_degree(degrees[0])
        for_a_cell = second.size / len(own.mesh.cells) * (1 if len(degrees) > 1 else 2**own.mesh.dim)
        return for_a_cell * self.meshes.cells_for(self.resolution.widths(degrees[0])) <= self.max_dofs

    def _followed(self) -> Setup:
        return (
            self.meshes.through_breaks(self.start, self.degrees[-1]) if may_refine(self.setup) else self.start
        )

    def _guided(self, setup: Setup, coarsening: float = 1.0) -> Discretisation:
        return self.guide.first(setup, coarsening) if self.mesh_is_free else Discretisation.of(setup)

    def _first(self) -> tuple[Discretisation, Stage]:
        first = self._guided(self._followed())
        if not self.refines_samples:
            first = first.with_degree(self.degrees[0])
        if self.stages_move:
            first = replace(first, adaptivity=Motion())
        first = graded(first) if self.mesh_is_free else first
        return first, Stage("start", 1, first.size, given=not self.mesh_is_free)

    def _next(self) -> tuple[Discretisation, Stage]:
        last, stage = self._stages[-1]
        if last.degree < self.degrees[-1]:
            finer = last.with_degree(last.degree + 1)
            finer = graded(finer) if self.mesh_is_free else finer
            return finer, Stage("degree", DEGREE_CONTRACTION, finer.size, stage.given)
        finer = self.guide.followed(refined(last)) if stage.given else refined(last)
        excluded = (
            None if self.table.refine else "the mesh is too coarse, and sampling.refine = false keeps it"
        )
        dofs = 2 * stage.dofs if self.refines_samples else finer.size
        is_first_order = finer.has_phases and not finer.adaptivity
        fastest = MESH_CONTRACTION if is_first_order else FASTEST
        return finer, Stage("mesh", MESH_CONTRACTION, dofs, excluded=excluded, fastest=fastest)

    def _coarser(self, setup: Setup, count: int) -> list[Discretisation]:
        """The case on up to so many ever coarser meshes."""
        if isinstance(settings := self.setup.adaptivity, Refinement):
            looser = [settings.tolerance * TIGHTENING ** (n + 1) for n in range(count) if settings.tolerance]
            own = Discretisation.of(self.setup)
            return [replace(own, adaptivity=replace(settings, tolerance=t)) for t in looser if t < LOOSEST]
        return [Discretisation.of(each) for each in islice(self.meshes.coarser(setup), count)]
