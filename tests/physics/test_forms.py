import sys

import basix.ufl
import numpy as np
import pytest
import ufl
from mpi4py import MPI

from meshtailor.fields import FromCallable
from meshtailor.meshing.distribute import distribute
from meshtailor.meshing.structured import rectangle_mesh
from meshtailor.physics import forms


def area_form():
    return 1 * ufl.dx(ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))))


@pytest.fixture
def cache_in(monkeypatch):
    return lambda folder: monkeypatch.setitem(
        forms.dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (folder, "")
    )


def test_coefficient_holds_each_component_of_a_field():
    rule = forms.Quadrature(distribute(rectangle_mesh((0, 0, 2, 1), (3, 2)), MPI.COMM_SELF), 2)
    a = rule.coefficient(
        FromCallable(lambda x: np.array([[0 * x[0], x[0] ** 2], [x[1], 0 * x[0]]]), (2, 2), 1)
    )
    integral = forms.dolfinx.fem.assemble_scalar(forms.compile_form((a[0, 1] - a[1, 0]) * rule.dx))
    assert integral == pytest.approx(8 / 3 - 1)


def test_two_jobs_share_a_cache_that_a_killed_job_left_locked(tmp_path, cache_in, mpirun):
    cache_in(tmp_path / "fenics")
    forms.compile_kernel(area_form())
    (marker,) = tmp_path.rglob("*.c.cached")
    marker.unlink()
    result = mpirun(2, __file__, env={"XDG_CACHE_HOME": str(tmp_path)}, timeout=120)
    assert result.returncode == 0, result.stderr
    assert list(tmp_path.rglob("*.c.cached")) == [marker]
    before = marker.stat().st_mtime_ns
    forms.compile_kernel(area_form())
    assert marker.stat().st_mtime_ns == before


def test_cache_that_cannot_be_written_is_not_needed(tmp_path, cache_in):
    (tmp_path / "file").touch()
    cache_in(tmp_path / "file" / "fenics")
    assert forms.compile_kernel(area_form())[0].rank == 0


if __name__ == "__main__":
    sys.exit(forms.compile_kernel(area_form())[0].rank)
