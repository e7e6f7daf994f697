import sys

import basix.ufl
import pytest
import ufl

from meshtailor.errors import MeshtailorWarning
from meshtailor.fem import jit


def area_form():
    return 1 * ufl.dx(ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))))


@pytest.fixture
def cache_in(monkeypatch):
    def use(folder):
        monkeypatch.setitem(jit.dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (folder, ""))
        monkeypatch.setattr(jit, "_loaded", {})

    return use


def test_two_jobs_share_a_cache_that_a_killed_job_left_locked(tmp_path, cache_in, mpirun):
    cache_in(tmp_path / "fenics")
    jit.compile_form(area_form())
    (marker,) = tmp_path.rglob("*.c.cached")
    marker.unlink()
    result = mpirun(2, __file__, env={"XDG_CACHE_HOME": str(tmp_path)}, timeout=120)
    assert result.returncode == 0, result.stderr
    assert list(tmp_path.rglob("*.c.cached")) == [marker]
    before = marker.stat().st_mtime_ns
    cache_in(tmp_path / "fenics")
    jit.compile_form(area_form())
    assert marker.stat().st_mtime_ns == before


def test_cache_that_cannot_be_written_is_not_needed(tmp_path, cache_in):
    (tmp_path / "file").touch()
    cache_in(tmp_path / "file" / "fenics")
    with pytest.warns(MeshtailorWarning, match="cannot be kept"):
        assert jit.compile_form(area_form()).ufcx_form.rank == 0


if __name__ == "__main__":
    sys.exit(jit.compile_form(area_form()).ufcx_form.rank)
