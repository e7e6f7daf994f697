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

import meshtailor.backend  # noqa: E402, F401

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


def command_for(ranks, *arguments):
    """The command that runs Python with these arguments, under a real mpirun unless `ranks` is 1."""
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    prefix = [] if ranks == 1 else [launcher, "-n", str(ranks)]
    return [*prefix, sys.executable, *map(str, arguments)]


@pytest.fixture(scope="session")
def mpirun():
    """mpirun(ranks, *python_arguments) runs to the end; mpirun.start(...) returns the live process."""

    def run(ranks, *arguments, timeout=300, env=None, **options):
        command, env = command_for(ranks, *arguments), CLEAN_ENVIRONMENT | (env or {})
        return subprocess.run(command, capture_output=True, text=True, timeout=timeout, env=env, **options)

    def start(ranks, *arguments, **options):
        return subprocess.Popen(command_for(ranks, *arguments), text=True, env=CLEAN_ENVIRONMENT, **options)

    run.start = start
    return run
