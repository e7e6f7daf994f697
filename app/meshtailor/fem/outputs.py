"""The functional of each kind of output."""

from collections.abc import Iterator, Sequence

from meshtailor.errors import InputError
from meshtailor.fem.equation import Equation
from meshtailor.fem.extremes import Extreme
from meshtailor.fem.fluxes import Flux, SectionFlux, SupportForce
from meshtailor.fem.functionals import Equilibrium, Functional, Integral, PointValue, SubsetIntegral, Work
from meshtailor.fem.lowering import Lowered
from meshtailor.fem.space import Space
from meshtailor.fem.subsets import Subset
from meshtailor.fields import Floats
from meshtailor.problem import Output


def functional_of(space: Space, equation: Equation, output: Output) -> Functional:
    """Collective."""
    if output.kind in equation.functionals:
        return equation.functionals[output.kind](space, equation, output)
    if output.kind == "energy":
        if equation.energy is None:
            return Work(space, equation)
        return SubsetIntegral(equation, equation.lower(equation.energy), Subset(space, output))
    if output.kind in ("flux", "reaction"):
        return _resultant(space, equation, output)
    if output.is_extreme:
        return extreme_of(space, equation, output)
    if output.kind == "point":
        return PointValue(space, equation, _quantity(equation, output), output)
    return SubsetIntegral(
        equation, _quantity(equation, output), Subset(space, output), output.kind == "average"
    )


def extreme_of(space: Space, equation: Equation, output: Output) -> Extreme:
    return Extreme(equation, _quantity(equation, output), Subset(space, output))


def _quantity(equation: Equation, output: Output) -> Lowered:
    quantity = equation.quantity(output.component)
    if quantity is None or len(quantity.entries) > 1:
        scalars = [name for name, each in equation.quantities.items() if name != "u" and not each.ufl_shape]
        raise _unknown_component(output, ["x", "y"][: 2 * bool(equation.unknowns[0].shape)] + scalars)
    return quantity


def _resultant(space: Space, equation: Equation, output: Output) -> Functional:
    allowed = ["x", "y", "moment"] if equation.unknowns[0].shape else []
    if output.component not in allowed and (allowed or output.component):
        raise _unknown_component(output, allowed)
    if output.labels is None and output.at:
        return SupportForce(space, equation, output.at, int(output.component == "y"))
    kind = Flux if output.regions is None and output.direction is None else SectionFlux
    if output.component == "moment":
        return _Total([kind(space, equation, output, component) for component in range(2)])
    return kind(space, equation, output, int(output.component == "y"))


def _unknown_component(output: Output, names: Sequence[str]) -> InputError:
    return InputError(f"outputs.{output.name}.component must be one of {', '.join(names) or 'none'}")


class _Total(Functional):
    def __init__(self, parts: Sequence[Functional]) -> None:
        super().__init__(parts[0].space, parts[0].equation)
        self._parts = parts

    def integrals(self, solved: Equilibrium) -> Iterator[Integral]:
        return (integral for part in self._parts for integral in part.integrals(solved))

    def value(self, solved: Equilibrium) -> Floats:
        return self._parts[0].value(solved) + sum(part.value(solved) for part in self._parts[1:])

    def derivative(self, solved: Equilibrium) -> Floats:
        return self._parts[0].derivative(solved) + sum(part.derivative(solved) for part in self._parts[1:])
