"""Stress intensity factors in linear elasticity, by Betti's reciprocal theorem.

Let w be the plane field of a straight crack in the tip's material that falls as r^(−1/2), σ₀ its
stress, and q a function that is 1 at the tip and 0 on all other boundaries. With the equation's residual R,

    K (κ + 1) / 2 = R(qw) − ∫σ₀:∇(q(u − u(tip))).

That holds with loads, thermal strain, a varying material and axisymmetry, and converges as the energy does.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
from ufl import dot, grad, inner

from meshtailor.equations.revolution import measure_of
from meshtailor.errors import InputError
from meshtailor.fem.edges import own_sides
from meshtailor.fem.equation import Equation
from meshtailor.fem.evaluation import Evaluator
from meshtailor.fem.fluxes import linear_jets
from meshtailor.fem.functionals import Equilibrium, Functional, Integral
from meshtailor.fem.location import points_holding
from meshtailor.fem.lowering import Role, symbol
from meshtailor.fem.points import Jets, Points, SidePoints
from meshtailor.fem.projection import edge_positions
from meshtailor.fem.space import CHUNK_POINTS, Space
from meshtailor.fem.subsets import Wedges, gauss
from meshtailor.fields import Bools, Floats
from meshtailor.meshing.features.pieces import Pieces
from meshtailor.meshing.mapping import determinant, edge_map, format_point
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import Sides, labelled_sides
from meshtailor.parallel import collectively, summed
from meshtailor.problem import Crack, Elasticity, Output

#: q falls from 1 to 0 between these shares of the crack's reach.
_PLATEAU, _RIM = 0.45, 0.9
#: A side is along the crack if it leaves its line by less than this angle.
_ALONG = 1e-6
#: The widest notch that counts as a crack, in degrees. On an edge crack these change K by 0.02 % or less.
_WIDEST_NOTCH = {"opening": 2.0, "sliding": 0.1}
#: The tip may be given this share of the reach away, as a point with few digits is.
_NEAR = 1e-3
#: Gauss points each way beyond the degree, in pieces that are no larger than their distance from the tip.
_SPARE_POINTS, _DEEPEST = 5, 6


def with_crack(mesh: TriangleMesh, problem: Elasticity, output: Output) -> Output:
    """The output with the crack that ends at its point. It needs only the cells along labelled edges."""
    assert output.at
    key, sides = f"outputs.{output.name}.at", labelled_sides(mesh)
    ends = mesh.points[sides.ends] @ [1, 1j]
    tip = ends[sides.outer].flat[np.abs(ends[sides.outer] - complex(*output.at)).argmin()]
    none = InputError(
        f"{key}: no crack ends at {format_point(np.array(output.at))}; a tip is the end of a straight slit "
        "or thin notch, or the point of a line of symmetry where its support begins"
    )
    holds, touching = _holds(mesh, problem, sides), (ends == tip).any(axis=1)
    pair = np.flatnonzero(touching & sides.outer)
    if len(pair) != 2 or np.isin(mesh.edge_labels[sides.rows[pair]], list(mesh.curves)).any():
        raise none
    face, other = pair[np.argsort(holds[pair].any(axis=1), kind="stable")]
    behind, beside = np.exp(1j * np.angle(ends[[face, other]].sum(axis=1) - 2 * tip))
    ahead = beside if holds[other].any() else -behind * np.sqrt(beside / behind)
    flank, local = abs(np.angle(-behind / ahead)), (ends - tip) / ahead

    def along(ray: complex) -> Bools:
        turned = (local.real + 1j * np.abs(local.imag)) / ray
        in_line = np.abs(turned.imag) <= _ALONG * np.abs(turned.real).max(axis=1, keepdims=True)
        return sides.outer & in_line.all(axis=1) & (turned.real.sum(axis=1) > 0)

    faces = along(-np.exp(-1j * flank)) & ~holds.any(axis=1)
    ligament = along(1) & (holds == holds[other]).all(axis=1)
    half = None if faces[other] else _half_mode(holds[other], ahead)
    if flank > np.pi / 4 or not faces[face] or not (faces[other] or (ligament[other] and half)):
        raise none
    others = sides[~faces & ~(ligament & bool(half)) & (sides.outer | holds.any(axis=1))]
    marks = [abs(complex(*mark) - tip) for mark in mesh.marks]
    reach = min(_unbroken(-local.real[faces]), _distance(mesh, others, tip), *marks)
    if not abs(tip - complex(*output.at)) < _NEAR * reach:
        raise none
    if (angle := 2 * np.degrees(flank)) > (widest := _WIDEST_NOTCH[str(output.component)]):
        raise InputError(
            f"{key}: the notch here opens by {angle:.3g}°, and only one of up to {widest:g}° "
            f"has the {output.component} factor of a crack"
        )
    _check_one_material(mesh, problem, sides[touching], ends[touching, 1] == tip, key)
    return replace(output, at=(tip.real, tip.imag), crack=Crack((ahead.real, ahead.imag), reach, half))


def _holds(mesh: TriangleMesh, problem: Elasticity, sides: Sides) -> Bools:
    """For each side, whether x, y and the normal displacement are given: (sides, 3)."""
    labels, holds = mesh.edge_labels[sides.rows], np.zeros((len(sides), 3), dtype=bool)
    for held in problem.dirichlet:
        holds[:, held.component] |= np.isin(labels, list(held.labels))
    for roller in problem.rollers:
        holds[:, 2] |= np.isin(labels, list(roller.labels))
    for plate in problem.plates:
        holds[np.isin(labels, list(plate.labels))] = True
    return holds


def _half_mode(holds: Bools, ahead: complex) -> Literal["opening", "sliding"] | None:
    """The mode of half a body whose line ahead of the tip has these `_holds`."""
    if holds.sum() != 1:
        return None
    along = abs(np.array([ahead.real, ahead.imag, 0.0]) @ holds)
    return "opening" if along < _ALONG else "sliding" if along > 1 - _ALONG**2 else None


def _unbroken(spans: Floats) -> float:
    """How far the spans (n, 2) cover a line from 0 without a gap."""
    low, high = np.sort(spans, axis=1)[np.argsort(spans.min(axis=1))].T
    reached = np.maximum.accumulate(high)
    return float(reached[np.append(low[1:] > reached[:-1] * (1 + _ALONG), True).argmax()])


def _distance(mesh: TriangleMesh, sides: Sides, point: complex) -> float:
    x, y = edge_map(mesh, np.linspace(0, 1, 9), sides.rows)[0]
    start, chords = (x + 1j * y)[:, :-1] - point, np.diff(x + 1j * y)
    return float(np.abs(start + (-start / chords).real.clip(0, 1) * chords).min(initial=np.inf))


def _check_one_material(
    mesh: TriangleMesh, problem: Elasticity, sides: Sides, ends_at_tip: Bools, key: str
) -> None:
    at = edge_positions(mesh, sides, np.where(ends_at_tip, 1 - 1e-7, 1e-7)[:, None])[0]
    mu, nu = at.read(problem.shear_modulus), at.read(problem.poisson_ratio)
    if np.ptp(mu) > 1e-4 * mu.max() or np.ptp(nu) > 1e-4:
        raise InputError(f"{key}: materials meet at this tip, so its stresses have no intensity factor")


class StressIntensity(Functional):
    """K_I or K_II, in the frame whose first axis points ahead of the tip."""

    def __init__(self, problem: Elasticity, space: Space, equation: Equation, output: Output) -> None:
        super().__init__(space, equation)
        assert output.at and output.crack
        crack, tip = output.crack, points_holding(space, output.at)
        assert tip
        self._tip, self._origin, self._ahead = tip, complex(*output.at), complex(*crack.ahead)
        nu = summed(space.comm, (tip.read(problem.poisson_ratio) * tip.weights).sum())
        self._kappa = 3 - 4 * nu if problem.plane == "strain" else (3 - nu) / (1 + nu)
        self._amplitude = (1 if output.component == "opening" else -1j) / np.sqrt(8 * np.pi)
        self._measure = float(measure_of(problem)(np.array(output.at)))
        share = {None: 1, output.component: 2}.get(crack.half, 0)
        self._scale = 2 * share / (self._kappa + 1)
        distances = np.abs(space.mesh.points @ [1, 1j] - self._origin) / crack.reach
        self._q = np.interp(distances, [_PLATEAU, _RIM], [1.0, 0.0])[space.mesh.cells]
        self._cells = space.cells[self._q[space.cells].any(axis=1)]
        u, v = equation.quantities["u"], space.unknowns[0].symbols[1]
        self._pairing, self._mu = (
            equation.lower(each) for each in (dot(u, v) + inner(grad(u), grad(v)), symbol(Role.DATA, "mu"))
        )
        self._shift = float(equation.data["shift"].field(np.zeros(2))) if "shift" in equation.data else 0.0
        self._integrals: list[Integral] = []

    def value(self, solved: Equilibrium) -> Floats:
        self._prepare(solved)
        return super().value(solved)

    def derivative(self, solved: Equilibrium) -> Floats:
        self._prepare(solved)
        return super().derivative(solved)

    def integrals(self, solved: Equilibrium) -> Iterator[Integral]:
        return iter(self._integrals)

    def _prepare(self, solved: Equilibrium) -> None:
        equation, tip, comm = self.equation, self._tip, self.space.comm
        mu, force = np.zeros((*solved.state.shape[:-1], 1, 1)), np.zeros((2, *solved.state.shape[:-1], 1, 1))
        with collectively(comm):
            if len(tip.cells):
                mu += (Evaluator(solved.equation, tip).scalar(self._mu) * tip.weights).sum(
                    axis=-2, keepdims=True
                )
        mu, scale, self._integrals = summed(comm, mu), self._scale / self._measure, []
        for points in self._rules(solved.space):
            test, dual = self._tests(points, mu)
            self._integrals += [
                Integral(equation.lower(equation.form), points, test, scale),
                Integral(equation.lower(equation.load), points, test, -scale),
                Integral(self._pairing, points, dual, -self._scale),
            ]
            for i in range(2):
                force[i] += (dual(i, 0) * points.weights).sum(axis=(-2, -1), keepdims=True)
        force = summed(comm, force)
        if len(tip.cells):
            self._integrals.append(
                Integral(self._pairing, tip, lambda i, slope: 0.0 if slope else force[i], self._scale)
            )
        for term in equation.edges:
            sides = own_sides(solved.space, term)
            if len(sides := sides[self._q[sides.cells].any(axis=1)]) and equation.linear(term.load).entries:
                # The points crowd towards both ends, where w may be singular.
                s, weights = gauss(int(self.space.degrees[sides.cells].max()) + 4 * _SPARE_POINTS)
                points = SidePoints(solved.space, sides, np.sin(np.pi * s / 2) ** 2)
                points.weights = points.weights * weights * np.sin(np.pi * s) * np.pi / 2
                self._integrals.append(
                    Integral(equation.lower(term.load), points, self._tests(points, mu)[0], -scale)
                )

    def _tests(self, points: Points, mu: Floats) -> tuple[Jets, Jets]:
        """qw with its pressure, and the factors of u and ∇u in σ₀:∇(qu)."""
        z = (points.x[0] + 1j * points.x[1] - self._origin) / self._ahead
        if isinstance(points, SidePoints):  # on a face, only the normal tells the side of the crack
            above = ((points.normal[0] + 1j * points.normal[1]) / self._ahead).imag < 0
            z = np.abs(z) * np.exp(1j * np.abs(np.angle(z)) * np.where(above, 1, -1) * (1 - 1e-15))
        # Kolosov and Muskhelishvili's potentials are φ = a z^(−1/2) and ψ = b z^(−1/2).
        a, b, root = self._amplitude, np.conj(self._amplitude) + self._amplitude / 2, 1 / np.sqrt(z)
        slope, curvature = -root / (2 * z), 3 * root / (4 * z**2)
        w = self._ahead * (self._kappa * a * root - z * np.conj(a * slope) - np.conj(b * root))
        by_z = self._kappa * a * slope - np.conj(a * slope)
        by_conjugate = -(self._ahead**2) * (z * np.conj(a * curvature) + np.conj(b * slope))
        w, w_x, w_y = (
            np.stack([each.real, each.imag]) for each in (w, by_z + by_conjugate, 1j * (by_z - by_conjugate))
        )
        slopes, pressure = np.stack([w_x, w_y], axis=1), 2 * (3 - self._kappa) * (a * slope).real
        q, *q_slopes = linear_jets(points, self._q[points.cells])

        def stress(i: int, j: int) -> Floats:
            return mu * (slopes[i, j] + slopes[j, i] + (i == j) * pressure)

        def test(i: int, j: int) -> Floats | float:
            if i < 2:
                return q * slopes[i, j - 1] + w[i] * q_slopes[j - 1] if j else q * w[i]
            return q * mu * (pressure + self._shift * (w_x[0] + w_y[1])) if (i, j) == (2, 0) else 0.0

        def dual(i: int, j: int) -> Floats:
            return q * stress(i, j - 1) if j else stress(i, 0) * q_slopes[0] + stress(i, 1) * q_slopes[1]

        return test, dual

    def _rules(self, space: Space) -> Iterator[Points]:
        """Rays from the corner that is nearest to the tip, with r = s², which makes r^(−3/2) smooth."""
        pieces = Pieces.of_cells(self.space.mesh, self._cells)
        while len(pieces):
            distances = np.abs(pieces.vertices[:, 0] + 1j * pieces.vertices[:, 1] - self._origin)
            at_tip = distances.min(axis=0) < 1e-6 * pieces.sizes
            is_near = ~at_tip & (pieces.sizes > 1.5 * distances.min(axis=0)) & (pieces.depth < _DEEPEST)
            turned = (distances.argmin(axis=0)[:, None] + np.arange(3)) % 3
            wedges = Wedges(
                space.map, pieces.items, np.take_along_axis(pieces.corners, turned[..., None], axis=1)
            )
            for power, chosen in ((1, ~at_tip & ~is_near), (2, at_tip)):
                for basis, places in space.groups(wedges.cells[chosen]):
                    yield from _swept(
                        space, wedges[chosen][places], power * basis.degree + power * _SPARE_POINTS, power
                    )
            pieces = pieces[is_near].children()


def _swept(space: Space, wedges: Wedges, count: int, power: int) -> Iterator[Points]:
    nodes, weights = gauss(count)
    s, t = np.tile(nodes**power, count), np.repeat(nodes, count)
    areas = np.outer(weights, weights * power * nodes ** (2 * power - 1)).ravel()
    corners = np.column_stack([1 - s, s * (1 - t), s * t])
    for part in np.array_split(np.arange(len(wedges)), len(wedges) * count**3 // (4 * CHUNK_POINTS) + 1):
        if len(part):
            points = Points(space, wedges.cells[part], corners @ wedges.corners[part])
            points.weights = determinant(points.jacobian) * wedges[part].shares[:, None] * areas
            yield points
