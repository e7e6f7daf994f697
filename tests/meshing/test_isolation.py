import os
import signal
import subprocess
import time

import pytest

from meshtailor.errors import MeshtailorError
from meshtailor.meshing import isolation
from meshtailor.meshing.generate import geo_mesh, polygon_mesh
from support_mesh import PLATE, written

TRIANGLE = [[0, 0], [1, 0], [0, 1]]


def test_gmsh_leaves_the_signals_alone(tmp_path):
    handled = []
    ours = {
        signal.SIGHUP: signal.SIG_IGN,
        signal.SIGPIPE: signal.SIG_IGN,
        signal.SIGTERM: lambda *_: handled.append(1),
    }
    before = {number: signal.signal(number, handler) for number, handler in ours.items()}
    try:
        geo_mesh(written(tmp_path, PLATE), 1.0)
        polygon_mesh(TRIANGLE, 1.0)
        for number in ours:
            signal.raise_signal(number)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    assert handled == [1]


def test_a_script_that_never_ends_stops_with_the_run(tmp_path, mpirun):
    started = tmp_path / "started"
    script = written(tmp_path, f'SystemCall "echo $PPID > {started}";\nFor i In {{0:1e15}}\nEndFor\n')
    with mpirun.start(1, "-m", "meshtailor", "check", script, stderr=subprocess.PIPE) as run:
        while run.poll() is None and not (started.exists() and started.read_text()):
            time.sleep(0.02)
        run.terminate()
        assert "stopped by SIGTERM" in run.communicate(timeout=60)[1]
    assert run.returncode == 1
    with pytest.raises(ProcessLookupError):
        os.kill(int(started.read_text()), 0)


def test_a_worker_that_was_killed_while_idle_is_replaced():
    cells = polygon_mesh(TRIANGLE, 0.5).cells.tolist()
    process = isolation._idle[os.getpid(), "gmsh_calls"][-1].process
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    assert polygon_mesh(TRIANGLE, 0.5).cells.tolist() == cells


def test_a_library_that_cannot_be_loaded_is_named():
    with (
        pytest.raises(MeshtailorError, match=r"Absent could not be loaded.*No module.*; install it"),
        isolation.isolated("absent", "Absent", "; install it"),
    ):
        pass
