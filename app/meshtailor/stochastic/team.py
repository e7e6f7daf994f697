"""Sharing samples among MPI ranks, which take work as they finish.

Ranks form groups that solve a sample together; most often a group is one rank. Rank 0 sends chunks
of samples to the other groups' leaders, and solves short chunks of its own in between. Each leader
has a second chunk queued, so that it need not wait while rank 0 is solving or saving.
"""

import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from meshtailor.errors import MeshtailorError
from meshtailor.fields import Ints
from meshtailor.parallel import Comm
from meshtailor.stochastic.streams import SolvedSamples, Stream

#: Seconds of work in a chunk of rank 0, which bound how long the others wait for an answer.
OWN_SECONDS = 0.02
#: Seconds in another rank's chunk: the time between saves, since a kill loses that much anyway. They grow
#: where rank 0 would get more reports a second than this; it spends about 0.3 ms on each.
CHUNK_SECONDS, MOST_REPORTS = 0.5, 128
#: A chunk is at most this part of a group's share of what is left, so that all finish together. With two
#: chunks queued for each group, it must be below a half.
TAPER = 1 / 3
#: A poll that finds nothing may itself take in a message, or a part of one: MPICH handles one event a
#: call. So only this many in a row show that nothing is there.
POLLS = 16
#: An idle rank sleeps for a twentieth of the time that it has waited, within these seconds.
SHORTEST_NAP, LONGEST_NAP = 2e-5, 0.005

#: A stream's position, and samples of it. A range makes a message short enough to be sent at once.
type Chunk = tuple[int, Ints | range]
#: A stream's position, its solved samples or what went wrong, and the seconds that they took.
type Report = tuple[int, SolvedSamples | Exception, float]


def _poll[T](probe: Callable[[], T]) -> T | None:
    return next(filter(None, (probe() for _ in range(POLLS))), None)


def _wait_until(ready: Callable[[], object]) -> None:
    """Sleep between tries, where a blocking MPI call would spin."""
    start = time.monotonic()
    while not _poll(ready):
        time.sleep(min(max((time.monotonic() - start) / 20, SHORTEST_NAP), LONGEST_NAP))


def _broadcast[T](comm: Comm, value: T) -> T:
    """Give rank 0's value to ranks that may have to wait long for it. Collective."""
    if comm.size == 1:
        return value
    _wait_until(comm.Ibarrier().Test)
    return comm.bcast(value)


class Team:
    """The ranks of a run. `group` holds those that share this rank's samples."""

    def __init__(self, comm: Comm, group: Comm) -> None:
        self.comm, self.group = comm, group
        self.groups = comm.size // group.size
        #: Seconds a sample, by model. They size the chunks, and never change a result.
        self.timings: dict[str, float] = {}

    def share(
        self, streams: Sequence[Stream], wanted: Sequence[Ints], collect: Callable[[int, SolvedSamples], None]
    ) -> Exception | None:
        """Solve the `wanted` samples of each stream, and give them to `collect` on rank 0 as they come.

        Collective, though only rank 0's `wanted` counts. Rank 0 returns the first error of any rank.
        """
        if self.comm.rank == 0:
            return _Scheduler(self, streams, wanted, collect).run()
        if self.group.rank == 0:
            self._lead(streams)
        else:
            while (chunk := _broadcast(self.group, None)) is not None:
                self._solve(streams, chunk)
        return None

    def on_root[T](self, work: Callable[[], T], failure: Exception | None = None) -> T:
        """Give all ranks the result or error of `work` on rank 0, or its earlier `failure`. Collective."""
        result = None
        try:
            result = work() if self.comm.rank == 0 and not failure else None
        except Exception as error:
            failure = error
        result, heard = _broadcast(self.comm, (result, failure and _portable(failure)))
        if heard:
            raise failure or heard
        return result  # type: ignore[return-value]

    def everywhere(self, work: Callable[[], None]) -> None:
        """Do `work` in each group, sleep until all have, and raise on all an error of any. Collective."""
        failure = self._attempt(work)
        _wait_until(self.comm.Ibarrier().Test)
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

    def work(self, streams: Sequence[Stream], chunk: Chunk) -> Report:
        """Solve a chunk as the leader of a group."""
        return self._solve(streams, _broadcast(self.group, chunk))

    def _solve(self, streams: Sequence[Stream], chunk: Chunk) -> Report:
        (at, indices), start = chunk, time.perf_counter()
        return at, self._attempt(lambda: streams[at].solve(np.asarray(indices))), time.perf_counter() - start

    def _lead(self, streams: Sequence[Stream]) -> None:
        sending: list[MPI.Request] = []
        while True:
            _wait_until(lambda: self.comm.iprobe(source=0))
            if (chunk := self.comm.recv(source=0)) is None:
                break
            at, result, seconds = self.work(streams, chunk)
            report = at, _portable(result) if isinstance(result, Exception) else result, seconds
            sending = [
                request for request in [*sending, self.comm.isend(report, 0)] if not _poll(request.Test)
            ]
        MPI.Request.Waitall(sending)
        _broadcast(self.group, None)


class _Scheduler:
    """Rank 0's part in `Team.share`. It never blocks on another rank while it has work of its own."""

    def __init__(
        self,
        team: Team,
        streams: Sequence[Stream],
        wanted: Sequence[Ints],
        collect: Callable[[int, SolvedSamples], None],
    ) -> None:
        self.team, self.streams, self.collect = team, streams, collect
        waiting = [(at, indices) for at, indices in enumerate(wanted) if len(indices)]
        self.waiting = deque(sorted(waiting, key=lambda chunk: -streams[chunk[0]].model.cost))
        #: The smallest chunk of each stream: a batch, or less if that gives all groups equally many.
        self.least = {}
        for at, indices in waiting:
            rounds = -(-len(indices) // (team.groups * streams[at].model.batch_size))
            self.least[at] = -(-len(indices) // (team.groups * rounds))
        #: By group: its unfinished chunks with their expected seconds; the sum of those, and of all it got.
        self.queues: list[deque[tuple[Chunk, float]]] = [deque() for _ in range(team.groups)]
        self.load, self.given = np.zeros((2, team.groups))
        self.sending: list[MPI.Request] = []
        self.arriving: list[MPI.Request] = []
        self.failure: Exception | None = None

    def run(self) -> Exception | None:
        while self.waiting or self.queues[0]:
            self._assign()
            if self.queues[0]:
                self._accept(self.team.work(self.streams, self._dequeue(0)))
            self._receive()
        _wait_until(self._receive)
        leaders = range(self.team.group.size, self.team.comm.size, self.team.group.size)
        for request in self.sending + [self.team.comm.isend(None, leader) for leader in leaders]:
            _wait_until(request.Test)
        _broadcast(self.team.group, None)
        return self.failure

    def _assign(self) -> None:
        """Give the costliest samples to the least loaded group, until each has two chunks."""
        self.sending = [request for request in self.sending if not request.Test()]
        short = {group for group, queue in enumerate(self.queues) if len(queue) < 2}
        while self.waiting and short:
            group = int(np.lexsort((self.given, self.load))[0])
            chunk, seconds = self._cut(
                max(CHUNK_SECONDS, len(self.queues) / MOST_REPORTS) if group else OWN_SECONDS
            )
            if group:
                self.sending.append(self.team.comm.isend(chunk, group * self.team.group.size))
            self.queues[group].append((chunk, seconds))
            self.load[group] += seconds
            self.given[group] += seconds
            if len(self.queues[group]) == 2:
                short.discard(group)

    def _cut(self, seconds: float) -> tuple[Chunk, float]:
        """The next chunk of about so many seconds, and the seconds that it is expected to take."""
        at, indices = self.waiting.popleft()
        model, least = self.streams[at].model, self.least[at]
        each = self.team.timings.get(model.name)
        count = min(seconds / each, TAPER * len(indices) / self.team.groups) if each else 0
        count = min(max(int(count / least), 1) * least, len(indices))
        if count < len(indices):
            self.waiting.appendleft((at, indices[count:]))
        span = range(indices[0], indices[count - 1] + 1)
        return (at, span if len(span) == count else indices[:count]), count * (each or model.cost)

    def _dequeue(self, group: int) -> Chunk:
        chunk, _ = self.queues[group].popleft()
        self.load[group] = sum(seconds for _, seconds in self.queues[group])
        return chunk

    def _receive(self) -> bool:
        """Take in what has arrived, and say whether that was everything."""
        status, comm = MPI.Status(), self.team.comm
        while any(self.queues[1:]) and (message := _poll(lambda: comm.improbe(status=status))):
            self._dequeue(status.source // self.team.group.size)
            self.arriving.append(message.irecv())
        tested = [(request, *request.test()) for request in self.arriving]
        self.arriving = [request for request, done, _ in tested if not done]
        for _, done, report in tested:
            if done and report:
                self._accept(report)
        return not self.arriving and not any(self.queues)

    def _accept(self, report: Report) -> None:
        at, result, seconds = report
        try:
            if isinstance(result, Exception):
                raise result
            self.team.timings[self.streams[at].model.name] = seconds / len(result.indices)
            self.collect(at, result)
        except Exception as error:
            self.failure = self.failure or error
            self.waiting.clear()
            self.queues[0].clear()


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
