"""The record of solved samples, and drawing more of them.

A sampler is a deterministic function of the outputs that it has seen, and no sample is solved twice.
So a run is resumed by running it again from the start, with the records of the broken run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from meshtailor.fields import Bools, Floats, Ints
from meshtailor.stochastic.moments import Moments, merged
from meshtailor.stochastic.streams import SolvedSamples, Stream
from meshtailor.stochastic.team import Team

#: The first so many samples of a stream.
type Request = tuple[Stream, int]


@dataclass
class StreamRecord:
    """What is known of one stream. The moments are those of exactly the samples that are `done`."""

    outputs: Floats
    done: Bools = field(default_factory=lambda: np.zeros(0, dtype=bool))
    moments: Moments | None = None
    failures: dict[int, str] = field(default_factory=dict)
    #: The most samples that this run has asked for. Later ones were solved ahead, or by an earlier run.
    asked: int = 0

    def add(self, solved: SolvedSamples) -> None:
        self.reserve(int(solved.indices.max()) + 1)
        self.outputs[solved.indices] = solved.outputs
        self.done[solved.indices] = True
        self.moments = merged(self.moments, solved.moments)
        self.failures |= solved.failures

    def missing(self, count: int) -> Ints:
        self.reserve(count)
        return np.flatnonzero(~self.done[:count])

    def reserve(self, count: int) -> None:
        if (more := count - len(self.done)) > 0:
            self.done = np.pad(self.done, (0, more))
            self.outputs = np.pad(self.outputs, ((0, more), (0, 0)))


class Records:
    """Each stream's record, by its name. Only rank 0 fills them."""

    def __init__(self, outputs: int) -> None:
        self.outputs = outputs
        self.by_stream: dict[str, StreamRecord] = {}

    def __getitem__(self, name: str) -> StreamRecord:
        if name not in self.by_stream:
            self.by_stream[name] = StreamRecord(np.zeros((0, self.outputs)))
        return self.by_stream[name]

    def add(self, name: str, solved: SolvedSamples) -> None:
        self[name].add(solved)


class Observer(Protocol):
    """Hears on rank 0 how the work goes."""

    def expect(self, solves: int) -> None: ...

    def finished(self, stream: Stream, solved: SolvedSamples) -> None: ...


@dataclass
class SampleStore:
    """Where samplers draw outputs. The methods are collective, and answer on every rank."""

    team: Team
    records: Records
    observer: Observer | None = None

    def draw(self, requests: Sequence[Request], later: Sequence[Request] = ()) -> list[Floats]:
        """The outputs (count, outputs) for each request. Ranks that it leaves idle start on `later` ones."""
        return self.reduced(requests, lambda outputs: outputs, later)

    def reduced[T](
        self, requests: Sequence[Request], reduce: Callable[[list[Floats]], T], later: Sequence[Request] = ()
    ) -> T:
        """A function of those outputs, which themselves stay on rank 0."""
        streams = [stream for stream, _ in (*requests, *later)]
        wanted = self._wanted(requests, later) if self.team.comm.rank == 0 else []

        def collect(at: int, solved: SolvedSamples) -> None:
            self.records.add(streams[at].name, solved)
            if self.observer:
                self.observer.finished(streams[at], solved)

        if self.observer:
            self.observer.expect(sum(map(len, wanted)))
        failure = self.team.share(streams, wanted, collect)
        return self.team.on_root(
            lambda: reduce([self.records[s.name].outputs[:n] for s, n in requests]), failure
        )

    def extents(self) -> dict[str, int]:
        """By stream, the fewest first samples that include all that are done."""
        records = self.records.by_stream
        return self.team.on_root(
            lambda: {name: len(np.trim_zeros(r.done, "b")) for name, r in records.items()}
        )

    def _wanted(self, requests: Sequence[Request], later: Sequence[Request]) -> list[Ints]:
        """What the requests lack; then, in order, what fits of the later ones beside the costliest sample."""
        wanted, costs = [], [stream.model.cost for stream, _ in requests]
        for stream, count in requests:
            record = self.records[stream.name]
            record.asked = max(record.asked, count)
            wanted.append(record.missing(count))
        longest = max((cost for cost, indices in zip(costs, wanted, strict=True) if len(indices)), default=0)
        idle = self.team.groups * longest - np.dot(costs, list(map(len, wanted)))
        covered = {stream.name: count for stream, count in requests}
        for stream, count in later:
            missing, cost = self.records[stream.name].missing(count), stream.model.cost
            fitting = int(max(idle, 0) / cost) if cost <= longest else 0
            wanted.append(missing[missing >= covered.get(stream.name, 0)][:fitting])
            idle, covered[stream.name] = idle - cost * len(wanted[-1]), count
        return wanted
