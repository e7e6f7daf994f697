import fcntl
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(name, "1")

# Taken before MPI starts in this process, whose own variables would confuse a nested mpirun.
CLEAN_ENVIRONMENT = dict(os.environ)
# MPICH then naps while it waits, which three ranks on two cores need.
CLEAN_ENVIRONMENT |= {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "200",
}

import meshtailor.backend  # noqa: E402, F401

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def take_cores(request, tmp_path_factory):
    """take_cores(ranks). Waiting ranks spin, and beside another worker take five times as long."""
    if not hasattr(request.config, "workerinput"):
        yield lambda _: None
        return
    shared = tmp_path_factory.getbasetemp().parent
    with (shared / "cores.lock").open("a") as cores:

        def take(ranks):
            fcntl.flock(cores, fcntl.LOCK_UN)
            with (shared / "queue.lock").open("a") as queue:  # first come, first served
                fcntl.flock(queue, fcntl.LOCK_EX)
                fcntl.flock(cores, fcntl.LOCK_EX if ranks > 1 else fcntl.LOCK_SH)

        take(1)
        yield take
        fcntl.flock(cores, fcntl.LOCK_UN)


def command_for(ranks, *arguments):
    """The command that runs Python with these arguments, under a real mpirun unless `ranks` is 1."""
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    prefix = [] if ranks == 1 else [launcher, "-n", str(ranks)]
    return [*prefix, sys.executable, *map(str, arguments)]


@pytest.fixture
def mpirun(take_cores):
    """mpirun(ranks, *python_arguments) runs to the end; mpirun.start(...) returns the live process."""

    def run(ranks, *arguments, timeout=300, env=None, **options):
        command, env = command_for(ranks, *arguments), CLEAN_ENVIRONMENT | (env or {})
        take_cores(ranks)
        ended = subprocess.run(command, capture_output=True, text=True, timeout=timeout, env=env, **options)
        take_cores(1)
        return ended

    def start(ranks, *arguments, **options):
        take_cores(ranks)
        return subprocess.Popen(command_for(ranks, *arguments), text=True, env=CLEAN_ENVIRONMENT, **options)

    run.start, run.environment = start, CLEAN_ENVIRONMENT
    return run
