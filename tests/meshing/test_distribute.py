import dolfinx
import numpy as np
import pytest
from mpi4py import MPI

import support_mesh_ranks
from meshtailor.errors import InputError
from meshtailor.meshing.distribute import distribute, partition
from meshtailor.meshing.foreign import from_dolfinx
from meshtailor.meshing.structured import rectangle_mesh


def test_to_and_from_dolfinx_on_one_rank():
    support_mesh_ranks.check_distribute(MPI.COMM_SELF)
    support_mesh_ranks.check_from_dolfinx(MPI.COMM_SELF)


def test_to_and_from_dolfinx_on_more_ranks_than_cells(mpirun):
    result = mpirun(3, "-m", "mpi4py", support_mesh_ranks.__file__)
    assert result.returncode == 0, result.stderr


def test_many_meshes_do_not_use_up_the_communicators():
    mesh = rectangle_mesh([0, 0, 1, 1], [1, 1])
    assert all(distribute(mesh, MPI.COMM_SELF).owned == 2 for _ in range(550))


def test_parts_have_equal_sizes():
    assert np.bincount(partition(np.random.default_rng(0).random((3000, 2)), 7)) == pytest.approx(
        3000 / 7, abs=1
    )


def test_quadrilaterals_from_dolfinx_are_refused():
    with pytest.raises(InputError, match="quadrilateral"):
        from_dolfinx(
            dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2, dolfinx.mesh.CellType.quadrilateral)
        )
