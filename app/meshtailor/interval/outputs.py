"""Numbers taken from a solution on an interval, or from a batch of them on one mesh."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from meshtailor.errors import InputError
from meshtailor.fem.legendre import gauss, hierarchical_between
from meshtailor.fields import Bools, Field, Floats, Ints
from meshtailor.interval.meshes import cells_holding
from meshtailor.interval.system import IntervalState, IntervalSystem
from meshtailor.meshing.features.levels import expressions_in
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.meshing.select import bisected
from meshtailor.problem import Diffusion, Output

#: A point this far outside, as a share of the interval, is on its end.
OUTSIDE = 1e-10
#: A condition's switches are looked for between this many points, and are one within this share of x.
_PROBES, _ROUNDING = 100_001, 1e-14
#: The share by which a material must jump for its gradient to have two values.
_LEAST_JUMP = 0.01
#: An extreme is looked for in this many cells, on so many ever finer grids.
_CLIMBED, _GRIDS = 4, 10


def basis_at(nodes: Floats, x: Floats, degree: int) -> tuple[Ints, Floats]:
    """The cells that hold points (n,), and the values of their functions there: (n, degree + 1)."""
    cell = cells_holding(nodes, x)
    widths = nodes[cell + 1] - nodes[cell]
    second = np.clip((x - nodes[cell]) / widths, 0, 1)
    return cell, hierarchical_between(1 - second, second, degree)[0]


def values_at(nodes: Floats, state: IntervalState, x: Floats) -> Floats:
    """u at points (n,): (..., n)."""
    cell, basis = basis_at(nodes, x, state.coefficients.shape[-1] - 1)
    return np.vecdot(state.coefficients[..., cell, :], basis)


def two_valued(
    mesh: IntervalMesh, problem: Diffusion, wells: Sequence[float], outputs: Sequence[Output]
) -> list[str]:
    """The gradients that are read just where the material jumps, or at a well."""
    low, high = mesh.nodes[[0, -1]]
    names, step = [], max(OUTSIDE * (high - low), _ROUNDING * max(abs(low), abs(high)))
    for output in outputs:
        if output.kind == "point" and output.component and output.at and low < output.at[0] < high:
            x = np.clip(output.at[0] + np.array([[-step, step]]), low, high)
            sides = problem.conductivity(x, np.ones(2, dtype=np.int64))
            at_well = any(abs(well - output.at[0]) < step for well in wells)
            if at_well or np.ptp(sides) > _LEAST_JUMP * sides.max():
                names.append(output.name)
    return names


def spans_where(mesh: IntervalMesh, where: Field) -> tuple[tuple[float, float], ...]:
    """The pieces of the interval on which a condition holds."""
    x, cuts = np.linspace(mesh.nodes[0], mesh.nodes[-1], _PROBES), [mesh.nodes[[0, -1]]]
    levels = [level for each in expressions_in(where, "where") for level in each.formula.switching_levels()]
    cuts.append(_switches(lambda x: where(x[None]) != 0, x))
    cuts += [_switches(partial(_is_negative, level), x) for level in levels]
    ends = np.unique(np.concatenate(cuts))
    holds = (where((ends[None, :-1] + ends[None, 1:]) / 2) != 0) & (
        np.diff(ends) > _ROUNDING * np.abs(ends).max()
    )
    return tuple(zip(ends[:-1][holds].tolist(), ends[1:][holds].tolist(), strict=True))


def _is_negative(level: Field, x: Floats) -> Bools:
    return level(x[None]) < 0


def _switches(test: Callable[[Floats], Bools], x: Floats) -> Floats:
    steps = np.flatnonzero(np.diff(test(x)))
    return bisected(test, x[steps], x[steps + 1])


def output_value(output: Output, nodes: Floats, system: IntervalSystem, state: IntervalState) -> Floats:
    """One output, of shape (...)."""
    if output.component not in (None, "gradient_x"):
        raise InputError(f"outputs.{output.name}.component: an interval has only 'gradient_x'")
    if output.kind == "energy":
        return system.energy(state)
    if output.kind in ("flux", "reaction"):
        return _flux(output, system, state)
    if output.is_extreme:
        return extreme(output, nodes, state)[0]
    coefficients = state.slopes if output.component else state.coefficients
    return (coefficients * output_weights(output, nodes, state)).sum(axis=(-2, -1))


def output_weights(output: Output, nodes: Floats, state: IntervalState) -> Floats:
    """What each function of each cell adds to a value at a point, an integral or an extreme: (cells, k)."""
    weights = np.zeros(state.coefficients.shape[-2:])
    if output.kind in ("integral", "average"):
        (cells, low, high), (t, w) = _pieces(output, nodes), gauss(weights.shape[1])
        lengths = (high - low) * np.diff(nodes)[cells]
        means = w @ _shapes(output, nodes, cells, low[:, None] + np.outer(high - low, (t + 1) / 2), state) / 2
        np.add.at(
            weights, cells, lengths[:, None] * means / (lengths.sum() if output.kind == "average" else 1)
        )
        return weights
    if output.is_extreme:
        _, cell, along = extreme(output, nodes, state)
        cells, s = cell[None], along[None]
    else:
        slack = OUTSIDE * (nodes[-1] - nodes[0])
        if (
            output.at is None
            or len(output.at) != 1
            or not nodes[0] - slack <= output.at[0] <= nodes[-1] + slack
        ):
            raise InputError(f"outputs.{output.name}.at: {output.at} is not a point of the interval")
        # At a node, a slope is the mean of its two sides.
        cells = np.unique([np.searchsorted(nodes[1:-1], output.at[0], side) for side in ("left", "right")])
        s = ((output.at[0] - nodes[cells]) / np.diff(nodes)[cells]).clip(0, 1)
    weights[cells] = _shapes(output, nodes, cells, s[:, None], state)[:, 0] / len(cells)
    return weights


def extreme(output: Output, nodes: Floats, state: IntervalState) -> tuple[Floats, Ints, Floats]:
    """Its value, its cell, and how far along that it lies, each of shape (...)."""
    (cells, low, high), sign = _pieces(output, nodes), 1 if output.kind == "maximum" else -1
    coefficients = sign * (state.slopes if output.component else state.coefficients)
    grid = np.linspace(0, 1, 4 * coefficients.shape[-1] - 6)
    s = low[:, None] + np.outer(high - low, grid)
    values = np.vecdot(_shapes(output, nodes, cells, s, state), coefficients[..., cells, None, :])
    leading = np.argsort(-values.max(axis=-1), axis=-1, kind="stable")[..., :_CLIMBED]
    cells, low, high = cells[leading], low[leading, None], high[leading, None]
    coefficients = np.take_along_axis(coefficients, cells[..., None], axis=-2)[..., None, :]
    s, values, reach = (
        s[leading],
        np.take_along_axis(values, leading[..., None], axis=-2),
        (high - low) * grid[1],
    )
    for _ in range(_GRIDS if len(grid) > 2 else 0):
        best = np.take_along_axis(s, values.argmax(axis=-1)[..., None], axis=-1)
        s, reach = (best + reach * np.linspace(-1, 1, 9)).clip(low, high), reach / 4
        values = np.vecdot(_shapes(output, nodes, cells, s, state), coefficients)
    flat = [
        np.broadcast_to(each, s.shape).reshape(*s.shape[:-2], -1) for each in (values, cells[..., None], s)
    ]
    top, cell, along = (
        np.take_along_axis(each, flat[0].argmax(axis=-1)[..., None], axis=-1)[..., 0] for each in flat
    )
    return sign * top.astype(float), cell.astype(np.int64), along.astype(float)


def _pieces(output: Output, nodes: Floats) -> tuple[Ints, Floats, Floats]:
    """The cells that the output covers, and from and to which share of each."""
    spans = np.array(output.spans or [nodes[[0, -1]]])
    low, high = ((spans.T[..., None] - nodes[:-1]) / np.diff(nodes)).clip(0, 1)
    which, cells = np.nonzero(high - low > OUTSIDE)
    return cells, low[which, cells], high[which, cells]


def _shapes(output: Output, nodes: Floats, cells: Ints, s: Floats, state: IntervalState) -> Floats:
    """The functions of some cells, or their slopes, at the shares s (..., cells, q): (..., cells, q, k)."""
    values, slopes = hierarchical_between(1 - s, s, state.coefficients.shape[-1] - 1)
    return slopes * (2 / np.diff(nodes))[cells, None, None] if output.component else values


def flux_ends(output: Output) -> tuple[bool, ...]:
    """Whether the output is a flux through the left end, and through the right one."""
    if output.kind not in ("flux", "reaction"):
        return False, False
    return tuple(
        output.labels is None or end in output.labels for end in (IntervalMesh.LEFT, IntervalMesh.RIGHT)
    )


def _flux(output: Output, system: IntervalSystem, state: IntervalState) -> Floats:
    """a u′ n, from the residual: far more accurate than the slope."""
    forces = system.apply(state) - system.load
    total = np.zeros(forces.shape[:-2])
    for counts, end, force in zip(
        flux_ends(output), system.ends, (forces[..., 0, 0], forces[..., -1, 1]), strict=True
    ):
        if counts:
            if not np.isfinite(end.flux):
                raise InputError(f"outputs.{output.name}: the flux is infinite at this singular end")
            total += force + end.flux
    return total
