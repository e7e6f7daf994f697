"""Panels drawn by PyVista."""

from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from matplotlib.ticker import MaxNLocator

from meshtailor.fields import Floats
from meshtailor.report.pictures.panels import ABOVE, BELOW, LEFT_OUT, Panel, layout

#: Pixels: a drawing's width, the margin beside it, and the bands for its title and its colour bar.
WIDTH, MARGIN, TOP, BOTTOM = 640, 30, 70, 80
_STYLES = {
    "rim": ("black", 1.5, 1.0),
    "side": ("black", 1.0, 0.35),
    "rest": ("gray", 1.5, 1.0),
    "contour": ("white", 1.5, 0.9),
}


def save(panels: list[Panel], path: Path) -> None:
    plotter = _plotter(panels, off_screen=True)
    plotter.screenshot(path)
    plotter.close()


def show(panels: list[Panel]) -> None:
    _plotter(panels, off_screen=False).show()


def _plotter(panels: list[Panel], off_screen: bool) -> Any:
    rows, columns, shape = layout(panels)
    width = WIDTH * (2 if columns == 1 and shape < 0.6 else 1)
    frame = (width + 2 * MARGIN, round(width * shape) + TOP + BOTTOM)
    plotter = pyvista.Plotter(
        shape=(rows, columns),
        window_size=[columns * frame[0], rows * frame[1]],
        off_screen=off_screen,
        border=False,
    )
    plotter.set_background("white")
    for index, panel in enumerate(panels):
        plotter.subplot(*divmod(index, columns))
        _draw(plotter, panel, index, frame)
    return plotter


def _draw(plotter: Any, panel: Panel, index: int, frame: tuple[int, int]) -> None:
    # OpenGL works in single precision, so the scene is moved to the origin and measured in pixels.
    pixels = (np.array(frame) - [2 * MARGIN, TOP + BOTTOM]) / np.ptp(panel.box, axis=0)

    def placed(points: Floats, height: float) -> Floats:
        flat = (points.reshape(-1, 2) - panel.box.mean(axis=0)) * pixels.min()
        return np.column_stack([flat, np.full(len(flat), height)])

    def in_view(data: Any) -> Any:
        reach = pixels.min()
        for normal in ("x", "y", "-x", "-y") if panel.window else ():
            data = data.clip(normal, origin=np.array([reach, reach, 0]) * (-1 if "-" in normal else 1))
        return data

    triangles, values = panel.triangles()
    surface = pyvista.PolyData.from_regular_faces(placed(panel.grid.points, 0), triangles)
    (surface.cell_data if panel.by_cell else surface.point_data)["values"] = values.astype(float)
    colours = {
        "cmap": panel.colours,
        "clim": panel.range,
        "n_colors": panel.colour_count,
        "nan_color": LEFT_OUT,
    }
    ends = zip(("below_color", "above_color"), (BELOW, ABOVE), panel.clipped, strict=True)
    colours |= {key: colour for key, colour, is_clipped in ends if is_clipped}
    plotter.add_mesh(in_view(surface), scalars="values", lighting=False, show_scalar_bar=False, **colours)
    _add_bar(plotter, panel, index, frame[1])
    for segments, style in panel.lines():
        colour, thickness, opacity = _STYLES[style]
        lines = in_view(pyvista.line_segments_from_points(placed(segments, 1)))
        if lines.n_points:
            plotter.add_mesh(lines, color=colour, line_width=thickness, opacity=opacity, lighting=False)
    plotter.add_text(panel.title, position="upper_edge", font_size=11, color="black")
    if panel.shows_peak:
        ring = pyvista.Disc(center=placed(panel.grid.points[panel.peak], 2)[0], inner=7, outer=10, c_res=24)
        plotter.add_mesh(ring, color=ABOVE, lighting=False)
        caption = plotter.add_text(
            panel.caption, position=(0.5, 1 - 48 / frame[1]), viewport=True, font_size=9, color="black"
        )
        caption.prop.justification_horizontal = "center"
    plotter.enable_parallel_projection()
    centre = (TOP - BOTTOM) / 2
    plotter.camera_position = [(0, centre, 1000), (0, centre, 0), (0, 1, 0)]
    plotter.camera.parallel_scale = frame[1] / 2
    plotter.camera.clipping_range = (500, 1500)


def _add_bar(plotter: Any, panel: Panel, index: int, height: int) -> None:
    low, high = panel.range
    bar = plotter.add_scalar_bar(
        " " * (index + 1),  # PyVista shares one bar among equal titles
        color="black",
        label_font_size=17,
        position_x=0.15,
        position_y=12 / height,
        width=0.7,
        height=55 / height,
        below_label=" " if panel.clipped[0] else None,  # the caption says it
        above_label=" " if panel.clipped[1] else None,
        fmt="%.6g",
        n_colors=panel.colour_count,
    )
    ticks = MaxNLocator(12 if panel.whole else 5, integer=panel.whole, min_n_ticks=1).tick_values(low, high)
    bar.SetCustomLabels(pyvista.convert_array(ticks[(ticks >= low) & (ticks <= high)]))
    bar.SetUseCustomLabels(True)
