"""The adjoint z of an output J: a(v, z) = J′(u) v for every v that is zero at the held ends."""

from dataclasses import replace

import numpy as np

from meshtailor.errors import SolveError
from meshtailor.fields import Floats
from meshtailor.interval.outputs import flux_ends, output_weights
from meshtailor.interval.quadrature import rules
from meshtailor.interval.solve import SINGULAR, IntervalSolution
from meshtailor.interval.system import solve_system, times
from meshtailor.problem import Output

#: What rounding does to a sum, as a share of its terms. An output that is zero must be able to get below it.
SUM_ROUNDING = 1e-14
#: An output that has decayed to this share of its natural size is zero. Further on, its digits underflow.
DECAYED = 1e-60


def adjoint_of(solution: IntervalSolution, output: Output) -> IntervalSolution:
    """On the solution's mesh. That of a flux has no load, and is 1 at the end, if this is held."""
    system = solution.system
    left, right = (
        replace(end, value=None if end.value is None else float(counts), load=0.0, flux=0.0)
        for end, counts in zip(system.ends, flux_ends(output), strict=True)
    )
    # ∫ b v′z does not vanish for a constant z, so it goes with the terms that act on values.
    transposed = replace(
        system,
        advection=np.zeros_like(system.advection),
        mass=system.mass + system.advection.swapaxes(-1, -2),
        load=_derivative(solution, output),
        ends=(left, right),
    )
    solved = solve_system(transposed, solution.data.floating)
    if not np.isfinite(solved.state.size):
        raise SolveError(SINGULAR)
    return replace(solution, system=transposed, state=solved.state, rounding=solved.rounding)


def _derivative(solution: IntervalSolution, output: Output) -> Floats:
    """J′(u) v for each function of each cell: (cells, k)."""
    system, state = solution.system, solution.state
    if output.kind not in ("energy", "flux", "reaction"):
        return output_weights(output, solution.edges, state) * system.active
    load, robin = np.zeros_like(system.load), np.array([end.robin for end in system.ends])
    if output.kind == "energy":
        load = system.apply(state) + times(system.stiffness, state.slopes)
        load += times(system.mass + system.advection.swapaxes(-1, -2), state.coefficients)
        load[[0, -1], [0, 1]] += 2 * robin * solution.end_values
    else:
        load[[0, -1], [0, 1]] = -robin * flux_ends(output)
    return load * system.active


def output_noise(solution: IntervalSolution, adjoint: IntervalSolution, output: Output) -> float:
    """What rounding, and the uncertainty δ of the data, can do to an output.

    ∫ (δF + δa |u′|) |z′| + (δf + δb |u′| + δc |u|) |z|, with rounding as a part of every δ.
    """
    data, nodes, total = solution.data, solution.edges, 0.0
    for rule in rules(nodes[:-1], nodes[1:], data.edges, data.poles, 1):
        a, b, c, f, flux = (
            uncertainty + SUM_ROUNDING * np.abs(value)
            for uncertainty, value in zip(data.uncertainties(rule), data.at(rule), strict=True)
        )
        (u, slope), (z, z_slope) = np.abs(solution.at(rule)), np.abs(adjoint.at(rule))
        if output.kind == "energy":
            total += rule.integrate(a * slope**2 + (b * slope + c * u) * u).sum()
        total += rule.integrate((flux + a * slope) * z_slope + (f + b * slope + c * u) * z).sum()
    terms = (
        0.0 if output.kind == "energy" else np.abs(adjoint.system.load * solution.state.coefficients).sum()
    )
    for end, u, z in zip(data.ends, solution.end_values, adjoint.end_values, strict=True):
        terms += (abs(end.load) + abs(end.robin * u)) * abs(z)
    return float(total + SUM_ROUNDING * terms + DECAYED * natural_size(solution, adjoint, output))


def natural_size(solution: IntervalSolution, adjoint: IntervalSolution, output: Output) -> float:
    """About how large the output would be if u had its mean size everywhere, and nothing cancelled."""
    system = solution.system
    mean = np.average(np.abs(solution.state.coefficients).max(axis=1), weights=system.widths)
    flux = mean / (1 / system.stiffness[:, 1, 1]).sum()
    if output.kind == "energy":
        return float(mean * flux)
    by_loads = np.abs(system.load * adjoint.state.coefficients).sum()
    return float(by_loads + mean * np.abs(adjoint.system.load).sum() + flux * any(flux_ends(output)))
