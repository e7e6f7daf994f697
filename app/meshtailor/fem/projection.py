"""Data as polynomials on each cell or edge, by adaptive quadrature, with the size of what is left out.

A simplex on which the rule does not resolve the data is cut into its children, and their modes are
summed back up. So a load is right on a mesh that is far too coarse for it, and the differences
between the levels measure the part of it that the mesh cannot feel.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from meshtailor.fem.basis import CHILDREN, SIMPLEX, ModalRule, modal_rule, mode_count, restriction
from meshtailor.fem.points import Positions
from meshtailor.fields import Bools, Floats, Ints
from meshtailor.meshing.mapping import EPSILON, bounds, edge_map
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import Sides

#: sample(items (k,), corners (k, dim + 1, dim), weights (q, dim + 1)) gives values (components, k, q), at
#: the reference points `weights @ corners` of each of those simplices.
type Sampler = Callable[[Ints, Floats, Floats], Floats]

#: Data is sampled at least this often across the domain, by dimension, however coarse the mesh is.
PROBES_ACROSS = {1: 1000, 2: 200}
#: Simplices that may be cut at one level, over the whole mesh. It ends the work on a singular line.
CUT_BUDGET = 8000
#: Halvings after which reference coordinates have too few digits left.
DEEPEST = 36
#: No more than this accuracy, relative to the data itself, is asked for.
ROUNDING = 1e-13
#: A load whose quadrature error is this share of its size is a spike. Along a line their errors add up with
#: one sign, so each is allowed only a share of the error.
SPIKE, SPIKE_SHARE = 0.15, 0.01


@dataclass(frozen=True)
class Simplices:
    """Cells or edges, with how far each must and may be cut. Nothing depends on how they are batched."""

    dim: int
    #: Each one's size over the spacing of the probes.
    spans: Floats
    #: The halvings that floating point allows.
    deepest: Ints
    #: How many pieces of one of them may be cut at one level.
    allowance: int

    @staticmethod
    def of(mesh: TriangleMesh, vertices: Ints, box: Floats | None = None, count: int = 0) -> "Simplices":
        """For cells (n, 3) or edges (n, 2). A part of a mesh needs the `box` and `count` of the whole."""
        dim = vertices.shape[1] - 1
        corners = mesh.points[vertices]
        sides = corners[:, 1:] - corners[:, :1]
        if dim == 1:
            sizes = np.hypot(*sides[:, 0].T)
        else:
            sizes = np.sqrt(np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]) / 2)
        extent = np.prod(np.ptp(bounds(mesh) if box is None else box, axis=0)) ** 0.5
        blur = 1e4 * EPSILON * np.abs(corners).max(axis=(1, 2))
        deepest = np.log2(sizes / blur).clip(0, DEEPEST).astype(int)
        allowance = max(CUT_BUDGET // max(count or len(sizes), 1), 4)
        return Simplices(dim, sizes / extent * PROBES_ACROSS[dim], deepest, allowance)

    def __getitem__(self, items: Ints) -> "Simplices":
        return Simplices(self.dim, self.spans[items], self.deepest[items], self.allowance)

    def probe_depths(self, points: int) -> Ints:
        """The halvings after which a rule with this many points is as fine as the probes."""
        return np.ceil(np.log2(self.spans / points ** (1 / self.dim)) - 1e-6).clip(0, 12).astype(int)

    def affordable(self, items: Ints, depth: int) -> Bools:
        """Whether each of the pieces, which belong to `items`, may be cut."""
        return (np.bincount(items)[items] <= self.allowance) & (depth < self.deepest[items])


@dataclass(frozen=True)
class Projection:
    """`modes` is (components, n, modes). The others are (n,), in the units of the data."""

    modes: Floats
    #: The root mean square of the rest, with features s times as wide as the simplex weighted by s^−order.
    rest: Floats
    #: The likely error of the modes.
    quadrature_error: Floats
    #: Where the cutting had to stop, what its last level added to the mean. It has a sign, and
    #: adds up along a line on which the data is infinite.
    truncation: Floats

    @staticmethod
    def exact(modes: Floats) -> "Projection":
        """Of data that these modes are all of."""
        return Projection(modes, *np.zeros((3, modes.shape[1])))

    def put(self, at: Ints | Bools, other: "Projection") -> None:
        self.modes[:, at], self.rest[at] = other.modes, other.rest
        self.quadrature_error[at], self.truncation[at] = other.quadrature_error, other.truncation

    def beyond(self, degree: int, dim: int = 2) -> Floats:
        """The size of all that is not a polynomial of this degree."""
        return np.sqrt(self.rest**2 + _squares(self.modes[..., mode_count(degree, dim) :]))


def map_pieces(
    cell_map: Callable[[Floats, Ints], tuple[Floats, Floats]],
    cells: Ints,
    corners: Floats,
    weights: Floats,
    curved: bool,
) -> tuple[Floats, Floats]:
    """A map of cells at the points of a `Sampler`. The Jacobians of straight cells come with q = 1."""
    if curved:
        return cell_map(weights @ corners, cells)
    x, jacobian = cell_map(corners, cells)
    return (x.reshape(-1, 3) @ weights.T).reshape(2, len(cells), -1), jacobian[..., :1]


def edge_positions(mesh: TriangleMesh, sides: Sides, s: Floats) -> tuple[Positions, Floats]:
    """The points s, of shape (q,) or (sides, q), on the exact curves, and |dx/ds| there."""
    x, tangent = edge_map(mesh, s, sides.rows)
    at = Positions(x, mesh.regions[sides.cells, None])
    return at, at.place_on_edges(tangent, s, sides)


def project(
    sample: Sampler,
    simplices: Simplices,
    degree: int,
    order: float,
    accuracy: Floats,
    probe: bool = True,
) -> Projection:
    """The modes up to `degree` of some data, each simplex's to its own absolute `accuracy`.

    `order` is that of the Sobolev norm in which the rest is measured. Without `probe` the data is
    known to have no hidden feature.
    """
    dim, count = simplices.dim, len(simplices.spans)
    quadrature = modal_rule(degree, dim, lopsided=True)
    forced = simplices.probe_depths(len(quadrature.weights)) * probe
    items, corners = np.arange(count), np.broadcast_to(SIMPLEX[dim], (count, dim + 1, dim))
    levels: list[_Level] = []
    while len(items):
        depth = len(levels)
        cut = forced[items] > depth
        tried, stopped, fit = np.flatnonzero(~cut), np.zeros(len(items), dtype=bool), None
        if len(tried):
            fit, size = _fit(sample(items[tried], corners[tried], quadrature.barycentric), quadrature, degree)
            allowed = accuracy[items[tried]] * 2.0 ** (depth * (dim - 0.5))
            allowed[(fit.quadrature_error > SPIKE * size) & (order < 0)] *= SPIKE_SHARE
            failed = tried[fit.quadrature_error > np.maximum(allowed, ROUNDING * size)]
            cut[failed] = simplices.affordable(items[failed], depth)
            stopped[failed] = ~cut[failed]
        levels.append(_Level(cut, stopped, tried, fit))
        items = np.repeat(items[cut], 2**dim)
        corners = (CHILDREN[dim] @ corners[cut, None]).reshape(-1, dim + 1, dim)
    return _summed_up(levels, degree, dim, order)


@dataclass(frozen=True)
class _Level:
    """The pieces of one size: those that were cut, that should have been, and that were fitted."""

    cut: Bools
    stopped: Bools
    tried: Ints
    fit: Projection | None


def _summed_up(levels: list[_Level], degree: int, dim: int, order: float) -> Projection:
    result = levels[-1].fit
    assert result is not None
    for below, level in pairwise(reversed(levels)):
        merged = _merge(result, degree, dim, order)
        result = Projection.exact(np.zeros((len(merged.modes), len(level.cut), merged.modes.shape[-1])))
        if level.fit is not None:
            result.put(level.tried, level.fit)
        last = below.stopped.reshape(-1, 2**dim).any(axis=1) & (result.rest[level.cut] > 0)
        merged.truncation[last] = (merged.modes[:, last, 0] - result.modes[:, level.cut, 0][:, last]).sum(
            axis=0
        )
        result.put(level.cut, merged)
    return result


def _fit(values: Floats, quadrature: ModalRule, degree: int) -> tuple[Projection, Floats]:
    """The projection by one rule, and the root mean square of the data."""
    flat = np.reshape(values, (-1, values.shape[-1]))
    modes = flat @ quadrature.analysis
    misfit = flat - modes @ quadrature.modes
    rest = ((misfit * misfit) @ quadrature.weights).reshape(values.shape[:2]).sum(axis=0)
    modes = modes.reshape(*values.shape[:2], -1)
    upper = _squares(modes[..., mode_count(degree // 2, quadrature.points.shape[1]) :]) + rest
    # The rule is exact far beyond the degree of the rest, so carry on the decay that led to it.
    quadrature_error = rest / np.sqrt(np.maximum(upper, 1e-300))
    return Projection(modes, np.sqrt(rest), quadrature_error, np.zeros(len(rest))), np.sqrt(
        _squares(modes) + rest
    )


def _merge(children: Projection, degree: int, dim: int, order: float) -> Projection:
    """The projection on each parent from those on its children, which are consecutive."""
    down, each = restriction(degree, dim), 2**dim
    fine = children.modes.reshape(len(children.modes), -1, down.shape[1])
    modes = fine @ down.T / each
    detail = _squares(fine - modes @ down)
    rest = (detail + 4.0**order * (children.rest**2).reshape(-1, each).sum(axis=1)) / each
    quadrature_error = np.sqrt((children.quadrature_error**2).reshape(-1, each).sum(axis=1)) / each
    return Projection(
        modes, np.sqrt(rest), quadrature_error, children.truncation.reshape(-1, each).mean(axis=1)
    )


def _squares(modes: Floats) -> Floats:
    return np.einsum("cnm,cnm->n", modes, modes)
