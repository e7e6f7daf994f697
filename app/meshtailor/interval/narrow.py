"""Features of the data that are far narrower than the cells of a mesh."""

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.interval.data import NAMES, IntervalData
from meshtailor.interval.meshes import cells_holding
from meshtailor.interval.quadrature import rules

#: A feature is narrow if this many fit between two unknowns. A parabola over a whole cell fits 5 times.
NARROW = 12.0
#: A feature counts if it is this share of the field's largest value.
NOTABLE = 0.1


def narrow_feature(data: IntervalData, nodes: Floats, degrees: Ints) -> str | None:
    """Names a feature that u cannot follow on this mesh, if there is one.

    With d a field's deviation from its mean in a cell, the width of its feature is ∫ d² / max d².
    Singular points have no width, and are left to the error estimate.
    """
    cells = np.unique(cells_holding(nodes, data.edges[1:-1]))
    cells = cells[~((nodes[cells, None] <= data.poles) & (data.poles <= nodes[cells + 1, None])).any(axis=1)]
    if not len(cells):
        return None
    largest = np.abs(data.near(np.append(data.edges[1:-1], nodes[:-1] + np.diff(nodes) / 2))).max(axis=1)
    for rule in rules(nodes[cells], nodes[cells + 1], data.edges, data.poles, 1):
        chosen = cells[rule.chunk]
        sizes = np.diff(nodes)[chosen]
        for name, values, top in zip(NAMES, data.at(rule), largest, strict=True):
            deviations = np.abs(values - (rule.integrate(values) / sizes)[rule.owners, None]) / (top or 1.0)
            heights = np.zeros(len(chosen))
            np.maximum.at(heights, rule.owners, deviations.max(axis=1))
            widths = rule.integrate(deviations**2) / np.maximum(heights, NOTABLE) ** 2
            for cell in np.flatnonzero((heights > NOTABLE) & (NARROW * widths * degrees[chosen] < sizes)):
                at = rule.x.flat[np.argmax(deviations * (rule.owners == cell)[:, None])]
                feature = f"a feature about {widths[cell]:.1g} wide at ({at:.6g})"
                return f"{name} has {feature}, in a cell of {sizes[cell]:.2g}"
    return None
