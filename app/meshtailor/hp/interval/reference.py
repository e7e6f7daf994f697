"""The error estimate: a far more accurate solution stands for the exact one.

Local estimates cannot see pollution, such as the wiggles that an unresolved layer spreads over the
whole interval. The reference is a global solve on the panels of the data, so it does. Its own error is
read from the last terms of each cell, and from what is in doubt about the data.
"""

from dataclasses import dataclass
from itertools import count, pairwise

import numpy as np

from meshtailor.fields import Floats
from meshtailor.hp.interval.data import IntervalData
from meshtailor.hp.interval.distance import Yardstick
from meshtailor.hp.interval.meshes import midpoints
from meshtailor.hp.interval.quadrature import rules
from meshtailor.hp.interval.solve import IntervalSolution, solve_interval
from meshtailor.meshing.mesh import IntervalMesh

#: The reference's own error, as a share of the tolerance.
ACCURACY = 0.003
MAX_SOLVES, MAX_CELLS = 24, 40_000
#: Terms below this share of the solution are rounding.
ROUNDING = 1e-15
#: Covers the extrapolation of the series in the cell at a singular point.
SAFETY = 1.2


@dataclass(frozen=True, eq=False)
class Reference:
    solution: IntervalSolution
    yardstick: Yardstick
    #: The relative error from rounding and doubtful data, which no mesh can remove.
    noise: float
    solves: int
    #: False if it ran out of cells or solves before it reached its accuracy.
    resolved: bool


def reference_for(data: IntervalData, tolerance: float) -> Reference:
    accuracy = ACCURACY * tolerance
    degree = int(np.clip(3 - 1.5 * np.log10(accuracy), 10, 24))
    nodes = _without_slivers(data.edges, _layer_nodes(data), data)
    for solves in count(1):
        solution = solve_interval(IntervalMesh(nodes), degree, data)
        remainders, curable = _remainders(solution)
        yardstick = Yardstick(data, solution, remainders)
        allowed = accuracy * yardstick.norm
        resolved = bool(np.linalg.norm(curable) <= allowed)
        if resolved or solves == MAX_SOLVES or len(nodes) > MAX_CELLS:
            break
        # Far from its goal, a cell is cut in four at once.
        excess = curable * np.sqrt(np.count_nonzero(curable)) / allowed
        halves, quarters = midpoints(nodes), np.diff(nodes) / 4
        far = excess > 2.0**degree / 10
        nodes = np.union1d(
            nodes, np.r_[halves[excess > 1], (halves - quarters)[far], (halves + quarters)[far]]
        )
    if data.factor is not None:  # it was not surveyed, but these cells resolve it
        yardstick = Yardstick(data.scaled(data.factor, solution.edges), solution, remainders)
    return Reference(solution, yardstick, _noise(solution) / yardstick.norm, solves, resolved)


def _layer_nodes(data: IntervalData) -> Floats:
    """Nodes that close in on every place where the equation can form a layer, down to its width."""
    if not (data.has_velocity or data.has_reaction):
        return np.empty(0)
    stops = np.unique(np.concatenate([data.bounds, data.survey.breaks, _turning_points(data)]))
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
    x = (data.edges[:-1, None] + np.diff(data.edges)[:, None] * np.linspace(0.001, 0.999, 16)).ravel()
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


def _remainders(solution: IntervalSolution) -> tuple[Floats, Floats]:
    """The error of each cell, and the part of it that cutting the cell would remove."""
    data, nodes, degree = solution.data, solution.edges, int(solution.degrees[0])
    terms, widths = np.abs(solution.state.coefficients), np.diff(nodes)
    a, b, c, _, _ = data.near(midpoints(nodes))
    energies = solution.system.stiffness[:, degree, degree] + np.abs(solution.system.mass[:, degree, degree])
    last = np.linalg.norm(terms[:, -2:], axis=1)
    remainders = last * np.sqrt(energies)
    # Wiggles that are cheap in the energy norm may stand for a missed layer of their height.
    layers = last * np.sqrt(energies + np.abs(b) + np.sqrt(a * np.abs(c)))
    significant = last > ROUNDING * degree * terms.max()
    narrow = widths < 4 * data.finest(np.maximum(-nodes[:-1], nodes[1:]))
    singular = np.isin(nodes[:-1], data.poles) | np.isin(nodes[1:], data.poles)

    # At a singular point of strength s, the squares of the terms fall like k^(−4s − 1).
    middle, end = degree // 2 - 0.5, degree - 0.5
    ratios = np.maximum(terms[singular, degree // 2], 1e-290) / np.maximum(terms[singular, degree], 1e-290)
    strengths = np.maximum((2 * np.log(ratios) / np.log(end / middle) - 1) / 4, 0.002)
    remainders = np.where(significant, layers, remainders)
    extrapolated = SAFETY * terms[singular, degree] * np.sqrt(energies[singular] * end / (4 * strengths))
    remainders[singular] = np.maximum(remainders[singular], extrapolated)
    return remainders, np.where(significant & ~narrow & ~singular, remainders, 0.0)


def _noise(solution: IntervalSolution) -> float:
    """The energy norm of what rounding, and the doubts about the data, can do to the solution."""
    data, nodes = solution.data, solution.edges
    rows = []
    for rule in rules(nodes[:-1], nodes[1:], data.edges, data.poles, 1):
        (a, c), doubt = data.weights(rule), data.doubts(rule)
        u, slope = np.abs(solution.at(rule))
        flux, load = doubt.flux + doubt.a * slope, doubt.f + doubt.b * slope + doubt.c * u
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
    return float(np.sqrt(fluxes.sum()) + by_loads + rounding)
