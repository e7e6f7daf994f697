"""A diffusion problem on an interval, prepared for any mesh: surveyed coefficients and end conditions."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from meshtailor.errors import InputError
from meshtailor.fields import ZERO, Bools, Checked, Field, Floats
from meshtailor.interval.hidden import REGION
from meshtailor.interval.irregular import finest_width
from meshtailor.interval.quadrature import CompositeRule
from meshtailor.interval.survey import Core, PanelSeries
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.problem import Diffusion

NAMES = (
    "diffusion.conductivity",
    "diffusion.velocity",
    "diffusion.reaction",
    "diffusion.source",
    "the flux of diffusion.exact",
)
#: The interval must hold this many doubles.
FEWEST_DOUBLES = 2**20
#: A measured power this near to a critical one counts as that one.
ORDER_MARGIN = 1e-6


class Coefficients(NamedTuple):
    """Values of the data in −(a u′)′ + b u′ + c u = f − F′."""

    a: Floats
    b: Floats
    c: Floats
    f: Floats
    flux: Floats


@dataclass(frozen=True)
class End:
    """u = value, or else a u′ n = load − robin u. `flux` is F n, or infinite where a u′ is."""

    value: float | None
    robin: float
    load: float
    flux: float


class IntervalData:
    """The problem's data between two bounds. `edges` are where quadrature must break."""

    def __init__(self, problem: Diffusion, bounds: tuple[float, float], hints: Sequence[float] = ()) -> None:
        self.bounds, self.length, self.hints = bounds, bounds[1] - bounds[0], tuple(hints)
        if self.length < FEWEST_DOUBLES * np.spacing(np.abs(bounds).max()):
            raise InputError("mesh.interval is too short for its distance from 0: shift it towards 0")
        given = (
            problem.conductivity,
            problem.velocity,
            problem.reaction,
            problem.source,
            problem.source_flux,
        )
        fields = {name: field or ZERO for name, field in zip(NAMES, given, strict=True)}
        for name, field in fields.items():
            if np.prod(field.shape) != 1:
                raise InputError(f"{name} must be one number or expression on an interval")
        #: The surveyed ones of the five coefficients. The others are zero.
        self.rows = [row for row, name in enumerate(NAMES) if row == 0 or not fields[name].is_zero]
        self.survey = PanelSeries(
            {NAMES[row]: fields[NAMES[row]] for row in self.rows}, bounds, NAMES[:1], hints
        )
        self.edges, self.poles = self.survey.edges, self.survey.poles
        self.factor: Field | None = None
        self.has_velocity, self.has_reaction = (self._present(row) for row in (1, 2))
        self.ends = (self._end(problem, IntervalMesh.LEFT, 1), self._end(problem, IntervalMesh.RIGHT, -1))
        #: Why the solution's energy is infinite, if it is.
        self.infinite_energy: str | None = None
        for core in self.survey.cores:
            self._check_admissible(core)

    def scaled(self, factor: Field, edges: Floats) -> Self:
        """With the conductivity times a factor, which is not surveyed, but smooth between `edges`."""
        data = copy(self)
        data.factor, data.edges = factor, np.union1d(self.survey.edges, edges)
        return data

    @property
    def floating(self) -> bool:
        """Whether a constant can be added to any solution."""
        return not self.has_reaction and all(end.value is None and not end.robin for end in self.ends)

    @property
    def interfaces(self) -> Floats:
        """The points where the conductivity, the velocity or the reaction jumps."""
        found = []
        for point in self.survey.jumps:
            left, right = (np.array(self._spread(self.survey.limits(point, side))[:3]) for side in (-1, 1))
            if np.any(np.abs(left - right) > 1e-10 * np.maximum(np.abs(left), np.abs(right))):
                found.append(point)
        return np.array(found)

    def at(self, rule: CompositeRule) -> Coefficients:
        return self._with_factor(self._spread(self.survey.at(rule)), rule.x)

    def weights(self, rule: CompositeRule) -> tuple[Floats, Floats]:
        """a and max(c, 0), the weights of the energy norm."""
        count = sum(row <= 2 for row in self.rows) if self.has_reaction else 1
        values = self._with_factor(self._spread(self.survey.at(rule, count)), rule.x)
        return values.a, np.maximum(values.c, 0.0)

    def near(self, x: Floats) -> Coefficients:
        """Values at points (n,), which stay finite at a singular point."""
        return self._with_factor(self._spread(self.survey.near(x)), x)

    def uncertainties(self, rule: CompositeRule) -> Coefficients:
        """How far the surveyed values may be from the true ones: (pieces, 1)."""
        return self._spread(self.survey.uncertainties[:, rule.cells_in(self.survey.edges), None])

    def finest(self, x: Floats | float) -> Floats:
        """The narrowest cell that floating point allows at x."""
        return finest_width(x, self.bounds)

    def too_narrow(self, nodes: Floats) -> Bools:
        """The cells that floating point cannot cut."""
        return np.diff(nodes) < 2 * self.finest(np.maximum(-nodes[:-1], nodes[1:]))

    def _value_at_end(self, field: Field, name: str, side: int) -> float:
        """A field at the end that has the interval on this side; for x log x at 0, its limit."""
        end, checked = self.bounds[side < 0], Checked(field, name)
        with np.errstate(all="ignore"):
            try:
                return checked(np.array([[end]]), REGION).item()
            except InputError:
                near = end + side * self.finest(end) * np.array([1.0, 2.0**10])
                values = checked(near[None], REGION).ravel()
                if abs(values[0] - values[1]) > 1e-6 * max(1.0, abs(values[0])):
                    raise
                return float(values[0])

    def _present(self, row: int) -> bool:
        return row in self.rows and bool(self.survey.series[self.rows.index(row)].any())

    def _spread(self, values: Floats) -> Coefficients:
        """The survey's first rows as coefficients, with zero for the others."""
        zero = np.broadcast_to(0.0, values.shape[1:])
        by_row = dict(zip(self.rows, values, strict=False))
        return Coefficients(*(by_row.get(row, zero) for row in range(5)))

    def _with_factor(self, values: Coefficients, x: Floats) -> Coefficients:
        a = np.maximum(values.a, np.finfo(float).tiny)
        return values._replace(a=a if self.factor is None else a * self.factor(x[None], REGION))

    def _end(self, problem: Diffusion, label: int, side: int) -> End:
        value, robin, load = None, 0.0, 0.0
        for held in problem.dirichlet:
            if label in held.labels:
                value = self._value_at_end(held.value, held.name, side)
        for loaded in problem.neumann:
            if label in loaded.labels:
                load += self._value_at_end(loaded.load, loaded.name, side)
        for cooled in problem.robin:
            if label in cooled.labels:
                coefficient = self._value_at_end(cooled.coefficient, cooled.name, side)
                robin += coefficient
                load += coefficient * self._value_at_end(cooled.ambient, cooled.name, side)
        point = self.bounds[side < 0]
        flux = -side * float(self._spread(self.survey.limits(point, side)).flux)
        if value is not None:
            orders = [self._spread(core.law.order).f for core in self.survey.cores if core.point == point]
            return End(value, 0.0, 0.0, np.inf if orders and orders[0] <= ORDER_MARGIN - 1 else flux)
        if not np.isfinite(flux):
            raise InputError(f"{NAMES[4]} is infinite at ({point:.6g}), so that end needs a `value`")
        return End(None, robin, load, flux)

    def _check_admissible(self, core: Core) -> None:
        """Refuse data for which there is no bounded solution, and note those of infinite energy."""
        order = self._spread(core.law.order - ORDER_MARGIN)
        end = self.ends[core.side < 0] if core.point in self.bounds else None
        held = end is not None and end.value is not None
        at = f"({core.point:.6g})"
        if order.a >= 1 - 2 * ORDER_MARGIN and (end is None or held or end.robin or end.load):
            raise InputError(f"{NAMES[0]} vanishes so fast at {at} that no flux can pass")
        if order.f <= ((order.a - 3) / 2 if held else -1):
            self.infinite_energy = (
                f"{NAMES[3]} grows like distance^{order.f:.3g} at {at}, too fast for finite energy"
            )
            if not held or order.f <= order.a - 2 + 2 * ORDER_MARGIN:
                raise InputError(self.infinite_energy)
        if order.flux < -2 * ORDER_MARGIN and 2 * order.flux - order.a <= -1:
            self.infinite_energy = f"diffusion.exact has infinite energy at {at}"
            if order.flux <= np.maximum(order.a, 0) - 1 + 2 * ORDER_MARGIN:
                raise InputError(self.infinite_energy)
        for name, power in ((NAMES[1], order.b), (NAMES[2], order.c)):
            if power <= -1 and end is None:
                raise InputError(f"{name} grows like distance^{power:.3g} at {at}, and cannot be integrated")
