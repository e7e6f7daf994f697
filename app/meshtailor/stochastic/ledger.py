"""The record of solved samples, and drawing more of them.

A sampler is a deterministic function of the outputs that it has seen, and no sample is solved twice.
So a run is resumed by running it again from the start, with the ledger of the broken run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from meshtailor.fields import Bools, Floats, Ints
from meshtailor.stochastic.moments import Moments, merged
from meshtailor.stochastic.streams import Solved, Stream
from meshtailor.stochastic.team import Team

#: The first so many samples of a stream.
type Request = tuple[Stream, int]


@dataclass
class Account:
    """What is known of one stream. The moments are those of exactly the samples that are `done`."""

    outputs: Floats
    done: Bools = field(default_factory=lambda: np.zeros(0, dtype=bool))
    moments: Moments | None = None
    failures: dict[int, str] = field(default_factory=dict)

    def add(self, solved: Solved) -> None:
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


class Ledger:
    """The accounts, by the name of their stream. Only rank 0 fills one."""

    def __init__(self, outputs: int) -> None:
        self.outputs = outputs
        self.accounts: dict[str, Account] = {}

    def __getitem__(self, name: str) -> Account:
        if name not in self.accounts:
            self.accounts[name] = Account(np.zeros((0, self.outputs)))
        return self.accounts[name]

    def add(self, name: str, solved: Solved) -> None:
        self[name].add(solved)

    def forget(self, name: str) -> None:
        del self.accounts[name]


class Watcher(Protocol):
    """Hears on rank 0 how the work goes."""

    def expect(self, solves: int) -> None: ...

    def finished(self, stream: Stream, solved: Solved) -> None: ...


@dataclass
class Source:
    """Where samplers draw outputs. The methods are collective, and answer on every rank."""

    team: Team
    ledger: Ledger
    watcher: Watcher | None = None

    def draw(self, requests: Sequence[Request]) -> list[Floats]:
        """The outputs (count, outputs) for each request."""
        return self.digest(requests, lambda outputs: outputs)

    def digest[T](self, requests: Sequence[Request], reduce: Callable[[list[Floats]], T]) -> T:
        """A function of those outputs, which themselves stay on rank 0."""
        streams = [stream for stream, _ in requests]
        wanted = [self.ledger[stream.name].missing(n) for stream, n in requests if self.team.comm.rank == 0]
        self.solve(streams, wanted)
        return self.team.on_root(lambda: reduce([self.ledger[s.name].outputs[:n] for s, n in requests]))

    def solve(self, streams: Sequence[Stream], wanted: Sequence[Ints]) -> None:
        """Enter the samples that rank 0 wants of each stream in the ledger."""

        def collect(at: int, solved: Solved) -> None:
            self.ledger.add(streams[at].name, solved)
            if self.watcher:
                self.watcher.finished(streams[at], solved)

        if self.watcher:
            self.watcher.expect(sum(map(len, wanted)))
        self.team.share(streams, wanted, collect)

    def settle(self, requests: Sequence[Request]) -> None:
        """Make each stream's moments those of exactly the samples requested.

        Samples cannot be taken out of them, so a stream that an earlier run took further is redone.
        """
        if self.team.comm.rank == 0:
            for stream, count in requests:
                if self.ledger[stream.name].done[count:].any():
                    self.ledger.forget(stream.name)
        self.digest(requests, lambda _: None)
