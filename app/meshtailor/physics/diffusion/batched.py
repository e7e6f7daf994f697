"""The diffusion problem for a batch of conductivities, assembled and factorised in SIMD lanes."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from meshtailor.fields import Bools, Field, Floats, Ints
from meshtailor.meshing.mapping import determinant
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.physics.batch.assembly import Integral, Pattern
from meshtailor.physics.batch.lanes import LANES, from_lanes, to_lanes
from meshtailor.physics.batch.solver import BatchSolver
from meshtailor.physics.diffusion.boundary import Boundary
from meshtailor.physics.diffusion.checks import data_degree, floating_parts
from meshtailor.physics.diffusion.floating import Floating
from meshtailor.physics.diffusion.outputs import Solved
from meshtailor.physics.diffusion.system import cell_data, matrix_kind
from meshtailor.physics.lagrange import LagrangeSpace, quadrature_rule, scatter, tabulate
from meshtailor.problem import Diffusion
from meshtailor.solution import Factors, Sites

_ONE = np.ones((1, 1, 1))


class MeanSystem(NamedTuple):
    """The linear system of a problem on its unmoved mesh, as arrays."""

    space: LagrangeSpace
    matrix: sparse.csr_array  # without the value conditions
    load: Floats
    held: Floats  # u at the fixed dofs, and zero elsewhere
    fixed: Bools  # with one vertex of each floating part
    definite: bool


def mean_system(mesh: TriangleMesh, problem: Diffusion) -> MeanSystem:
    space = LagrangeSpace(mesh, problem.degree)
    floating = Floating(space, floating_parts(mesh, problem))
    return BatchedSystem(Boundary(space, problem), floating, data_degree(problem.degree)).mean_system()


class BatchedSystem:
    """The equations of `DiffusionSystem`, with the same quadrature, for many samples on one rank."""

    def __init__(self, boundary: Boundary, floating: Floating, conductivity_degree: int) -> None:
        self.boundary, self.floating, self.space = boundary, floating, boundary.space
        space, self._fields = self.space, cell_data(boundary.problem)
        self._regions, self._fixed = space.mesh.regions[:, None], boundary.fixed.copy()
        self._fixed[floating.pins] = True
        self._rule, self._data_rule = (
            quadrature_rule(conductivity_degree),
            quadrature_rule(data_degree(space.degree)),
        )
        x = space.points(space.nodes, self._data_rule[0])
        self._unmoved_data = {name: self._unmoved(field, x) for name, field in self._fields.items()}
        values = {name: values[..., 0, :, :] for name, values in self._unmoved_data.items()}
        self.definite = matrix_kind(values, boundary.terms(space.nodes).robin) == "spd"
        self.pattern = Pattern(space.dofs, space.size, self.definite)
        self._integrals = {name: self._integral(name) for name in self._fields}
        self._robin_slots = self.pattern.slots(boundary.robin_dofs)
        self._point_regions = space.mesh.regions.repeat(len(self._rule[1]))

    def _unmoved(self, field: Field, x: Floats) -> Floats:
        return field(x[..., :1] if field.piecewise_constant else x, self._regions)

    @cached_property
    def solver(self) -> BatchSolver:
        return BatchSolver(self.pattern.rows, self.pattern.columns, self._fixed, self.definite)

    def _integral(self, name: str) -> Integral:
        """The reference tables of one term of the weak form."""
        reference, weights = self._rule if name == "conductivity" else self._data_rule
        basis = tabulate(self.space.degree, reference, 1)
        if name in ("source", "source_flux"):
            return Integral(
                self.space.dofs, (basis[:1] if name == "source" else basis[1:]) * weights[:, None]
            )
        test, trial = (basis[..., local] for local in self.pattern.pairs(basis.shape[-1]))
        if name == "reaction":
            table = test[:1] * trial[:1]
        elif name == "velocity":
            table = test[:1] * trial[1:]
        else:
            xx, xy, yx, yy = (test[m] * trial[n] for m in (1, 2) for n in (1, 2))
            table = np.stack([xx, yy, xy + yx] if self._three_terms else [xx, yy, xy, yx])
        return Integral(self.pattern.cell_slots, table * weights[:, None])

    @property
    def _three_terms(self) -> bool:
        return self.definite or not self._fields["conductivity"].shape

    def _values(self, name: str, x: Floats) -> Floats:
        field = self._fields[name]
        return self._unmoved_data[name] if field.piecewise_constant else field(x, self._regions)

    def _stiffness(self, x: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """The metric J⁻¹ a J⁻ᵀ det J (batch, terms, cells, q), and det J."""
        (j00, j01), (j10, j11) = jacobian
        a, det = self._values("conductivity", x), determinant(jacobian)
        if not self._fields["conductivity"].shape:
            terms = [j11 * j11 + j01 * j01, j10 * j10 + j00 * j00, -(j11 * j10 + j01 * j00)]
            return np.stack(terms, axis=1) * (a / det)[:, None], det
        rows = np.stack([j11, -j01]), np.stack([-j10, j00])
        wanted = [(0, 0), (1, 1), (0, 1), (1, 0)][: 3 if self._three_terms else 4]
        return np.stack(
            [(rows[m][:, None] * a * rows[n]).sum(axis=(0, 1)) / det for m, n in wanted], axis=1
        ), det

    def _other_terms(self, nodes: Floats, jacobian: Floats) -> tuple[Floats, Floats, Floats]:
        """Lanes of all that the random factor does not touch: matrix, load and held values."""
        batch, reference, terms = len(nodes), self._data_rule[0], self.boundary.terms(nodes)
        robin = terms.robin[..., *self.pattern.pairs(self.space.degree + 1)]
        robin = robin if robin.size else robin[:1]
        matrix = to_lanes(scatter(robin, self._robin_slots, len(self.pattern.rows)), batch)
        load, names = to_lanes(terms.load, batch), [name for name in self._fields if name != "conductivity"]
        varying = any(not self._fields[name].piecewise_constant for name in names)
        x = self.space.points(nodes, reference) if varying else nodes
        if names and self.space.geometry_degree > 1:
            jacobian = self.space.jacobian(nodes, reference)
        for name in names:
            values, target = self._values(name, x), load if name.startswith("source") else matrix
            if self._fields[name].shape:
                (j00, j01), (j10, j11) = jacobian
                pulled = np.stack(
                    [j11 * values[0] - j01 * values[1], j00 * values[1] - j10 * values[0]], axis=1
                )
                self._integrals[name].add_to(target, pulled, _ONE)
            else:
                self._integrals[name].add_to(target, determinant(jacobian)[:, None], values)
        if self.floating.count:
            load = to_lanes(self.floating.balanced(from_lanes(load, batch), self._masses(nodes)), batch)
        return matrix, load, to_lanes(terms.values, batch)

    def _masses(self, nodes: Floats) -> Floats:
        return self._unmoved_masses if nodes is self.space.nodes else self.floating.masses(nodes)

    @cached_property
    def _unmoved_masses(self) -> Floats:
        return self.floating.masses(self.space.nodes)

    @cached_property
    def _at_rest(self) -> tuple[Sites, Integral, Floats, Bools, tuple[Floats, Floats, Floats]]:
        nodes, reference = self.space.nodes, self._rule[0]
        x, jacobian = self.space.points(nodes, reference), self.space.jacobian(nodes, reference)
        metric, det = self._stiffness(x, jacobian)
        sites = Sites(x.reshape(2, -1), self._point_regions)
        return (
            sites,
            *self._integrals["conductivity"].frozen(metric),
            (det > 0).all(),
            self._other_terms(nodes, jacobian),
        )

    def mean_system(self) -> MeanSystem:
        _, stiffness, metric, _, (matrix, load, held) = self._at_rest
        matrix = matrix.copy()
        stiffness.add_to(matrix, metric, _ONE)
        stored = sparse.csr_array((matrix[0, :, 0], (self.pattern.rows, self.pattern.columns)))
        whole = stored + sparse.tril(stored, -1).T if self.definite else stored
        return MeanSystem(
            self.space, sparse.csr_array(whole), load[0, :, 0], held[0, :, 0], self._fixed, self.definite
        )

    def solve(self, factors: Factors, nodes: Floats) -> tuple[Solved, Bools]:
        """The solutions in these geometries, and whether each passed the residual check."""
        batch, reference = len(factors), self._rule[0]
        if nodes is self.space.nodes:
            sites, stiffness, metric, upright, shared = self._at_rest
            matrix, load, held = (lanes.repeat(-(-batch // LANES), axis=0) for lanes in shared)
            scale = factors.at(sites)
        else:
            x, jacobian = self.space.points(nodes, reference), self.space.jacobian(nodes, reference)
            stiffness, (metric, det) = self._integrals["conductivity"], self._stiffness(x, jacobian)
            upright, (matrix, load, held) = det.min(axis=(1, 2)) > 0, self._other_terms(nodes, jacobian)
            scale = factors.at_moved(x.swapaxes(0, 1).reshape(batch, 2, -1), self._point_regions)
        stiffness.add_to(matrix, metric, scale.reshape(batch, len(self._regions), -1))
        self.solver.factorise(matrix)
        answers = self.solver.solve(load, held if held.any() else None)
        values, products = from_lanes(answers.solutions, batch), from_lanes(answers.products, batch)
        reactions, energy = (
            from_lanes(answers.products - load, batch),
            np.einsum("bn,bn->b", values, products),
        )
        if self.floating.count:
            values = self.floating.centred(values, self._masses(nodes))

        def conductivity(x: Floats, regions: Ints) -> Floats:
            flat = np.broadcast_to(x.swapaxes(0, 1).reshape(x.shape[1], 2, -1), (batch, 2, x[0, 0].size))
            factor = factors.at_moved(flat, regions.repeat(x.shape[-1])).reshape(batch, *x.shape[2:])
            return self._fields["conductivity"](x, regions) * factor

        return Solved(nodes, values, reactions, energy, conductivity), answers.passed.ravel()[
            :batch
        ] & upright
