"""Fields on VTK's Lagrange cells, which show a solution at its full degree."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.report.tables import replacing

#: meshio's name and VTK's number for a cell, by dimension and degree, and for any other degree.
_PLAIN_TYPES = {(1, 1): ("line", 3), (2, 1): ("triangle", 5), (2, 2): ("triangle6", 22)}
_LAGRANGE_TYPES = {1: ("VTK_LAGRANGE_CURVE", 68), 2: ("VTK_LAGRANGE_TRIANGLE", 69)}


def vtk_lattice(dim: int, degree: int) -> Ints:
    """The nodes of the reference cell times the degree, in VTK's order: (k, dim).

    That is the vertices, then each side in turn, and then the interior as a triangle of its own.
    """
    inner = np.arange(1, degree)
    if dim == 1:
        return np.array([0, degree, *inner])[:, None]
    if degree <= 0:
        return np.zeros((int(degree == 0), 2), dtype=int)
    sides = [(inner, 0 * inner), (degree - inner, inner), (0 * inner, degree - inner)]
    corners = np.array([[0, 0], [degree, 0], [0, degree]])
    return np.vstack([corners, *map(np.column_stack, sides), 1 + vtk_lattice(2, degree - 3)])


def error_field(names: Iterable[str]) -> dict[str, str]:
    """For each output in order, the name of the cell data that holds the shares of its error."""
    return {name: f"error_{n}_{re.sub(r'[^A-Za-z0-9]', '_', name)}" for n, name in enumerate(names, 1)}


@dataclass(frozen=True)
class Grid:
    """Cells of one degree, with their nodes in VTK's order."""

    points: Floats  # (n, dim)
    cells: Ints  # (cells, k)
    point_data: Mapping[str, Floats] = field(default_factory=dict)
    cell_data: Mapping[str, Floats | Ints] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def degree(self) -> int:
        nodes = self.cells.shape[1]
        return nodes - 1 if self.dim == 1 else round((np.sqrt(8 * nodes + 1) - 3) / 2)

    @property
    def _type(self) -> tuple[str, int]:
        return _PLAIN_TYPES.get((self.dim, self.degree), _LAGRANGE_TYPES[self.dim])

    def to_pyvista(self) -> Any:
        import pyvista

        cells = np.insert(self.cells, 0, self.cells.shape[1], axis=1).ravel()
        grid = pyvista.UnstructuredGrid(
            cells, np.full(len(self.cells), self._type[1]), _in_space(self.points)
        )
        grid.point_data.update({name: _in_space(values) for name, values in self.point_data.items()})
        grid.cell_data.update(dict(self.cell_data))
        grid.set_active_scalars(next(iter(self.point_data)))
        return grid

    def save(self, path: Path) -> None:
        """Through meshio, which loads much faster than VTK."""
        import meshio

        with replacing(path) as draft:
            meshio.write_points_cells(
                draft,
                _in_space(self.points),
                [(self._type[0], self.cells)],
                point_data={name: _in_space(values) for name, values in self.point_data.items()},
                cell_data={name: [values] for name, values in self.cell_data.items()},
                file_format="vtu",
            )

    @classmethod
    def load(cls, path: Path) -> Self:
        import meshio

        mesh = meshio.vtu.read(path)
        dim = 1 if mesh.cells[0].type in ("line", _LAGRANGE_TYPES[1][0]) else 2
        point_data = {
            name: data[:, :dim] if data.shape[1:] == (3,) else data for name, data in mesh.point_data.items()
        }
        cell_data = {name: blocks[0] for name, blocks in mesh.cell_data.items()}
        return cls(mesh.points[:, :dim], mesh.cells[0].data, point_data, cell_data)


def _in_space(values: Floats) -> Floats:
    """VTK's points and vectors have three components."""
    return np.pad(values, ((0, 0), (0, max(3 - values.shape[1], 0)))) if values.ndim == 2 else values
