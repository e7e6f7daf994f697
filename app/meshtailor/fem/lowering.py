"""From UFL to array operations, for the solvers that DOLFINx's assembler cannot serve.

An expression in `symbol`s becomes a `Program` whose inputs are its leaves: a component of an unknown
or of a test function, one of its two derivatives, or a component of a datum. The coefficients of a
linear or bilinear form are then partial derivatives of the program.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from functools import cache, cached_property, lru_cache, partial, reduce
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.algorithms.renumbering import renumber_indices

from meshtailor.program import Program
from meshtailor.stopwatch import compiling

#: A UFL expression, or the number 0.
type Expr = Any


class Role(Enum):
    STATE = "the unknowns"
    TEST = "the test functions"
    DATA = "coefficients, loads and geometry"


class Leaf(NamedTuple):
    role: Role
    #: Of a datum. Unknowns have none: their components are counted through all of them.
    name: str
    component: int
    #: 0 for the value, 1 for ∂/∂x and 2 for ∂/∂y.
    derivative: int


_OPERATIONS = {
    "Sum": "+", "Product": "*", "Division": "/", "Power": "**", "Abs": "abs", "Ln": "log",
    "MinValue": "min", "MaxValue": "max", "Conditional": "where", "LT": "<", "LE": "<=", "GT": ">",
    "GE": ">=", "EQ": "==", "NE": "!=", "NotCondition": "not", "AndCondition": "*", "OrCondition": "max",
}  # fmt: skip
#: Curved, and with quadratic symbols, so that UFL takes nothing for constant.
_DOMAIN = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
_MEANINGS: dict[Any, tuple[Role, str]] = {}


@cache
def symbol(role: Role, name: str, shape: tuple[int, ...] = ()) -> Expr:
    """What stands for an unknown, a test function or a datum, whatever the mesh and the space."""
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=shape or None)
    coefficient = ufl.Coefficient(ufl.FunctionSpace(_DOMAIN, element))
    _MEANINGS[coefficient] = role, name
    return coefficient


def symbols_in(expression: Expr, role: Role) -> dict[str, Expr]:
    """The symbols of one role, by name and in that order."""
    found = ((*_MEANINGS[each], each) for each in ufl.algorithms.extract_coefficients(expression))
    return dict(sorted((name, each) for its_role, name, each in found if its_role is role))


@dataclass(frozen=True, eq=False)
class Lowered:
    """Results of a program, by key. Those of an expression have the keys (0,), (1,), … of its components."""

    program: Program
    entries: dict[tuple[Any, ...], int]
    _partials: dict[Role, "Lowered"] = field(default_factory=dict)

    @cached_property
    def leaves(self) -> list[Leaf]:
        steps = (
            self.program.steps[position] for position in self.program.needed(list(self.entries.values()))
        )
        return sorted((step[1] for step in steps if step[0] == "input"), key=lambda leaf: leaf[1:])

    @cached_property
    def data(self) -> frozenset[str]:
        """The names of the data that it depends on."""
        return frozenset(leaf.name for leaf in self.leaves if leaf.role is Role.DATA)

    def by(self, role: Role) -> "Lowered":
        """The partial derivatives that do not vanish. Each key gains the leaf at its end."""
        if role not in self._partials:
            with compiling():
                partials = {
                    (*key, leaf): self.program.differentiate(result, leaf)
                    for key, result in self.entries.items()
                    for leaf in self.leaves
                    if leaf.role is role
                }
            kept = {key: result for key, result in partials.items() if result != self.program.zero}
            self._partials[role] = Lowered(self.program, kept)
        return self._partials[role]

    def where(self, keep: Callable[["Lowered", Any], bool]) -> "Lowered":
        """Some of the entries. `keep` gets each alone, and its key."""
        alone = ((key, Lowered(self.program, {key: result})) for key, result in self.entries.items())
        return Lowered(self.program, {key: self.entries[key] for key, entry in alone if keep(entry, key)})

    def degree(self, counts: Callable[[Leaf], bool]) -> float:
        """Its degree in the leaves that count, or infinity if it is no polynomial in them."""
        return self.program.degree(list(self.entries.values()), counts)

    def __call__(self, values: Callable[[Leaf], Any]) -> dict[Any, Any]:
        """Numbers or arrays, by key."""
        results = self.program.evaluate(list(self.entries.values()), values)
        return dict(zip(self.entries, results, strict=True))


def lower(expression: Expr, first_components: dict[str, int]) -> Lowered:
    """`first_components` says where each unknown's components start among those of all."""
    with compiling():
        return _lowered(renumber_indices(ufl.as_ufl(expression)), tuple(first_components.items()))


@lru_cache(maxsize=512)
def _lowered(expression: Expr, first_components: tuple[tuple[str, int], ...]) -> Lowered:
    program, firsts = Program(), dict(first_components)
    known: dict[tuple[Any, ...], int] = {}

    def leaf(node: Any, index: tuple[int, ...]) -> int:
        derivative = 0
        if isinstance(node, classes.Grad):
            (node,), index, derivative = node.ufl_operands, index[:-1], 1 + index[-1]
        if node not in _MEANINGS or (derivative and _MEANINGS[node][0] is Role.DATA):
            raise NotImplementedError(f"a form may hold data, unknowns and their gradients, but not {node}")
        (role, name), component = _MEANINGS[node], int(np.ravel_multi_index(index, node.ufl_shape))
        if role is Role.DATA:
            return program.input(Leaf(role, name, component, 0))
        return program.input(Leaf(role, "", firsts[name] + component, derivative))

    def walk(node: Any, index: tuple[int, ...], bound: dict[int, int]) -> int:
        """One component of a node, given its free indices. `expand_indices` would repeat shared parts."""
        key = id(node), index, *(bound[count] for count in node.ufl_free_indices)
        if key not in known:
            known[key] = step(node, index, bound)
        return known[key]

    def step(node: Any, index: tuple[int, ...], bound: dict[int, int]) -> int:
        operands = node.ufl_operands
        match node:
            case classes.Zero():
                return program.zero
            case classes.ScalarValue():
                return program.number(node.value())
            case classes.Identity():
                return program.number(index[0] == index[1])
            case classes.Terminal() | classes.Grad():
                return leaf(node, index)
            case classes.Indexed():
                return walk(
                    operands[0],
                    tuple(bound[i.count()] if isinstance(i, classes.Index) else int(i) for i in operands[1]),
                    bound,
                )
            case classes.ComponentTensor():
                return walk(
                    operands[0], (), bound | {i.count(): at for i, at in zip(operands[1], index, strict=True)}
                )
            case classes.IndexSum():
                terms = (
                    walk(operands[0], index, bound | {node.index().count(): at})
                    for at in range(node.dimension())
                )
                return reduce(partial(program.apply, "+"), terms)
            case classes.ListTensor():
                return walk(operands[index[0]], index[1:], bound)
            case classes.Variable():
                return walk(operands[0], index, bound)
        kind = type(node).__name__
        parts = (walk(each, index[: len(each.ufl_shape)], bound) for each in operands)
        return program.apply(_OPERATIONS.get(kind, kind.lower()), *parts)

    expanded = remove_complex_nodes(expand_derivatives(expression))
    return Lowered(
        program, {(i,): walk(expanded, index, {}) for i, index in enumerate(np.ndindex(expression.ufl_shape))}
    )
