"""Solutions and statistics as grids."""

from collections.abc import Mapping

import numpy as np

from meshtailor.errors import InputError
from meshtailor.fields import Field, Floats, Ints
from meshtailor.meshing.mapping import cell_map, curved_cells, format_point, locate
from meshtailor.meshing.mesh import Mesh, TriangleMesh
from meshtailor.meshing.nodes import cell_nodes, equispaced_element, lagrange_nodes, reference_nodes
from meshtailor.report.grid import Grid, error_field, vtk_lattice
from meshtailor.solution import Outcome

#: A material with no more values than this at the centroids is constant in pieces.
_MOST_PHASES = 8


def solution_grid(outcome: Outcome) -> Grid | None:
    """The solution at its highest degree. Collective; rank 0 gets the grid."""
    solution, mesh = outcome.solution, outcome.solution.mesh
    degree = int(solution.degrees.max())
    fields = solution.tabulate(reference_nodes(mesh.dim, degree))
    if not fields:
        return None
    cell_data: dict[str, Floats | Ints] = {"degree": solution.degrees, **_area_ratio(mesh, outcome.unmoved)}
    if outcome.cell_errors is not None:
        cell_data["error"] = outcome.cell_errors
    errors = {name: each for name, each in (outcome.output_errors or {}).items() if np.isfinite(each.error)}
    for name, key in error_field(errors).items():
        if (shares := errors[name].cells) is not None and errors[name].error > 2 * errors[name].noise:
            cell_data[key] = shares
    return _grid(mesh, degree, fields, cell_data)


def statistics_grid(mesh: Mesh, degree: int, mean: Floats, deviation: Floats) -> Grid:
    """The mean, as `u` and as `mean`, and the standard deviation, given at the Lagrange nodes."""
    nodes = cell_nodes(mesh, degree)
    return _grid(mesh, degree, {"u": mean[nodes], "mean": mean[nodes], "deviation": deviation[nodes]}, {})


def material_grid(mesh: Mesh, unmoved: Mesh, name: str, material: Field) -> Grid:
    """A material on the mesh that was fitted to it. One with a few phases is also given by cell."""
    lowest = 2 if isinstance(mesh, TriangleMesh) and len(curved_cells(mesh)) else 1
    degree = 4 if len(mesh.cells) < 2000 else lowest
    # A hair inside each cell, so that a jump along its sides shows the cell's own value.
    reference = reference_nodes(mesh.dim, degree)
    x, _ = cell_map(mesh, reference + 1e-6 * (reference.mean(axis=0) - reference))
    centres = material(cell_map(mesh, reference.mean(axis=0)[None])[0], mesh.regions[:, None])[:, 0]
    phases = {f"cell_{name}": centres} if mesh.dim == 2 and len(np.unique(centres)) <= _MOST_PHASES else {}
    return _grid(
        mesh, degree, {name: material(x, mesh.regions[:, None])}, _area_ratio(mesh, unmoved) | phases
    )


def evaluate(grid: Grid, mesh: Mesh, name: str, points: Floats) -> Floats:
    """A field of the grid of this mesh at points (n, dim): (n,) or (2, n)."""
    cells, reference = locate(mesh, points)
    if (cells < 0).any():
        raise InputError(f"the point {format_point(points[np.argmin(cells)])} is outside the domain")
    table = equispaced_element(mesh.dim, grid.degree).tabulate(0, np.ascontiguousarray(reference))
    basis = table[0, :, :, 0][:, _vtk_order(mesh.dim, grid.degree)]
    return np.einsum("nk,nk...->...n", basis, grid.point_data[name][grid.cells[cells]])


def _area_ratio(mesh: Mesh, unmoved: Mesh | None) -> dict[str, Floats]:
    if (
        unmoved is None
        or len(unmoved.cells) != len(mesh.cells)
        or np.array_equal(unmoved.points, mesh.points)
    ):
        return {}
    moved, before = (m.areas if isinstance(m, TriangleMesh) else np.diff(m.nodes) for m in (mesh, unmoved))
    return {"area": moved, "area_ratio": moved / before}


def _grid(
    mesh: Mesh, degree: int, fields: Mapping[str, Floats], cell_data: Mapping[str, Floats | Ints]
) -> Grid:
    """Fields given cell by cell at the Lagrange nodes, averaged where cells share a node.

    Only `u` and its statistics are continuous between regions, so with any other field each region
    gets its own nodes.
    """
    points, nodes = lagrange_nodes(mesh, degree)
    if set(fields) - {"u", "mean", "deviation"} and np.ptp(mesh.regions):
        _, region = np.unique(mesh.regions, return_inverse=True)
        pairs, numbers = np.unique(nodes + len(points) * region[:, None], return_inverse=True)
        points, nodes = points[pairs % len(points)], numbers.reshape(nodes.shape)
    shares = np.bincount(nodes.ravel())

    def averaged(values: Floats) -> Floats:
        if values.ndim == 3:
            return np.column_stack([averaged(values[..., i]) for i in range(values.shape[2])])
        return np.bincount(nodes.ravel(), values.ravel()) / shares

    point_data = {name: averaged(values) for name, values in fields.items()}
    return Grid(
        points, nodes[:, _vtk_order(mesh.dim, degree)], point_data, {"region": _tags(mesh), **cell_data}
    )


def _vtk_order(dim: int, degree: int) -> list[int]:
    """Basix's number for each of VTK's nodes."""
    lattice = np.rint(degree * reference_nodes(dim, degree)).astype(int)
    position = {tuple(node): i for i, node in enumerate(lattice)}
    return [position[tuple(node)] for node in vtk_lattice(dim, degree)]


def _tags(mesh: Mesh) -> Ints:
    """The tag of each cell's first physical group, or 0."""
    tags = np.zeros(len(mesh.cells), dtype=np.int32)
    for group in reversed(mesh.region_groups):
        tags[np.isin(mesh.regions, list(group.labels))] = group.tag
    return tags
