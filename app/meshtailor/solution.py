"""What solvers hand back, for one solve and for a batch of random samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, cast

from meshtailor.fields import Field, Floats, Ints
from meshtailor.meshing.mesh import Mesh
from meshtailor.problem import Exact, Output


class Solution(Protocol):
    """A solved problem. The methods are collective, and all but `tabulate` answer on every rank."""

    @property
    def mesh(self) -> Mesh: ...

    @property
    def degrees(self) -> Ints:
        """The polynomial degree of each cell."""

    @property
    def dofs(self) -> int:
        """Unknowns left after Dirichlet conditions, before any condensation."""

    def outputs(self, outputs: Sequence[Output]) -> dict[str, float]: ...

    def places(self, outputs: Sequence[Output]) -> dict[str, Floats]:
        """Where those that are extremes lie."""

    def errors(self, exact: Exact) -> dict[str, float]:
        """`true_error`, relative, and in elasticity `pressure_error`, absolute."""

    def tabulate(self, reference: Floats) -> dict[str, Floats]:
        """Fields at points (q, dim) of the reference cell, each of shape (cells, q) or (cells, q, n).

        The keys are `u`, and `flux` or `pressure`, `von_mises` and `stress`. Cells and their vertices
        are in the order of `mesh`. Only rank 0 gets the fields; the others get an empty dict.
        """

    def function(self) -> Any:
        """u as a DOLFINx function."""


@dataclass(frozen=True)
class OutputError:
    """An output's value, with an estimate that is meant to be at least its absolute error."""

    value: float
    #: Infinite if the output has no finite value, as a stress at a singular point.
    error: float
    #: The error that rounding leaves. A value below it is zero.
    noise: float = 0.0
    #: Each cell's share of the error. They add up to it.
    cells: Floats | None = None
    #: The size of the terms that the output is the sum of, if that is known.
    scale: float = 0.0

    @property
    def is_negligible(self) -> bool:
        """Whether it is zero to six digits of what surrounds it, as on a line of symmetry."""
        return abs(self.value) <= self.error <= max(1e-6 * self.scale, 2 * self.noise)

    def relative(self, least_size: float = 0.0) -> float:
        """The error over the least size that the output may have, or over `least_size` if that is more."""
        if abs(self.value) <= self.noise and self.error <= 2 * self.noise:
            return 0.0
        return self.error / max(abs(self.value) - self.error, abs(self.value) / 2, least_size, 1e-300)


@dataclass(frozen=True)
class Outcome:
    """The end of a run with one material: the last solution, and the way to it.

    Each entry of `history` is a flat dict of numbers and words, with at least `cells` and `dofs`.
    `limit` is None on success, and otherwise a sentence that names what stopped the run.
    """

    solution: Solution
    history: Sequence[dict[str, Any]] = ()
    solves: int = 1
    limit: str | None = None
    estimated_error: float | None = None
    #: Each cell's share of the estimate; their squares sum to its square.
    cell_errors: Floats | None = None
    singular_points: Floats | None = None
    #: The mesh before its nodes were moved.
    unmoved: Mesh | None = None
    #: More entries for summary.json.
    details: dict[str, Any] = field(default_factory=dict)
    #: By name, if the run has estimated them already.
    output_errors: Mapping[str, OutputError] | None = None


@dataclass(frozen=True, eq=False)
class Sites:
    """Points (dim, n) that stay put, with their regions. A random field keeps its tables for them."""

    x: Floats
    regions: Ints


class Factors(Protocol):
    """A batch of random samples. Each is a positive multiplier of the given material."""

    @property
    def normals(self) -> Floats:
        """The normal numbers (batch, modes) that they were made from."""

    @property
    def field(self) -> "FactorSource": ...

    def __len__(self) -> int: ...

    def __getitem__(self, index: int) -> Field: ...

    def at(self, sites: Sites) -> Floats:
        """Values at fixed points: (batch, n)."""

    def gradient_at(self, sites: Sites) -> Floats:
        """Gradients at fixed points: (batch, dim, n)."""

    def at_moved(self, x: Floats, regions: Ints) -> Floats:
        """Values at each sample's own points (batch, dim, n): (batch, n)."""


class FactorSource(Protocol):
    """A random field."""

    @property
    def modes(self) -> int: ...

    def factors(self, xi: Floats) -> Factors: ...


class SmoothSamples(Protocol):
    """A smooth function for each sample of a batch."""

    def __getitem__(self, index: int) -> Field: ...

    def at(self, sites: Sites) -> Floats:
        """Values at fixed points: (batch, n)."""

    def values(self, x: Floats) -> Floats:
        """Values at points (batch or 1, dim, n): (batch, n)."""


class TwoPhases(Protocol):
    """Factors that are `contrast` where `level_set` is positive, and 1 elsewhere. Its variance is about 1."""

    contrast: float

    @property
    def level_set(self) -> SmoothSamples: ...


def phases_of(factors: Factors) -> TwoPhases | None:
    """Those of two-phase factors, apart from any `scales_of` them."""
    factors = getattr(factors, "unscaled", factors)
    return cast(TwoPhases, factors) if hasattr(factors, "level_set") else None


def scales_of(factors: Factors, regions: Ints) -> Floats | None:
    """What random parameters multiply the field by in these regions, if anything: (batch, n or 1)."""
    return factors.scales_in(regions) if hasattr(factors, "scales_in") else None


class Mover(Protocol):
    """It must leave in place the `rim_vertices` of the outputs that are asked for."""

    def move(self, factors: Factors) -> tuple[Floats, ...]:
        """Each sample's points (batch, n, 2) and edge parameters (batch, edges, 2), on every rank.

        For two phases, also the levels (batch, n) at those points by which the cells get their phases.
        """


@dataclass(frozen=True)
class SampleBatch:
    """Results for a batch of samples. A failed sample has NaN values, and its reason in `failures`."""

    #: (batch, outputs)
    outputs: Floats
    #: u at `lagrange_nodes(solver.mesh, solver.degree)` of the unmoved mesh: (batch, nodes[, 2]).
    fields: Floats | None = None
    #: By position in the batch.
    failures: dict[int, str] = field(default_factory=dict)


class SampleSolver(Protocol):
    """One problem, set up once for many materials. A result never depends on the rest of its batch."""

    degree: int
    dofs: int
    #: The number of samples that it solves most efficiently in one call.
    batch_size: int

    @property
    def mesh(self) -> Mesh: ...

    def solve(self, factors: Factors, fields: bool) -> SampleBatch:
        """Collective over the ranks that share a sample, all of which get the result."""
