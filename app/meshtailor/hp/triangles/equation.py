"""Diffusion and elasticity as one kind of weak form, which the assembler and the estimator share.

The unknown is a list of scalar fields: u, or the displacements and a pressure. A form is a list
of terms ∫ D vᵢ · C D uⱼ, in which each D is the value or the gradient.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from meshtailor.fields import Bools, Field, Floats, Ints
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.problem import Labels, Problem, Robin

#: The two operators D, named by their number of components.
VALUE, GRADIENT = 1, 2

#: Takes points and outward normals (2, edges, q), and regions, to values (components, edges, q).
type Density = Callable[[Floats, Floats, Ints], Floats]


@dataclass(frozen=True)
class Term:
    """∫ D v[test] · C D u[trial]. `values` is C, of shape (VALUE or GRADIENT, the same, cells, q)."""

    test: int
    trial: int
    values: Floats


@dataclass(frozen=True)
class EdgeLoad:
    """A natural condition."""

    labels: Labels
    density: Density
    piecewise_constant: bool


class Character(IntEnum):
    """How hard an operator is, in rising order."""

    #: Positive definite and nearly isotropic, so that the error is local.
    PLAIN = 0
    DEFINITE = 1
    SYMMETRIC = 2
    GENERAL = 3


@dataclass(frozen=True)
class Scales:
    """Typical values in each cell, which turn the size of left-out data into an error."""

    #: The coefficients of the second derivative and of the value.
    stiffness: Floats
    mass: Floats
    #: The error's norm over the L² norm of its gradient.
    gauge: Floats


class Equation(ABC):
    """A problem's weak form. Points `x` have shape (2, cells, q), and `regions` (cells, 1)."""

    problem: Problem
    #: The number of fields that make up u. A further one is the pressure.
    components: int
    #: How many degrees each field has less than its cell.
    drops: tuple[int, ...]
    #: The load is ∫f·v + ∫F : ∇v − ∮(Fn)·v.
    source: Field
    source_flux: Field | None
    edge_loads: tuple[EdgeLoad, ...]
    springs: tuple[Robin, ...] = ()
    #: The coefficients, each with the number of gradients in its term.
    materials: tuple[tuple[Field, int], ...]

    @property
    def lowest_degree(self) -> int:
        return 1 + max(self.drops)

    @abstractmethod
    def form(self, x: Floats, regions: Ints) -> list[Term]:
        """The bilinear form in the cells."""

    @abstractmethod
    def norm(self, x: Floats, regions: Ints) -> list[Term]:
        """The inner product in which errors are measured."""

    @abstractmethod
    def character(self, form: list[Term]) -> Character: ...

    @abstractmethod
    def scales(self, form: list[Term]) -> Scales: ...

    @abstractmethod
    def floating_parts(self, mesh: TriangleMesh) -> Ints:
        """For each cell, the part in which the last field is fixed only up to a constant, or −1."""

    @abstractmethod
    def flux(self, x: Floats, regions: Ints, values: Floats, gradients: Floats) -> Floats:
        """a∇u or σ, (components, 2, cells, q), from the fields and their gradients (fields, 2, cells, q)."""

    def check_net_loads(self, mesh: TriangleMesh, parts: Ints, rough: Floats, fine: Floats) -> None:
        """Refuse an imbalance that only a solve reveals, given what a rough and a fine one found."""
        return

    def cuts(self, mesh: TriangleMesh) -> Bools | None:
        """The edges across which a pressure may jump."""
        return None

    def derived(self, x: Floats, regions: Ints, values: Floats, gradients: Floats) -> dict[str, Floats]:
        """More quantities, by name, from the fields and their gradients."""
        return {}


def stacked(values: Floats) -> Floats:
    """Values of shape (*shape, cells, q) as (components, cells, q)."""
    return values.reshape(-1, *values.shape[-2:])


def given_density(field: Field) -> Density:
    """A density that does not depend on the normal."""
    return lambda x, _, regions: stacked(field(x, regions))


def given_load(labels: Labels, load: Field) -> EdgeLoad:
    return EdgeLoad(labels, given_density(load), load.piecewise_constant)
