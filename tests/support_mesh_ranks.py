"""Checks of the ways to and from DOLFINx, on all the ranks that this script is started on."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from meshtailor.meshing.distribute import distribute
from meshtailor.meshing.foreign import from_dolfinx, gathered_on_root
from meshtailor.meshing.mapping import area, cell_map
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.meshing.refine import bisect
from meshtailor.meshing.structured import rectangle_mesh
from meshtailor.meshing.topology import topology
from support_mesh import assert_valid, fan_disc, measures


def geometry_matches(shared, mesh):
    domain = shared.domain
    reference = domain.ufl_domain().ufl_coordinate_element().basix_element.points
    expected = np.moveaxis(cell_map(mesh, reference, shared.cells)[0], 0, -1)
    return np.allclose(domain.geometry.x[domain.geometry.dofmaps[0], : mesh.dim], expected, atol=1e-14)


def with_interior_line():
    mesh = rectangle_mesh([0, 0, 2, 1], [4, 4])
    edges = topology(mesh).edges
    edges = np.vstack([mesh.edges, edges[(mesh.points[edges, 0] == 1).all(axis=1)]])
    labels = np.append(mesh.edge_labels, [5] * 4)
    return replace(mesh, edges=edges, edge_labels=labels, edge_parameters=np.zeros(edges.shape))


def check_distribute(comm):
    meshes = [rectangle_mesh([0, 0, 1, 1], [1, 1]), bisect(fan_disc(), 2)[0], IntervalMesh(np.arange(3.0))]
    for mesh in meshes:
        shared = distribute(mesh, comm, geometry_degree=4)
        assert sorted(np.concatenate(comm.allgather(shared.cells[: shared.owned]))) == list(
            range(len(mesh.cells))
        )
        assert geometry_matches(shared, mesh)
        own_vertices = mesh.cells[shared.cells[: shared.owned]]
        assert sorted(shared.cells) == list(np.flatnonzero(np.isin(mesh.cells, own_vertices).any(axis=1)))


def tags(domain, dim, value):
    """Meshtags with the value that each entity's midpoint gives, where that is not 0."""
    import dolfinx

    domain.topology.create_connectivity(dim, 2)
    count = domain.topology.index_map(dim)
    entities = np.arange(count.size_local + count.num_ghosts, dtype=np.int32)
    values = value(*dolfinx.mesh.compute_midpoints(domain, dim, entities).T[:2]).astype(np.int32)
    return dolfinx.mesh.meshtags(domain, dim, entities[values > 0], values[values > 0])


def check_from_dolfinx(comm):
    import dolfinx

    domain = distribute(with_interior_line(), comm).domain
    marks = (
        tags(domain, 2, lambda x, y: 1 + 0 * x),
        tags(domain, 1, lambda x, y: np.select([y == 0, x == 2, y == 1, x == 0, x == 1], range(1, 6))),
    )
    meshes, on_root = [from_dolfinx(domain, *marks).mesh], gathered_on_root(domain, *marks)
    for mesh in [*meshes, on_root()] if comm.rank == 0 else meshes:
        assert np.array_equal(mesh.cells, with_interior_line().cells)
        assert np.allclose(list(measures(mesh).values()), [2, 2, 1, 2, 1, 1])

    curved = distribute(bisect(fan_disc(), 3)[0], comm, geometry_degree=4).domain
    curved.geometry.x[:, 0] *= -1
    imported = from_dolfinx(curved)
    assert_valid(imported.mesh)
    assert len(imported.mesh.curves) == 1
    assert abs(area(imported.mesh) - np.pi) < 1e-6
    assert np.allclose(imported.coordinates(imported.mesh), curved.geometry.x, atol=1e-6)

    for domain in (dolfinx.mesh.create_unit_square(comm, 3, 3), dolfinx.mesh.create_unit_interval(comm, 7)):
        imported = from_dolfinx(domain)
        mesh, x = imported.mesh, domain.geometry.x
        centres = x[domain.geometry.dofmaps[0], : mesh.dim].mean(axis=1)
        assert np.allclose(imported.gather(centres), mesh.points[mesh.cells].mean(axis=1))
        moved = replace(mesh, points=mesh.points**2) if mesh.dim == 2 else IntervalMesh(mesh.nodes**2)
        assert np.array_equal(imported.coordinates(moved), x**2)


if __name__ == "__main__":
    check_distribute(MPI.COMM_WORLD)
    check_from_dolfinx(MPI.COMM_WORLD)
