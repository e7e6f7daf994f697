"""Installations and launchers that will not do are named, with the remedy."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest

from meshtailor import MeshtailorError, MeshtailorWarning, backend
from meshtailor.cli import doctor
from support_cases import ROOT


def script(path, text):
    path.write_text(f"#!/bin/bash\n{text}\n")
    path.chmod(0o755)


def stack(version="0.11.0", scalar=np.float64, has_petsc4py=True):
    dolfinx = SimpleNamespace(__version__=version, __file__="/site/dolfinx/a.py", has_petsc4py=has_petsc4py)
    return dolfinx, SimpleNamespace(ScalarType=scalar)


@pytest.mark.parametrize(
    ("changes", "found"),
    [
        ({"version": "0.9.0"}, "/site/dolfinx holds DOLFINx 0.9.0"),
        ({"scalar": np.complex128}, "complex128"),
        ({"scalar": np.float32}, "float32"),
        ({"has_petsc4py": False}, "without petsc4py"),
    ],
)
def test_another_build_is_named_beside_the_one_needed(changes, found):
    with pytest.raises(backend.BackendError, match=f"0.11 with real.*{found}"):
        backend._check(*stack(**changes))


def test_a_later_dolfinx_is_tried_with_a_warning():
    with pytest.warns(MeshtailorWarning, match="0.12.0.dev0"):
        backend._check(*stack("0.12.0.dev0"))


def test_an_old_dolfinx_stops_a_run_and_the_set_up_before_it_installs(mpirun, tmp_path):
    (tmp_path / "dolfinx.py").write_text("__version__ = '0.10.0'")
    env = {"PYTHONPATH": f"{tmp_path}:{ROOT / 'app'}", "PATH": f"{Path(sys.executable).parent}:{os.defpath}"}
    run = mpirun(1, "-m", "meshtailor", "run", "absent.toml", env=env)
    set_up = subprocess.run(
        ["bash", ROOT / "scripts" / "setup.sh"],
        env=mpirun.environment | env | {"PIP_NO_INDEX": "1"},
        capture_output=True,
        text=True,
    )
    for ended in (run, set_up):
        assert ended.returncode == 1 and "holds DOLFINx 0.10.0" in ended.stderr
        assert "Traceback" not in ended.stderr and "Installing" not in ended.stdout


@pytest.mark.parametrize("fault", ["full", "quota", "file"])
def test_a_cache_with_no_room_is_named_and_replaced(fault, tmp_path, monkeypatch):
    def over_quota(**_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    usual = tmp_path / "cache"
    assert backend.cache_folder(usual) == usual and not any(usual.iterdir())
    if fault == "full":
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=10**5))
    elif fault == "quota":
        monkeypatch.setattr("tempfile.TemporaryFile", over_quota)
    else:
        usual.rmdir()
        usual.touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(usual))
    monkeypatch.setattr(numba.config, "CACHE_DIR", numba.config.CACHE_DIR)
    with pytest.warns(MeshtailorWarning, match=f"{usual} .(No space|Disk quota|File exists)"):
        backend._choose_numba_cache()
    assert Path(numba.config.CACHE_DIR) == backend.private_cache()


def test_doctor_passes_here(mpirun):
    ended = mpirun(1, "-m", "meshtailor", "doctor")
    assert ended.returncode == 0, ended.stdout
    assert [line.split()[0] for line in ended.stdout.splitlines()] == ["ok"] * 7


def test_doctor_names_a_foreign_mpirun_and_a_missing_compiler(tmp_path, monkeypatch):
    script(tmp_path / "mpirun", "echo 1; echo 1")
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CC", "absent-compiler")
    with pytest.raises(MeshtailorError, match=f"{tmp_path}/mpirun.*another MPI library"):
        doctor._mpirun()
    with pytest.raises(MeshtailorError, match=r"needs a C compiler.*absent-compiler"):
        doctor._compiler()


@pytest.mark.parametrize("connecting", ["", "--mpi=pmi2", "--mpi=pmix", "--mpi=other"])
def test_the_slurm_script_connects_its_ranks_or_stops(connecting, tmp_path):
    two_tasks = f"""
        [[ $1 = --* ]] && option=$1 && shift
        [ "$option" = "{connecting}" ] && export SIZE=2 || export SIZE=1
        "$@"; "$@"
    """
    script(tmp_path / "srun", two_tasks)
    script(tmp_path / "mpirun", "echo 'no hosts' >&2; exit 1")
    script(tmp_path / "meshtailor", '[ $1 = doctor ] && echo $SIZE || echo "$SIZE ranks: $*"')
    command = [ROOT / "scripts" / "slurm.sh", "a.toml", "out"]
    ended = subprocess.run(
        command, env={"PATH": f"{tmp_path}:{os.environ['PATH']}"}, capture_output=True, text=True
    )
    if connecting == "--mpi=other":
        assert ended.returncode == 1 and ended.stdout == ""
        assert all(words in ended.stderr for words in ("each run alone", "no hosts", "LAUNCHER"))
    else:
        assert ended.returncode == 0 and ended.stdout.count("2 ranks: run a.toml --out out --resume") == 2
