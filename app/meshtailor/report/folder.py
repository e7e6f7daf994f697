"""The result folder: claiming it without losing what it holds, and reading it back."""

import json
import math
import os
import re
import shutil
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import tomli_w

from meshtailor.errors import InputError
from meshtailor.report.lock import FolderLock
from meshtailor.report.tables import replacing

FORMAT = 1
HEADER = "# The case as resolved by meshtailor."
MESH_LINE = "# Mesh fingerprint: "
#: What a run keeps as it goes, and `--resume` continues.
PROGRESS = ("samples.csv", "checkpoint", "run-[0-9]*")
#: What a run writes at its end.
FINAL = (
    "summary.json", "history.csv", "sweep.csv", "solution.vtu", "material.vtu", "mesh.msh", "solution.png",
    "output_errors.png",
    "material.png", "statistics.png", "histograms.png", "degree.png", "error.png", "convergence.png",
    "sweep.png", "refinement.csv", "history.png",
)  # fmt: skip
#: Keys that say how far a run goes: 1 if a larger value asks for more, else -1; and what no value stands for.
EXTENT = {
    "sampling.samples": (1, 0),
    "sampling.level": (1, -1),
    "sampling.tolerance": (-1, math.inf),
    "sampling.absolute_tolerance": (-1, 0),
    "outputs.*.probability_tolerance": (-1, math.inf),
    "sampling.max_samples": (1, math.nan),
    "sampling.max_dofs": (1, math.nan),
}
#: Those, and the keys that say where it goes. None changes what a sample is.
FREE_ON_RESUME = {*EXTENT, "sampling.ranks_per_sample", "mesh.file"}


class ResultFolder:
    """A folder that one run has to itself. Earlier results wait aside until it has its own."""

    def __init__(
        self, path: Path, case: Mapping[str, Any], fingerprint: str, resume: bool, overwrite: bool
    ) -> None:
        self.path, self._aside = path, path / ".previous"
        self._created = not os.path.exists(path)
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = FolderLock(path)
        except OSError as error:
            reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot use {path} for results: {reason}") from None
        try:
            self.resumed = resume and (path / "case.toml").exists()
            self._check(case, fingerprint, overwrite)
            self._start(f"{HEADER}\n{MESH_LINE}{fingerprint}\n\n{tomli_w.dumps(case)}")
        except BaseException:
            self._lock.release()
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
        self._lock.release()
        if self._created and error is not None:
            with suppress(OSError):
                self.path.rmdir()

    def _has_results(self) -> bool:
        return any(self._entries("summary.json", *PROGRESS))

    def _entries(self, *patterns: str) -> list[Path]:
        return [entry for pattern in patterns for entry in sorted(self.path.glob(pattern))]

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
        for key in (key for key in before | now if before.get(key) != now.get(key)):
            was, is_now = (repr(table[key]) if key in table else "not given" for table in (before, now))
            change = f"{key} was {was}, is {is_now}" if len(was + is_now) < 400 else f"{key} differs"
            kind = re.sub(r"^outputs\..+\.", "outputs.*.", key)
            if kind not in FREE_ON_RESUME:
                raise InputError(f"cannot resume {self.path}: the case has changed ({change})")
            sign, default = EXTENT.get(kind, (0, 0))
            is_less = sign and sign * now.get(key, default) < sign * before.get(key, default)
            if is_less and (self.path / "summary.json").exists():
                raise InputError(
                    f"cannot resume {self.path}: the case asks for less than the finished run ({change}), "
                    "whose results would be lost; choose another --out, or replace them with --overwrite"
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


def stored_case(folder: Path) -> dict[str, Any]:
    """The tables of the case that a run was for."""
    try:
        return tomllib.loads((folder / "case.toml").read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {folder / 'case.toml'}: {error}") from None
