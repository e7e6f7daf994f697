"""Functions of position: coefficients, loads and boundary data.

A field is evaluated at points `x` of shape (dim, *n). `regions` holds the region label of each
point and broadcasts against n. The values have shape (*field.shape, *n) and may be read-only views.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from meshtailor import ranges
from meshtailor.errors import InputError

type Floats = NDArray[np.float64]
type Ints = NDArray[np.integer[Any]]
type Bools = NDArray[np.bool_]
type Bounds = tuple[Floats, Floats]


@dataclass(frozen=True)
class Switch:
    """A field changes its formula where `level` changes sign, unless that branch is not in use there."""

    level: "Field"
    #: Whether the value may jump, as at a comparison. At `min`, `max` and `abs` only the slope does.
    jumps: bool


class Field(ABC):
    """A scalar, vector or tensor function of position and region."""

    shape: tuple[int, ...] = ()
    #: Whether the value is constant within each region, so that one point a cell is enough.
    piecewise_constant: bool = False
    #: Whether it is read on an edge itself. Other fields are read just inside the cell, as they may jump.
    on_edge: bool = False

    @abstractmethod
    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        """Values, of shape (*shape, *n)."""

    @abstractmethod
    def derivative(self, axis: int) -> "Field":
        """The partial derivative along x (0) or y (1), within each region."""

    def gradient(self, x: Floats, regions: Ints | None = None) -> Floats:
        """Partial derivatives, of shape (*shape, dim, *n)."""
        parts = [self.derivative(axis)(x, regions) for axis in range(len(x))]
        return np.stack(parts, axis=len(self.shape))

    def bounds(self, low: Floats, high: Floats, regions: Ints | None = None) -> Bounds | None:
        """The least and greatest values (*shape, *n) on the boxes from `low` to `high` (dim, *n), or wider.

        None if they are unknown, as for a Python function.
        """
        return None

    @property
    def operands(self) -> Sequence["Field"]:
        """The fields that this one is computed from."""
        return ()

    def switches(self) -> list[Switch]:
        """Those of every expression in the field."""
        return [switch for operand in self.operands for switch in operand.switches()]

    @property
    def is_zero(self) -> bool:
        """Whether the field is known to vanish everywhere."""
        return False

    def __getitem__(self, index: int) -> "Field":
        return _Component(self, index)

    def __add__(self, other: "Field") -> "Field":
        return other if self.is_zero else self if other.is_zero else _Sum(self, other)

    def __mul__(self, other: "Field") -> "Field":
        """The pointwise product, with at least one of the two a scalar."""
        if self.is_zero or other.is_zero:
            return Constant(np.zeros(self.shape or other.shape))
        return _Product(self, other)

    def __neg__(self) -> "Field":
        return Constant(-1.0) * self

    def __sub__(self, other: "Field") -> "Field":
        return self + -other

    def __pow__(self, exponent: float) -> "Field":
        return _Power(self, exponent)

    def __truediv__(self, other: "Field") -> "Field":
        return self * other**-1.0


class Symbolic(Field):
    """A scalar field whose formula is known, so that it can be searched for switches and peaks."""

    @abstractmethod
    def bounds(self, low: Floats, high: Floats, regions: Ints | None = None) -> Bounds: ...

    @abstractmethod
    def contours(self, height: float) -> Sequence["Symbolic"]:
        """Smooth functions whose zeros hold all the points where the field passes this height."""

    @abstractmethod
    def switching_levels(self) -> Sequence["Symbolic"]:
        """Smooth functions whose zeros hold all the points where the field changes its branch."""

    @abstractmethod
    def continued(self, x: Floats, anchors: Floats) -> Floats:
        """The values at x of the branches that are in use at the `anchors`, which broadcast against x."""

    @abstractmethod
    def reciprocal(self) -> "Symbolic": ...

    @abstractmethod
    def steep_parts(self) -> Sequence["Symbolic"]:
        """The functions inside the formula that may have a narrow peak or front."""


class Constant(Field):
    """The same value everywhere."""

    piecewise_constant = True

    def __init__(self, value: ArrayLike) -> None:
        self.value = np.array(value, dtype=float)
        self.shape = self.value.shape

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        value = self.value.reshape(self.shape + (1,) * (x.ndim - 1))
        return np.broadcast_to(value, self.shape + x.shape[1:])

    def derivative(self, axis: int) -> Field:
        return Constant(np.zeros(self.shape))

    def bounds(self, low: Floats, high: Floats, regions: Ints | None = None) -> Bounds:
        return self(low), self(low)

    @property
    def is_zero(self) -> bool:
        return not self.value.any()

    def __getitem__(self, index: int) -> Field:
        return Constant(self.value[index])


class RadialPower(Field):
    """`factor` times a whole power of the radius x. A negative power is zero on the axis."""

    on_edge = True

    def __init__(self, power: int, factor: float = 1.0) -> None:
        self.power, self.factor = power, factor

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        if self.power > 0:
            return self.factor * x[0] ** self.power
        return np.divide(self.factor, x[0] ** -self.power, out=np.zeros(x.shape[1:]), where=x[0] > 0)

    def derivative(self, axis: int) -> Field:
        if axis or self.power == 1:
            return ZERO if axis else Constant(self.factor)
        return RadialPower(self.power - 1, self.power * self.factor)


class Stack(Field):
    """A vector of scalar fields, or a tensor of vector fields."""

    def __init__(self, parts: Sequence[Field]) -> None:
        self.parts = tuple(parts)
        self.shape = (len(parts), *parts[0].shape)
        self.piecewise_constant = all(part.piecewise_constant for part in parts)

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        return np.stack([part(x, regions) for part in self.parts])

    def derivative(self, axis: int) -> Field:
        return Stack([part.derivative(axis) for part in self.parts])

    def bounds(self, low: Floats, high: Floats, regions: Ints | None = None) -> Bounds | None:
        return _combined(self, lambda *parts: tuple(np.stack(parts, axis=1)), low, high, regions)

    @property
    def operands(self) -> Sequence[Field]:
        return self.parts

    @property
    def is_zero(self) -> bool:
        return all(part.is_zero for part in self.parts)

    def __getitem__(self, index: int) -> Field:
        return self.parts[index]


class ByRegion(Field):
    """One field for each region label, all of one shape."""

    def __init__(self, parts: Mapping[int, Field]) -> None:
        self.parts = dict(parts)
        self.shape = next(iter(parts.values())).shape
        self.piecewise_constant = all(part.piecewise_constant for part in parts.values())

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        if regions is None:
            raise TypeError("a field given by region needs the region of each point")
        labels = np.broadcast_to(regions, x.shape[1:])
        values = np.full(self.shape + x.shape[1:], np.nan)
        for label, part in self.parts.items():
            inside = labels == label
            if inside.any():
                values[..., inside] = part(x[:, inside], labels[inside])
        return values

    def derivative(self, axis: int) -> Field:
        return ByRegion({label: part.derivative(axis) for label, part in self.parts.items()})

    def bounds(self, low: Floats, high: Floats, regions: Ints | None = None) -> Bounds | None:
        if regions is None:
            raise TypeError("a field given by region needs the region of each box")
        labels = np.broadcast_to(regions, low.shape[1:])
        both = np.full((2, *self.shape, *labels.shape), np.nan)
        for label, part in self.parts.items():
            inside = labels == label
            if (found := part.bounds(low[:, inside], high[:, inside], labels[inside])) is None:
                return None
            both[..., inside] = found
        return both[0], both[1]

    @property
    def operands(self) -> Sequence[Field]:
        return list(dict.fromkeys(self.parts.values()))

    @property
    def is_zero(self) -> bool:
        return all(part.is_zero for part in self.parts.values())


class FromCallable(Field):
    """A user's function in the style of DOLFINx: points (dim, n) in, values (*shape, n) out.

    Derivatives are central differences, with a step in proportion to `length`, the domain's size.
    """

    def __init__(
        self, function: Callable[[Floats], ArrayLike], shape: tuple[int, ...], length: float
    ) -> None:
        self.function, self.shape, self.length = function, shape, length

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        flat = x.reshape(len(x), -1)
        values = np.asarray(self.function(flat), dtype=float)
        if values.shape == self.shape:
            return Constant(values)(x)
        return values.reshape(self.shape + x.shape[1:])

    def derivative(self, axis: int) -> Field:
        step = 1e-5 * self.length

        def difference(x: Floats) -> Floats:
            shift = step * (np.arange(len(x)) == axis)[:, None]
            return (self(x + shift) - self(x - shift)) / (2 * step)

        return FromCallable(difference, self.shape, self.length)


class Checked(Field):
    """A field that raises InputError wherever it is evaluated and is not finite or not `valid`.

    `valid` maps values to one truth value a point; `requirement` says in words what it asks.
    """

    def __init__(
        self,
        field: Field,
        name: str,
        requirement: str = "finite",
        valid: Callable[[Floats], Bools] | None = None,
    ) -> None:
        self.field, self.name, self.requirement, self.valid = field, name, requirement, valid
        self.shape, self.piecewise_constant = field.shape, field.piecewise_constant

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        values = self.field(x, regions)
        good, requirement = np.isfinite(values).all(axis=tuple(range(len(self.shape)))), "finite"
        if self.valid is not None and good.all():
            good, requirement = self.valid(values), self.requirement
        if not good.all():
            at: Any = (..., *np.unravel_index(np.argmin(good), good.shape))
            value = np.array2string(values[at], formatter={"all": "{:.6g}".format}, separator=", ")
            point = ", ".join(f"{coordinate:.6g}" for coordinate in x[at])
            raise InputError(
                f"{self.name} must be {requirement}, but is {' '.join(value.split())} at ({point})"
            )
        return values

    def derivative(self, axis: int) -> Field:
        return self.field.derivative(axis)

    def bounds(self, low: Floats, high: Floats, regions: Ints | None = None) -> Bounds | None:
        return self.field.bounds(low, high, regions)

    @property
    def operands(self) -> Sequence[Field]:
        return (self.field,)

    @property
    def is_zero(self) -> bool:
        return self.field.is_zero


class _Component(Field):
    def __init__(self, field: Field, index: int) -> None:
        self.field, self.index = field, index
        self.shape, self.piecewise_constant = field.shape[1:], field.piecewise_constant
        self.on_edge = field.on_edge

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        return self.field(x, regions)[self.index]

    def derivative(self, axis: int) -> Field:
        return self.field.derivative(axis)[self.index]

    def bounds(self, low: Floats, high: Floats, regions: Ints | None = None) -> Bounds | None:
        return _combined(self, lambda whole: tuple(end[self.index] for end in whole), low, high, regions)

    @property
    def operands(self) -> Sequence[Field]:
        return (self.field,)


class _Pair(Field):
    def __init__(self, left: Field, right: Field) -> None:
        self.left, self.right, self.shape = left, right, left.shape or right.shape
        self.piecewise_constant = left.piecewise_constant and right.piecewise_constant

    @property
    def operands(self) -> Sequence[Field]:
        return self.left, self.right


class _Sum(_Pair):
    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        return self.left(x, regions) + self.right(x, regions)

    def derivative(self, axis: int) -> Field:
        return self.left.derivative(axis) + self.right.derivative(axis)

    def bounds(self, low: Floats, high: Floats, regions: Ints | None = None) -> Bounds | None:
        return _combined(self, ranges.add, low, high, regions)


class _Product(_Pair):
    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        return self.left(x, regions) * self.right(x, regions)

    def derivative(self, axis: int) -> Field:
        return self.left.derivative(axis) * self.right + self.left * self.right.derivative(axis)

    def bounds(self, low: Floats, high: Floats, regions: Ints | None = None) -> Bounds | None:
        return _combined(self, ranges.multiply, low, high, regions)


class _Power(Field):
    def __init__(self, base: Field, exponent: float) -> None:
        self.base, self.exponent, self.piecewise_constant = base, exponent, base.piecewise_constant

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        with np.errstate(divide="ignore"):  # an infinite Lamé constant is a valid material
            return self.base(x, regions) ** self.exponent

    def derivative(self, axis: int) -> Field:
        return Constant(self.exponent) * self.base ** (self.exponent - 1) * self.base.derivative(axis)

    def bounds(self, low: Floats, high: Floats, regions: Ints | None = None) -> Bounds | None:
        return _combined(self, lambda base: ranges.power(base, (self.exponent,) * 2), low, high, regions)

    @property
    def operands(self) -> Sequence[Field]:
        return (self.base,)


def _combined(
    field: Field, rule: Callable[..., Any], low: Floats, high: Floats, regions: Ints | None
) -> Bounds | None:
    """The bounds of a field by a `rule` on those of its operands."""
    found = [operand.bounds(low, high, regions) for operand in field.operands]
    with np.errstate(all="ignore"):
        return None if any(each is None for each in found) else rule(*found)


ZERO = Constant(0.0)
ONE = Constant(1.0)


def gradient_of(field: Field, dim: int) -> Field:
    """The gradient as a field: of shape (dim,) for a scalar, and [i, j] = ∂uᵢ/∂xⱼ for a vector."""
    if field.shape:
        return Stack([gradient_of(field[i], dim) for i in range(field.shape[0])])
    return Stack([field.derivative(axis) for axis in range(dim)])


def divergence_of(field: Field) -> Field:
    """The divergence of a vector field, or of each row of a tensor field."""
    if len(field.shape) == 2:
        return Stack([divergence_of(field[i]) for i in range(field.shape[0])])
    return sum((field[axis].derivative(axis) for axis in range(field.shape[0])), ZERO)


def dot(left: Field, right: Field) -> Field:
    """A scalar, vector or tensor field times a vector field."""
    if not left.shape:
        return left * right
    if len(left.shape) == 2:
        return Stack([dot(left[i], right) for i in range(left.shape[0])])
    return sum((left[i] * right[i] for i in range(left.shape[0])), ZERO)


def scalar_part(field: Field) -> Field:
    """A scalar field itself, or half the trace of a 2×2 one."""
    return Constant(0.5) * (field[0][0] + field[1][1]) if field.shape else field
