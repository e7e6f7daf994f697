"""Curves and histograms, drawn by Matplotlib. Names from users are never read as mathematics."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from meshtailor.fields import Floats
from meshtailor.report.grid import Grid

MOST_CHARTS = 12
#: Cells that differ this much in size are also shown against the logarithm of distance.
GRADED = 1e3
_CURVES = {
    "estimated_error": "estimated, energy norm",
    "true_error": "true, energy norm",
    "output_error": "estimated, worst output",
}


def _figure(count: int = 1) -> tuple[Figure, list[Any]]:
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = Figure((5.4 * columns, 3.9 * rows), dpi=120, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def histograms(statistics: Mapping[str, Any]) -> Figure | None:
    drawn = [(name, entry) for name, entry in statistics.items() if entry.get("histogram")][:MOST_CHARTS]
    if not drawn:
        return None
    figure, all_axes = _figure(len(drawn))
    for axes, (name, entry) in zip(all_axes, drawn, strict=True):
        axes.stairs(entry["histogram"]["density"], entry["histogram"]["edges"], fill=True, alpha=0.7)
        error = "" if entry["standard_error"] is None else f" ± {entry['standard_error']:.2g}"
        axes.axvline(entry["mean"], color="black", label=f"mean {entry['mean']:.5g}{error}")
        axes.set_xlabel(name, parse_math=False)
        axes.set_ylabel("probability density")
        axes.ticklabel_format(scilimits=(-2, 4))
        axes.legend()
    return figure


def convergence(history: Sequence[Mapping[str, Any]], dim: int) -> Figure | None:
    """Errors against the root of N in which exponential convergence is a straight line."""
    figure, (axes,) = _figure()
    for key, style in (("estimated_error", "o-"), ("true_error", "s--"), ("output_error", "^-")):
        steps = np.array([(step["dofs"], step[key]) for step in history if step.get(key)]).reshape(-1, 2)
        if len(steps) > 1:
            axes.semilogy(steps[:, 0] ** (1 / (dim + 1)), steps[:, 1], style, label=_CURVES[key])
    if not axes.lines:
        return None
    axes.set(xlabel=f"{'√' if dim == 1 else '∛'}N, for N unknowns", ylabel="relative error")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def load_history(history: Sequence[Mapping[str, Any]], case: Mapping[str, Any]) -> Figure | None:
    """Each output against the load factor, and a force against its deflection where the case has one."""
    outputs = case.get("outputs") or {"energy": {"kind": "energy"}}
    steps = [step for step in history if "load_factor" in step]
    curves = {
        name: [0.0, *(step.get(f"outputs.{name}", step.get(name)) for step in steps)]
        for name in outputs
        if steps and name in steps[0]
    }
    if not curves:
        return None
    factors = np.array([0.0, *(step["load_factor"] for step in steps)])
    figure, all_axes = _figure(min(len(curves), MOST_CHARTS))
    for axes, (name, values) in zip(all_axes, curves.items(), strict=False):
        label, along = _deflection(outputs[name], case, curves, factors) or ("load factor", factors)
        axes.plot(along, values, "o-")
        axes.set_xlabel(label, parse_math=False)
        axes.set_ylabel(name, parse_math=False)
        if along[-1] < 0 and values[-1] < 0:  # so that compression reads as it does on a data sheet
            axes.invert_xaxis()
            axes.invert_yaxis()
        axes.grid(alpha=0.3)
    return figure


def _deflection(
    force: Mapping[str, Any], case: Mapping[str, Any], curves: Mapping[str, list[float]], factors: Floats
) -> tuple[str, Any] | None:
    """Along a reaction: the displacement that is given to its boundary, or else one that is an output."""
    axis = force.get("component")
    if force["kind"] not in ("flux", "reaction") or axis not in ("x", "y"):
        return None
    for name in force.get("boundary", ()):
        table = case.get("boundary", {}).get(name)
        both = table.get("displacement") if isinstance(table, dict) else None
        given = (
            both["xy".index(axis)]
            if isinstance(both, list)
            else isinstance(table, dict) and table.get(f"displacement_{axis}")
        )
        if isinstance(given, float) and given:
            return f"displacement of {name} in {axis}", given * factors
    for name, table in case["outputs"].items():
        if table["kind"] not in ("flux", "reaction", "integral", "energy") and table.get("component") == axis:
            return name, curves[name]
    return None


def sweep(runs: Sequence[Mapping[str, Any]]) -> Figure | None:
    """Each output against the last swept key, with a curve for each combination of the others."""
    *others, key = runs[0]["parameters"]
    curves: dict[str, dict[str, list[tuple[Any, float]]]] = {}
    for run in runs:
        label = ", ".join(f"{other} = {run['parameters'][other]}" for other in others)
        values = run.get("outputs") or {
            name: entry["mean"] for name, entry in run.get("statistics", {}).items()
        }
        at = run["parameters"][key]
        for name, value in values.items():
            point = (at if isinstance(at, int | float) else str(at).replace("$", r"\$"), value)
            curves.setdefault(name, {}).setdefault(label, []).append(point)
    if not curves:
        return None
    figure, all_axes = _figure(min(len(curves), MOST_CHARTS))
    for axes, (name, lines) in zip(all_axes, curves.items(), strict=False):
        for label, points in lines.items():
            axes.plot(*zip(*points, strict=True), "o-", label=label)
        axes.set_xlabel(key, parse_math=False)
        low, high = axes.dataLim.intervalx
        if 0 < 100 * low <= high:
            axes.set_xscale("log")
        axes.set_ylabel(name, parse_math=False)
        for text in axes.legend().get_texts() if others and len(lines) <= MOST_CHARTS else ():
            text.set_parse_math(False)
    return figure


def interval_solution(grid: Grid) -> Iterator[tuple[str, Figure]]:
    figure, (axes,) = _figure()
    x, u = _traced(grid, "u")
    axes.plot(x, u, label="mean")
    axes.set(xlabel="x", ylabel="u")
    if "deviation" in grid.point_data:
        spread = _traced(grid, "deviation")[1]
        axes.fill_between(x, u - spread, u + spread, alpha=0.3, label="± standard deviation")
        axes.legend()
        yield "statistics", figure
        return
    vertices = np.unique(grid.cells[:, :2])
    if len(vertices) <= 300:
        axes.plot(grid.points[vertices, 0], grid.point_data["u"][vertices], "k|", markersize=7)
    yield "solution", figure
    if "error" in grid.cell_data:
        yield "degree", _degrees(grid)


def interval_output_errors(grid: Grid, errors: Mapping[str, Floats]) -> Figure:
    ends = grid.points[grid.cells[:, :2], 0]
    figure, all_axes = _figure(min(len(errors), MOST_CHARTS))
    for axes, (name, shares) in zip(all_axes, errors.items(), strict=False):
        axes.stairs(shares, np.append(ends[:, 0], ends[-1, 1]), fill=True, alpha=0.7)
        axes.set_xlabel("x")
        axes.set_ylabel(f"each cell's share of the error of {name}", parse_math=False)
    return figure


def interval_material(grid: Grid) -> Figure:
    figure, (axes,) = _figure()
    (name,) = grid.point_data
    axes.plot(*_traced(grid, name))
    nodes = np.unique(grid.points[grid.cells[:, :2], 0])
    axes.plot(nodes, np.full(len(nodes), 0.03), "k|", transform=axes.get_xaxis_transform())
    axes.set(xlabel="x, with the nodes marked", ylabel=name)
    return figure


def _traced(grid: Grid, name: str) -> tuple[Floats, Floats]:
    """A field along the interval, at enough points to show each cell's polynomial."""
    order = [0, *range(2, grid.degree + 1), 1]
    nodes, fine = np.linspace(-1, 1, grid.degree + 1), np.linspace(-1, 1, 4 * grid.degree - 2)
    basis = np.polynomial.legendre.legvander
    spread = np.linalg.solve(basis(nodes, grid.degree).T, basis(fine, grid.degree).T)
    left, right = grid.points[grid.cells[:, :2].T]
    return (left + (right - left) * (fine + 1) / 2).ravel(), (
        grid.point_data[name][grid.cells[:, order]] @ spread
    ).ravel()


def _degrees(grid: Grid) -> Figure:
    ends, degrees = grid.points[grid.cells[:, :2], 0], grid.cell_data["degree"]
    sizes = ends[:, 1] - ends[:, 0]
    views = [("x", ends, degrees)]
    if sizes.max() > GRADED * sizes.min():
        smallest = int(np.argmin(sizes))
        # The point is the end of the smallest cell that faces the smaller neighbour, or no neighbour.
        padded = np.pad(sizes, 1)
        centre = ends[smallest, int(padded[smallest + 2] < padded[smallest])]
        for side, beside in (("left", ends[:, 1] <= centre), ("right", ends[:, 0] >= centre)):
            if beside.any():
                distances = np.sort(np.maximum(np.abs(ends[beside] - centre), sizes.min() / 10), axis=1)
                views.append((f"distance to the {side} of x = {centre:.6g}", distances, degrees[beside]))
    figure, all_axes = _figure(len(views))
    for axes, (label, spans, heights) in zip(all_axes, views, strict=True):
        axes.bar(
            spans[:, 0], heights, np.ptp(spans, axis=1), align="edge", edgecolor="black", lw=0.5, alpha=0.7
        )
        axes.set(xlabel=label, ylabel="degree", xscale="linear" if label == "x" else "log")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
