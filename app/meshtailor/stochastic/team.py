"""Sharing samples among MPI ranks, which take work as they finish.

Ranks form groups that solve a sample together; most often a group is one rank. Rank 0 deals chunks
of samples to the other groups' leaders, and solves short chunks of its own in between. Each leader
holds a second chunk in reserve, so that it need not wait while rank 0 is solving.
"""

import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from mpi4py import MPI

from meshtailor.errors import MeshtailorError
from meshtailor.fields import Ints
from meshtailor.parallel import Comm
from meshtailor.stochastic.streams import Solved, Stream

#: Seconds of work in a chunk of rank 0, and in one of another rank. The second grows beyond
#: `CROWD` groups, which bounds the messages that rank 0 gets in a second.
OWN_SECONDS, DEALT_SECONDS, CROWD = 0.02, 0.1, 16
#: An idle rank sleeps for a tenth of the time that it has waited, within these seconds.
SHORTEST_NAP, LONGEST_NAP = 2e-5, 0.02

type Chunk = tuple[int, Ints]
#: A stream's position, its solved samples or what went wrong, and the seconds that they took.
type Report = tuple[int, Solved | Exception, float]


def _wait_until(ready: Callable[[], object]) -> None:
    """Sleep between tries, where a blocking MPI call would spin."""
    start = time.monotonic()
    while not ready():
        time.sleep(min(max((time.monotonic() - start) / 10, SHORTEST_NAP), LONGEST_NAP))


def announce[T](comm: Comm, value: T) -> T:
    """Give rank 0's value to ranks that may have to wait long for it. Collective."""
    if comm.size == 1:
        return value
    _wait_until(comm.Ibarrier().Test)
    return comm.bcast(value)


class _Pile:
    """The samples still to be dealt, cut into chunks by their measured cost."""

    def __init__(
        self, streams: Sequence[Stream], wanted: Sequence[Ints], groups: int, pace: dict[str, float]
    ):
        self.streams, self.groups, self.pace = streams, groups, pace
        chunks = [(at, indices) for at, indices in enumerate(wanted) if len(indices)]
        self.chunks = deque(sorted(chunks, key=lambda chunk: -streams[chunk[0]].model.cost))
        self.least = [
            min(stream.model.batch_size, -(-len(indices) // groups))
            for stream, indices in zip(streams, wanted, strict=True)
        ]

    def __len__(self) -> int:
        return sum(len(indices) for _, indices in self.chunks)

    def take(self, seconds: float) -> Chunk:
        at, indices = self.chunks.popleft()
        count = int(seconds / self.pace.get(self.streams[at].model.name, seconds))
        if self.groups > 1:  # smaller towards the end, so that all finish together
            count = min(count, len(indices) // (3 * self.groups))
        count = max(count // self.least[at], 1) * self.least[at]
        if count < len(indices):
            self.chunks.appendleft((at, indices[count:]))
        return at, indices[:count]


class Team:
    """The ranks of a run. `group` holds those that share this rank's samples."""

    def __init__(self, comm: Comm, group: Comm) -> None:
        self.comm, self.group = comm, group
        self.groups = comm.size // group.size
        #: Seconds a sample, by model. They size the chunks, and never change a result.
        self.pace: dict[str, float] = {}

    def share(
        self, streams: Sequence[Stream], wanted: Sequence[Ints], collect: Callable[[int, Solved], None]
    ) -> None:
        """Solve the `wanted` samples of each stream, and give them to `collect` on rank 0 as they come.

        Collective, though only rank 0's `wanted` counts. An error on any rank is raised on all.
        """
        failure = None
        if self.comm.rank == 0:
            failure = _Dealer(self, streams, wanted, collect).run()
        elif self.group.rank == 0:
            self._lead(streams)
        else:
            while (chunk := announce(self.group, None)) is not None:
                self._solve(streams, chunk)
        self._raise_everywhere(failure)

    def on_root[T](self, work: Callable[[], T]) -> T:
        """Do `work` on rank 0 while the others sleep, and give its result or error to all. Collective."""
        result = failure = None
        try:
            result = work() if self.comm.rank == 0 else None
        except Exception as error:
            failure = error
        self._raise_everywhere(failure)
        return self.comm.bcast(result) if self.comm.size > 1 else result  # type: ignore[return-value]

    def everywhere(self, work: Callable[[], None]) -> None:
        """Do `work` in each group, sleep until all have, and raise on all an error of any. Collective."""
        failure = self._attempt(work)
        announce(self.comm, None)
        for heard in self.comm.allgather(failure and _portable(failure)):
            if heard:
                raise failure or heard

    def _attempt[T](self, work: Callable[[], T]) -> T | Exception:
        try:
            return work()
        except Exception as error:
            if self.group.size > 1 and not isinstance(error, MeshtailorError):
                raise  # the rest of the group is still inside the work, and only an abort can end it
            return error

    def _raise_everywhere(self, failure: Exception | None) -> None:
        if heard := announce(self.comm, failure and _portable(failure)):
            raise failure or heard

    def work(self, streams: Sequence[Stream], chunk: Chunk) -> Report:
        """Solve a chunk as the leader of a group."""
        return self._solve(streams, announce(self.group, chunk))

    def _solve(self, streams: Sequence[Stream], chunk: Chunk) -> Report:
        (at, indices), start = chunk, time.perf_counter()
        return at, self._attempt(lambda: streams[at].solve(indices)), time.perf_counter() - start

    def _lead(self, streams: Sequence[Stream]) -> None:
        sending: list[MPI.Request] = []
        while True:
            _wait_until(lambda: self.comm.iprobe(source=0))
            if (chunk := self.comm.recv(source=0)) is None:
                break
            at, result, seconds = self.work(streams, chunk)
            report = at, _portable(result) if isinstance(result, Exception) else result, seconds
            sending = [request for request in sending if not request.Test()]
            sending.append(self.comm.isend(report, dest=0))
            if len(sending) > 2:
                _wait_until(sending.pop(0).Test)
        MPI.Request.Waitall(sending)
        announce(self.group, None)


class _Dealer:
    """Rank 0's part in `Team.share`. It never blocks on another rank while it has work of its own."""

    def __init__(
        self,
        team: Team,
        streams: Sequence[Stream],
        wanted: Sequence[Ints],
        collect: Callable[[int, Solved], None],
    ) -> None:
        self.team, self.streams, self.collect = team, streams, collect
        self.pile = _Pile(streams, wanted, team.groups, team.pace)
        self.held = dict.fromkeys(range(team.group.size, team.comm.size, team.group.size), 0)
        self.seconds = DEALT_SECONDS * max(1, team.groups / CROWD)
        self.sending: list[MPI.Request] = []
        self.arriving: list[MPI.Request] = []
        self.failure: Exception | None = None

    def run(self) -> Exception | None:
        while self.pile:
            self._deal()
            if self.pile:
                report = self.team.work(self.streams, self.pile.take(OWN_SECONDS))
                self.seconds = max(self.seconds, report[2])  # a reserve must outlast rank 0's silence
                self._accept(report)
            self._receive()
        _wait_until(self._receive)
        self.sending += [self.team.comm.isend(None, dest=leader) for leader in self.held]
        MPI.Request.Waitall(self.sending)
        announce(self.team.group, None)
        return self.failure

    def _deal(self) -> None:
        self.sending = [request for request in self.sending if not request.Test()]
        for holding, keep in ((0, 1), (1, self.team.groups)):
            for leader in self.held:
                if self.held[leader] == holding and len(self.pile) > keep:
                    self.sending.append(self.team.comm.isend(self.pile.take(self.seconds), dest=leader))
                    self.held[leader] += 1

    def _receive(self) -> bool:
        """Take in what has arrived, and say whether that was everything."""
        status = MPI.Status()
        while any(self.held.values()) and (message := self.team.comm.improbe(status=status)):
            self.held[status.source] -= 1
            self.arriving.append(message.irecv())
        tested = [(request, *request.test()) for request in self.arriving]
        self.arriving = [request for request, done, _ in tested if not done]
        for _, done, report in tested:
            if done and report:
                self._accept(report)
        return not self.arriving and not any(self.held.values())

    def _accept(self, report: Report) -> None:
        at, result, seconds = report
        try:
            if isinstance(result, Exception):
                raise result
            self.team.pace[self.streams[at].model.name] = seconds / len(result.indices)
            self.collect(at, result)
        except Exception as error:
            self.failure = self.failure or error
            self.pile.chunks.clear()


def _portable(error: Exception) -> Exception:
    """An error that can be sent to another rank. One that nobody expected takes its traceback along."""
    if isinstance(error, MeshtailorError | OSError | MemoryError):
        return error
    return RuntimeError("".join(traceback.format_exception(error)))


@contextmanager
def team_of(comm: Comm, ranks_per_sample: int = 1) -> Iterator[Team]:
    """A team with communicators of its own, so that no message of the caller's is taken. Collective."""
    own = comm.Dup()
    group = MPI.COMM_SELF if ranks_per_sample == 1 else comm.Split(comm.rank // ranks_per_sample)
    try:
        yield Team(own, group)  # type: ignore[arg-type]
    finally:
        own.Free()
        if ranks_per_sample > 1:
            group.Free()
