import errno
import fcntl
import os
import stat

import pytest

from meshtailor import InputError
from meshtailor.report import lock
from meshtailor.report.lock import FolderLock


def no_locks(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")


def nfs(file, operation, flock=fcntl.flock):
    """NFS sends a lock to its server only for a regular file that is open for writing."""
    if stat.S_ISREG(os.fstat(file).st_mode) and fcntl.fcntl(file, fcntl.F_GETFL) & os.O_ACCMODE:
        flock(file, operation)


@pytest.fixture(params=[nfs, no_locks, lambda *_: None], ids=["NFS", "no locks", "locks within a node"])
def nodes(request, monkeypatch):
    """Each lock is taken on another node, and time passes as it is slept, with any holder's heart beating."""
    clock, holders, names = [0.0], [], iter("abcdef")

    def sleep(seconds):
        clock[0] += seconds
        for holder in holders * (request.param is not nfs):  # a true lock needs no heartbeat
            holder._write()

    monkeypatch.setattr(lock, "time", type("Clock", (), {"monotonic": lambda: clock[0], "sleep": sleep}))
    monkeypatch.setattr(lock.socket, "gethostname", lambda: next(names))
    monkeypatch.setattr(fcntl, "flock", request.param)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    return holders


def test_a_second_node_is_refused_until_the_first_lets_go(nodes, tmp_path):
    nodes.append(FolderLock(tmp_path))
    with pytest.raises(InputError, match=rf"process {os.getpid()} on a\).*srun --mpi=pmi2"):
        FolderLock(tmp_path)
    nodes.pop().release()
    FolderLock(tmp_path).release()
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("left", ["", "elsewhere 17 0a1b 5"])
def test_the_lock_of_a_killed_job_is_taken_over(nodes, left, tmp_path):
    (tmp_path / ".lock").write_text(left)
    held = FolderLock(tmp_path)
    assert (tmp_path / ".lock").read_text().startswith(f"a {os.getpid()} ")
    held.release()


def test_a_holder_shows_that_it_lives(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 0.001)
    held = FolderLock(tmp_path)
    while int((tmp_path / ".lock").read_text().split()[-1]) < 2:
        assert held._heart.is_alive()
    held.release()
