"""The errors of outputs, from the solution and its adjoints in the space and in the enriched one.

With u⁺ and z⁺ the enriched solution and adjoint, and u* and z* the exact ones, an output's error is

    J(u*) − J(u) = J(u⁺) − J(u) + a(u* − u⁺, z* − z⁺).

The first part is known. In each cell the second is at most the product of two norms. That is extrapolated
from ‖u⁺ − u‖ ‖z⁺ − z‖, which also steers, since products do not cancel.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from meshtailor.adapt.triangles.forecast import decays_of, remainders_of
from meshtailor.adapt.triangles.singular import Singularities, round_vertices
from meshtailor.fem.constraints import supported_labels
from meshtailor.fem.hierarchical.estimate import JUMP_GROWTH, ROUNDINGS, Indicators, indicators
from meshtailor.fem.hierarchical.solve import EnrichedSolve
from meshtailor.fem.outputs import extreme_of
from meshtailor.fem.solution import TriangleSolution
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.mapping import EPSILON
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import edge_sides
from meshtailor.problem import Output
from meshtailor.solution import OutputError

#: The stated error is this many times the known part, plus this many times the extrapolated one.
#: Neither was tuned; scripts/benchmarks/reliability.py checks that they suffice.
KNOWN_SAFETY, REMAINDER_SAFETY = 1.2, 1.5
#: A continuous fit is at most this many times worse than the best one in each cell.
_CONFORMITY = 3.0
#: An output reads only given values if the other dofs have less than this share of its derivative.
_GIVEN = 1e-10
#: At finite strain the norms take a rotation for a strain, and their product is up to 20 times too large. So
#: a cell counts this many times a(u⁺ − u, z⁺ − z) itself, and at least that share of the product. The sum of
#: those terms' sizes was 0.8 to 6 times the true error on a sheared pad and a laminated bearing.
_TANGENT_SAFETY, _LEAST_PRODUCT = 2.0, 0.05


@dataclass(frozen=True)
class Goal:
    """One output of an `EnrichedSolve`."""

    value: float
    enriched_value: float
    #: Geometric means of the solution's and the adjoint's entries, so a square is a product of norms.
    paired: Indicators
    #: What an error of 1 in the quadrature of the loads does to it.
    sensitivity: float
    #: The size of the terms that it is the sum of.
    scale: float
    is_finite: bool
    #: For an extreme, the most by which another place might pass it, in shares for the cells that cause that.
    rivals: Floats | None = None

    def error(self, solved: EnrichedSolve, points: Singularities, value: float | None = None) -> OutputError:
        """That of the solution's own value, or of a `value` from another solve."""
        pair, solution = self.paired, solved.solution
        value, products = self.value if value is None else value, pair.enrichment_norms**2
        strengths = points.least_strengths(
            solution.mesh,
            pair.stiffness,
            supported_labels(solution.equation, 0) | supported_labels(solution.equation, 1),
        )
        left = remainders_of(decays_of(pair, solution.degrees), solution.degrees, strengths)
        # Convection and locking can make a(u, z) far larger than the product of the norms.
        excess = max(abs(self.enriched_value - self.value) / (products.sum() + pair.noise**2 + 1e-300), 1.0)
        beyond = np.maximum(excess * products * left / (1 - left), pair.data_oscillation**2)
        beyond += pair.quadrature_error**2 + pair.material_error**2 + pair.missed_load**2
        error = (
            KNOWN_SAFETY * abs(self.enriched_value - value) + REMAINDER_SAFETY * beyond.sum() + pair.noise**2
        )
        shares = excess * products + beyond
        if self.rivals is not None and self.rivals.any():
            shares = shares * error / (shares.sum() or 1.0) + self.rivals
            error += self.rivals.sum()
        if solved.unresolved is not None:
            error, shares = max(error, abs(value), self.scale), solved.unresolved**2
        cells = error * (shares + 1e-300) / (shares + 1e-300).sum()
        return OutputError(
            value, float(error) if self.is_finite else np.inf, pair.noise**2, cells, self.scale
        )


def goals_of(solved: EnrichedSolve, outputs: Sequence[Output]) -> dict[str, Goal]:
    """For the outputs that it was solved for. Collective."""
    assembly, solution, goals = solved.assembly, solved.solution, {}
    u = solved.found
    if solution.equation.energy_norm is not None:
        u = indicators(assembly, solution.state, solved.enriched.state, energy=True)
    values, enriched_values = solution.outputs(outputs), solved.enriched.outputs(outputs)
    for output, (derivative, plain, enriched) in zip(outputs, solved.adjoints, strict=True):
        z = indicators(assembly, plain, enriched, energy=True, data=False)
        if output.kind == "energy":  # which has the square of the error too
            z = replace(
                z,
                **{
                    name: np.hypot(getattr(z, name), getattr(u, name))
                    for name in ("enrichment_norms", "norms", "sizes")
                },
            )
            z = replace(
                z, spectra=z.spectra + u.spectra, corner_densities=z.corner_densities + u.corner_densities
            )
        left = remainders_of(decays_of(z, solution.degrees), solution.degrees, np.inf)
        weights = z.norms + z.sizes
        scale = _scale(derivative, solved.enriched)
        noise = ROUNDINGS * EPSILON * (scale + np.linalg.norm(u.sizes * z.sizes))
        unseen = (
            z.enrichment_norms * np.sqrt(left / (1 - left)) + (output.kind == "energy") * u.data_oscillation
        )
        products = _own_errors(u, solution.degrees) * z.enrichment_norms
        if not solution.equation.is_linear and output.kind != "energy":
            tangents = assembly.pairings(enriched - plain, solved.enriched.state - solution.state)
            products = (_TANGENT_SAFETY * np.abs(tangents)).clip(_LEAST_PRODUCT * products, products)
        paired = replace(
            u,
            enrichment_norms=np.sqrt(products),
            data_oscillation=np.sqrt(np.hypot(u.data_oscillation, u.jumps) * unseen),
            quadrature_error=np.sqrt(_in_quadrature(u.quadrature_error * weights)),
            material_error=np.sqrt(_in_quadrature(u.material_error * z.norms)),
            missed_load=np.sqrt(_in_quadrature(u.missed_load) * z.norm),
            jumps=0 * u.jumps,
            spectra=np.sqrt(u.spectra * z.spectra),
            corner_densities=np.sqrt(np.abs(u.corner_densities * z.corner_densities)),
            noise=float(np.sqrt(noise)),
        )
        units = np.sqrt(assembly.scales.stiffness) / assembly.scales.norm_factor
        sensitivity = float(np.sqrt(np.mean((weights * units) ** 2)))
        found = values[output.name], enriched_values[output.name]
        rivals = None
        if output.is_extreme:
            extreme = extreme_of(solved.enriched.space, solution.equation, output)
            excess = extreme.rivals(solved.enriched, solution.state, found[1], found[1] - found[0])
            rivals = _blamed(solution.mesh, excess, _own_errors(u, solution.degrees))
        goals[output.name] = Goal(*found, paired, sensitivity, scale, _is_finite(solved, output), rivals)
    return goals


def combined(goals: Sequence[Goal], weights: Sequence[float]) -> Indicators:
    """The goals' indicators as one, whose squares are the weighted sums of theirs."""

    def total(name: str) -> Floats:
        power = 1 if name in ("spectra", "corner_densities") else 2
        parts = [
            weight * getattr(goal.paired, name) ** power for goal, weight in zip(goals, weights, strict=True)
        ]
        return np.sum(parts, axis=0) ** (1 / power)

    names = [each.name for each in fields(Indicators) if each.name not in ("stiffness", "norm")]
    return replace(goals[0].paired, norm=1.0, **{name: total(name) for name in names})  # type: ignore[arg-type]


def _scale(derivative: Floats, solution: TriangleSolution) -> float:
    """The size of an output's terms. If it only reads a support they may all vanish, so u stands in."""
    weights, sizes, space = np.abs(derivative), np.abs(solution.state), solution.space
    is_u = ~space.is_multiplier[space.components]
    is_given = weights @ ~solution.constraints.held <= _GIVEN * weights.sum()
    return float(weights.sum() * sizes[is_u].max() if is_given else weights @ sizes)


def _own_errors(found: Indicators, degrees: Ints) -> Floats:
    """The enrichment's norms without the smooth part that comes from other cells.

    That part is orthogonal to the adjoint's error, which at a point stress is as large as 1/h.
    """
    tails = (found.spectra * (np.arange(found.spectra.shape[1]) >= degrees[:, None])).sum(axis=1)
    return np.minimum(found.enrichment_norms, _CONFORMITY * np.sqrt(tails))


def _blamed(mesh: TriangleMesh, excess: Floats, errors: Floats) -> Floats:
    """The largest `excess`, shared out to the cells round each rival by their own `errors`.

    No degree mends a cell whose neighbours are poor, since it shares its edges with them.
    """
    densities = errors**2 / mesh.areas
    weights = densities / (densities.max() or 1.0) + 1e-100

    def around(values: Floats) -> Floats:
        return round_vertices(mesh, values)[mesh.cells].sum(axis=1)

    return weights * around(excess / around(weights)) * (excess.max() / (excess.sum() or 1.0))


def _in_quadrature(errors: Floats) -> Floats:
    """Errors of unknown sign, as shares that add up to the root of the sum of their squares."""
    return errors**2 / (np.linalg.norm(errors) or 1.0)


def _is_finite(solved: EnrichedSolve, output: Output) -> bool:
    """Where given values jump, the energy is infinite, and so is the flux through a side that ends there."""
    found, mesh, (_, vertex) = solved.found, solved.solution.mesh, solved.assembly.edges.largest_jump
    if not solved.assembly.edges.has_jump:
        return True
    if output.kind == "energy":
        return bool(JUMP_GROWTH * np.linalg.norm(found.jumps) < 1e-2 * found.norm)
    if output.kind not in ("flux", "reaction"):
        return True
    return int((edge_sides(mesh, output.labels).ends == vertex).sum()) != 1
