"""Which panels a run on triangles gets."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from meshtailor.fields import Bools, Floats
from meshtailor.report.grid import Grid
from meshtailor.report.pictures.panels import Panel

MOST_ZOOMS, MOST_OUTPUTS = 5, 6
#: A displacement below this share of the body's size is drawn magnified, to about twice that.
VISIBLE_DISPLACEMENT = 0.04
#: Powers of ten below the largest cell error that the error map tells apart.
ERROR_DECADES = 4
#: Regions whose stresses are this many times below the largest get a scale of their own.
SOFTER = 8
#: The share of the area that may lie beyond each end of a stress's scale.
SLIVER = 3e-3


def solution_maps(grid: Grid, singular_points: Floats) -> Iterator[tuple[str, list[Panel]]]:
    data = grid.point_data
    if "deviation" in data:
        name = "the displacement, magnitude" if data["mean"].ndim == 2 else "u"
        mean = Panel(f"Mean of {name}", grid, _magnitude(data["mean"]), sides=False)
        spread = _magnitude(data["deviation"])
        yield "statistics", [mean, replace(mean, title="Standard deviation", values=spread, colours="magma")]
        return
    yield "solution", _deformed(grid) if "pressure" in data else _flow(grid)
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

    def panel(title: str, values: Floats, colours: str = "viridis") -> Panel:
        limits = _bulk(grid, values)
        return Panel(
            f"{title} ({note})", shape, values, False, colours, limits, rest=grid.points, shows_peak=True
        )

    stress, pressure = grid.point_data["von_mises"], grid.point_data["pressure"]
    panels = [
        replace(panel("Displacement", _magnitude(u), "cividis"), limits=None),
        panel("Von Mises stress", stress),
    ]
    if (soft := _soft_points(grid)).any():
        stress, pressure = (np.where(soft, values, np.nan) for values in (stress, pressure))
        panels.append(panel("Von Mises stress in the softer parts", stress))
    return [*panels, panel("Pressure, positive in tension", pressure)]


def _flow(grid: Grid) -> list[Panel]:
    u = grid.point_data["u"]
    panels = [Panel("Solution u", grid, u, shows_peak=True)]
    if "flux" in grid.point_data:  # which a folder of the first release lacks
        flux, title = _magnitude(grid.point_data["flux"]), "Size of the flux, with contours of u"
        panels.append(
            Panel(title, grid, flux, limits=_bulk(grid, flux), sides=False, shows_peak=True, contours=u)
        )
    return panels


def _soft_points(grid: Grid) -> Bools:
    """Those of the regions that the largest stresses would leave in one colour, as steel does rubber."""
    regions = np.empty(len(grid.points))
    regions[grid.cells] = grid.cell_data["region"][:, None]
    tags, stress = np.unique(grid.cell_data["region"]), grid.point_data["von_mises"]
    levels = np.array([_bulk(grid, np.where(regions == tag, stress, np.nan))[1] for tag in tags])
    return np.isin(regions, tags[SOFTER * levels < levels.max()])


def _bulk(grid: Grid, values: Floats) -> tuple[float, float]:
    """The range over all but a sliver of the area, so that a corner's peak does not hide the rest."""
    a, b, c = grid.points[grid.cells[:, :3].T]
    areas = np.abs((b - a)[:, 0] * (c - a)[:, 1] - (b - a)[:, 1] * (c - a)[:, 0])
    values = values[grid.cells]
    shown, weights = ~np.isnan(values), np.broadcast_to(areas[:, None], values.shape)
    low, high = np.quantile(
        values[shown], [SLIVER, 1 - SLIVER], weights=weights[shown], method="inverted_cdf"
    )
    return float(low if (least := np.nanmin(values)) < 0 else least), float(high)


def _zoom(panel: Panel, point: Floats) -> Panel:
    """A view of the innermost layers around a point."""
    distances = np.linalg.norm(panel.grid.points[panel.grid.cells[:, :3]] - point, axis=2).max(axis=1)
    radius = min(40 * distances.min(), np.ptp(panel.grid.points, axis=0).max() / 8)
    return panel.zoomed(point, radius, f"Within {radius:.2g} of ({point[0]:.4g}, {point[1]:.4g})")
