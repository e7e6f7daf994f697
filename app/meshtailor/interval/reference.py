"""The error estimate: a far more accurate solution stands for the exact one.

Local estimates cannot see pollution, such as the wiggles that an unresolved layer spreads over the
whole interval. The reference is a global solve on the panels of the data, so it does. Its own error is
read from the last terms of each cell, and from the uncertainty of the data.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from meshtailor.fields import Bools, Floats
from meshtailor.interval.data import IntervalData
from meshtailor.interval.distance import EnergyNorm
from meshtailor.interval.meshes import midpoints
from meshtailor.interval.quadrature import rules
from meshtailor.interval.solve import IntervalSolution, solve_interval
from meshtailor.interval.system import IntervalSystem
from meshtailor.meshing.mesh import IntervalMesh

#: The reference's own error, as a share of the tolerance.
ACCURACY = 0.003
MAX_SOLVES, MAX_HALVINGS, MAX_CELLS = 24, 4, 40_000
#: Terms below this share of the solution are rounding.
ROUNDING = 1e-15
#: Covers the extrapolation of the series in the cell at a singular point.
SAFETY = 1.2


@dataclass(frozen=True, eq=False)
class Reference:
    solution: IntervalSolution
    energy_norm: EnergyNorm
    #: The relative error from rounding and uncertain data, which no mesh can remove.
    noise: float
    solves: int
    #: False if it ran out of cells or solves before it reached its accuracy.
    resolved: bool


def reference_for(data: IntervalData, tolerance: float, max_cells: int = MAX_CELLS) -> Reference:
    accuracy = ACCURACY * tolerance
    solution, solves, resolved = _converged(data, accuracy, max_cells)
    change = 0.0
    if resolved and not _coercive(data):
        solution, change, more = _confirmed(solution, accuracy, max_cells)
        solves += more
    if data.factor is not None:  # it was not surveyed, but these cells resolve it
        data = data.scaled(data.factor, solution.edges)
    energy_norm = EnergyNorm(data, solution, _remainders(solution)[0])
    return Reference(
        solution, energy_norm, change + _noise(solution) / energy_norm.of_target, solves, resolved
    )


def _converged(data: IntervalData, accuracy: float, max_cells: int) -> tuple[IntervalSolution, int, bool]:
    """A solution whose last terms are small, the solves that it took, and whether it got there."""
    degree = int(np.clip(3 - 1.5 * np.log10(accuracy), 10, 24))
    nodes, solves = with_layers(data.edges, data, np.empty(0)), 0
    while True:
        solution, solves = solve_interval(IntervalMesh(nodes), degree, data), solves + 1
        allowed, curable = accuracy * EnergyNorm(data, solution).of_target, _remainders(solution)[1]
        resolved = bool(np.linalg.norm(curable) <= allowed)
        if resolved or solves == MAX_SOLVES or len(nodes) > max_cells:
            return solution, solves, resolved
        nodes = cut(nodes, curable * np.sqrt(np.count_nonzero(curable)) / allowed, degree)


def cut(nodes: Floats, excess: Floats, degree: int) -> Floats:
    """Halve the cells whose error is `excess` > 1 times their share. Those far from it are cut in four."""
    halves, quarters = midpoints(nodes), np.diff(nodes) / 4
    far = excess > 2.0**degree / 10
    cuts = [halves[excess > 1], (halves - quarters)[far], (halves + quarters)[far]]
    return np.union1d(nodes, np.concatenate(cuts))


def cuttable(nodes: Floats, data: IntervalData) -> Bools:
    return ~(_at_poles(nodes, data) | data.too_narrow(nodes))


def halved(solution: IntervalSolution) -> IntervalSolution:
    nodes, data = solution.edges, solution.data
    finer = np.union1d(nodes, midpoints(nodes)[cuttable(nodes, data)])
    return solve_interval(IntervalMesh(finer), int(solution.degrees[0]), data)


def _coercive(data: IntervalData) -> bool:
    """Whether a(v, v) plainly bounds the energy norm, so that small local errors mean a small error."""
    _, b, c, _, _ = data.near(_sample_points(data))
    inflows = (b[0] > 0, b[-1] < 0)
    free_inflow = any(inflow and end.value is None for inflow, end in zip(inflows, data.ends, strict=True))
    return bool(c.min() >= 0 and np.all(np.diff(b) <= 0) and not free_inflow)


def _confirmed(
    solution: IntervalSolution, accuracy: float, max_cells: int
) -> tuple[IntervalSolution, float, int]:
    """Halve all cells until the solution settles: the last solution, its last change, and the solves.

    Near a resonance, or where the flow carries errors away from the end that is held, the equation
    multiplies local errors by any factor.
    """
    data, degree = solution.data, int(solution.degrees[0])
    changes: list[float] = []
    while True:
        nodes, finer = solution.edges, halved(solution)
        changes.append(float(np.linalg.norm(EnergyNorm(data, finer).cell_errors(solution, degree))))
        solution = finer
        settled = changes[-1] <= max(accuracy, 100 * ROUNDING)
        if settled or len(changes) == MAX_HALVINGS or 2 * len(nodes) > max_cells:
            # What rounding moves about has not settled, however close the last two solutions are.
            return solution, changes[-1] if settled else 3 * max(changes[-2:]), len(changes)


def _at_poles(nodes: Floats, data: IntervalData) -> Bools:
    return np.isin(nodes[:-1], data.poles) | np.isin(nodes[1:], data.poles)


def _sample_points(data: IntervalData) -> Floats:
    return (data.edges[:-1, None] + np.diff(data.edges)[:, None] * np.linspace(0.001, 0.999, 16)).ravel()


def with_layers(nodes: Floats, data: IntervalData, points: Floats) -> Floats:
    """The nodes, the points, and a grading into every layer, at those points too."""
    return _without_slivers(nodes, np.append(points, _layer_nodes(data, points)), data)


def _layer_nodes(data: IntervalData, points: Floats) -> Floats:
    """Nodes that close in on every place where the equation can form a layer, down to its width."""
    if not (data.has_velocity or data.has_reaction):
        return np.empty(0)
    stops = np.unique(np.concatenate([data.bounds, data.survey.breaks, _turning_points(data), points]))
    halvings = 0.5 ** np.arange(1, 2 + int(np.log2(data.length / data.finest(stops).min())))
    parts = [stops]
    for low, high in pairwise(stops):
        for point, side in ((low, 1), (high, -1)):
            distances = (high - low) * halvings
            distances = distances[distances >= data.finest(point)]
            x = point + side * distances
            a, b, c, _, _ = data.near(x)
            parts.append(x[distances * (np.abs(b) + np.sqrt(a * np.abs(c))) > a])
    return np.concatenate(parts)


def _turning_points(data: IntervalData) -> Floats:
    """Where the velocity changes sign."""
    x = _sample_points(data)
    positive = data.near(x).b > 0
    turns = np.flatnonzero(positive[:-1] != positive[1:])
    lows, highs = x[turns], x[turns + 1]
    for _ in range(50 if len(turns) else 0):
        middles = (lows + highs) / 2
        same = (data.near(middles).b > 0) == positive[turns]
        lows, highs = np.where(same, middles, lows), np.where(same, highs, middles)
    return lows


def _without_slivers(edges: Floats, extra: Floats, data: IntervalData) -> Floats:
    """The edges, and those of the extra nodes that floating point can tell from them."""
    right = np.clip(np.searchsorted(edges, extra), 1, len(edges) - 1)
    gaps = np.minimum(extra - edges[right - 1], edges[right] - extra)
    return np.union1d(edges, extra[gaps > 4 * data.finest(extra)])


def last_terms(solution: IntervalSolution) -> tuple[Floats, Floats]:
    """The size of each cell's last terms, zero if they are rounding, and the energy of a unit of them."""
    system, degree = solution.system, int(solution.degrees[0])
    terms = np.abs(solution.state.coefficients)
    a, b, c, _, _ = solution.data.near(midpoints(solution.edges))
    last = np.hypot(terms[:, -2], terms[:, -1])
    # Wiggles that are cheap in the energy norm may stand for a missed layer of their height.
    weights = _last_energies(system, degree) + np.abs(b) + np.sqrt(a * np.abs(c))
    return np.where(last > ROUNDING * degree * terms.max(axis=1), last, 0.0), weights


def _last_energies(system: IntervalSystem, degree: int) -> Floats:
    return system.stiffness[:, degree, degree] + np.abs(system.mass[:, degree, degree])


def _remainders(solution: IntervalSolution) -> tuple[Floats, Floats]:
    """The error of each cell, and the part of it that cutting the cell would remove."""
    data, nodes, degree = solution.data, solution.edges, int(solution.degrees[0])
    terms = np.abs(solution.state.coefficients)
    energies = _last_energies(solution.system, degree)
    last = np.linalg.norm(terms[:, -2:], axis=1)
    remainders = last * np.sqrt(energies)
    layers = last * np.sqrt(last_terms(solution)[1])
    significant = last > ROUNDING * degree * terms.max()
    singular = _at_poles(nodes, data)

    # At a singular point of strength s, the squares of the terms fall like k^(−4s − 1).
    middle, end = degree // 2 - 0.5, degree - 0.5
    ratios = np.maximum(terms[singular, degree // 2], 1e-290) / np.maximum(terms[singular, degree], 1e-290)
    strengths = np.maximum((2 * np.log(ratios) / np.log(end / middle) - 1) / 4, 0.002)
    remainders = np.where(significant, layers, remainders)
    extrapolated = SAFETY * terms[singular, degree] * np.sqrt(energies[singular] * end / (4 * strengths))
    remainders[singular] = np.maximum(remainders[singular], extrapolated)
    return remainders, np.where(significant & cuttable(nodes, data), remainders, 0.0)


def _noise(solution: IntervalSolution) -> float:
    """The energy norm of what rounding, and the uncertainty of the data, can do to the solution."""
    data, nodes = solution.data, solution.edges
    rows = []
    for rule in rules(nodes[:-1], nodes[1:], data.edges, data.poles, 1):
        (a, c), uncertainty = data.weights(rule), data.uncertainties(rule)
        u, slope = np.abs(solution.at(rule))
        flux = uncertainty.flux + uncertainty.a * slope
        load = uncertainty.f + uncertainty.b * slope + uncertainty.c * u
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            absorbed = np.nan_to_num((rule.weights * load**2 / c).sum(axis=1), nan=np.inf, posinf=np.inf)
        absorbed = np.bincount(rule.owners, absorbed)
        rows.append([*(rule.integrate(part) for part in (flux**2 / a, load, 1 / a, c)), absorbed])
    fluxes, loads, resistances, sinks, absorbed = np.concatenate(rows, axis=1)

    # A unit load has the energy of the resistance between it and the ground.
    grounds = [0.0 if end.value is not None else 1 / end.robin if end.robin else np.inf for end in data.ends]
    paths = np.minimum(grounds[0] + np.cumsum(resistances), grounds[1] + np.cumsum(resistances[::-1])[::-1])
    paths = np.minimum(paths, resistances.sum() + (1 / sinks.sum() if sinks.any() else 0.0))
    conducted = loads * np.sqrt(paths)
    by_loads = np.minimum(conducted, np.sqrt(absorbed)).sum()
    rounding = np.sqrt(abs(solution.system.energy(solution.rounding)))
    return float(np.sqrt(fluxes.sum()) + by_loads + rounding + _end_noise(solution, resistances.sum(), paths))


def _end_noise(solution: IntervalSolution, resistance: float, paths: Floats) -> float:
    """The same for the rounding of the end conditions."""
    data, ends = solution.data, solution.data.ends
    flux = np.abs(data.near(np.linspace(*data.bounds, 9)[:-1] + data.length / 17).flux).mean()
    noise = sum(
        ROUNDING * (abs(end.load) / 4 + 4 * flux) * np.sqrt(min(path, 1 / end.robin if end.robin else path))
        for end, path in zip(ends, paths[[0, -1]], strict=True)
        if end.value is None
    )
    if all(end.value is not None for end in ends) and ends[0].value != ends[1].value:
        noise += np.spacing(np.abs(solution.end_values)).sum() / 2 / np.sqrt(resistance)
    return float(noise)
