"""A problem on a space: the discrete equations, cell by cell."""

import copy
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from meshtailor.errors import InputError
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mapping import determinant
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm, collectively
from meshtailor.physics.elasticity import forms, loads, material
from meshtailor.physics.elasticity.checks import check_element, check_loads
from meshtailor.physics.elasticity.elements import (
    change_test_basis,
    element_of,
    projection_matrices,
)
from meshtailor.physics.elasticity.enclosures import Enclosure, find_enclosures
from meshtailor.physics.elasticity.space import Space, build_space
from meshtailor.physics.elasticity.supports import check_supports
from meshtailor.physics.lagrange import quadrature_rule
from meshtailor.problem import Elasticity

#: At finite strain the volume is known only from the interpolated data, to about this share of ∮|u|.
_FINITE_BALANCE = 1e-2


@dataclass(frozen=True, eq=False)
class FloatingPressure:
    """Pressure unknowns that the equations fix only up to a constant, and ∫ of their basis functions."""

    cells: Bools
    dofs: Ints
    weights: Floats


class Body:
    """An elastic body, ready to solve. Making one checks the problem. Everything is collective.

    Attributes:
        held, given: which unknowns have displacement conditions, and a state with their values.
        load: the right-hand side on the undeformed body.
        sites: the points (2, this rank's cells, q) at which the forms take the material.
        largest_ratio: the largest λ/μ.
    """

    def __init__(self, mesh: TriangleMesh, problem: Elasticity, comm: Comm) -> None:
        element = element_of(problem)
        check_supports(mesh, problem)
        check_loads(mesh, problem)
        self.problem = problem
        space = build_space(mesh, element, material.pressure_cuts(mesh, problem), comm)
        self._enclosures = find_enclosures(mesh, problem)
        self._take_geometry(space)
        self._survey_material()
        check_element(element, problem, self.largest_ratio)
        self._take_data()

    def moved(self, mesh: TriangleMesh) -> "Body":
        """The same problem on a copy of the mesh with moved points."""
        body = copy.copy(self)
        body._take_geometry(self.space.moved(mesh))
        body._take_data()
        return body

    def scaled(self, problem: Elasticity, factor: Floats) -> "Body":
        """The body for `problem`, whose stiffness is `factor` (cells, q) times ours at `sites`."""
        body = copy.copy(self)
        body.problem = problem
        body._constants = self._constants * np.stack([factor, factor, 1 / factor])
        return body

    def with_element(self, name: str) -> "Body":
        """The body with another element that has the same unknowns."""
        body = copy.copy(self)
        body.space = replace(self.space, element=replace(self.space.element, name=name))
        return body

    @property
    def unknowns(self) -> int:
        """How many unknowns are not held. The displacement method's pressure is not one."""
        free = ~self.held
        free[self.space.pressures] = self.space.element.is_mixed
        return int(free.sum())

    @property
    def shear_moduli(self) -> Floats:
        """The mean μ in each of this rank's cells."""
        first, second, _ = self._constants
        return self._average(2 * (first + second) if self.problem.rubber else first)

    def linearise(self, state: Floats, load_factor: float = 1.0) -> tuple[Floats, Floats]:
        """This rank's cell matrices (c, n, n), and the residual: internal less external forces."""
        space, element = self.space, self.space.element
        local, coordinates = state[space.local_dofs], space.node_points[space.lagrange.dofs[space.cells]]
        constants, size = np.moveaxis(self._cell_constants(), 0, -1), element.size
        if self.problem.rubber is None:
            matrices = forms.linear_matrices(element.degree, coordinates, constants)[:, :size, :size]
            self._adapt_pressure_rows(matrices)
            return matrices, self.linear_residual(matrices, state)
        matrices, forces = forms.rubber_terms(
            element.degree, self.problem.plane, coordinates, constants, local
        )
        matrices, forces = matrices[:, :size, :size], forces[:, :size]
        self._adapt_pressure_rows(matrices, forces, local)
        cells, followers = self._followers
        np.subtract.at(matrices, cells, load_factor * followers)
        np.subtract.at(forces, cells, load_factor * np.einsum("cij,cj->ci", followers, local[cells]))
        return matrices, space.summed(space.scatter(space.local_dofs, forces)) - load_factor * self.load

    def multiply(self, matrices: Floats, state: Floats) -> Floats:
        """The assembled cell matrices times a state."""
        space = self.space
        if not state.any():
            return np.zeros(space.size)
        forces = np.einsum("cij,cj->ci", matrices, state[space.local_dofs])
        return space.summed(space.scatter(space.local_dofs, forces))

    def linear_residual(self, matrices: Floats, state: Floats) -> Floats:
        return self.multiply(matrices, state) - self.load

    def _cell_constants(self) -> Floats:
        """The biorthogonal elements take each cell's mean material, which keeps their block diagonal."""
        if not self.space.element.is_diagonal:
            return self._constants
        return np.broadcast_to(self._average(self._constants)[..., None], self._constants.shape)

    def _average(self, values: Floats) -> Floats:
        return np.einsum("...cq,cq->...c", values, self._weights) / self.areas

    def _adapt_pressure_rows(
        self, matrices: Floats, forces: Floats | None = None, local: Floats | None = None
    ) -> None:
        """Give the pressure equation the element's stabilisation and test basis."""
        element, p = self.space.element, self.space.element.pressures
        if not (element.is_diagonal or element.is_stabilized):
            return
        if self.problem.rubber and self.problem.plane == "stress":
            return  # the thickness takes up the volume, and the pressure constrains nothing
        mu = self.shear_moduli
        slope = element.test_slope(mu, self._average(self._constants[2]))
        if element.is_diagonal:
            change_test_basis(matrices[:, p], slope)
            if forces is not None:
                change_test_basis(forces[:, p, None], slope)
        if element.is_stabilized:
            penalty = projection_matrices(slope * self.areas / mu)
            matrices[:, p, p] -= penalty
            if forces is not None and local is not None:
                forces[:, p] -= np.einsum("cij,cj->ci", penalty, local[:, p])

    def _take_geometry(self, space: Space) -> None:
        chunks = [
            (points.x, weights) for points, weights in space.rule(forms.rule_degree(space.element.degree))
        ]
        self.space = space
        self.sites, self._weights = (np.concatenate(part, axis=-2) for part in zip(*chunks, strict=True))
        self.areas = self._weights.sum(axis=1)
        with collectively(space.comm):
            folded = np.flatnonzero((self._weights <= 0).any(axis=1))
            if len(folded):
                x, y = self.sites[:, folded[0], 0]
                raise InputError(
                    f"mesh: the cell near ({x:.6g}, {y:.6g}) is inverted; use smaller cells on curved sides"
                )

    def _material_sites(self) -> tuple[Floats, Ints]:
        """`sites` and their regions, or one a cell where that is enough."""
        x = self.sites[..., :1] if material.is_piecewise_constant(self.problem) else self.sites
        return x, self.space.mesh.regions[self.space.cells, None]

    def _survey_material(self) -> None:
        comm = self.space.comm
        with collectively(comm):
            nu = material.moduli(self.problem, *self._material_sites())[1]
        ratios = material.lame_ratio(self.problem, nu)
        least = comm.allreduce(ratios.min(initial=np.inf), MPI.MIN)
        self.shift = 0.0 if self.problem.rubber else material.shift_for(least)
        self.largest_ratio = float(comm.allreduce(ratios.max(initial=-1), MPI.MAX))

    def _take_data(self) -> None:
        space, problem = self.space, self.problem
        self.held, self.given = loads.given_displacements(space, problem)
        with collectively(space.comm):
            constants = material.constants(problem, self.shift, *self._material_sites())
            volume = loads.volume_loads(space, problem)
        self._constants = np.broadcast_to(constants, (3, *self._weights.shape))
        self.load = space.summed(volume) + loads.surface_loads(space, problem)
        cells, followers = loads.follower_matrices(space, problem)
        mine = space.owners[cells] == space.comm.rank
        self._followers = np.searchsorted(space.cells, cells[mine]), followers[mine]
        self.floating: list[FloatingPressure] = []
        for enclosure in self._enclosures if problem.plane == "strain" else ():
            self._enclose(enclosure)

    def _enclose(self, enclosure: Enclosure) -> None:
        """Make the volume of an enclosed part that of its data, or let its pressure float."""
        space, element = self.space, self.space.element
        inside = enclosure.cells[space.cells]
        basis = element.pressure_basis(quadrature_rule(forms.rule_degree(element.degree))[0])
        integrals = self._weights[inside] @ basis
        weights = space.summed(space.scatter(space.local_dofs[inside, element.pressures], integrals))
        compliance = space.comm.allreduce(self._constants[2, inside].sum())
        change = space.comm.allreduce(self._volume_change(inside))
        if compliance == 0:
            if self.problem.rubber:
                enclosure.check_volume(change, _FINITE_BALANCE)
            else:
                enclosure.check_volume(enclosure.flux)
            dofs = np.unique(space.dofs[enclosure.cells, element.pressures])
            self.floating.append(FloatingPressure(enclosure.cells, dofs, weights[dofs]))
        elif self.problem.rubber is None:
            self.load += (change / weights.sum() - enclosure.flux / enclosure.area) * weights

    def _volume_change(self, inside: Bools) -> float:
        """∫div u, or at finite strain ∫(J − 1), of the interpolated data over some of this rank's cells."""
        space, total = self.space, 0.0
        cells = space.cells[inside & self.held[space.local_dofs].any(axis=1)]
        for points, weights in space.rule(forms.rule_degree(space.element.degree), cells):
            gradient = space.displacement(self.given, points)[1]
            dilation = np.trace(gradient) + (determinant(gradient) if self.problem.rubber else 0)
            total += np.vdot(weights, dilation)
        return total
