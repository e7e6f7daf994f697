"""A two-phase medium on an interval: its interfaces, nodes that lie on them, and each cell's material."""

from functools import partial
from itertools import pairwise

import numpy as np

from meshtailor.adapt.motion.zeros import levels_at, to_zeros
from meshtailor.fields import ZERO, Field, Floats, Ints
from meshtailor.interval.data import REGION
from meshtailor.interval.meshes import cells_holding
from meshtailor.solution import Sites, TwoPhases

#: The level set is searched for changes of sign at this many points a mode, and at least at so many.
_POINTS_A_MODE, _FEWEST_POINTS = 4, 1024
_SECANT_STEPS = 5
#: As a share of a cell: a node is not sent this near to another.
_THINNEST = 1e-6


class Layers:
    """One sample: its factor is `values` between `edges`, which span the interval."""

    def __init__(self, edges: Floats, values: Floats) -> None:
        self.edges, self.values = edges, values

    def means(self, nodes: Floats) -> Floats:
        """The harmonic mean in each cell, which is what layers in series conduct."""
        cuts = np.union1d(nodes, self.edges)
        resistances = np.diff(cuts) / self.values[cells_holding(self.edges, cuts[:-1])]
        return np.diff(nodes) / np.add.reduceat(resistances, np.searchsorted(cuts, nodes[:-1]))

    def fitted(self, nodes: Floats, fixed: Floats) -> Floats:
        """The nodes with the nearest one on each interface, and the others spread between as they were.

        Those among `fixed` stay. Where interfaces outnumber the nodes, some cells stay cut.
        """
        moved, inner = nodes.copy(), self.edges[1:-1]
        for first, last in pairwise(np.union1d(np.searchsorted(nodes, fixed), [0, len(nodes) - 1])):
            part, count = nodes[first : last + 1], int(last - first)
            places = np.interp(inner, part, np.arange(count + 1.0))
            is_apart = (np.diff(places, prepend=0) > _THINNEST) & (places < count - _THINNEST)
            chosen, numbers = _numbered(places[is_apart], count)
            spread = np.interp(
                np.arange(count + 1), [0, *numbers, count], [0, *places[is_apart][chosen], count]
            )
            moved[first + 1 : last] = np.interp(spread, np.arange(count + 1), part)[1:-1]
            moved[first + numbers] = inner[is_apart][chosen]
        return moved


def _numbered(places: Floats, cells: int) -> tuple[Ints, Ints]:
    """Which of some rising places, counted in cells, get an inner node, and the rising numbers of those."""
    nearest, order = np.rint(places).astype(int).clip(1, cells - 1), np.arange(len(places))
    if len(places) >= cells:
        chosen = np.unique(nearest, return_index=True)[1][: cells - 1]
        return chosen, nearest[chosen]
    return order, np.minimum(np.maximum.accumulate(nearest - order), cells - len(places)) + order


class LayerSearch:
    """Finds the `Layers` between two bounds, for a field of this many modes and whatever the mesh."""

    def __init__(self, bounds: tuple[float, float], modes: int) -> None:
        self._x = np.linspace(*bounds, max(_POINTS_A_MODE * modes, _FEWEST_POINTS) + 1)
        self._sites = Sites(self._x[None], REGION)

    def __call__(self, phases: TwoPhases) -> list[Layers]:
        x, levels = self._x, phases.level_set.at(self._sites)
        is_above = levels > 0
        samples, lefts = np.nonzero(is_above[:, 1:] != is_above[:, :-1])
        values = levels[samples, lefts]
        shares = np.maximum(values / (values - levels[samples, lefts + 1]), 1e-9)
        guesses, evaluate = shares * (x[1] - x[0]), partial(levels_at, phases.level_set, len(levels), samples)
        found = to_zeros(evaluate, x[lefts, None], guesses[:, None], 1 / shares, values, _SECANT_STEPS)
        zeros = np.split(
            (x[lefts] + found * guesses).clip(x[0], x[-1]), np.searchsorted(samples, range(1, len(levels)))
        )
        return [
            Layers(
                np.r_[x[0], own, x[-1]], np.where(np.arange(len(own) + 1) % 2 != first, phases.contrast, 1.0)
            )
            for own, first in zip(zeros, is_above[:, 0], strict=True)
        ]


class Steps(Field):
    """One value in each cell."""

    def __init__(self, nodes: Floats, values: Floats) -> None:
        self._nodes, self._values = nodes, values

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        return self._values[cells_holding(self._nodes, x[0])]

    def derivative(self, axis: int) -> Field:
        return ZERO
