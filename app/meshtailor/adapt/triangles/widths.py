"""The widths of the layers that an equation's coefficients allow along the labelled edges."""

from dataclasses import dataclass

import numpy as np

from meshtailor.fem.constraints import held_labels
from meshtailor.fem.equation import Equation
from meshtailor.fem.evaluation import Evaluator
from meshtailor.fem.points import Positions
from meshtailor.fields import Bools, Floats
from meshtailor.meshing.mapping import cell_map
from meshtailor.meshing.mesh import CORNERS, TriangleMesh
from meshtailor.meshing.strips import Sectors

#: Coefficients are read at these places along a side, this far inside its cell, in heights of the cell.
ALONG, INSET = np.array([0.02, 0.5, 0.98]), 1e-6


@dataclass(frozen=True)
class LayerWidths:
    """For each of the `labelled_sides`. A width is infinite where nothing decays."""

    thinnest: Floats
    thickest: Floats
    #: Whether u is given there, whether a flux or a Robin term acts, and whether a flow leaves the cell.
    held: Bools
    loaded: Bools
    outflow: Bools


def layer_widths(mesh: TriangleMesh, equation: Equation) -> LayerWidths:
    """At the distance s along the inward normal n, a layer of −div(A∇u) + b·∇u + cu is exp(−s/δ), where

        (n·An)/δ² + (b·n)/δ = c + |b·t|/L.

    The last term, with the size L of the domain, gives the parabolic layer of a flow along the side.
    """
    sectors = Sectors(mesh)
    sides = sectors.sides
    start, end = (CORNERS[(sides.sides + turn) % 3, None] for turn in (1, 2))
    on_sides = start + ALONG[:, None] * (end - start)
    x = cell_map(mesh, on_sides + 3 * INSET * (1 / 3 - on_sides), sides.cells)[0]
    tangent = equation.bilinear(equation.form if equation.is_linear else equation.inner_product)
    form = Evaluator(equation, Positions(x, mesh.regions[sides.cells, None]))(tangent)
    table = np.zeros((3, 3, *x.shape[1:]))
    for (_, test, trial), values in form.items():
        # The last component of u, since the first one's hoop strain would look like a reaction.
        if test.component == trial.component == equation.unknowns[0].size - 1:
            table[test.derivative, trial.derivative] = values
    normals = 1j * sectors.tangents @ np.array([1 - ALONG, ALONG])
    normals /= np.abs(normals)
    n = np.array([normals.real, normals.imag])
    a = np.einsum("isq,ijsq,jsq->sq", n, table[1:, 1:], n)
    b = (table[0, 1] + 1j * table[0, 2]) / normals
    c = table[0, 0].clip(0) + np.abs(b.imag) / np.sqrt(mesh.areas.sum())
    with np.errstate(divide="ignore", invalid="ignore"):
        widths = 2 * a / (np.sqrt(b.real**2 + 4 * a * c) - b.real)
    widths[~(widths > 0)] = np.inf
    labels = mesh.edge_labels[sides.rows]
    loaded = [label for term in equation.edges for label in term.labels or ()]
    return LayerWidths(
        thinnest=widths.min(axis=1),
        thickest=widths.max(axis=1),
        held=np.isin(labels, list(held_labels(equation, 0))),
        loaded=np.isin(labels, loaded),
        outflow=(-b.real > np.sqrt(a * c.clip(0))).any(axis=1),
    )
