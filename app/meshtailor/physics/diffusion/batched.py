"""The diffusion problem for a batch of conductivities, assembled and factorised in SIMD lanes."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mapping import determinant
from meshtailor.physics.batch.assembly import Integral, Pattern
from meshtailor.physics.batch.lanes import from_lanes, repeated, to_lanes
from meshtailor.physics.batch.solver import BatchSolver
from meshtailor.physics.diffusion.boundary import Boundary
from meshtailor.physics.diffusion.checks import data_degree
from meshtailor.physics.diffusion.floating import Floating
from meshtailor.physics.diffusion.outputs import Solved
from meshtailor.physics.diffusion.system import cell_data, matrix_kind
from meshtailor.physics.lagrange import CellMaps, quadrature_rule, scatter, tabulate
from meshtailor.solution import Factors, Sites

_ONE = np.ones((1, 1, 1))
#: Data are evaluated at about this many points a call, which keeps the temporaries in the cache.
_POINTS_AT_ONCE = 16_000


class _Prepared(NamedTuple):
    """All of the system that depends on the geometries, but not on the random factor."""

    x: Floats  # (batch, 2, q × cells): where the factor is needed
    stiffness: Integral
    metric: Floats
    upright: Bools  # (batch,): no cell is inverted
    matrix: Floats  # lanes, without the stiffness
    load: Floats  # lanes
    held: Floats | None  # lanes, unless they vanish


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
        maps = space.maps(space.nodes)
        self._constants = {
            name: field(maps.points(self._rule[0][:1]), self._regions)
            for name, field in self._fields.items()
            if field.piecewise_constant
        }
        in_matrix = [name for name in self._fields if not name.startswith("source")]
        values = {name: self._values(name, maps, self._data_rule[0])[..., 0, :, :] for name in in_matrix}
        self.definite = matrix_kind(values, boundary.terms(space.nodes).robin) == "spd"
        self.pattern = Pattern(space.dofs, space.size, self.definite)
        self._integrals = {name: self._integral(name) for name in self._fields}
        self._edge_sites: dict[bytes, Sites] = {}
        self._robin_slots = self.pattern.slots(boundary.robin_dofs)
        self._point_regions = np.tile(space.mesh.regions, len(self._rule[1]))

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

    def _values(self, name: str, maps: CellMaps, reference: Floats) -> Floats:
        """A field (*shape, batch, cells, q), with axes of length 1 where it is constant."""
        field, regions = self._fields[name], self.space.mesh.regions
        if field.piecewise_constant:
            return self._constants[name]
        batch, step = maps.coordinates.shape[1], max(_POINTS_AT_ONCE // (len(regions) * len(reference)), 1)
        values = np.empty((*field.shape, batch, len(reference), len(regions)))
        for start in range(0, batch, step):
            x = CellMaps(maps.degree, maps.coordinates[:, start : start + step]).points(reference)
            values[..., start : start + step, :, :] = field(x.swapaxes(2, 3), regions)
        return values.swapaxes(-2, -1)

    def _metric(self, a: Floats, jacobian: Floats, det: Floats) -> Floats:
        """The entries of J⁻¹ a J⁻ᵀ det J: (batch, terms, cells, q)."""
        (j00, j01), (j10, j11) = jacobian
        if not self._fields["conductivity"].shape:
            scale = a / det
            terms = [
                (j11 * j11 + j01 * j01) * scale,
                (j10 * j10 + j00 * j00) * scale,
                (j11 * j10 + j01 * j00) * -scale,
            ]
        else:
            rows = np.stack([j11, -j01]), np.stack([-j10, j00])
            wanted = [(0, 0), (1, 1), (0, 1), (1, 0)][: 3 if self._three_terms else 4]
            terms = [(rows[m][:, None] * a * rows[n]).sum(axis=(0, 1)) / det for m, n in wanted]
        return np.stack(terms, axis=1)

    def _prepare(self, nodes: Floats) -> _Prepared:
        maps, reference, batch = self.space.maps(nodes), self._rule[0], len(nodes)
        x, jacobian = maps.points(reference), maps.jacobian(reference)
        det, terms = determinant(jacobian), self.boundary.terms(nodes)
        robin = terms.robin[..., *self.pattern.pairs(self.space.degree + 1)]
        robin = scatter(robin if robin.size else robin[:1], self._robin_slots, len(self.pattern.rows))
        matrix, load = to_lanes(robin, batch), to_lanes(terms.load, batch)
        self._add_cell_terms(matrix, load, maps, jacobian, det)
        if self.floating.count:
            load = to_lanes(self.floating.balanced(from_lanes(load, batch), self._masses(nodes)), batch)
        return _Prepared(
            x.transpose(1, 0, 3, 2).reshape(batch, 2, -1),
            self._integrals["conductivity"],
            self._metric(self._values("conductivity", maps, reference), jacobian, det),
            det.min(axis=(1, 2)) > 0,
            matrix,
            load,
            to_lanes(terms.values, batch) if terms.values.any() else None,
        )

    def _add_cell_terms(
        self, matrix: Floats, load: Floats, maps: CellMaps, jacobian: Floats, det: Floats
    ) -> None:
        """All but the conductivity's. On curved cells the rules are the same, and so is the Jacobian."""
        (j00, j01), (j10, j11) = jacobian
        for name in [name for name in self._fields if name != "conductivity"]:
            values = self._values(name, maps, self._data_rule[0])
            target = load if name.startswith("source") else matrix
            if self._fields[name].shape:
                pulled = [j11 * values[0] - j01 * values[1], j00 * values[1] - j10 * values[0]]
                self._integrals[name].add_to(target, np.stack(pulled, axis=1), _ONE)
            else:
                self._integrals[name].add_to(target, det[:, None], values)

    def _masses(self, nodes: Floats) -> Floats:
        return self._unmoved_masses if nodes is self.space.nodes else self.floating.masses(nodes)

    @cached_property
    def _unmoved_masses(self) -> Floats:
        return self.floating.masses(self.space.nodes)

    @cached_property
    def _at_rest(self) -> tuple[Sites, _Prepared]:
        prepared = self._prepare(self.space.nodes)
        stiffness, metric = prepared.stiffness.frozen(prepared.metric)
        return Sites(prepared.x[0], self._point_regions), prepared._replace(
            stiffness=stiffness, metric=metric
        )

    def solve(self, factors: Factors, nodes: Floats) -> tuple[Solved, Bools]:
        """The solutions in these geometries, and whether each passed the residual check."""
        batch = len(factors)
        if nodes is self.space.nodes:
            sites, prepared = self._at_rest
            scale, matrix = factors.at(sites), repeated(prepared.matrix, batch)
        else:
            prepared = self._prepare(nodes)
            scale, matrix = factors.at_moved(prepared.x, self._point_regions), prepared.matrix
        prepared.stiffness.add_to(
            matrix, prepared.metric, scale.reshape(batch, -1, len(self._regions)).swapaxes(1, 2)
        )
        self.solver.factorise(matrix)
        answers = self.solver.solve(prepared.load, prepared.held)
        values, products = from_lanes(answers.solutions, batch), from_lanes(answers.products, batch)
        reactions = products - from_lanes(prepared.load, len(nodes))
        energy = np.einsum("bn,bn->b", values, products)
        if self.floating.count:
            values = self.floating.centred(values, self._masses(nodes))
        solved = Solved(
            nodes, values, reactions, energy, partial(self._conductivity_on_edges, factors, nodes)
        )
        return solved, answers.passed.ravel()[:batch] & prepared.upright

    def _conductivity_on_edges(self, factors: Factors, nodes: Floats, x: Floats, regions: Ints) -> Floats:
        flat, each = x.swapaxes(0, 1).reshape(x.shape[1], 2, -1), regions.repeat(x.shape[-1])
        if nodes is self.space.nodes:
            factor = factors.at(self._edge_sites.setdefault(flat.tobytes(), Sites(flat[0], each)))
        else:
            factor = factors.at_moved(flat, each)
        return self._fields["conductivity"](x, regions) * factor.reshape(-1, *x.shape[2:])
