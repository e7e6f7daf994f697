"""What steers a run on an interval: the errors, the singular points, and the limits."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meshtailor.adapt.rules.layers import measured_strength
from meshtailor.adapt.settings import Refinement
from meshtailor.errors import InputError
from meshtailor.fields import Floats, Ints
from meshtailor.interval.data import IntervalData
from meshtailor.interval.distance import MOST_UNCERTAIN, EnergyNorm, exact_target
from meshtailor.interval.irregular import MILD_WIDTH
from meshtailor.interval.meshes import apart, cells_holding
from meshtailor.interval.reference import ACCURACY, Reference, reference_for
from meshtailor.interval.solve import IntervalSolution, count_dofs
from meshtailor.solution import OutputError

#: The highest degree, unless the case sets one.
MAX_DEGREE = 32
#: An estimate is this much above the distance to the reference, whose own error may add to that.
MARGIN = 1 + 3 * ACCURACY
#: No design aims at a relative error below this: rounding would hide whether it gets there.
LEAST_GOAL = 5e-14
#: The reference is made for this tolerance when the case gives only steps.
OPEN_TOLERANCE = 1e-11
#: Strengths are measured with this degree, at which a smooth function has the strength 3.5.
PROBING_DEGREE, SMOOTH_STRENGTH, LEAST_STRENGTH = 3, 3.2, 0.003

ROUNDING_LIMIT = "floating point limits the accuracy of the data and of the solve"

type Plan = tuple[Floats, Ints]


@dataclass(frozen=True, eq=False)
class IntervalStep:
    """A solution with its relative errors."""

    solution: IntervalSolution
    #: Each cell's share of `distance`; their squares sum to its square.
    cell_errors: Floats
    #: What the tolerance limits.
    error: float
    #: The same in the measure that designs use. They differ only if the goals are outputs.
    distance: float
    output_errors: Mapping[str, OutputError] | None = None

    @property
    def nodes(self) -> Floats:
        return self.solution.mesh.nodes

    @property
    def degrees(self) -> Ints:
        return self.solution.degrees


class IntervalEstimator:
    """Measures against the reference solution or, if the case asks for it, against the exact one."""

    #: The factor by which two quadrature rules may differ in `errors_by_degree`.
    quadrature_spread = 1.001

    def __init__(self, data: IntervalData, settings: Refinement, first_degree: int) -> None:
        self.data, self.settings = data, settings
        self.max_degree = settings.max_degree or max(MAX_DEGREE, first_degree)
        if first_degree > self.max_degree:
            raise InputError(
                f"adapt.max_degree = {self.max_degree} is below diffusion.degree = {first_degree}"
            )
        self.given_points = _given_points(settings, data)
        breaks = data.survey.breaks
        self.reference: Reference | None = None
        if settings.steer_by is None:
            self.reference = reference_for(data, settings.tolerance or OPEN_TOLERANCE)
            self.energy_norm, self.noise = self.reference.energy_norm, self.reference.noise
            self.data = self.energy_norm.data
        else:
            target = exact_target(settings.steer_by.solution, data)
            if target.uncertainty > MOST_UNCERTAIN:
                raise InputError("adapt.error = 'exact': floating point cannot resolve diffusion.exact")
            self.energy_norm, self.noise = EnergyNorm(data, target), 0.0
            breaks = _joined(breaks, target.survey.breaks, data.length)
        self.least_goal = max(self.noise / 4, LEAST_GOAL)
        sharp = np.union1d(self.energy_norm.poles, data.survey.jumps)
        #: Where the solution may not be smooth. A point that the user gives replaces one found roughly.
        self.breaks = _joined(
            np.union1d(np.intersect1d(sharp, breaks), self.given_points), breaks, data.length
        )
        self.stops = np.union1d(self.breaks, data.bounds)

    @property
    def first_nodes(self) -> Floats:
        """The points that the first mesh gains. Feedback finds singular ones itself, as in its paper."""
        known = np.union1d(self.data.survey.jumps, self.given_points)
        return known if self.settings.method == "hp-feedback" else self.breaks

    def measure(self, solution: IntervalSolution) -> IntervalStep:
        errors = self.energy_norm.cell_errors(solution, int(solution.degrees.max()))
        distance = float(np.linalg.norm(errors))
        error = distance if self.reference is None else MARGIN * distance + self.noise
        return IntervalStep(solution, errors * (error / distance if distance else 1.0), error, error)

    def limit_at(self, step: IntervalStep) -> str | None:
        """What keeps every mesh from doing better than this step, if anything does."""
        return ROUNDING_LIMIT if step.error <= self.noise + 1.1 * self.least_goal else None

    @property
    def resolved(self) -> bool:
        return self.reference is None or self.reference.resolved

    @property
    def effort(self) -> dict[str, int] | None:
        """The solves and the unknowns of the reference."""
        if self.reference is None:
            return None
        return {"solves": self.reference.solves, "dofs": self.reference.solution.dofs}

    @property
    def finest_solution(self) -> IntervalSolution | None:
        return None if self.reference is None else self.reference.solution

    def errors_between(self, lefts: Floats, rights: Floats, max_degree: int) -> Floats:
        """What cells, which may overlap, would achieve with degrees 1 … max_degree: (cells, max_degree)."""
        return self.energy_norm.errors_by_degree(lefts, rights, max_degree)

    def errors_by_degree(self, nodes: Floats, max_degree: int) -> Floats:
        return self.errors_between(nodes[:-1], nodes[1:], max_degree)

    def goal_for(self, tolerance: float) -> float:
        """The distance to aim at, for an estimate within the tolerance or as near to it as noise allows."""
        return max((tolerance - self.noise) / MARGIN * (1 - 1e-6), self.least_goal)

    def current_and_next(self, nodes: Floats, degrees: Ints) -> tuple[Floats, Floats]:
        """The error that each cell allows at its degree, and at one more."""
        table, cells = self.errors_by_degree(nodes, int(degrees.max()) + 1), np.arange(len(degrees))
        return table[cells, degrees - 1], table[cells, degrees]

    def own_errors(self, step: IntervalStep) -> Floats:
        """The errors that say where to refine. A velocity spreads the solution's far from their cause."""
        if self.data.has_velocity:
            return self.current_and_next(step.nodes, step.degrees)[0]
        return step.cell_errors

    @property
    def max_degree_sum(self) -> int:
        """The sum of all degrees that `max_dofs` allows."""
        return self.settings.max_dofs - count_dofs(np.zeros(0, dtype=int), self.data)

    @cached_property
    def strengths(self) -> dict[tuple[float, int], float]:
        """The strength of each singular point, by the point and the side (±1) on which it is singular."""
        found = {}
        for low, high in zip(self.stops[:-1], self.stops[1:], strict=True):
            for point, side in ((float(low), 1), (float(high), -1)):
                if point in self.breaks and point not in self.data.survey.jumps:
                    strength = self._strength(point, side * (high - low))
                    if LEAST_STRENGTH < strength < SMOOTH_STRENGTH:
                        found[point, side] = strength
        return found

    def cell_at(self, nodes: Floats, point: float, side: int) -> int:
        """The cell on one side of a node."""
        return int(np.searchsorted(nodes, point)) - (side < 0)

    @cached_property
    def _plain_energy_norm(self) -> EnergyNorm:
        return EnergyNorm(self.data, self.energy_norm.target)

    def _strength(self, point: float, reach: float) -> float:
        """From the errors of ever smaller cells at the point, the smallest that rounding leaves clear."""
        edges = self.energy_norm.edges
        blur = (
            np.diff(edges)[cells_holding(edges, np.array([point]))] if point in self.data.survey.kinks else 0
        )
        radii = abs(reach) * 0.25 ** np.arange(2, 13)
        radii = radii[radii > np.maximum(64 * blur, 2**16 * self.data.finest(point))]
        if len(radii) < 2:
            return np.inf
        far = point + np.sign(reach) * radii
        # Away from a pole, the reference's remainder says nothing of where in its cell it lies.
        energy_norm = self.energy_norm if point in self.energy_norm.poles else self._plain_energy_norm
        errors = energy_norm.errors_by_degree(np.minimum(point, far), np.maximum(point, far), PROBING_DEGREE)
        rounding = max(1e-11, self.noise) * np.sqrt(radii / self.data.length)
        clear = errors[:, -1] > np.maximum(rounding, 1e-8 * errors[:, 0])
        if clear.sum() < 2:
            return np.inf
        return round(measured_strength(radii[clear][-3:], errors[clear, -1][-3:]), 3)


def hints_of(settings: Refinement) -> list[float]:
    """Where the survey of the data should look closely."""
    return [point[0] for point in settings.singular_points]


def _given_points(settings: Refinement, data: IntervalData) -> Floats:
    for point in settings.singular_points:
        if len(point) != 1 or not data.bounds[0] <= point[0] <= data.bounds[1]:
            raise InputError(f"adapt.singular_points: {list(point)} is not a point of the interval")
    points = np.unique(settings.singular_points)
    # A point that was also found, to the nearest double, is the same point.
    for found in np.union1d(data.poles, data.survey.jumps):
        points[np.abs(points - found) < 1e-9 * data.length] = found
    return np.unique(points)


def _joined(points: Floats, others: Floats, length: float) -> Floats:
    """The points, and those of the others that are clearly different."""
    return np.union1d(points, apart(others, points, 4 * MILD_WIDTH * length))
