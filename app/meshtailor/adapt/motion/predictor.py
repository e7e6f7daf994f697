"""The solution for another material, from back-substitutions with the factor of the mean problem.

With the material m times its mean, u and p/m nearly obey the mean equations under the forces over m. So each
sweep solves A₀z = r/m for the residual r, which makes the second derivatives of z right whatever the
contrast, where plain perturbation theory is of first order in m − 1. The corrections z are combined as in
Galerkin's method, or for a saddle point by least residual. Arrays here have the batch as their last axis.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse

from meshtailor.adapt.motion.elasticity import cell_rows
from meshtailor.adapt.motion.factor import factorise
from meshtailor.adapt.motion.materials import Materials
from meshtailor.errors import SolveError
from meshtailor.fem.batch.probes import NodalValues
from meshtailor.fem.edges import edge_matrices
from meshtailor.fem.evaluation import Evaluator, form_rule
from meshtailor.fem.lagrange.solve import LagrangeSolver
from meshtailor.fem.lowering import Leaf, Lowered, Role
from meshtailor.fem.points import Points
from meshtailor.fem.solution import TriangleSolution
from meshtailor.fields import Field, Floats
from meshtailor.parallel import collectively, summed

#: Galerkin's sweeps end with the first that changes ∇u by less than this share. Most samples take two.
#: One given material can afford more, and may have jumps, on which a sweep now and then gains little.
_SAMPLE_SETTLED, _SINGLE_SETTLED = 0.12, 0.01
#: Those of least residual end when it has fallen to this share.
_RESIDUAL_SETTLED = 0.2
_MOST_SWEEPS = 16


class Predictor:
    """For the `mean` solution, which `solver` has just found, and its `material`. Collective.

    `batched` says that many samples will follow. Call `close` at the end.
    """

    def __init__(
        self, solver: LagrangeSolver, mean: TriangleSolution, material: Field, batched: bool
    ) -> None:
        space, equation = self._space, self._equation = solver.space, mean.equation
        self._system, self._u0, self._material = solver.system, mean.state[:, None], material
        self._is_saddle = space.is_multiplier.any()
        self._settled = _SAMPLE_SETTLED if batched else _SINGLE_SETTLED
        self._nodal, self._is_p = NodalValues(space, solver.mesh), space.is_multiplier[space.components, None]
        rule = form_rule(equation, space) if self._is_saddle else 2 * space.degree - 2
        with collectively(space.comm):
            self._points = points = Points.of_rule(space, space.cells, rule)
            self._a0 = _size(material(points.sites.x, points.sites.regions)[..., None])
            self._forces = equation.linear(equation.form).where(lambda entry, _: equation.is_sampled(entry))
            self._jets, weights = _Jets(points), sparse.diags_array(points.weights.ravel())
            self._tests = {key: (weights @ self._jets[key[1]]).T.tocsr() for key in self._forces.entries}
            self._others = self._unsampled_matrix()
            mean_forces = self._operator(Evaluator(equation, points))(self._u0)
        self._load = self._summed(mean_forces)
        # m at a dof is the ratio of two matrices' diagonals; for the multiplier, of two mass matrices'.
        weighted = (
            each.multiply(self._jets[leaf].T)
            for (_, leaf), each in self._tests.items()
            if leaf.derivative and not space.is_multiplier[leaf.component]
        )
        masses = (
            self._jets[leaf].power(2).T @ weights
            for leaf in [Leaf(Role.TEST, "", int(i), 0) for i in np.flatnonzero(space.is_multiplier)]
        )
        self._shares = sparse.csr_array(sum((*weighted, *masses)))
        self._other_shares = np.abs(self._others.diagonal())[:, None] * ~self._is_p
        self._diagonal0 = self._diagonal(self._a0)
        self._factor = None
        if batched and space.comm.size == 1 and not (self._is_saddle or equation.has_ties):
            rows, kind = self._system.rows(self._system.operator), self._system.operator.kind
            self._factor = factorise(rows, space.comm, batched, kind, equation.solver)

    def __call__(self, materials: Materials) -> Floats:
        """u (batch, components, Lagrange nodes), on every rank."""
        with collectively(self._space.comm):
            a = np.ascontiguousarray(np.moveaxis(materials.at(self._points.sites), 0, -1))
            apply = self._operator(self._evaluator(a))
        ratio = self._diagonal(_size(a)) / self._diagonal0
        rows, columns, weights = 1 / ratio, None, None
        if self._is_saddle:
            rows, columns = np.where(self._is_p, 1, rows), np.where(self._is_p, ratio, 1)
            weights = (self._system.scale**2 * ~self._system.constraints.supported)[:, None] * rows * columns
        start = self._u0 if columns is None else self._u0 * columns
        push = self._summed(apply(start))
        residual, change, active = self._load - push, np.zeros_like(push), np.ones(len(materials), dtype=bool)
        if self._is_saddle and not np.isfinite(self._dot(residual, residual)).all():
            raise SolveError("the sampled material overflows or vanishes")
        initial = self._dot(push, start) if weights is None else self._dot(weights * residual, residual)
        earlier: list[tuple[Floats, Floats, Floats, Floats]] = []
        for _ in range(_MOST_SWEEPS):
            z = self._substitute(rows * residual)
            z = z if columns is None else z * columns
            response = self._summed(apply(z))
            for old, old_response, test, inverse in earlier:
                overlap = self._dot(test, response) * inverse
                z -= overlap * old
                response -= overlap * old_response
            test = z if weights is None else weights * response
            energy, work = self._dot(test, response), self._dot(test, residual)
            inverse = np.divide(1, energy, out=np.zeros_like(energy), where=active & (energy != 0))
            earlier.append((z, response, test, inverse))
            change += work * inverse * z
            residual -= work * inverse * response
            if weights is None:
                total = initial + self._dot(change, push + self._load)  # the energy of u₀ + change
                active &= np.abs(work**2 * inverse) > self._settled**2 * np.abs(total)
            else:
                active &= self._dot(weights * residual, residual) > _RESIDUAL_SETTLED**2 * initial
            if not active.any():
                break
        return self._nodal((start + change).T)

    def close(self) -> None:
        if self._factor is not None:
            self._factor.close()

    def _evaluator(self, a: Floats) -> Evaluator:
        """With the material itself where it is a datum, since a tensor need not be a multiple of its mean."""
        shape = a.shape[-1], *self._points.weights.shape
        equation = self._equation.scaled(lambda _: (_size(a) / self._a0).T.reshape(shape))
        evaluator = Evaluator(equation, self._points)
        for name, datum in equation.data.items():
            if datum.power and datum.field is self._material:
                evaluator.data[name] = a.swapaxes(-2, -1).reshape(4 if self._material.shape else 1, *shape)
        return evaluator

    def _operator(self, evaluator: Evaluator) -> Callable[[Floats], Floats]:
        """Takes states to this rank's part of the internal forces, with the evaluator's data."""
        data = {}
        for leaf in self._forces.leaves:
            if leaf.role is Role.DATA:
                values = np.broadcast_arrays(
                    evaluator.datum(leaf.name)[leaf.component], self._points.weights[None]
                )[0]
                data[leaf] = np.ascontiguousarray(values.reshape(len(values), len(self._a0)).T)

        def apply(states: Floats) -> Floats:
            factors = self._forces(lambda leaf: data[leaf] if leaf in data else self._jets[leaf] @ states)
            total, *others = (self._tests[key] @ factor for key, factor in factors.items())
            return sum((*others, self._others @ states) if self._others.nnz else others, total)

        return apply

    def _unsampled_matrix(self) -> sparse.csr_array:
        """This rank's part of the terms that the material has no part in."""
        space, equation, tested = self._space, self._equation, self._forces.entries
        matrix, tangent = sparse.csr_array((space.size, space.size)), equation.bilinear(equation.form)
        rest: Lowered = tangent.where(lambda _, key: key[:2] not in tested)
        if rest.entries:
            points = Points.of_rule(space, space.cells, form_rule(equation, space))
            jets = _Jets(points)
            for (_, test, trial), values in Evaluator(equation, points)(rest).items():
                matrix += jets[test].T @ sparse.diags_array((values * points.weights).ravel()) @ jets[trial]
        for cells, matrices, _ in edge_matrices(space, equation):
            numbers = space.dofs(cells)[0]
            matrix += cell_rows(np.eye(numbers.shape[1]), numbers, space.size).T @ cell_rows(
                matrices, numbers, space.size
            )
        return sparse.csr_array(matrix)

    def _substitute(self, loads: Floats) -> Floats:
        system, null = self._system, self._system.constraints.null_space
        if self._factor is None:
            return np.column_stack([system.solve(load).state for load in loads.T])
        if null.exists:  # or the pinned vertex would take the net load, and look singular
            loads = loads - (null.spread(null.uniform_loads(loads.T)) * null.masses).T
        z = np.zeros(loads.shape)
        z[system.free] = self._factor.solve(loads[system.free].T).T
        return z

    def _diagonal(self, sizes: Floats) -> Floats:
        return self._summed(self._shares @ sizes + self._other_shares)

    def _summed(self, vectors: Floats) -> Floats:
        space = self._space
        return (
            vectors if space.comm.size == 1 else np.column_stack([space.summed(each) for each in vectors.T])
        )

    def _dot(self, left: Floats, right: Floats) -> Floats:
        space = self._space
        return summed(
            space.comm,
            np.einsum("ib,ib->b", left if space.comm.size == 1 else left * space.owned[:, None], right),
        )


class _Jets:
    """For each leaf, the sparse matrix that takes a state to that jet at all the points."""

    def __init__(self, points: Points) -> None:
        self._points, self._matrix = points, cache(self._build)

    def __getitem__(self, leaf: Leaf) -> sparse.csr_array:
        return self._matrix(leaf.component, leaf.derivative)

    def _build(self, component: int, derivative: int) -> sparse.csr_array:
        points, space = self._points, self._points.space
        if not len(points.cells):
            return sparse.csr_array((0, space.size))
        own = space.basis(int(space.degrees[0])).components == component
        shapes = points.shapes(component, derivative)[..., own]
        return cell_rows(shapes, space.dofs(points.cells)[0][:, own], space.size)


def _size(a: Floats) -> Floats:
    """Materials (n, batch) themselves, or half the trace of tensors (2, 2, n, batch)."""
    return a if a.ndim == 2 else (a[0, 0] + a[1, 1]) / 2
