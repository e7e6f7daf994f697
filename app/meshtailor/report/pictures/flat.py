"""Panels drawn by Matplotlib, for machines where PyVista finds no OpenGL."""

from pathlib import Path

from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from meshtailor.report.pictures.panels import ABOVE, BELOW, LEFT_OUT, Panel, layout

_STYLES = {
    "rim": ("black", 0.8),
    "side": ((0, 0, 0, 0.35), 0.4),
    "rest": ("gray", 0.8),
    "contour": ("white", 0.8),
}


def save(panels: list[Panel], path: Path) -> None:
    rows, columns, shape = layout(panels)
    figure = Figure((6 * columns, (5.5 * shape + 1.3) * rows), layout="constrained")
    for index, panel in enumerate(panels):
        axes = figure.add_subplot(
            rows, columns, index + 1, aspect="equal", title=f"{panel.title}\n{panel.caption}".strip()
        )
        triangles, values = panel.triangles()
        low, high = panel.range
        colours = colormaps[panel.colours].resampled(panel.colour_count)
        below, above = panel.clipped
        colours = colours.with_extremes(
            bad=LEFT_OUT, under=BELOW if below else None, over=ABOVE if above else None
        )
        x, y = panel.grid.points.T
        if panel.by_cell:
            image = axes.tripcolor(x, y, triangles, facecolors=values, cmap=colours, clim=(low, high))
        else:
            image = axes.tripcolor(x, y, triangles, values, shading="gouraud", cmap=colours, clim=(low, high))
        for segments, style in panel.lines():
            axes.add_collection(
                LineCollection(segments, colors=[_STYLES[style][0]], linewidths=_STYLES[style][1])
            )
        if panel.shows_peak:
            axes.plot(x[panel.peak], y[panel.peak], "o", ms=12, mfc="none", mec=ABOVE, mew=2, clip_on=False)
        axes.set(xlim=panel.box[:, 0], ylim=panel.box[:, 1])
        axes.set_axis_off()
        figure.colorbar(
            image, location="bottom", shrink=0.7, extend=("neither", "min", "max", "both")[below + 2 * above]
        )
    figure.savefig(path, dpi=110, bbox_inches="tight")
