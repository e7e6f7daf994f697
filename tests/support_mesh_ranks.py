"""Checks of the ways to and from DOLFINx, on all the ranks that this script is started on."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from meshtailor.meshing.distribute import distribute
from meshtailor.meshing.foreign import from_dolfinx
from meshtailor.meshing.mapping import area, cell_map
from meshtailor.meshing.mesh import SIDES, IntervalMesh
from meshtailor.meshing.refine import bisect
from meshtailor.meshing.structured import rectangle_mesh
from meshtailor.meshing.topology import topology
from support_mesh import assert_valid, fan_disc, measures


def geometry_matches(shared):
    domain, mesh = shared.domain, shared.mesh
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
        assert geometry_matches(shared)
    shared = distribute(with_interior_line(), comm)
    cells, sides = shared.sides([5]).T
    assert comm.allreduce(len(cells)) == 4
    assert (shared.mesh.points[shared.mesh.cells[shared.cells[cells, None], SIDES[sides]], 0] == 1).all()
    owned = shared.domain.topology.index_map(1).size_local
    assert comm.allreduce((shared.facets([4, 5]) < owned).sum()) == 8
    shared.move(replace(shared.mesh, points=shared.mesh.points**2))
    assert geometry_matches(shared)


def check_from_dolfinx(comm):
    import dolfinx

    shared = distribute(with_interior_line(), comm)
    mesh = from_dolfinx(shared.domain, shared.cell_tags, shared.facet_tags).mesh
    assert np.array_equal(mesh.cells, shared.mesh.cells)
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
