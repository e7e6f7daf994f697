"""An equation as the solvers know it: integrands in UFL, and the fields that their symbols stand for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any, Literal, Self

import ufl

from meshtailor.fem.lowering import Expr, Lowered, Role, lower, symbol
from meshtailor.fields import ONE, Bools, Field, Floats, Ints
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import Sides, edge_sides
from meshtailor.problem import Dirichlet, Labels, PointLoad, PointSupport, RigidPlate, Roller, SolverOptions

#: The outward unit normal, in terms on edges.
NORMAL = symbol(Role.DATA, "normal", (2,))
#: x less the centroid of its cell.
OFFSET = symbol(Role.DATA, "offset", (2,))
#: 1 on the line x = 0, and 0 elsewhere.
ON_AXIS = symbol(Role.DATA, "on_axis")


@dataclass(frozen=True)
class Unknown:
    """A scalar or vector field to solve for. An equation's first one is u, which conditions may hold.

    A "primal" one has its cell's degree, and a "multiplier" one less, or 1. A "bubble" is cubic, and
    vanishes on the sides of each cell.
    """

    name: str
    shape: tuple[int, ...] = ()
    kind: Literal["primal", "multiplier", "bubble"] = "primal"
    continuous: bool = True
    #: Times this, its equations make a symmetric matrix with the others'.
    weight: float = 1.0

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def symbols(self) -> tuple[Expr, Expr]:
        """The field itself, and its test function."""
        return symbol(Role.STATE, self.name, self.shape), symbol(Role.TEST, self.name, self.shape)

    def degree(self, cell_degree: int) -> int:
        return {"primal": cell_degree, "multiplier": max(cell_degree - 1, 1), "bubble": 3}[self.kind]


@dataclass(frozen=True)
class Datum:
    field: Field
    #: A sample multiplies it by this power of the random factor.
    power: int = 0
    #: Whether it is replaced by its mean over each cell.
    averaged: bool = False
    #: Whether it grows with the load factor, although it is part of a nonlinear form.
    ramped: bool = False


class Data(dict[str, Datum]):
    """The data of an equation, by name. Forms hold only their symbols, so one compiled form serves all."""

    def symbol(
        self, name: str, values: Field | None, power: int = 0, averaged: bool = False, ramped: bool = False
    ) -> Expr:
        """Enter a field, and return what stands for it: zero if it vanishes, so that its terms drop out."""
        if values is None or values.is_zero:
            return ufl.zero(*(() if values is None else values.shape))
        self[name] = Datum(values, power, averaged, ramped)
        return symbol(Role.DATA, name, values.shape)


@dataclass(frozen=True, eq=False)
class EdgeTerm:
    """Integrands on labelled edges, which add to those of the equation. `load` may follow the solution.

    With no labels it is on the whole boundary, and belongs to the load in the cells, as the remainder of
    an integration by parts does. Otherwise `load − form` is what the edge's condition makes the flux.
    """

    labels: Labels | None
    form: Expr = 0
    load: Expr = 0

    def sides(self, mesh: TriangleMesh) -> Sides:
        """One for each of its edges."""
        sides = edge_sides(mesh, self.labels)
        return sides[sides.outer] if self.labels is None else sides


class Part:
    """A part of the domain in which the last unknown, u or its multiplier, has a mean to settle."""

    #: Whether the equations leave that mean open, so that it is made zero.
    floats = True

    def load(self, conserved: float, area: float) -> float:
        """A uniform load for the part, given ∫`Equation.conserved` of the interpolated boundary values."""
        return 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Equation:
    """∫form(u; v) = ∫load(v) for every test function v, with the terms on `edges`.

    The factor of ∇v in `form` is the flux, such as a∇u or the stress. A term without u belongs in `load`.
    """

    unknowns: tuple[Unknown, ...]
    data: Data
    form: Expr
    load: Expr = 0
    edges: tuple[EdgeTerm, ...] = ()
    dirichlet: tuple[Dirichlet, ...] = ()
    rollers: tuple[Roller, ...] = ()
    plates: tuple[RigidPlate, ...] = ()
    point_supports: tuple[PointSupport, ...] = ()
    point_loads: tuple[PointLoad, ...] = ()
    #: The part of `load` that is taken off the flux, as a thermal stress is.
    prestress: Expr = 0
    #: The volume over the area. The integrands that have a test function hold it already.
    measure: Field = ONE
    degree: int = 1
    solver: SolverOptions = field(default_factory=SolverOptions)

    #: The inner product of u and v that measures errors, with the forms on edges. By default, `form`.
    norm: Expr = None
    #: One that bounds `form`, and so pairs the errors of u and of an adjoint. By default, `norm`.
    energy_norm: Expr = None
    #: What outputs and result files may ask for, by name, beside `u` and its components `x` and `y`.
    quantities: Mapping[str, Expr] = field(default_factory=dict)
    #: Those of them that result files hold. By default, all.
    fields: tuple[str, ...] | None = None
    #: Kinds of output of its own, each made from the space, the equation and the `Output`.
    functionals: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    #: The typical coefficient of the second derivatives. By default, that of u's first component.
    stiffness: Expr = None
    #: The fields whose roughness spoils quadrature, each with the number of gradients in its term.
    #: By default, the data of `form`.
    materials: tuple[tuple[Field, int], ...] | None = None
    #: The least degree of the rule for `form`.
    least_rule: int = 0
    #: Entries for the summary.
    details: Mapping[str, Any] = field(default_factory=dict)

    #: Marks the edges of a mesh's topology across which the multiplier may jump, if there are any.
    cuts: Callable[[TriangleMesh], Bools | None] | None = None
    #: Gives each cell of a mesh its `Part` from 0, or −1.
    parts: Callable[[TriangleMesh], tuple[Ints, Sequence[Part]]] | None = None
    conserved: Expr = None
    #: Refuses net loads on the floating parts that only solves reveal, given a rough and a fine one's.
    check_net_loads: Callable[[TriangleMesh, Floats, Floats], None] | None = None

    #: Whether `form` is known to be positive definite, which its coefficients need not show.
    definite: bool = False
    #: Whether the multiplier's own block is diagonal, and large enough to be eliminated.
    diagonal: bool = False
    #: Where `form` has test functions of its own: that it is symmetric all the same, and Galerkin's twin
    #: of it. The twin judges stability, and supplies the multiplier if `twin_multiplier`.
    symmetric: bool = False
    twin: "Equation | None" = None
    twin_multiplier: bool = False

    #: For a nonlinear form: the density of the energy output, and a quantity that inverts a cell at zero.
    energy: Expr = None
    orientation: Expr = None
    #: Whether the multiplier constrains u. If not, stability is judged with the multiplier fixed.
    constrains: bool = True
    #: The equal steps of the load that must be taken, and the share of it that the `ramped` data are at.
    load_steps: int = 1
    load_factor: float = 1.0

    #: A sample's factor at `Positions`, for the data that have a `power`.
    factor: Callable[[Any], Floats] | None = None
    #: Makes the equation to use if the factor has two phases, given whether the cells are fitted to them.
    for_phases: "Callable[[bool], Equation] | None" = None
    #: A sample's values at `Positions` of any datum "layers": the unit normal of the layers in a cell, and
    #: the share by which the material across them is less than along them.
    layers: Callable[[Any], Floats] | None = None
    _lowered: dict[int, tuple[Expr, Lowered]] = field(default_factory=dict)

    def scaled(self, factor: Callable[[Any], Floats]) -> Self:
        return replace(self, factor=factor, twin=self.twin and self.twin.scaled(factor))

    def at_load(self, load_factor: float) -> Self:
        if load_factor == self.load_factor or not any(datum.ramped for datum in self.data.values()):
            return self
        return replace(self, load_factor=load_factor, twin=self.twin and self.twin.at_load(load_factor))

    @property
    def has_ties(self) -> bool:
        return bool(self.rollers or self.plates)

    @cached_property
    def first_components(self) -> dict[str, int]:
        """Where each unknown's components start among those of all."""
        sizes = [unknown.size for unknown in self.unknowns]
        return {unknown.name: sum(sizes[:i]) for i, unknown in enumerate(self.unknowns)}

    def lower(self, expression: Expr) -> Lowered:
        """One of its own expressions, as array operations."""
        if id(expression) not in self._lowered:
            self._lowered[id(expression)] = expression, lower(expression, self.first_components)
        return self._lowered[id(expression)][1]

    def linear(self, integrand: Expr) -> Lowered:
        """The factors of the test function in an integrand, with keys (0, test leaf)."""
        return self.lower(integrand).by(Role.TEST)

    def bilinear(self, integrand: Expr) -> Lowered:
        """The coefficients of its tangent, with keys (0, test leaf, trial leaf)."""
        return self.linear(integrand).by(Role.STATE)

    @cached_property
    def is_linear(self) -> bool:
        return self._degree(self.form) <= 1 and not any(map(self.follows, self.edges))

    def follows(self, term: EdgeTerm) -> bool:
        """Whether a term on edges changes with the solution, as a pressure does at finite strain."""
        return self._degree(term.form) > 1 or self._degree(term.load) > 0

    def _degree(self, integrand: Expr) -> float:
        return self.lower(integrand).degree(lambda leaf: leaf.role is Role.STATE)

    @cached_property
    def load_parts(self) -> tuple[Lowered, Lowered, Lowered]:
        """The factors in the load of v, of ∇v, and of the multiplier's test function."""
        load = self.linear(self.load)
        multipliers = [self.first_components[u.name] for u in self.unknowns if u.kind == "multiplier"]
        return (
            load.where(lambda _, key: not key[1].derivative and key[1].component not in multipliers),
            load.where(lambda _, key: key[1].derivative),
            load.where(lambda _, key: key[1].component in multipliers),
        )

    @property
    def inner_product(self) -> Expr:
        return self.form if self.norm is None else self.norm

    @cached_property
    def typical_stiffness(self) -> Lowered:
        if self.stiffness is not None:
            return self.lower(self.stiffness)
        tangent = self.bilinear(self.form)
        program, do = tangent.program, tangent.program.apply
        first = {
            (v.derivative, u.derivative): at
            for (_, v, u), at in tangent.entries.items()
            if v.component == u.component == 0
        }
        xx, xy, yx, yy = (first.get((i, j), program.zero) for i in (1, 2) for j in (1, 2))
        if xx == yy and xy == yx == program.zero:
            return Lowered(program, {(0,): xx})
        return Lowered(program, {(0,): do("sqrt", do("-", do("*", xx, yy), do("*", xy, yx)))})

    @cached_property
    def rough_materials(self) -> list[tuple[Field, int]]:
        """Those of the `materials` that vary within a region."""
        materials = self.materials
        if materials is None:
            gradients: dict[str, int] = {}
            for _, test, trial, datum in self.bilinear(self.form).by(Role.DATA).entries:
                count = (test.derivative > 0) + (trial.derivative > 0)
                gradients[datum.name] = max(count, gradients.get(datum.name, 0))
            materials = tuple((self.data[name].field, gradients[name]) for name in sorted(gradients))
        return [(values, gradients) for values, gradients in materials if not values.piecewise_constant]

    def is_constant(self, lowered: Lowered) -> bool:
        """Whether its data are constant within each region, apart from the geometry and a sample's factor."""
        return all(self.data[name].field.piecewise_constant for name in lowered.data if name in self.data)

    def is_sampled(self, lowered: Lowered) -> bool:
        """Whether a sample's factor changes it."""
        return any(name in self.data and self.data[name].power for name in lowered.data)

    def quantity(self, name: str | None) -> Lowered | None:
        """What an output's `component` names, if anything. None names u."""
        u = self.quantities.get("u", self.unknowns[0].symbols[0])
        if name in ("x", "y") and u.ufl_shape:
            whole = self.lower(u)
            return Lowered(whole.program, {(0,): whole.entries["xy".index(name),]})
        found = self.quantities.get(name) if name else u
        return None if found is None else self.lower(found)
