"""The expressions of an equation at points, and the vectors and matrices of their integrals."""

from collections.abc import Mapping
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from meshtailor.fem.basis import quadrature_rule
from meshtailor.fem.equation import Equation
from meshtailor.fem.lowering import Leaf, Lowered, Role
from meshtailor.fem.points import Jets, Points, Positions
from meshtailor.fem.space import Space
from meshtailor.fields import Floats

#: Coefficients that agree to this share of the largest in their term differ only by rounding.
#: It is the margin that the check of a case's tensor allows, and more.
_SYMMETRY = 1e-9
#: Beyond this ratio of principal conductivities, errors travel far along the stronger direction.
MILD_ANISOTROPY = 5.0


class OperatorKind(IntEnum):
    """How hard an operator is, in rising order. SPD is symmetric positive definite."""

    #: Scalar and nearly isotropic, so that the error is local.
    ISOTROPIC_SPD = 0
    SPD = 1
    SYMMETRIC = 2
    GENERAL = 3


class Evaluator:
    """Evaluates at some positions, reading each datum once. Values broadcast against (..., cells, q)."""

    def __init__(
        self, equation: Equation, at: Positions, state: Jets | None = None, test: Jets | None = None
    ) -> None:
        self.equation, self.at, self._jets = equation, at, {Role.STATE: state, Role.TEST: test}
        #: The data read so far, each with its components along one axis. A caller may put in its own.
        self.data: dict[str, Floats] = {}

    def __call__(self, lowered: Lowered) -> dict[Any, Any]:
        return lowered(self._leaf)

    def array(self, lowered: Lowered) -> Floats:
        """The entries, stacked and at every point: (entries, ..., cells, q)."""
        first, *others = entries = self(lowered).values()
        if not others and np.shape(first) == self.at.x.shape[1:]:
            return first[None]
        return np.stack(np.broadcast_arrays(self.at.x[0], *entries)[1:])

    def scalar(self, lowered: Lowered) -> Any:
        return self(lowered)[0,]

    def datum(self, name: str) -> Floats:
        if name not in self.data:
            self.data[name] = self._read(name)
        return self.data[name]

    def _read(self, name: str) -> Floats:
        if name not in self.equation.data:
            return getattr(self.at, name)
        if name == "layers" and self.equation.layers:
            return self.equation.layers(self.at)
        datum, at = self.equation.data[name], self.at
        is_scaled = datum.power and self.equation.factor is not None
        source = (
            self._on_cells if datum.averaged and (is_scaled or not datum.field.piecewise_constant) else None
        )
        values = (source.at if source else at).read(datum.field)
        values = values.reshape(
            np.prod(datum.field.shape, dtype=int), *values.shape[len(datum.field.shape) :]
        )
        if datum.ramped:
            values = values * self.equation.load_factor
        if is_scaled:
            factor = (source or self)._factor
            values = values.reshape(len(values), *[1] * (factor.ndim + 1 - values.ndim), *values.shape[1:])
            values = values * (factor if datum.power == 1 else factor ** float(datum.power))
        if source:
            assert isinstance(source.at, Points)
            weights = source.at.weights
            values = np.einsum("...q,...q->...", values, weights)[..., None] / (
                weights @ np.ones((weights.shape[-1], 1))
            )
        return values

    @cached_property
    def _factor(self) -> Floats:
        assert self.equation.factor
        return self.equation.factor(self.at)

    @cached_property
    def _on_cells(self) -> "Evaluator":
        """At the rule of the form, by which data are averaged."""
        at = self.at
        assert isinstance(at, Points)
        rule = form_rule(self.equation, at.space)
        if at.reference is quadrature_rule(rule)[0] and hasattr(at, "weights"):
            return self
        return Evaluator(self.equation, Points.of_rule(at.space, at.cells, rule))

    def _leaf(self, leaf: Leaf) -> Any:
        if leaf.role is Role.DATA:
            return self.datum(leaf.name)[leaf.component]
        jets = self._jets[leaf.role]
        assert jets, f"the expression needs {leaf.role.value}"
        return jets(leaf.component, leaf.derivative)


def form_rule(equation: Equation, space: Space) -> int:
    """The degree of the rule for the form, at one degree p: 2p where that is exact, and otherwise 2p + 2.

    A sample's factor does not raise it. That is the dearest thing to evaluate, and two orders beyond
    the gradients' keep its quadrature error below that of the elements.
    """
    exact = equation.is_constant(equation.lower(equation.form))
    curved = equation.degree > 1 and bool(space.mesh.curves)
    return max(2 * equation.degree + 2 * (curved or not exact), equation.least_rule)


def load_rule(equation: Equation) -> int:
    return 2 * max(unknown.degree(equation.degree) for unknown in equation.unknowns) + 2


def vector_of(points: Points, factors: Mapping[Any, Any], weights: Floats | None = None) -> Floats:
    """Σ weight × factor × jet for each shape function, from factors whose keys end in the jet's leaf."""
    weights = points.weights if weights is None else weights
    return points.scatter({key[-1][2:]: factor * weights for key, factor in factors.items()})


def matrices_of(points: Points, coefficients: Mapping[Any, Any]) -> Any:
    """The matrices (..., cells, shapes, shapes) of a `bilinear` form, the plain way. For few cells."""
    return sum(
        (points.shapes(*test[2:]) * (values * points.weights)[..., None]).swapaxes(-2, -1)
        @ points.shapes(*trial[2:])
        for (_, test, trial), values in coefficients.items()
    )


def operator_kind(equation: Equation, coefficients: Mapping[Any, Any]) -> OperatorKind:
    """From the values of a `bilinear` form. Its second derivatives are taken to be elliptic."""
    entries = {(test[2:], trial[2:]): values for (_, test, trial), values in coefficients.items()}
    for (test, trial), values in entries.items():
        mirrored = entries.get((trial, test), 0.0)
        if values is not mirrored and not equation.symmetric:
            size = (
                sum(np.abs(entries.get((each, each), 0.0)) for each in (test, trial))
                if test[1] and trial[1]
                else np.abs(values)
            )
            if np.any(np.abs(values - mirrored) > _SYMMETRY * size):
                return OperatorKind.GENERAL
    lower_order = (
        test != trial or np.any(values < 0) for (test, trial), values in entries.items() if not test[1]
    )
    if any(unknown.kind == "multiplier" for unknown in equation.unknowns) or (
        not equation.definite and any(lower_order)
    ):
        return OperatorKind.SYMMETRIC
    if len(equation.unknowns) > 1 or equation.unknowns[0].shape:
        return OperatorKind.SPD
    xx, xy, yy = (entries.get(((0, i), (0, j)), 0.0) for i, j in ((1, 1), (1, 2), (2, 2)))
    if (xx is yy and not np.any(xy)) or np.all(
        (xx + yy) ** 2 <= (MILD_ANISOTROPY + 2 + 1 / MILD_ANISOTROPY) * (xx * yy - xy**2)
    ):
        return OperatorKind.ISOTROPIC_SPD
    return OperatorKind.SPD
