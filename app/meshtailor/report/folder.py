"""The result folder: claiming it without losing what it holds, and reading it back."""

import fcntl
import json
import os
import shutil
import time
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import tomli_w

from meshtailor.errors import InputError
from meshtailor.report.tables import replacing

FORMAT = 1
HEADER = "# The case as resolved by meshtailor."
MESH_LINE = "# Mesh fingerprint: "
#: What a run keeps as it goes, and `--resume` continues.
PROGRESS = ("samples.csv", "checkpoint", "run-[0-9]*")
#: What a run writes at its end.
FINAL = (
    "summary.json", "history.csv", "sweep.csv", "solution.vtu", "material.vtu", "mesh.msh", "solution.png",
    "material.png", "statistics.png", "histograms.png", "degree.png", "error.png", "convergence.png",
    "sweep.png",
)  # fmt: skip
#: Keys that say how far or where a run goes, and not what its samples are.
FREE_ON_RESUME = {
    *(f"sampling.{key}" for key in ("samples", "tolerance", "level", "max_samples", "ranks_per_sample")),
    "sampling.absolute_tolerance",
    "sampling.max_dofs",
    "mesh.file",
}
#: Seconds to wait for the ranks of a job that was just killed.
LOCK_PATIENCE = 10.0


class ResultFolder:
    """A folder that one run has to itself. Earlier results wait aside until it has its own."""

    def __init__(
        self, path: Path, case: Mapping[str, Any], fingerprint: str, resume: bool, overwrite: bool
    ) -> None:
        self.path, self._aside = path, path / ".previous"
        self._created = not os.path.exists(path)
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(path, os.O_RDONLY)
        except OSError as error:
            reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot use {path} for results: {reason}") from None
        try:
            self._wait_for_lock()
            self.resumed = resume and (path / "case.toml").exists()
            self._check(case, fingerprint, overwrite)
            self._start(f"{HEADER}\n{MESH_LINE}{fingerprint}\n\n{tomli_w.dumps(case)}")
        except BaseException:
            os.close(self._lock)
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        """Let go of the folder. A run that failed with nothing to show puts back what was there."""
        with suppress(OSError):
            if error is not None and (isinstance(error, InputError) or not self._has_results()):
                for entry in self._entries("case.toml", *FINAL, *(() if self.resumed else PROGRESS)):
                    shutil.rmtree(entry) if entry.is_dir() and not entry.is_symlink() else entry.unlink()
                for entry in self._aside.iterdir():
                    entry.rename(self.path / entry.name)
            shutil.rmtree(self._aside)
            if self._created and error is not None:
                self.path.rmdir()
        os.close(self._lock)

    def _has_results(self) -> bool:
        return any(self._entries("summary.json", *PROGRESS))

    def _entries(self, *patterns: str) -> list[Path]:
        return [entry for pattern in patterns for entry in sorted(self.path.glob(pattern))]

    def _wait_for_lock(self) -> None:
        deadline = time.monotonic() + LOCK_PATIENCE
        while True:
            try:
                return fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise InputError(f"another run is writing to {self.path}") from None
                time.sleep(0.1)
            except OSError:
                return None  # some cluster file systems have no locks

    def _check(self, case: Mapping[str, Any], fingerprint: str, overwrite: bool) -> None:
        present = self._entries("case.toml", *FINAL, *PROGRESS)
        if not present:
            return
        stored = self.path / "case.toml"
        text = stored.read_text(encoding="utf-8", errors="replace") if stored.is_file() else ""
        if not text.startswith(HEADER):
            raise InputError(
                f"{present[0]} was not written by meshtailor and would be lost; choose another --out"
            )
        if not self.resumed:
            if not overwrite:
                raise InputError(
                    f"{self.path} already holds results: continue them with --resume, replace them with "
                    "--overwrite, or choose another --out"
                )
            return
        try:
            before, now = dict(_flat(tomllib.loads(text))), dict(_flat(tomllib.loads(tomli_w.dumps(case))))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"cannot resume: {stored} is damaged: {error}") from None
        for key in (key for key in before | now if key not in FREE_ON_RESUME):
            if before.get(key) != now.get(key):
                was, is_now = (repr(table[key]) if key in table else "not given" for table in (before, now))
                raise InputError(
                    f"cannot resume {self.path}: the case has changed ({key} was {was}, is {is_now})"
                )
        if list(tomllib.loads(text).get("outputs", ())) != list(case.get("outputs", ())):
            raise InputError(f"cannot resume {self.path}: the case has changed (the order of its outputs)")
        if f"{MESH_LINE}{fingerprint}\n" not in text:
            raise InputError(
                f"cannot resume {self.path}: the case has changed (its mesh or mesh.file differs)"
            )

    def _start(self, case_text: str) -> None:
        stored = self.path / "case.toml"
        try:
            shutil.rmtree(self._aside, ignore_errors=True)
            self._aside.mkdir()
            if stored.exists():
                shutil.copy(stored, self._aside)  # a copy, so that a kill at any moment leaves a case
            with replacing(stored) as draft:
                draft.write_text(case_text, encoding="utf-8")
                for entry in self._entries(*FINAL, *(() if self.resumed else PROGRESS)):
                    entry.rename(self._aside / entry.name)
        except OSError as error:
            raise InputError(f"cannot write results to {self.path}: {error.strerror}") from None


def _flat(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tables.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def read_summary(folder: Path) -> dict[str, Any]:
    """The summary of a finished run."""
    path = folder / "summary.json"
    try:
        summary = json.loads(path.read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(f"{folder} holds no finished run: cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    if not isinstance(summary, dict) or not isinstance(summary.get("format"), int):
        raise InputError(f"{path} was not written by meshtailor")
    if summary["format"] > FORMAT:
        raise InputError(f"{path} has format {summary['format']}, which needs a newer meshtailor")
    return summary
