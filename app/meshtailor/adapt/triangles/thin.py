"""`hp` with thin layers and singular lines: finding them, and giving them their first strips."""

from dataclasses import replace
from functools import partial

import numpy as np

from meshtailor.adapt.rules.layers import measured_strength
from meshtailor.adapt.settings import Refinement
from meshtailor.adapt.triangles.base_mesh import coarsened, domain_size, ridges_of, with_grading_of
from meshtailor.adapt.triangles.design import HpMesh, RefinementLimits
from meshtailor.adapt.triangles.forecast import Forecast, steadied
from meshtailor.adapt.triangles.methods import Optimal
from meshtailor.adapt.triangles.redesign import follows_jumps
from meshtailor.adapt.triangles.singular import FIRST_STRENGTH, Singularities
from meshtailor.adapt.triangles.solvers import TriangleStep
from meshtailor.adapt.triangles.stretch_design import ACROSS, FIRST_DEGREE, stretch_step
from meshtailor.adapt.triangles.stretched import SPACING, StretchedMesh, StripPlan, build
from meshtailor.adapt.triangles.widths import layer_widths
from meshtailor.errors import SolveError
from meshtailor.fem.equation import Equation
from meshtailor.fields import Bools, Ints
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.remesh import parents_in
from meshtailor.meshing.strips import side_heights
from meshtailor.meshing.topology import labelled_sides
from meshtailor.parallel import Comm, collectively, on_root

# These were tuned on reaction layers in polygons and discs, and on the NIST problems.
#: A layer is thin if its width is below this share of the height of a cell at it.
THIN = 0.06
#: The innermost strip of a layer is this many widths deep. The outermost reaches to where the layer has
#: fallen to a third of the tolerance; at an outflow this many times as far, as what is left there spreads.
INNERMOST, OUTFLOW = 4.0, 3.0
#: A cell shows a layer if its side's share of the variations is below the first number, and its decay above
#: the second: where the coefficients allow a thin layer, and elsewhere.
EXPECTED, UNEXPECTED = (0.2, 0.4), (ACROSS, 0.6)
#: Such cells hold this share of the squared error along a label, which is this share of the most along any.
SHOWN, SIZEABLE = 0.6, 0.02
#: All unexpected layers together hold this share of the squared error.
DOMINANT = 0.15
#: An unexpected layer spreads its error over this share of its label. Less is a singular point.
SPREAD = 0.25
#: The innermost strip of a ridge of the data is this share of the distance to its foot.
RIDGE_SHARE = 0.2
#: The share of the tolerance that the layer of a corner may take unresolved.
CORNER_SHARE = 0.3
#: The tolerance that strips are laid out for, if there is none.
USUAL_TOLERANCE = 1e-6


class ThinLayers(Optimal):
    """The steps of `Optimal` until a layer is found along a label, and from then on `stretch_step`."""

    def __init__(
        self,
        allowed: RefinementLimits,
        settings: Refinement,
        mesh: TriangleMesh,
        equation: Equation,
        comm: Comm,
    ) -> None:
        super().__init__(allowed, settings.tolerance)
        self._equation, self._comm, self._size = equation, comm, domain_size(mesh)
        self._goal = min((settings.tolerance or USUAL_TOLERANCE) ** (2 if settings.goals else 1), 0.01)
        #: The first mesh, if a coarser one may take its place.
        self._first = None if settings.singular_points or follows_jumps(mesh, equation) else mesh
        #: For the labels along a ridge of the data, the distance to its foot, and the base for their strips.
        self._ridges: dict[int, float] = {}
        self._base: TriangleMesh | None = None
        if self._first and (ridges := on_root(comm, lambda: ridges_of(mesh, equation))):
            labels = np.array(list(ridges.reaches))
            if base := on_root(comm, lambda: coarsened(ridges.mesh, labels, ridges.within)):
                self._first, self._ridges, self._base, mesh = ridges.mesh, ridges.reaches, base, base
        sides = labelled_sides(mesh)
        with collectively(comm):
            self._widths = layer_widths(mesh, equation)
        self._labels = mesh.edge_labels[sides.rows]
        self._is_thin = (
            np.bincount(self._labels, self._widths.thinnest < THIN * side_heights(mesh, sides)) > 0
        )
        #: By step: the labels that showed a layer, and the depth and the error of the innermost strips.
        self._shown: dict[int, Bools] = {}
        self._innermost: dict[int, tuple[float, float]] = {}

    def first_mesh(self, hp_mesh: HpMesh) -> HpMesh:
        """With strips for the layers that a solve without them would not show. Collective.

        An outflow layer makes the whole solution oscillate. Where u is not given, a layer is too thin for
        the enriched space to feel; without a load it has the relative norm (width / size)^1.5 or so.
        """
        widths = self._widths
        matters = widths.loaded | ((widths.thinnest / self._size) ** 1.5 > self._goal / 10)
        labels = np.unique(self._labels[np.where(widths.held, widths.outflow, matters)])
        labels = np.union1d(labels[self._is_thin[labels]], list(self._ridges)).astype(int)
        if new := self._with_strips(hp_mesh, labels):
            return new
        if self._ridges:  # the contours have to stay
            self._first, self._base, self._ridges = None, None, {}
        return hp_mesh

    def next_mesh(self, step: TriangleStep, points: Singularities, aim: float) -> HpMesh:
        old, now = step.hp_mesh, len(self._errors)
        self._shown[now] = shown = self._showing_layers(old, step.forecast)
        # A smooth but steep solution may look like a layer once.
        confirmed = shown & (self._is_thin | self._shown.get(now - 1, False))
        if (new := self._with_strips(old, np.flatnonzero(confirmed))) and not new.is_like(old):
            return new
        if isinstance(old, StretchedMesh):
            strength = self._strength(old, step.forecast)
            return stretch_step(old, step.forecast, points, self.limits(step), aim, strength)
        return super().next_mesh(step, points, aim)

    def _showing_layers(self, old: HpMesh, forecast: Forecast) -> Bools:
        """For each label without strips, whether the error beside it varies across it only, and falls slowly.

        With e the errors of its cells and h their lengths along it, the spread is  (Σe²)² / (Σe⁴/h Σh).
        """
        assert forecast.variations is not None
        mesh, sides, count = old.mesh, labelled_sides(old.mesh), len(self._is_thin)
        sides = sides[mesh.edge_labels[sides.rows] < count]
        if isinstance(old, StretchedMesh):
            has_strips = old.plan.base.edge_labels[
                labelled_sides(old.plan.base).rows[old.plan.strips.any(axis=1)]
            ]
            sides = sides[~np.isin(mesh.edge_labels[sides.rows], has_strips)]
        labels, squares = mesh.edge_labels[sides.rows], (forecast.errors[sides.cells] / forecast.error) ** 2
        along, slow = np.where(self._is_thin[labels, None], EXPECTED, UNEXPECTED).T
        is_slow = forecast.decays[sides.cells] > slow
        is_across = forecast.variations[sides.cells, sides.sides] < along
        lengths = 2 * mesh.areas[sides.cells] / side_heights(mesh, sides)
        total, slowly, across, fourth, length = (
            np.bincount(labels, each, count)
            for each in (
                squares,
                squares * is_slow,
                squares * (is_slow & is_across),
                squares**2 / lengths,
                lengths,
            )
        )
        sizeable = total > SIZEABLE * max(total.max(), DOMINANT)
        shown = sizeable & (across > SHOWN * total) & (self._is_thin | (total**2 > SPREAD * fourth * length))
        expected = shown & self._is_thin
        if expected.any() or isinstance(old, StretchedMesh):
            # The problem does have layers, and a cell that two of them cross shows no direction.
            expected |= sizeable & self._is_thin & (slowly > SHOWN * total)
        return expected | shown & (total[shown].sum() > DOMINANT)

    def _strength(self, old: StretchedMesh, forecast: Forecast) -> float:
        """How the error of the innermost strips has fallen with their depth, over the last steps."""
        cells = old.innermost
        if (squares := forecast.errors[cells] ** 2).any():
            depth = np.exp(np.average(np.log(old.plan.depths[old.levels[cells]]), weights=squares))
            self._innermost[len(self._errors)] = depth, np.sqrt(squares.sum())
        depths, errors = np.reshape(list(self._innermost.values())[-3:], (-1, 2)).T
        if not len(depths) or depths[0] < 2 * depths[-1]:
            return FIRST_STRENGTH
        return float(steadied(np.clip(measured_strength(depths, errors), 0.05, FIRST_STRENGTH)))

    def _with_strips(self, old: HpMesh, labels: Ints) -> StretchedMesh | None:
        """The mesh with first strips along some labels, unless there are none or they would fold."""
        if not len(labels):
            return None
        if isinstance(old, StretchedMesh):
            plan = replace(old.plan, strips=old.plan.strips | self._first_strips(old.plan, labels))
        else:
            negligible = (CORNER_SHARE * self._goal) ** 2 * self._size
            plan = StripPlan.empty(self._base or self._coarse(labels) or old.mesh, self._size, negligible)
            plan = replace(plan, strips=self._first_strips(plan, labels))
            plan = with_grading_of(self._first, plan, labels) if self._first else plan
        try:
            new = build(plan)
        except SolveError:
            return None
        first = int(np.clip(FIRST_DEGREE, self._allowed.lowest, self._allowed.highest))
        return replace(new, degrees=np.maximum(old.degrees[parents_in(old.mesh, new.mesh)], first))

    def _first_strips(self, plan: StripPlan, labels: Ints) -> Bools:
        """SmoothSamples in geometric order, through the layer that the coefficients allow.

        Where they allow none they start from the size of the cells, so that no scale is passed over.
        """
        sides, strips = labelled_sides(plan.base), np.zeros_like(plan.strips)
        with collectively(self._comm):
            widths = layer_widths(plan.base, self._equation)
        reach = np.where(widths.outflow, OUTFLOW, 1.0) * np.log(3 / self._goal) * widths.thickest
        room = side_heights(plan.base, sides) / 4
        for label in labels.tolist():
            on = np.flatnonzero(plan.base.edge_labels[sides.rows] == label)
            outer = room[on] if label in self._ridges else np.minimum(reach, room)[on]
            inner = INNERMOST * widths.thinnest[on] if self._is_thin[label] else outer.min() / 16
            inner = np.minimum(np.minimum(inner, outer), RIDGE_SHARE * self._ridges.get(label, np.inf))
            first, last = plan.levels_at(outer)[:, None], plan.levels_at(inner)[:, None]
            count = 1 + int(np.ceil((last.max() - first.min()) / SPACING))
            levels = np.linspace(first.min(), last.max(), count).round().astype(int)
            strips[on[:, None], levels] = (levels > first - SPACING) & (levels < last + SPACING / 2)
        return strips

    def _coarse(self, labels: Ints) -> TriangleMesh | None:
        """Collective."""
        if (first := self._first) is None:
            return None
        coarse = on_root(self._comm, partial(coarsened, first, labels))
        return min(first, coarse or first, key=lambda mesh: len(mesh.cells))
