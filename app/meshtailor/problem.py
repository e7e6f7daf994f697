"""Problems as data, apart from any mesh, solver or file.

Parts of the domain are named by the labels of the mesh, which every mesh change preserves.
Each `name` is the case key, for messages.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, Self

from meshtailor.fields import ONE, ZERO, Constant, Field, divergence_of

type Labels = frozenset[int]
type ElementName = Literal[
    "biorthogonal", "stabilized", "g-biorthogonal", "mini", "taylor-hood", "displacement"
]
type OutputKind = Literal[
    "point", "integral", "average", "maximum", "minimum", "energy", "flux", "reaction", "stress_intensity"
]
#: Pieces of an exact geometry that meet at more than this angle make a corner.
KINK = 1e-3


@dataclass(frozen=True)
class SolverOptions:
    """How linear systems are solved. `petsc` holds PETSc options, without the dash, which win."""

    method: Literal["auto", "direct", "iterative"] = "auto"
    petsc: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Dirichlet:
    """u = value on the labelled edges. In elasticity there is one for each `component` held.

    Where two meet at a vertex, the later one sets the value.
    """

    name: str
    labels: Labels
    value: Field
    component: int = 0


@dataclass(frozen=True)
class Neumann:
    """a∇u·n = load, or the traction σn = load, with n outward. On an interior curve, a line load."""

    name: str
    labels: Labels
    load: Field


@dataclass(frozen=True)
class Robin:
    """a∇u·n = coefficient (ambient − u)."""

    name: str
    labels: Labels
    coefficient: Field
    ambient: Field


@dataclass(frozen=True)
class PressureLoad:
    """σn = −pressure n. At finite strain the load follows the surface."""

    name: str
    labels: Labels
    pressure: Field


@dataclass(frozen=True)
class Roller:
    """u·n = value on outer edges, which are free to slide."""

    name: str
    labels: Labels
    value: Field
    #: Edges that turn by less than this angle are one smooth side. Any sharper corner cannot slide.
    smooth_turn: float = KINK


@dataclass(frozen=True)
class RigidPlate:
    """Edges that move as one without turning, under a total `force`. A `Dirichlet` may hold a component."""

    name: str
    labels: Labels
    force: tuple[float, ...] = (0.0, 0.0)


@dataclass(frozen=True)
class PointLoad:
    """A source or a force at one of the mesh's `marks`, with an entry for each component of u."""

    name: str
    at: tuple[float, ...]
    load: tuple[float, ...]


@dataclass(frozen=True)
class PointSupport:
    """One component of u, given at one of the mesh's `marks`."""

    name: str
    at: tuple[float, ...]
    value: float
    component: int


@dataclass(frozen=True, kw_only=True)
class Diffusion:
    """−div(a∇u) + b·∇u + cu = f − div F, with a the conductivity, a scalar or a 2×2 tensor.

    F, the `source_flux`, carries a load that need not be integrable, such as one derived from a
    singular solution. It enters the weak form as ∫F·∇v − ∮(F·n)v.

    The energy output is a(u, u) = ∫a∇u·∇u + (b·∇u)u + cu² plus the Robin term. Errors are measured
    in the norm with square ∫a∇u·∇u + max(c, 0)u² plus the Robin term.
    """

    conductivity: Field = ONE
    velocity: Field | None = None
    reaction: Field | None = None
    source: Field = ZERO
    source_flux: Field | None = None
    dirichlet: tuple[Dirichlet, ...] = ()
    neumann: tuple[Neumann, ...] = ()
    robin: tuple[Robin, ...] = ()
    point_loads: tuple[PointLoad, ...] = ()
    #: Whether the domain is the section of a body of revolution, with the radius x.
    axisymmetric: bool = False
    degree: int = 1
    solver: SolverOptions = SolverOptions()

    @property
    def held_labels(self) -> Labels:
        return frozenset().union(*(condition.labels for condition in self.dirichlet))

    @property
    def has_velocity(self) -> bool:
        return self.velocity is not None and not self.velocity.is_zero

    def pointwise_load(self) -> Field:
        """f − div F, within each region."""
        return self.source if self.source_flux is None else self.source - divergence_of(self.source_flux)

    def scaled(self, factor: Field) -> Self:
        """The same problem with the conductivity multiplied by a scalar field."""
        return replace(self, conductivity=factor * self.conductivity)


@dataclass(frozen=True)
class MooneyRivlin:
    """W = c10 (Ī₁ − 3) + c01 (Ī₂ − 3) + bulk (J − 1)² / 2. Without `bulk` it is incompressible.

    So is a region where `bulk` is infinite.
    """

    c10: Field
    c01: Field
    bulk: Field | None


@dataclass(frozen=True, kw_only=True)
class Elasticity:
    """−div σ = f − div S, with σ = 2με(u) + λ div(u) I.

    The material is μ and Poisson's ratio ν of the three-dimensional solid, which stay finite at
    ν = 0.5. With `rubber` the strain is finite, and they are its small-strain constants.
    S, the `source_stress`, is the counterpart of `Diffusion.source_flux`. An `element` or `degree`
    of None leaves the choice to the solver.
    """

    shear_modulus: Field
    poisson_ratio: Field
    plane: Literal["strain", "stress"] = "strain"
    rubber: MooneyRivlin | None = None
    body_force: Field = field(default_factory=lambda: Constant([0.0, 0.0]))
    source_stress: Field | None = None
    dirichlet: tuple[Dirichlet, ...] = ()
    neumann: tuple[Neumann, ...] = ()
    pressure_loads: tuple[PressureLoad, ...] = ()
    rollers: tuple[Roller, ...] = ()
    plates: tuple[RigidPlate, ...] = ()
    point_loads: tuple[PointLoad, ...] = ()
    point_supports: tuple[PointSupport, ...] = ()
    #: θ, by which the free material would stretch in every direction.
    thermal_strain: Field | None = None
    #: As in `Diffusion`. The `plane` is then "strain", with the hoop strain across it.
    axisymmetric: bool = False
    #: At finite strain, the equal steps of the load that Newton's method must land on.
    load_steps: int = 1
    element: ElementName | None = None
    degree: int | None = None
    solver: SolverOptions = SolverOptions()

    def lame_lambda(self) -> Field:
        """λ of the plane problem. It is infinite for ν = 0.5 in plane strain."""
        two = Constant(2.0)
        gap = ONE - (two * self.poisson_ratio if self.plane == "strain" else self.poisson_ratio)
        return two * self.shear_modulus * self.poisson_ratio / gap

    def scaled(self, factor: Field) -> Self:
        """The same problem with Young's modulus multiplied by a scalar field, at the same ν."""
        rubber = self.rubber and MooneyRivlin(
            factor * self.rubber.c10, factor * self.rubber.c01, self.rubber.bulk and factor * self.rubber.bulk
        )
        return replace(self, shear_modulus=factor * self.shear_modulus, rubber=rubber)


type Problem = Diffusion | Elasticity


@dataclass(frozen=True)
class Exact:
    """A known solution, kept out of the problem so that adaptivity cannot look at it.

    `pressure` is p = λ div u in elasticity, positive in tension.
    """

    solution: Field
    pressure: Field | None = None


@dataclass(frozen=True)
class Crack:
    """The straight end of a crack."""

    #: The unit vector in which it would grow.
    ahead: tuple[float, ...]
    #: Within this distance of the tip there is no other boundary or support.
    reach: float
    #: For half a body, the mode that its line of symmetry allows.
    half: Literal["opening", "sliding"] | None = None


@dataclass(frozen=True)
class Output:
    """A number taken from a solution.

    A reaction is the force that the support exerts on the body, ∫σn; in diffusion it is the flux.
    """

    name: str
    kind: OutputKind
    #: The point, the centre of a moment, the crack's tip, or with no `labels` a reaction's support.
    at: tuple[float, ...] | None = None
    #: The edges that it is taken over, if not the domain.
    labels: Labels | None = None
    component: str | None = None
    #: The regions that it is taken over, or from which it is read on an interface. None for all.
    regions: Labels | None = None
    #: Narrows the domain to where this is not zero.
    where: Field | None = None
    #: On an interval, the same as the ends of the pieces on which it holds.
    spans: tuple[tuple[float, float], ...] | None = None
    #: In place of `regions`, the way that the normal of an interior curve points.
    direction: tuple[float, ...] | None = None
    crack: Crack | None = None

    @property
    def is_extreme(self) -> bool:
        return self.kind in ("maximum", "minimum")
