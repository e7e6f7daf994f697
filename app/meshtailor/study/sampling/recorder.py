"""Showing and saving results as they come."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from meshtailor.errors import MeshtailorError, SolveError, warn
from meshtailor.fields import Floats, Ints
from meshtailor.report.progress import Progress
from meshtailor.stochastic.statistics import LevelTerm
from meshtailor.stochastic.store import Records
from meshtailor.stochastic.streams import WITH_FIELDS, SolvedSamples, Stream
from meshtailor.study.sampling.checkpoint import Checkpoint
from meshtailor.study.sampling.table import SampleTable, extra_columns, parameter_columns


class SampleRecorder:
    """The `Observer` of a run. With no folder it writes nothing, and only rank 0 is given one."""

    def __init__(self, folder: Path | None, names: Sequence[str], bar: Progress) -> None:
        self.names, self.bar = names, bar
        self.checkpoint = Checkpoint(folder / "checkpoint", len(names)) if folder else None
        self.table = SampleTable(folder / "samples.csv", names) if folder else None
        self.records = self.checkpoint or Records(len(names))
        #: Whether a sample's row is known as soon as it is solved, so that the table can grow.
        self.rows_are_final = False
        self._latest: Stream | None = None

    def resume(self) -> None:
        if self.checkpoint and (solves := self.checkpoint.load()):
            self.bar.say(f"resuming after {solves} solves")

    def expect(self, solves: int) -> None:
        self.bar.total = self.bar.done + solves

    def finished(self, stream: Stream, solved: SolvedSamples) -> None:
        self.bar.advance(len(solved.indices))
        self._latest = stream
        if self.checkpoint and self.checkpoint.is_due:
            self._save()

    def _save(self) -> None:
        if self.checkpoint and self.table and self._latest:
            self.checkpoint.save()
            if self.rows_are_final:
                self.table.extend(self._latest, self.records[self._latest.name])

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Keep what was finished if the block fails or is interrupted. It never communicates."""
        try:
            yield
        except BaseException as error:
            with suppress(OSError, MeshtailorError):  # the first error is the one to tell
                self._save()
            if isinstance(error, SolveError) and (
                failure := self._a_failure(fields=True) or self._a_failure(False)
            ):
                raise SolveError(f"{error}; {failure}") from None
            raise

    def finish(self, terms: Sequence[LevelTerm], only: Ints | None) -> Floats:
        """Save everything, and return the outputs in the rows of samples.csv."""
        values = np.concatenate([self.records[term.fine.name].outputs[: term.count] for term in terms])
        if failure := self._a_failure(fields=False):
            warn(f"the bias is estimated without the trial samples that failed; {failure}")
        if self.checkpoint and self.table:
            self.checkpoint.save()
            samples = np.arange(len(values)) if only is None else np.tile(only, len(terms))
            self.table.write(
                samples, values, parameter_columns(terms) + extra_columns(terms, self.records, self.names)
            )
        return values

    def _a_failure(self, fields: bool) -> str | None:
        """The first failure among the samples proper, or among those that only measure a bias."""
        for name, record in self.records.by_stream.items():
            first = min(record.failures, default=record.asked)
            if first < record.asked and name.endswith(WITH_FIELDS) == fields:
                return f"the first failure: {record.failures[first]}"
        return None
