"""Which panels a run on triangles gets."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from meshtailor.fields import Floats
from meshtailor.report.grid import Grid
from meshtailor.report.pictures.panels import Panel

MOST_ZOOMS, MOST_OUTPUTS = 5, 6
#: A displacement below this share of the body's size is drawn magnified, to about twice that.
VISIBLE_DISPLACEMENT = 0.04
#: Powers of ten below the largest cell error that the error map tells apart.
ERROR_DECADES = 4


def solution_maps(grid: Grid, singular_points: Floats) -> Iterator[tuple[str, list[Panel]]]:
    data = grid.point_data
    if "deviation" in data:
        name = "the displacement, magnitude" if data["mean"].ndim == 2 else "u"
        mean = Panel(f"Mean of {name}", grid, _magnitude(data["mean"]), sides=False)
        spread = _magnitude(data["deviation"])
        yield "statistics", [mean, replace(mean, title="Standard deviation", values=spread, colours="magma")]
        return
    yield "solution", _deformed(grid) if "pressure" in data else [Panel("Solution u", grid, data["u"])]
    if "error" in grid.cell_data:
        degrees = Panel("Degree", grid, grid.cell_data["degree"], by_cell=True, colours="turbo", whole=True)
        yield "degree", [degrees, *(_zoom(degrees, point) for point in singular_points[:MOST_ZOOMS])]
        yield (
            "error",
            [_error_panel("Estimated error of each cell", grid, grid.cell_data["error"].astype(float))],
        )


def output_panels(grid: Grid, errors: Mapping[str, Floats]) -> list[Panel]:
    """Where the error of each output comes from."""
    return [
        _error_panel(f"Each cell's share of the error of {name.replace('$', '')}", grid, shares)
        for name, shares in list(errors.items())[:MOST_OUTPUTS]
    ]


def _error_panel(title: str, grid: Grid, errors: Floats) -> Panel:
    logs = np.log10(np.maximum(errors, 1e-300))
    limits = (max(logs.min(), logs.max() - ERROR_DECADES), logs.max())
    return Panel(f"{title}, log10", grid, logs, True, "magma", limits)


def material_panels(grid: Grid, sampled: bool) -> list[Panel]:
    ((name, values),) = grid.point_data.items()
    title = ("Conductivity" if name == "conductivity" else "Young's modulus") + " of sample 0" * sampled
    if f"cell_{name}" in grid.cell_data:  # in light colours, on which the sides show
        material = Panel(title, grid, grid.cell_data[f"cell_{name}"], True, "summer")
    elif values.max() > 20 * values.min():
        material = Panel(f"{title}, log10", grid, np.log10(values))
    else:
        material = Panel(title, grid, values)
    if "area_ratio" not in grid.cell_data:
        return [material]
    ratios = np.log2(grid.cell_data["area_ratio"])
    reach = float(np.abs(ratios).max())
    return [
        replace(material, title=f"{material.title}, moved mesh"),
        Panel("Cell area, moved over unmoved, log2", grid, ratios, True, "RdBu", (-reach, reach)),
    ]


def _magnitude(values: Floats) -> Floats:
    return np.linalg.norm(values, axis=1) if values.ndim == 2 else values


def _deformed(grid: Grid) -> list[Panel]:
    u = grid.point_data["u"]
    share = np.abs(u).max() / np.ptp(grid.points, axis=0).max()
    scale = float(f"{2 * VISIBLE_DISPLACEMENT / share:.0e}") if 0 < share < VISIBLE_DISPLACEMENT else 1.0
    shape = replace(grid, points=grid.points + scale * u)
    note = "deformed" if scale == 1 else f"displacement x {scale:g}"
    fields = (
        ("pressure", "Pressure, positive in tension", "plasma"),
        ("von_mises", "Von Mises stress", "viridis"),
    )
    return [
        Panel(
            f"{title} ({note})",
            shape,
            grid.point_data[key],
            False,
            colours,
            _bulk(grid, key),
            rest=grid.points,
        )
        for key, title, colours in fields
    ]


def _bulk(grid: Grid, key: str) -> tuple[float, float]:
    """The range of a stress over all but a sliver of the area, so that a corner's peak does not hide it."""
    a, b, c = grid.points[grid.cells[:, :3].T]
    areas = np.abs((b - a)[:, 0] * (c - a)[:, 1] - (b - a)[:, 1] * (c - a)[:, 0])
    values = grid.point_data[key][grid.cells]
    weights = np.broadcast_to(areas[:, None], values.shape)
    low, high = np.quantile(values, [1e-3, 1 - 1e-3], weights=weights, method="inverted_cdf")
    return float(low), float(high)


def _zoom(panel: Panel, point: Floats) -> Panel:
    """A view of the innermost layers around a point."""
    distances = np.linalg.norm(panel.grid.points[panel.grid.cells[:, :3]] - point, axis=2).max(axis=1)
    radius = min(40 * distances.min(), np.ptp(panel.grid.points, axis=0).max() / 8)
    return panel.zoomed(point, radius, f"Within {radius:.2g} of ({point[0]:.4g}, {point[1]:.4g})")
