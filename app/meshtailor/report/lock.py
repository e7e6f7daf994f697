"""One writer to a folder, across the nodes of a cluster.

The lock is `flock` on a regular file that is open for writing, as NFS and Lustre require. Some mounts have
no locks, or keep them within a node and do not say so. So the holder also names itself in the file, with a
count that it keeps raising, and a file that another node left is only taken over once it stands still.
"""

import fcntl
import itertools
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path

from meshtailor.errors import InputError

#: Seconds to wait for the ranks of a job that was just killed, and between a holder's signs of life.
PATIENCE, HEARTBEAT = 10.0, 1.0
#: Bytes in the file. Each write replaces them all, so that no reader finds it empty.
_LENGTH = 400


class FolderLock:
    """Held from its making until `release`."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / ".lock"
        self._owner = [socket.gethostname(), str(os.getpid()), uuid.uuid4().hex]
        self._beats, self._released = itertools.count(), threading.Event()
        self._acquire()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        with suppress(OSError):
            if self._is_mine():
                self.path.unlink()
        os.close(self._file)

    def _acquire(self) -> None:
        start = changed = time.monotonic()
        last, created = self._read(), False
        while True:
            created |= self._open()
            locked, found, now = self._try_lock(), self._read(), time.monotonic()
            if locked is False or found != last:
                last, changed = found, now
            if locked is not False:
                if (created and not found) or (locked and found[:1] == self._owner[:1]):
                    return self._write()
                if now - changed > PATIENCE:  # of several that take it over, the last to write wins
                    self._write()
                    time.sleep(HEARTBEAT)
                    if self._is_mine():
                        return None
            os.close(self._file)
            if changed - start > PATIENCE:
                raise InputError(_in_use(self.path.parent, found))
            time.sleep(HEARTBEAT / 10)

    def _open(self) -> bool:
        """Open the file afresh, since a holder removes it, and say whether that made it."""
        while True:
            with suppress(FileExistsError):
                self._file = os.open(self.path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
                return True
            with suppress(FileNotFoundError):
                self._file = os.open(self.path, os.O_RDWR | os.O_NOFOLLOW)
                return False

    def _try_lock(self) -> bool | None:
        """Whether the file is now locked for us, or None where there are no locks."""
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return os.path.samestat(os.fstat(self._file), self.path.stat())
        except (BlockingIOError, FileNotFoundError):
            return False
        except OSError:
            return None

    def _read(self) -> list[str]:
        with suppress(OSError):  # SMB lets nobody read a locked file
            return self.path.read_text("utf-8", errors="replace").split()
        return []

    def _is_mine(self) -> bool:
        return self._read()[:3] in (self._owner, [])

    def _write(self) -> None:
        text = " ".join([*self._owner, str(next(self._beats))])
        with suppress(OSError):  # a full disk is reported where results are written
            os.pwrite(self._file, text.encode().ljust(_LENGTH), 0)
            os.fsync(self._file)

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT):
            if self._is_mine():
                self._write()


def _in_use(folder: Path, found: list[str]) -> str:
    holder = f" (process {found[1]} on {found[0]})" if len(found) > 1 else ""
    return (
        f"another run is writing to {folder}{holder}. If both were started together, the launcher has not "
        "connected its ranks, and each runs alone: use srun --mpi=pmi2 or --mpi=pmix, or the mpirun of "
        "mpi4py's own MPI library, which meshtailor doctor tries"
    )
