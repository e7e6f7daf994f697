"""The records on disk, from which a broken run is resumed. docs/clusters.md describes the format.

Outputs are appended to a log. A state file, replaced whole, holds the moments of the fields and
says how much of the log goes with them, so whatever a kill leaves beyond that is ignored.
"""

import json
import os
import time
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from meshtailor.errors import InputError, MeshtailorError, warn
from meshtailor.report.tables import replacing
from meshtailor.stochastic.moments import Moments
from meshtailor.stochastic.store import Records
from meshtailor.stochastic.streams import SolvedSamples

FORMAT = 1
LOG, STATE = "outputs.bin", "state.npz"
#: Saves are at least these seconds apart, and take no more than this share of the time.
INTERVAL, SHARE = 0.5, 0.03


class Checkpoint(Records):
    """Records that can be saved in a folder. Only rank 0 has them."""

    def __init__(self, folder: Path, outputs: int) -> None:
        super().__init__(outputs)
        self.folder = folder
        self._row = np.dtype([("stream", "<i8"), ("sample", "<i8"), ("outputs", "<f8", (outputs,))])
        #: The name of each stream in the log; None for one that an earlier release dropped.
        self._names: list[str | None] = []
        #: Whether a run that chooses its meshes fits them to the data. Those of the first release did not.
        self.fits_meshes = True
        #: So many first streams were chosen by the pilot of an earlier release, which chose otherwise.
        self._inherited = 0
        self._saved = self._checksum = 0
        #: The log's length on disk, as this run found or left it.
        self._length = self._length_on_disk()
        self._unsaved: list[bytes] = []
        self._is_whole = True
        self._due = time.monotonic() + INTERVAL

    def add(self, name: str, solved: SolvedSamples) -> None:
        self._is_whole = False  # a signal may strike between the outputs and the moments
        super().add(name, solved)
        if name not in self._names:
            self._names.append(name)
        rows = np.empty(len(solved.indices), self._row)
        rows["stream"], rows["sample"] = self._names.index(name), solved.indices
        rows["outputs"] = solved.outputs
        self._unsaved.append(rows.tobytes())
        self._is_whole = True

    @property
    def inherited(self) -> list[str]:
        return [name for name in self._names[: self._inherited] if name]

    @property
    def is_due(self) -> bool:
        return time.monotonic() > self._due

    def save(self) -> None:
        """Write what is new. If that fails at any point, the last save still stands."""
        if not (self._unsaved and self._is_whole):
            return
        start, data = time.monotonic(), b"".join(self._unsaved)
        saved, checksum = self._saved + len(data), zlib.crc32(data, self._checksum)
        self._append(data)
        with replacing(self.folder / STATE) as draft, draft.open("wb") as file:
            np.savez(file, **self._state(saved, checksum))
            file.flush()
            os.fsync(file.fileno())
        self._saved, self._checksum, self._unsaved = saved, checksum, []
        self._due = start + max(INTERVAL, (time.monotonic() - start) / SHARE)

    def _length_on_disk(self) -> int:
        try:
            with open(self.folder / LOG, "rb") as log:  # unlike stat, this gets past the cache of NFS
                return log.seek(0, os.SEEK_END)
        except FileNotFoundError:
            return 0

    def _append(self, data: bytes) -> None:
        # Without file locks, a run that was silent for long can lose its folder to another.
        if self._length_on_disk() != self._length:
            raise MeshtailorError(f"another run has written to {self.folder}, so this one stops")
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            with open(self.folder / LOG, "r+b" if self._saved else "wb") as log:
                log.seek(self._saved)
                log.write(data)
                log.truncate()
                os.fsync(log.fileno())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.folder / LOG)) from None
        finally:
            self._length = self._length_on_disk()

    def _state(self, saved: int, checksum: int) -> dict[str, Any]:
        arrays, streams = {}, []
        for number, name in enumerate(self._names):
            streams.append(name and {"name": name, "failures": self[name].failures})
            if name and (moments := self[name].moments):
                arrays[f"weight{number}"] = np.array(moments.weight)
                arrays[f"moments{number}"] = np.stack([moments.shift, moments.first, moments.second])
        header = {
            "format": FORMAT,
            "outputs": self.outputs,
            "bytes": saved,
            "crc32": checksum,
            "streams": streams,
            "fits_meshes": self.fits_meshes,
            "inherited": self._inherited,
        }
        return {"header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8), **arrays}

    def load(self) -> int:
        """Take up what the folder holds, and return the number of solves in it."""
        if not (self.folder / STATE).exists():
            return 0
        try:
            with (self.folder / STATE).open("rb") as file, np.load(file, allow_pickle=False) as state:
                self._read(json.loads(state["header"].tobytes()), state)
        except InputError:
            raise
        except (FileNotFoundError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile):
            warn(f"the checkpoint in {self.folder} is damaged, so its samples are solved again")
            self.by_stream.clear()
        return self._saved // self._row.itemsize

    def _read(self, header: dict[str, Any], state: Any) -> None:
        if header["format"] > FORMAT:
            raise InputError(f"{self.folder / STATE} has format {header['format']}, from a later release")
        with (self.folder / LOG).open("rb") as log:
            data = log.read(header["bytes"])
        if zlib.crc32(data) != header["crc32"] or header["outputs"] != self.outputs:
            raise ValueError("the log does not match the state")
        rows = np.frombuffer(data, self._row)
        for number, stream in enumerate(header["streams"]):
            if stream:
                own, moments = rows[rows["stream"] == number], None
                if f"moments{number}" in state:
                    moments = Moments(float(state[f"weight{number}"]), *state[f"moments{number}"])
                failures = {int(sample): reason for sample, reason in stream["failures"].items()}
                self[stream["name"]].add(SolvedSamples(own["sample"], own["outputs"], moments, failures))
        self._names = [stream and stream["name"] for stream in header["streams"]]
        self._saved, self._checksum = len(data), header["crc32"]
        self.fits_meshes = header.get("fits_meshes", False)
        self._inherited = header.get("inherited", len(self._names))
