"""What the mean diffusion problem tells about the solution for another conductivity."""

from functools import cached_property

import numpy as np
from scipy import sparse

from meshtailor.adapt.motion.factor import factorise
from meshtailor.adapt.motion.indicator import Materials
from meshtailor.adapt.motion.mover import cell_rows
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mapping import cell_map, determinant
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.nodes import reference_nodes
from meshtailor.parallel import Comm
from meshtailor.physics.diffusion.boundary import Boundary
from meshtailor.physics.diffusion.checks import floating_parts
from meshtailor.physics.diffusion.floating import Floating
from meshtailor.physics.diffusion.solve import solve_diffusion
from meshtailor.physics.diffusion.system import cell_data, matrix_kind
from meshtailor.physics.lagrange import LagrangeSpace, quadrature_rule, solve_two, tabulate
from meshtailor.physics.linear import Kind
from meshtailor.problem import Diffusion
from meshtailor.solution import Sites

#: A prediction ends with the first sweep that changes ∇u by less than this share. Most samples take two.
#: One given material can afford more, and may have jumps, on which a sweep now and then gains little.
_SAMPLE_SETTLED, _SINGLE_SETTLED = 0.12, 0.01
_MOST_SWEEPS = 16


class DiffusiveMean:
    """A `MeanProblem` for diffusion. `batched` says that many samples will follow. Collective."""

    def __init__(self, mesh: TriangleMesh, problem: Diffusion, comm: Comm, batched: bool = False) -> None:
        self.problem, self.degree, self._comm, self._batched = problem, problem.degree, comm, batched
        self._u0 = solve_diffusion(mesh, problem, comm).values
        self._points = _Points(LagrangeSpace(mesh, problem.degree), 2 * problem.degree - 2)
        self._predictor: _Predictor | None = None

    def laplacian(self, materials: Materials) -> Floats:
        """Cottereau and Díez's Eqs. 3 and 8 at the centroids, for degree 1. With δ = a − a₀,

            ξ = −(2 / tr a₀) [g (1 − ½ tr(a₀⁻¹δ)) + div δ·∇u₀],   g = f − b·∇u₀ − cu₀ + div a₀·∇u₀.

        The last term of g serves a mean that varies in space.
        """
        points, (slope, drive, inverse, size, mean_term) = self._points, self._mean_terms
        a, gradient = materials.at(points.sites), materials.gradient_at(points.sites)
        if a.ndim == 2:
            ratio, divergence = a / size, gradient
        else:
            ratio, divergence = np.einsum("ijn,bjin->bn", inverse, a) / 2, np.einsum("bijin->bjn", gradient)
        xi = (drive * (2 - ratio) + np.einsum("bjn,jn->bn", divergence, slope) - mean_term) / size
        return np.abs(xi)

    @cached_property
    def _mean_terms(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """∇u₀, g, a₀⁻¹, ½ tr a₀ and div a₀·∇u₀ at the sites."""
        problem, points = self.problem, self._points
        at, mean = (points.sites.x, points.sites.regions), problem.conductivity
        slope, a0 = (points.gradient @ self._u0).reshape(2, -1), mean(*at)
        if mean.shape:
            divergence = np.einsum("ijin->jn", mean.gradient(*at))
            inverse, size = np.linalg.inv(a0.T).T, np.trace(a0) / 2
        else:
            divergence, inverse, size = mean.gradient(*at), 1 / a0, a0
        mean_term = (divergence * slope).sum(axis=0)
        drive = problem.pointwise_load()(*at) + mean_term
        if problem.velocity is not None:
            drive -= (problem.velocity(*at) * slope).sum(axis=0)
        if problem.reaction is not None:
            drive -= problem.reaction(*at) * (points.value @ self._u0)
        return slope, drive, inverse, size, mean_term

    def predict(self, materials: Materials) -> Floats:
        if self._predictor is None:
            self._predictor = _Predictor(self._points, self.problem, self._u0, self._comm, self._batched)
        a = np.ascontiguousarray(np.moveaxis(materials.at(self._points.sites), 0, -1))
        return self._predictor(a).T[:, None]

    def close(self) -> None:
        if self._predictor is not None:
            self._predictor.factor.close()


class _Points:
    """Quadrature points, and the matrices that give u (n) and ∇u (2·n) there."""

    def __init__(self, space: LagrangeSpace, degree: int) -> None:
        reference, weights = quadrature_rule(degree)
        x, jacobian = (
            space.points(space.nodes, reference)[:, 0],
            space.jacobian(space.nodes, reference)[:, :, 0],
        )
        self.space, self.sites = space, Sites(x.reshape(2, -1), np.repeat(space.mesh.regions, len(weights)))
        self.weights = (determinant(jacobian) * weights).ravel()
        table = tabulate(space.degree, reference, 1)
        slopes = solve_two(jacobian.swapaxes(0, 1)[..., None], table[1:, None])
        self.value = cell_rows(table[0], space.dofs, space.size)
        self.gradient = sparse.vstack(
            [cell_rows(part, space.dofs, space.size) for part in slopes], format="csr"
        )


class _Predictor:
    """Corrects u₀ towards the solution for a = m a₀ with the factor of the mean matrix A₀.

    Each sweep solves A₀z = r/m for the residual r. Dividing by m makes the second derivatives of z right
    whatever the contrast, where plain perturbation theory is of first order in m − 1. The corrections z
    are combined as in Galerkin's method. Arrays here have the batch as their last axis.
    """

    def __init__(self, points: _Points, problem: Diffusion, u0: Floats, comm: Comm, batched: bool) -> None:
        space, at = points.space, (points.sites.x, points.sites.regions)
        boundary, a0 = Boundary(space, problem), problem.conductivity(*at)
        self._floating = Floating(space, floating_parts(space.mesh, problem))
        self._settled = _SAMPLE_SETTLED if batched else _SINGLE_SETTLED
        self._masses = self._floating.masses(space.nodes)
        self._free = np.setdiff1d(np.flatnonzero(~boundary.fixed), self._floating.pins)
        self._u0, self._slope0 = u0[:, None], (points.gradient @ u0)[:, None]
        self._gradient, self._weights = points.gradient, np.tile(points.weights, 2)
        self._divergence = (sparse.diags_array(self._weights) @ self._gradient).T.tocsr()
        self._load = self._divergence @ _conduct(a0[..., None], self._slope0)

        robin = boundary.terms(space.nodes).robin[0]
        self._others = _lower_order_terms(space, problem, boundary.robin_dofs, robin)
        blocks = a0 if a0.ndim == 3 else np.multiply.outer(np.eye(2), a0)
        tensor = sparse.block_array([[sparse.diags_array(part) for part in row] for row in blocks])
        matrix = (self._divergence @ tensor @ self._gradient + self._others)[self._free][:, self._free]
        self.factor = factorise(matrix, comm, batched, kind_of(space.mesh, problem), problem.solver)

        # m at a node is the ratio of the two matrices' diagonals.
        squares, count = self._divergence.multiply(self._gradient.T).tocsr(), len(points.weights)
        self._shares = squares[:, :count] + squares[:, count:]
        self._other_shares = np.abs(self._others.diagonal())[:, None]
        self._diagonal0 = self._diagonal(a0[..., None])
        self._to_equispaced = _to_equispaced(space)

    def __call__(self, a: Floats) -> Floats:
        """u (Lagrange nodes, batch) for conductivities ([2, 2,] n, batch)."""
        flux = _conduct(a, self._slope0)
        push, initial = self._divergence @ flux, (self._weights * self._slope0[:, 0]) @ flux
        residual, change = self._load - push, np.zeros_like(push)
        scaling, active = self._diagonal0 / self._diagonal(a), np.ones(a.shape[-1], dtype=bool)
        earlier: list[tuple[Floats, Floats, Floats]] = []
        for _ in range(_MOST_SWEEPS):
            z = self._substitute(scaling * residual)
            response = self._divergence @ _conduct(a, self._gradient @ z) + self._others @ z
            for old, old_response, inverse in earlier:
                overlap = _dot(old, response) * inverse
                z -= overlap * old
                response -= overlap * old_response
            energy, work = _dot(z, response), _dot(z, residual)
            inverse = np.divide(1, energy, out=np.zeros_like(energy), where=active & (energy != 0))
            earlier.append((z, response, inverse))
            change += work * inverse * z
            residual -= work * inverse * response
            total = initial + _dot(change, push + self._load)  # the energy of u₀ + change
            active &= np.abs(work**2 * inverse) > self._settled**2 * np.abs(total)
            if not active.any():
                break
        return self._to_equispaced @ (self._u0 + change)

    def _substitute(self, loads: Floats) -> Floats:
        if self._floating.count:  # or the pinned vertex would take the net load, and look singular
            loads = self._floating.balanced(loads.T, self._masses).T
        z = np.zeros(loads.shape)
        z[self._free] = self.factor.solve(loads[self._free].T).T
        return z

    def _diagonal(self, a: Floats) -> Floats:
        return self._shares @ (a if a.ndim == 2 else np.trace(a) / 2) + self._other_shares


def kind_of(mesh: TriangleMesh, problem: Diffusion) -> Kind:
    """Whether the problem's matrix is symmetric, and whether it is definite."""
    space, x = LagrangeSpace(mesh, 1), cell_map(mesh, quadrature_rule(2)[0])[0]
    fields = cell_data(problem).items()
    values = {name: field(x, mesh.regions[:, None]) for name, field in fields if "source" not in name}
    return matrix_kind(values, Boundary(space, problem).terms(space.nodes).robin)


def _dot(left: Floats, right: Floats) -> Floats:
    return np.einsum("ib,ib->b", left, right)


def _conduct(a: Floats, slopes: Floats) -> Floats:
    """a∇u (2·n, batch) from ∇u (2·n, batch or 1)."""
    x, y = pair = slopes.reshape(2, a.shape[-2], -1)
    return (a * pair if a.ndim == 2 else a[:, 0] * x + a[:, 1] * y).reshape(len(slopes), -1)


def _lower_order_terms(
    space: LagrangeSpace, problem: Diffusion, robin_dofs: Ints, robin: Floats
) -> sparse.csr_array:
    """The matrix of ∫(b·∇u + cu)v and of the Robin conditions."""
    identity = cell_rows(np.eye(space.degree + 1), robin_dofs, space.size)
    matrix = identity.T @ cell_rows(robin, robin_dofs, space.size)
    if problem.reaction is not None or problem.velocity is not None:
        points = _Points(space, 2 * space.degree)
        at, weighted = (
            (points.sites.x, points.sites.regions),
            points.value.T @ sparse.diags_array(points.weights),
        )
        if problem.reaction is not None:
            matrix = matrix + weighted @ sparse.diags_array(problem.reaction(*at)) @ points.value
        if problem.velocity is not None:
            along = sparse.hstack([sparse.diags_array(part) for part in problem.velocity(*at)])
            matrix = matrix + weighted @ along @ points.gradient
    return sparse.csr_array(matrix)


def _to_equispaced(space: LagrangeSpace) -> sparse.csr_array:
    """From coefficients in the space to values at the Lagrange nodes, each read in one of its cells."""
    table = tabulate(space.degree, reference_nodes(2, space.degree))[0]
    cell, node = np.divmod(np.unique(space.dofs, return_index=True)[1], len(table))
    matrix = cell_rows(np.where(np.abs(table) > 1e-13, table, 0)[node, None], space.dofs[cell], space.size)
    matrix.eliminate_zeros()
    return matrix
