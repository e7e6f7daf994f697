"""The solve on an interval. It runs the same on every rank, without communication."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from meshtailor.errors import InputError, SolveError, warn
from meshtailor.fem.legendre import hierarchical
from meshtailor.fields import Floats, Ints
from meshtailor.interval.data import IntervalData
from meshtailor.interval.distance import MOST_UNCERTAIN, EnergyNorm, exact_target
from meshtailor.interval.meshes import midpoints, with_nodes
from meshtailor.interval.narrow import narrow_feature
from meshtailor.interval.outputs import extreme, output_value, values_at
from meshtailor.interval.quadrature import CompositeRule
from meshtailor.interval.system import IntervalState, IntervalSystem, assemble, cell_basis, solve_system
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.problem import Diffusion, Exact, Output

#: The largest residual of a solve, as a share of the terms of its equation.
RESIDUAL = 1e-9
#: The largest share of the load that may be out of balance when no end is held.
IMBALANCE = 1e-6
#: The share of u that rounding may change before the user is told.
BLURRED = 1e-4
SINGULAR = "the equations are singular, or too badly conditioned for floating point"


@dataclass(frozen=True, eq=False)
class IntervalSolution:
    """A `Solution`, and a `Target` for other functions to be measured against."""

    mesh: IntervalMesh
    data: IntervalData
    system: IntervalSystem
    state: IntervalState
    #: What rounding has done to the state.
    rounding: IntervalState

    @property
    def degrees(self) -> Ints:
        return self.system.degrees

    @property
    def dofs(self) -> int:
        return count_dofs(self.degrees, self.data)

    @property
    def edges(self) -> Floats:
        return self.mesh.nodes

    @property
    def poles(self) -> Floats:
        return np.empty(0)

    @property
    def end_values(self) -> Floats:
        return self.state.coefficients[[0, -1], [0, 1]]

    def __call__(self, x: Floats) -> Floats:
        """u at points (n,)."""
        return values_at(self.mesh.nodes, self.state, x)

    def at(self, rule: CompositeRule) -> tuple[Floats, Floats]:
        cell = rule.cells_in(self.edges)
        degree = int(self.degrees[cell].max())
        values, slopes = cell_basis(rule, self.edges, degree)
        return (
            np.einsum("pqk,pk->pq", values, self.state.coefficients[cell, : degree + 1]),
            np.einsum("pqk,pk->pq", slopes, self._slopes[cell, : degree + 1]),
        )

    @cached_property
    def _slopes(self) -> Floats:
        return self.state.slopes

    def outputs(self, outputs: Sequence[Output]) -> dict[str, float]:
        return {out.name: float(output_value(out, self.edges, self.system, self.state)) for out in outputs}

    def places(self, outputs: Sequence[Output]) -> dict[str, Floats]:
        found = {out.name: extreme(out, self.edges, self.state)[1:] for out in outputs if out.is_extreme}
        return {
            name: self.edges[cell, None] + s * np.diff(self.edges)[cell] for name, (cell, s) in found.items()
        }

    def errors(self, exact: Exact) -> dict[str, float]:
        if self.data.infinite_energy:
            warn(f"{self.data.infinite_energy}, so there is no true error in the norm")
            return {}
        target = exact_target(exact.solution, self.data)
        if target.uncertainty > MOST_UNCERTAIN:
            warn("floating point cannot resolve diffusion.exact, so the true error is not known")
            return {}
        errors = EnergyNorm(self.data, target).cell_errors(self, int(self.degrees.max()))
        return {"true_error": float(np.linalg.norm(errors))}

    def tabulate(self, reference: Floats) -> dict[str, Floats]:
        """Unlike on triangles, every rank gets the field."""
        basis, slopes = hierarchical(2 * reference[:, 0] - 1, int(self.degrees.max()))
        widths = np.diff(self.edges)[:, None]
        inside = self.edges[:-1, None] + widths * reference[:, 0].clip(1e-6, 1 - 1e-6)  # a may jump at a node
        conductivity = self.data.near(inside.ravel()).a.reshape(inside.shape)
        return {
            "u": self.state.coefficients @ basis.T,
            "flux": conductivity * (self._slopes @ slopes.T) * 2 / widths,
        }

    def function(self) -> Any:
        """u in the Lagrange space of the highest degree, on a DOLFINx mesh of this rank's own."""
        from dolfinx import fem
        from mpi4py import MPI

        from meshtailor.meshing.distribute import distribute

        distributed = distribute(self.mesh, MPI.COMM_SELF)
        domain, cells = distributed.domain, distributed.cells
        space = fem.functionspace(domain, ("Lagrange", int(self.degrees.max())))
        points = space.element.interpolation_points
        ends = domain.geometry.x[domain.geometry.dofmaps[0], 0]
        forward, backward = (self.tabulate(reference)["u"][cells] for reference in (points, 1 - points))
        u = fem.Function(space, name="u")
        u.x.array[space.dofmap.list] = np.where((ends[:, 0] < ends[:, 1])[:, None], forward, backward)
        return u


def count_dofs(degrees: Ints, data: IntervalData) -> int:
    return int(degrees.sum()) + 1 - sum(end.value is not None for end in data.ends)


def solve_interval(
    mesh: IntervalMesh, degrees: Ints | int, problem: Diffusion | IntervalData
) -> IntervalSolution:
    """Solve with these degrees, one for each cell or one for all.

    A `Diffusion` is surveyed first, and the mesh gains a node wherever a coefficient jumps. To solve on
    many meshes, and on exactly those, pass its `IntervalData`.
    """
    if (np.ndim(degrees) and len(np.asarray(degrees)) != len(mesh.cells)) or np.min(degrees) < 1:
        raise InputError("diffusion.degree must be at least 1, and one number or one for each cell")
    if not np.all(np.diff(mesh.nodes) > 0):
        raise InputError("the nodes of an interval must increase")
    nodes, by_cell = mesh.nodes, np.broadcast_to(degrees, len(mesh.nodes) - 1).astype(int)
    data = prepare(mesh, problem) if isinstance(problem, Diffusion) else problem
    if data is not problem:
        nodes, by_cell = with_nodes(nodes, by_cell, data.interfaces)
        if feature := narrow_feature(data, nodes, by_cell):
            warn(f"{feature}. It is integrated in full, but u cannot follow it: set adapt.method = 'hp'")
    system = assemble(nodes, by_cell, data)
    solved = solve_system(system, data.floating)
    if not solved.backward_error <= RESIDUAL:
        raise SolveError(f"{SINGULAR} (relative residual {solved.backward_error:.2g})")
    # An adaptive run judges this itself, against its tolerance.
    size, blur = solved.state.size, solved.rounding.size
    if data is not problem and blur > BLURRED * size:
        warn(f"the equations are so badly conditioned that rounding changes u by {100 * blur / size:.2g} %")
    mesh = mesh if nodes is mesh.nodes else IntervalMesh(nodes)
    return IntervalSolution(mesh, data, system, solved.state, solved.rounding)


def prepare(
    mesh: IntervalMesh, problem: Diffusion, hints: Sequence[float] = (), finite_energy: bool = True
) -> IntervalData:
    """The problem's data on the mesh's interval. A load that no end can take up must balance.

    Narrow features of the data are looked for around `hints`. Outputs do not need `finite_energy`.
    """
    data = IntervalData(problem, (float(mesh.nodes[0]), float(mesh.nodes[-1])), hints)
    if finite_energy and data.infinite_energy:
        raise InputError(f"{data.infinite_energy}; outputs can still be found with adapt.goal = 'outputs'")
    if data.survey.missed:
        warn(f"{data.survey.missed}, so the results leave it out")
    if not data.floating:
        return data
    # With a velocity, the equations balance only as well as the mesh resolves them.
    nodes = data.edges
    for _ in range(6 if data.has_velocity else 1):
        imbalance = solve_system(assemble(nodes, np.full(len(nodes) - 1, 16), data), True).imbalance
        if imbalance <= IMBALANCE:
            return data
        nodes = np.union1d(nodes, midpoints(nodes))
    raise InputError(
        "no end has a `value` or `robin` condition, so the source and the fluxes must balance, "
        f"but {100 * imbalance:.3g} % of the load is left over"
    )
