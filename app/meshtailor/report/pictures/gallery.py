"""All the pictures of a result folder. Run as a program, with the folder and a renderer."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from meshtailor.report.folder import read_summary, stored_case
from meshtailor.report.grid import Grid, error_field
from meshtailor.report.pictures import charts, maps
from meshtailor.report.tables import replacing


def pictures(folder: Path) -> Iterator[tuple[str, Any]]:
    """Each picture's name, with its panels or its Matplotlib figure, or None if there is nothing to show."""
    summary = read_summary(folder)
    if "sweep" in summary:
        yield "sweep", charts.sweep(summary["sweep"])
        return
    sampled = "statistics" in summary
    if sampled:
        yield "histograms", charts.histograms(summary["statistics"])
    if (folder / "material.vtu").exists():
        grid = Grid.load(folder / "material.vtu")
        yield (
            "material",
            charts.interval_material(grid) if grid.dim == 1 else maps.material_panels(grid, sampled),
        )
    if sampled and not (folder / "solution.vtu").exists():
        return  # every sample failed
    grid = Grid.load(folder / "solution.vtu")
    yield "convergence", charts.convergence(summary.get("refinement", summary["history"]), grid.dim)
    if "load_factor" in summary:
        yield "history", charts.load_history(summary["history"], stored_case(folder))
    if grid.dim == 1:
        yield from charts.interval_solution(grid)
    else:
        yield from maps.solution_maps(grid, np.array(summary.get("singular_points", ())))
    keys = error_field(name for name, size in summary.get("output_errors", {}).items() if size is not None)
    if errors := {
        name: grid.cell_data[key].astype(float) for name, key in keys.items() if key in grid.cell_data
    }:
        yield (
            "output_errors",
            (charts.interval_output_errors if grid.dim == 1 else maps.output_panels)(grid, errors),
        )


def save_all(folder: Path, renderer: str) -> None:
    for name, picture in pictures(folder):
        if picture is None:
            continue
        with replacing(folder / f"{name}.png") as draft:
            if not isinstance(picture, list):
                picture.savefig(draft)
            elif renderer == "pyvista":
                from meshtailor.report.pictures import scenes

                scenes.save(picture, draft)
            else:
                from meshtailor.report.pictures import flat

                flat.save(picture, draft)


def show_all(folder: Path) -> None:
    """Open the maps in a PyVista window, or the charts of a run that has no maps in Matplotlib's."""
    drawn = [picture for _, picture in pictures(folder) if picture is not None]
    if panels := [panel for picture in drawn if isinstance(picture, list) for panel in picture]:
        from meshtailor.report.pictures import scenes

        scenes.show(panels)
        return
    from matplotlib import pyplot

    for figure in drawn:
        pyplot.figure(FigureClass=lambda figure=figure, **_: figure)
    pyplot.show()


if __name__ == "__main__":
    save_all(Path(sys.argv[1]), sys.argv[2])
