"""What a run gives back, and its files."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from meshtailor.case.names import suggestion
from meshtailor.errors import InputError
from meshtailor.fields import Floats
from meshtailor.meshing.files.write import write_msh
from meshtailor.meshing.mesh import Mesh
from meshtailor.parallel import Comm
from meshtailor.report.fields import evaluate
from meshtailor.report.grid import Grid
from meshtailor.report.tables import replacing, write_csv, write_json
from meshtailor.solution import Solution


@dataclass(frozen=True)
class Contents:
    """What the result files hold. Only rank 0 has the grids."""

    summary: dict[str, Any]
    mesh: Mesh | None = None
    solution: Solution | None = None
    samples: Floats | None = None
    grids: dict[str, Grid] = field(default_factory=dict)
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)

    def write(self, folder: Path) -> None:
        """The numbers come first, so that a full disk takes the larger files and not them."""
        write_json(folder / "summary.json", self.summary)
        for name, rows in self.tables.items():
            write_csv(folder / f"{name}.csv", rows)
        if self.mesh is not None:
            with replacing(folder / "mesh.msh") as draft:
                write_msh(self.mesh, draft)
        for name, grid in self.grids.items():
            grid.save(folder / f"{name}.vtu")


class Result:
    """The result of `meshtailor.run`."""

    def __init__(self, contents: Contents, comm: Comm) -> None:
        self._contents, self._comm = contents, comm

    @property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds, on every rank."""
        return self._contents.summary

    @property
    def samples(self) -> Floats | None:
        """The outputs of a sampled run, a row for each sample, on rank 0."""
        return self._contents.samples

    @property
    def solution(self) -> Any:
        """u as a DOLFINx function on the last mesh, of its highest degree. Collective.

        None for a sampled run or a sweep, which have no single solution.
        """
        return None if self._contents.solution is None else self._contents.solution.function()

    def grid(self) -> Any:
        """What solution.vtu holds, as a PyVista grid on rank 0. Other ranks get None."""
        grid = self._grid()
        return grid and grid.to_pyvista()

    def field(self, name: str = "u") -> Callable[[Floats], Floats]:
        """A field of solution.vtu as a function of points (dim or 3, n), for `Function.interpolate`.

        This call is collective. The function that it returns works on any rank alone.
        """
        grid, mesh = self._comm.bcast((self._grid(), self._contents.mesh))
        assert mesh is not None
        if name not in grid.point_data:
            raise InputError(f"the result has no field {name!r}{suggestion(name, grid.point_data)}")
        return lambda x: evaluate(grid, mesh, name, np.asarray(x, dtype=float)[: mesh.dim].T)

    def _grid(self) -> Grid | None:
        if "sweep" in self.summary:
            raise InputError("a sweep has no single solution; its folder has one for each run")
        return self._contents.grids.get("solution")
